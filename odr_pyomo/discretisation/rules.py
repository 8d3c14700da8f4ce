"""Discretisation: two sparse matrices that turn x' = f into the residual η = derivative·X − average·f.

Row k belongs to mesh point k, is in the units of a derivative, and is empty where the rule has no row.

- integral: (X[k+1] − X[k]) / h minus the mean over that step of the polynomial through nearby values of f.
- central: the derivative at k of the polynomial through nearby values of X, minus f[k].
- weak: −∫φ′X − ∫φf over a window centred on k, for φ = (tᵠ − 1)ᴾ with unit integral.

No stencil reaches across the end of a run or a jump in a held input. The step that ends at a jump has f on one
side only, and the widest stencil there that does not amplify noise is of third order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.problem import Record, Rule

#: The most that a stencil's absolute weights may add up to. An even mesh reaches 2.3, at its ends. Stencils
#: over clustered points reach far more and amplify noise, so their rows take a narrower one.
MAX_AMPLIFICATION = 4.0


@dataclass(frozen=True, eq=False)
class Operators:
    """A rule on a mesh."""

    derivative: sparse.csr_array
    average: sparse.csr_array
    #: The mesh points that have a row.
    live: Mask
    times: Floats
    #: For each point, the first point of its smooth piece, and the one after the last.
    piece: tuple[Indices, Indices]

    @cached_property
    def error(self) -> sparse.csr_array:
        """Applied to f, the truncation error of the integral rule: its difference from a wider stencil."""
        rows = np.flatnonzero(self.live)
        first, width = self.average.indices[self.average.indptr[rows]], np.diff(self.average.indptr)[rows]
        low, high = self.piece[0][rows], self.piece[1][rows]
        wider = np.minimum(width + 2, high - low)
        wider = np.where(wider > width, wider, np.maximum(width - 1, 1))
        start = np.clip(np.where(wider > width, first - 1, rows - (wider - 1) // 2), low, high - wider)
        groups = [(rows[wider == w], start[wider == w], int(w)) for w in np.unique(wider)]
        stencils = [(r, s, _step_means(self.times, r, s, w)) for r, s, w in groups]
        return self.average - _matrix(len(self.times), stencils)


def piece_starts(record: Record) -> Indices:
    """The first point of each stretch on which f is smooth, and the number of points."""
    starts = [record.starts]
    for run, first in zip(record.runs, record.edges, strict=False):
        starts += [first + np.flatnonzero(np.isin(run.mesh, s.jumps)) for s in run.signals if len(s.times) > 1]
    return np.unique(np.concatenate(starts))


def trapezoid_weights(record: Record) -> Floats:
    """The weights of ∫ · dt over all runs."""
    return (record.steps + np.roll(record.steps, 1)) / 2


@kept_on_argument
def operators(record: Record) -> Operators:
    """The matrices of `record`'s rule on its mesh."""
    times, rule, count = record.times, record.rule, len(record.times)
    starts = piece_starts(record)
    low, high = np.repeat(starts[:-1], np.diff(starts)), np.repeat(starts[1:], np.diff(starts))
    if rule.name == "integral":
        rows = np.flatnonzero(record.steps > 0)
        derivative = [(rows, rows, np.array([-1.0, 1.0]) / record.steps[rows, None])]
        average = _integral(times, rows, low[rows], high[rows], rule.order)
    else:
        half, points = rule.width // 2, np.arange(count)
        rows = np.flatnonzero((points - half >= low) & (points + half < high))
        if not len(rows):
            raise InputError(f"A held input changes too often for the {rule.name} rule. Use the integral rule.")
        offsets = times[(rows - half)[:, None] + np.arange(rule.width)] - times[rows, None]
        if rule.name == "central":
            derivative, average = [(rows, rows - half, _slopes(offsets))], [(rows, rows, np.ones((len(rows), 1)))]
        else:
            slope, mean = _weak(offsets, rule)
            derivative, average = [(rows, rows - half, slope)], [(rows, rows - half, mean)]
    live = np.zeros(count, dtype=bool)
    live[rows] = True
    return Operators(_matrix(count, derivative), _matrix(count, average), live, times, (low, high))


