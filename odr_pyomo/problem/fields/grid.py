"""The samples of one run of a field, and values on a grid."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odr_pyomo.problem.arrays import Floats, Indices

#: Coordinates that differ by less than this share of their range are the same.
SAME_PLACE = 1e-7
#: Points within this share of a step of equal spacing were only rounded off it.
ROUNDED = 0.1


@dataclass(frozen=True, eq=False)
class Grid:
    """`values` has an axis for the quantities, and then one for each of `axes`, of which time is the first."""

    axes: tuple[Floats, ...]
    values: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    def at(self, points: Floats) -> Floats:
        """The values at `points`, by linear interpolation, as a row for each. Beyond the grid they are its edge's."""
        from scipy.ndimage import map_coordinates

        places = [np.interp(points[:, a], axis, np.arange(len(axis))) for a, axis in enumerate(self.axes)]
        return np.column_stack([map_coordinates(own, places, order=1, mode="nearest") for own in self.values])


@dataclass(frozen=True, eq=False)
class Samples:
    """A row for each sample: its time and place, and each field's value there or NaN."""

    points: Floats
    values: Floats

    @cached_property
    def _levels(self) -> list[tuple[Floats, Indices]]:
        found = []
        for column in self.points.T:
            distinct, index = np.unique(column, return_inverse=True)
            new = np.diff(distinct, prepend=-np.inf) > SAME_PLACE * np.ptp(distinct)
            levels = distinct[new]
            even = np.linspace(levels[0], levels[-1], len(levels))
            found.append((even if is_even(levels) else levels, (np.cumsum(new) - 1)[index]))
        return found

    @property
    def axes(self) -> tuple[Floats, ...]:
        """The distinct values of each coordinate."""
        return tuple(levels for levels, _ in self._levels)

    @property
    def cells(self) -> int:
        """The size of the smallest grid that holds every sample."""
        return math.prod(map(len, self.axes))

    def gridded(self) -> tuple[Grid, Floats]:
        """The mean of the samples in each cell of that grid, or zero, and their number."""
        shape = tuple(map(len, self.axes))
        cell = np.ravel_multi_index([index for _, index in self._levels], shape)
        known = ~np.isnan(self.values)
        counts = np.array([np.bincount(cell, own, self.cells) for own in known.T])
        sums = np.array([np.bincount(cell, own, self.cells) for own in np.nan_to_num(self.values).T])
        means = sums / np.maximum(counts, 1)
        return Grid(self.axes, means.reshape(-1, *shape)), counts.reshape(-1, *shape).astype(float)


def nodes(axes: tuple[Floats, ...]) -> Floats:
    """A row for each point of a grid, the last axis running fastest."""
    return np.column_stack([own.ravel() for own in np.meshgrid(*axes, indexing="ij")])


def is_even(axis: Floats) -> bool:
    """Whether the points are equally spaced, but for rounding."""
    even = np.linspace(axis[0], axis[-1], len(axis))
    return bool(np.abs(axis - even).max() * (len(axis) - 1) <= ROUNDED * np.ptp(axis))
