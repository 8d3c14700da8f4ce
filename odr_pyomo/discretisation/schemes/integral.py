"""The default rule: (X[k+1] − X[k]) / h minus the mean over that step of the polynomial through nearby values of f.

The step that ends at a jump has f on one side only, and the widest stencil there that does not amplify noise is of
third order.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from odr_pyomo.discretisation.scheme import Operators, Pieces, Scheme, Stencils, differences, matrix, step_means
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.problem import Record

#: The most that a stencil's absolute weights may add up to. An even mesh reaches 2.3, at its ends. Stencils
#: over clustered points reach far more and amplify noise, so their rows take a narrower one.
MAX_AMPLIFICATION = 4.0


def _stencils(record: Record, pieces: Pieces) -> tuple[Indices, list[Stencils], list[Stencils]]:
    derivative = differences(record)
    rows = derivative[0]
    return rows, [derivative], _means(record.times, rows, pieces[0][rows], pieces[1][rows], record.rule.order)


def _means(times: Floats, rows: Indices, low: Indices, high: Indices, order: int) -> list[Stencils]:
    """For each step, the widest and then most central stencil that does not amplify noise."""
    stencils = []
    limit = MAX_AMPLIFICATION * 2.0 ** max(order - 6, 0)
    for width in range(order, 0, -1):
        for shift in (0, -1, 1) if width > 2 else (0,):
            fits = np.flatnonzero(high - low >= width)
            first = np.clip(rows[fits] - (width - 1) // 2 + shift, low[fits], high[fits] - width)
            weights = step_means(times, rows[fits], first, width)
            good = np.abs(weights).sum(axis=1) <= limit
            stencils.append((rows[fits][good], first[good], weights[good]))
            rows, low, high = (np.delete(array, fits[good]) for array in (rows, low, high))
            if not len(rows):
                return stencils
    raise AssertionError("a one-point stencil always fits")


def _error(operators: Operators) -> sparse.csr_array:
    """The difference from a wider stencil."""
    rows, average, times = np.flatnonzero(operators.live), operators.average, operators.record.times
    first, width = average.indices[average.indptr[rows]], np.diff(average.indptr)[rows]
    low, high = operators.pieces[0][rows], operators.pieces[1][rows]
    wider = np.minimum(width + 2, high - low)
    wider = np.where(wider > width, wider, np.maximum(width - 1, 1))
    start = np.clip(np.where(wider > width, first - 1, rows - (wider - 1) // 2), low, high - wider)
    groups = [(rows[wider == w], start[wider == w], int(w)) for w in np.unique(wider)]
    return average - matrix(len(times), [(r, s, step_means(times, r, s, w)) for r, s, w in groups])


INTEGRAL = Scheme(
    stencils=_stencils,
    settings=("order",),
    marginal=True,
    error=_error,
)
