"""The stiff rule: collocation on elements of three steps, at the Radau points (Radau IIA, of fifth order).

Its rows are those of the integral rule, (X[k+1] − X[k]) / h minus the mean of f over the step. But the mean is of
the parabola through f at the three points that end the element's steps. So no row looks beyond its element, and a
decay of any speed is damped as it should be.

A mesh holds the ends of the elements, which are its knots, and two points inside each. The value of f at a jump is
the one after it, so an element ends just before, and one very short step of Euler's crosses to the jump.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from odr_pyomo.discretisation.scheme import (
    Operators,
    Pieces,
    Scheme,
    Stencils,
    barycentric,
    differences,
    matrix,
    step_means,
)
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.problem import Record

#: Where an element's inner points lie, as shares of its length.
INNER_POINTS = np.array([4 - 6**0.5, 4 + 6**0.5]) / 10
#: The error at an element's end is of higher order than any that its own points show. This share of their defect
#: stands for it, which is about right where the element is as long as the time scale, and errs high on shorter ones.
END_ERROR = 0.03


def _elements(rows: Indices, pieces: Pieces) -> tuple[Indices, Indices]:
    """For each row, the first and the last point at which its element takes f."""
    low, high = pieces[0][rows], pieces[1][rows]
    first, crossing = rows - (rows - low) % 3 + 1, rows + 1 == high
    return np.where(crossing, rows, first), np.where(crossing, rows, np.minimum(first + 2, high - 1))


def _stencils(record: Record, pieces: Pieces) -> tuple[Indices, list[Stencils], list[Stencils]]:
    derivative = differences(record)
    rows = derivative[0]
    first, last = _elements(rows, pieces)
    groups = [(rows[last - first == w - 1], first[last - first == w - 1], w) for w in (1, 2, 3)]
    return rows, [derivative], [(r, f, step_means(record.times, r, f, w)) for r, f, w in groups]


def _error(operators: Operators) -> sparse.csr_array:
    """The difference from the cubic through one more value of f.

    That is the one at the element's start. But at the start of a piece f may hold a transient that is over before it
    matters, so there the next element lends a value. An element that is alone compares its parabola with a line.
    """
    times, rows = operators.record.times, np.flatnonzero(operators.record.steps > 0)
    first, last = _elements(rows, operators.pieces)
    rows, first = rows[last - first == 2], first[last - first == 2]
    opening, alone = first - 1 == operators.pieces[0][rows], first + 3 >= operators.pieces[1][rows]
    stencils = []
    for own, width in ((~(opening & alone), 4), (opening & alone, 3)):
        r, inner = rows[own], first[own]
        start = inner - ~opening[own]
        length = (times[inner + 2] - times[inner - 1])[:, None]
        nodes = (times[start[:, None] + np.arange(width)] - times[inner - 1, None]) / length
        # A divided difference of f, times the mean over the step of the polynomial that vanishes at the Radau points.
        a, b = ((times[r + end, None] - times[inner - 1, None]) / length for end in (0, 1))
        vanishing = np.polynomial.Polynomial.fromroots([*INNER_POINTS, 1.0])
        mean = (vanishing.integ()(b) - vanishing.integ()(a)) / (b - a) + END_ERROR * vanishing(0.0)
        stencils.append((r, start, -mean * barycentric(nodes)))
    return matrix(len(times), stencils)


def _volume(operators: Operators) -> Floats:
    """The weight of each point's f in its own state, summed over the steps of its element up to that point."""
    steps, found = operators.record.steps, operators.average.tocoo()
    before = found.row < found.col
    return np.bincount(found.col[before], (found.data * steps[found.row])[before], len(steps)).astype(float)


RADAU = Scheme(
    stencils=_stencils,
    marginal=True,
    error=_error,
    volume=_volume,
    stiff=True,
)
