"""The paper's two rules, each on a window centred on mesh point k.

- central: the derivative at k of the polynomial through nearby values of X, minus f[k].
- weak: −∫φ′X − ∫φf over the window, for φ = (tᵠ − 1)ᴾ with unit integral.
"""

from __future__ import annotations

import numpy as np

from odr_pyomo.discretisation.scheme import Pieces, Scheme, Stencils, barycentric
from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.problem import Record, Rule


def _windows(record: Record, pieces: Pieces, width: int) -> tuple[Indices, Indices, Floats]:
    """The points whose window fits in their piece, its first point, and its times less that of its centre."""
    half, points = width // 2, np.arange(len(record.times))
    rows = np.flatnonzero((points - half >= pieces[0]) & (points + half < pieces[1]))
    if not len(rows):
        raise InputError(f"A held input changes too often for the {record.rule.name} rule. Use the integral rule.")
    return rows, rows - half, record.times[(rows - half)[:, None] + np.arange(width)] - record.times[rows, None]


def _central_stencils(record: Record, pieces: Pieces) -> tuple[Indices, list[Stencils], list[Stencils]]:
    rows, first, offsets = _windows(record, pieces, record.rule.order + 1)
    return rows, [(rows, first, _slopes(offsets))], [(rows, rows, np.ones((len(rows), 1)))]


def _weak_stencils(record: Record, pieces: Pieces) -> tuple[Indices, list[Stencils], list[Stencils]]:
    rows, first, offsets = _windows(record, pieces, record.rule.window)
    slope, mean = _weak(offsets, record.rule)
    return rows, [(rows, first, slope)], [(rows, first, mean)]


def _slopes(offsets: Floats) -> Floats:
    """The derivative of each Lagrange polynomial at the middle node."""
    middle, span = offsets.shape[1] // 2, offsets[:, -1:] - offsets[:, :1]
    weights, gaps = barycentric(offsets / span), -offsets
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


CENTRAL = Scheme(
    stencils=_central_stencils,
    settings=("order",),
    fewest_points=lambda rule: rule.order + 1,
)
WEAK = Scheme(
    stencils=_weak_stencils,
    settings=("window", "p", "q"),
    fewest_points=lambda rule: rule.window,
)