#: Rows, the first point of each row's stencil, and its weights.
Stencils = tuple[Indices, Indices, Floats]


def _matrix(count: int, stencils: list[Stencils]) -> sparse.csr_array:
    rows = np.concatenate([np.repeat(r, w.shape[1]) for r, _, w in stencils])
    columns = np.concatenate([(first[:, None] + np.arange(w.shape[1])).ravel() for _, first, w in stencils])
    values = np.concatenate([w.ravel() for _, _, w in stencils])
    return sparse.csr_array((values, (rows, columns)), shape=(count, count))


def _integral(times: Floats, rows: Indices, low: Indices, high: Indices, order: int) -> list[Stencils]:
    """For each step, the widest and then most central stencil that does not amplify noise."""
    stencils = []
    limit = MAX_AMPLIFICATION * 2.0 ** max(order - 6, 0)
    for width in range(order, 0, -1):
        for shift in (0, -1, 1) if width > 2 else (0,):
            fits = np.flatnonzero(high - low >= width)
            first = np.clip(rows[fits] - (width - 1) // 2 + shift, low[fits], high[fits] - width)
            weights = _step_means(times, rows[fits], first, width)
            good = np.abs(weights).sum(axis=1) <= limit
            stencils.append((rows[fits][good], first[good], weights[good]))
            rows, low, high = (np.delete(array, fits[good]) for array in (rows, low, high))
            if not len(rows):
                return stencils
    raise AssertionError("a one-point stencil always fits")


def _barycentric(nodes: Floats) -> Floats:
    """1 / Π (z_j − z_m) over m ≠ j, for each row of nodes."""
    product = np.ones_like(nodes)
    for m in range(nodes.shape[1]):
        gaps = nodes - nodes[:, m, None]
        gaps[:, m] = 1.0
        product *= gaps
    return 1 / product


def _step_means(times: Floats, rows: Indices, first: Indices, width: int) -> Floats:
    """The mean over each row's step of each Lagrange polynomial, by Gauss-Legendre quadrature."""
    step = times[rows + 1] - times[rows]
    nodes = (times[first[:, None] + np.arange(width)] - times[rows, None]) / step[:, None]
    total = np.zeros_like(nodes)
    for abscissa, weight in zip(*np.polynomial.legendre.leggauss((width + 1) // 2), strict=True):
        gaps = (abscissa + 1) / 2 - nodes
        total += weight / 2 * gaps.prod(axis=1, keepdims=True) / gaps
    return total * _barycentric(nodes)


def _slopes(offsets: Floats) -> Floats:
    """The derivative of each Lagrange polynomial at the middle node."""
    middle, span = offsets.shape[1] // 2, offsets[:, -1:] - offsets[:, :1]
    weights, gaps = _barycentric(offsets / span), -offsets
    gaps[:, middle] = np.inf
    slopes = weights / weights[:, middle, None] / gaps
    slopes[:, middle] = -slopes.sum(axis=1)
    return slopes


def _weak(offsets: Floats, rule: Rule) -> tuple[Floats, Floats]:
    """−wφ′ and wφ with Simpson weights w, over ∫φ."""
    before, after = np.diff(offsets, axis=1)[:, ::2], np.diff(offsets, axis=1)[:, 1::2]
    sixth = (before + after) / 6
    simpson = np.zeros_like(offsets)
    simpson[:, :-1:2] += sixth * (2 - after / before)
    simpson[:, 1::2] += sixth * (before + after) ** 2 / (before * after)
    simpson[:, 2::2] += sixth * (2 - before / after)
    half = (offsets[:, -1:] - offsets[:, :1]) / 2
    z = (offsets - offsets[:, :1]) / half - 1
    mean = simpson * (z**rule.q - 1) ** rule.p
    slope = -simpson * rule.p * rule.q * z ** (rule.q - 1) * (z**rule.q - 1) ** (rule.p - 1) / half
    # Quadrature error must not give a constant a slope, or a line the wrong one.
    mean /= mean.sum(axis=1, keepdims=True)
    slope -= mean * slope.sum(axis=1, keepdims=True)
    return slope / (slope * offsets).sum(axis=1, keepdims=True), mean
