"""A map as a rule: η = (X[k+1] − f[k]) / h, where f gives the next value.

The step h keeps η in the units of a rate, so that slack and process noise mean what they do for a differential
equation. Each row gives the next state outright, so there is no truncation error, and the determinant is one.
"""

from __future__ import annotations

import numpy as np

from odr_pyomo.discretisation.scheme import Pieces, Scheme, Stencils
from odr_pyomo.problem.arrays import Indices
from odr_pyomo.problem.problem import Record


def _stencils(record: Record, _: Pieces) -> tuple[Indices, list[Stencils], list[Stencils]]:
    rows = np.flatnonzero(record.steps > 0)
    weights = 1 / record.steps[rows, None]
    return rows, [(rows, rows + 1, weights)], [(rows, rows, weights)]


def map_step(record: Record) -> float:
    """The time from one value to the next. Months and the like differ a little, and give their mean."""
    steps = record.steps[record.steps > 0]
    return float(f"{steps.mean():.12g}")


MAP = Scheme(stencils=_stencils, marginal=True, volume=lambda operators: np.zeros(len(operators.live)))
