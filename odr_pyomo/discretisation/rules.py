"""The table of discretisation rules, and a rule's matrices on a mesh. A new rule is one `Scheme` and one entry."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odr_pyomo.discretisation.jumps import with_jumps
from odr_pyomo.discretisation.scheme import Operators, Scheme, matrix, trapezoid_weights
from odr_pyomo.discretisation.schemes.centred import CENTRAL, WEAK
from odr_pyomo.discretisation.schemes.integral import INTEGRAL
from odr_pyomo.discretisation.schemes.maps import MAP
from odr_pyomo.discretisation.schemes.radau import RADAU
from odr_pyomo.problem.arrays import Indices
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.problem import Record

__all__ = ["SCHEMES", "operators", "piece_starts", "scheme_of", "trapezoid_weights"]

SCHEMES = {"integral": INTEGRAL, "central": CENTRAL, "weak": WEAK, "radau": RADAU, "map": MAP}


def scheme_of(record: Record) -> Scheme:
    return SCHEMES[record.rule.name]


def piece_starts(record: Record) -> Indices:
    """The first point of each stretch on which f is smooth, and the number of points."""
    starts = [record.starts]
    for run, first in zip(record.runs, record.edges, strict=False):
        starts.append(first + np.flatnonzero(np.isin(run.mesh, run.corners)))
    return np.unique(np.concatenate(starts))


@kept_on_argument
def operators(record: Record) -> Operators:
    """The matrices of `record`'s rule on its mesh."""
    scheme, count, starts = scheme_of(record), len(record.times), piece_starts(record)
    pieces = np.repeat(starts[:-1], np.diff(starts)), np.repeat(starts[1:], np.diff(starts))
    rows, derivative, average = with_jumps(record, *scheme.stencils(record, pieces))
    live = np.zeros(count, dtype=bool)
    live[rows] = True
    return Operators(scheme, replace(record), matrix(count, derivative), matrix(count, average), live, pieces)
