"""The test functions of the weak form: products of B-splines, one along each axis of a tile of the grid.

A row is Σ φ · (Dᵅ f), with D a difference of high order. The sum is moved onto φ, so no derivative of the data is ever
taken and no quadrature is needed. The rows are weighed by their full covariance, so only the span of the φ counts.
That holds every window that is wider than the knots' spacing, which is therefore all there is to choose.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from odr_pyomo.discretisation.fields.stencils import along, difference, weights
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.fields.grid import is_even
from odr_pyomo.problem.fields.space import Orders

DEGREE = 5
#: The order of the differences' error.
ACCURACY = 8
#: The power with which every φ goes to zero at an edge, where differences are one-sided.
VANISHING = 3
#: Knots are at least this many cells apart, or the differences would not resolve φ itself.
FINEST = 3.0
#: Added to a covariance in proportion to its diagonal, so that rounding cannot make it indefinite.
ROUNDING = 1e-11


@dataclass(eq=False)
class Axis:
    """About `count` test functions along one axis."""

    points: Floats
    count: float

    def __post_init__(self) -> None:
        points = self._even = self.points
        if not is_even(points):  # differences on uneven points would amplify the noise, so the values are interpolated
            self._even = np.linspace(points[0], points[-1], 3 * len(points))
        last = len(self._even) - 1
        inner = np.linspace(0, last, max(round(self.count), 3) + 2)
        knots = np.concatenate([np.zeros(DEGREE), inner, np.full(DEGREE, last)])
        splines = BSpline.design_matrix(np.arange(last + 1.0), knots, DEGREE).toarray()
        self.windows: Floats = splines.T[VANISHING:-VANISHING]
        self._differences: dict[int, Any] = {}
        self._matrices: dict[int, Floats] = {}
        self._products: dict[tuple[int, int], Floats] = {}

    def difference(self, order: int) -> Any:
        if order not in self._differences:
            self._differences[order] = difference(self.points, order, ACCURACY - 2 * (order > 2))
        return self._differences[order]

    def matrix(self, order: int) -> Floats:
        if order not in self._matrices:
            self._matrices[order] = np.ascontiguousarray(self.windows @ self._onto_even(order))
        return self._matrices[order]

    def _onto_even(self, order: int) -> Any:
        if self._even is self.points:
            return self.difference(order)
        return difference(self._even, order, 4) @ weights(self.points, self._even, 0, 4)

    @cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        """The test functions that can share a point."""
        reach = (self.windows @ (abs(self._onto_even(6)) + abs(self._onto_even(0))) > 0).astype(float)
        first, second = np.nonzero(reach @ reach.T)
        return first, second

    def products(self, first: int, second: int) -> Floats:
        """For each of `pairs`, the product of their weights for two orders."""
        if (first, second) not in self._products:
            self._products[first, second] = self.matrix(first)[self.pairs[0]] * self.matrix(second)[self.pairs[1]]
        return self._products[first, second]


@dataclass(eq=False)
class Windows:
    """The rows of one equation on one tile."""

    axes: Sequence[Axis]

    def __post_init__(self) -> None:
        self.shape = tuple(len(axis.windows) for axis in self.axes)
        self.size = math.prod(self.shape)
        self._places: dict[int, dict[tuple[int, int], Indices]] = {}

    def _array(self, values: Any) -> Floats:
        return values if np.ndim(values) else np.full((1,) * len(self.axes), float(values))

    def rows(self, orders: Orders, values: Any) -> Floats:
        """Σ φ · Dᵅ `values`, for each φ."""
        values = self._array(values)
        for a, (axis, order) in enumerate(zip(self.axes, orders, strict=True)):
            values = along(axis.matrix(order), values, a)
        return values.ravel()

    def spread(self, orders: Orders, rows: Floats) -> Floats:
        """The transpose of `rows`."""
        values = rows.reshape(self.shape)
        for a in reversed(range(len(self.axes))):
            values = along(self.axes[a].matrix(orders[a]).T, values, a)
        return values

    def differentiate(self, orders: Orders, values: Any) -> Any:
        for a, order in enumerate(orders):
            if order:
                if not np.ndim(values) or values.shape[a] == 1:
                    return 0.0
                values = along(self.axes[a].difference(order), values, a)
        return values

    @cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        """The rows that can share a point."""
        first, second = (np.ravel_multi_index(np.ix_(*(a.pairs[n] for a in self.axes)), self.shape) for n in (0, 1))
        return np.ravel(first), np.ravel(second)

    def covariance(self, variances: Mapping[tuple[Orders, Orders], Any]) -> Floats:
        """Σ Φᵅ diag(v) Φᵝᵀ over the entries (α, β): v, for each of `pairs`. It is summed one axis at a time."""
        by_time: dict[tuple[int, int], Any] = {}
        for (first, second), variance in variances.items():
            values = self._array(variance)
            for a in range(len(self.axes) - 1, 0, -1):
                values = along(self.axes[a].products(first[a], second[a]), values, a)
            by_time[first[0], second[0]] = by_time.get((first[0], second[0]), 0.0) + values
        return np.ravel(sum(along(self.axes[0].products(*key), values, 0) for key, values in by_time.items()))

    def factor(self, blocks: Mapping[tuple[int, int], Floats], count: int) -> Floats:
        """The banded Cholesky factor of A + Aᵀ, where A has these `blocks` between `count` interleaved equations."""
        for j, k in blocks.keys() - self._places.get(count, {}).keys():
            first, second = self.pairs[0] * count + j, self.pairs[1] * count + k
            places = np.minimum(first, second) * self._band(count) + np.abs(first - second)
            self._places.setdefault(count, {})[j, k] = places
        places = np.concatenate([self._places[count][key] for key in blocks])
        flat = np.bincount(places, np.concatenate(list(blocks.values())), self.size * count * self._band(count))
        band = flat.reshape(self.size * count, -1).T
        band[0] *= 2 * (1 + ROUNDING)
        return linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)

    def _band(self, count: int) -> int:
        reaches = [int(np.max(axis.pairs[0] - axis.pairs[1])) for axis in self.axes]
        return count * (int(np.ravel_multi_index(reaches, self.shape)) + 1)


def tiles(
    axes: Sequence[Floats], counts: Floats, most: float, across: float
) -> list[tuple[tuple[slice, ...], Windows]]:
    """A grid with `counts` test functions, cut into tiles that share no value.

    A tile has at `most` so many, and at most `across` at one time, since that sets the width of its band.
    """
    cuts = np.ones(len(axes), dtype=np.intp)
    while np.prod(counts[1:] / cuts[1:]) > across:
        cuts[1 + np.argmax(counts[1:] / cuts[1:])] += 1
    while np.prod(counts / cuts) > most:
        cuts[np.argmax(counts / cuts)] += 1
    parts = []
    for points, count, cut in zip(axes, counts, cuts, strict=True):
        ends = np.linspace(0, len(points), cut + 1).round().astype(int)
        parts.append([(slice(a, b), Axis(points[a:b], count / cut)) for a, b in itertools.pairwise(ends)])
    return [(tuple(s for s, _ in own), Windows([axis for _, axis in own])) for own in itertools.product(*parts)]
