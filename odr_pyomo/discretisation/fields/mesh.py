"""The mesh of the method of lines: differences in space, and in time the integral of a cubic over each step."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from odr_pyomo.discretisation.fields.stencils import difference, integral, product, weights
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.fields.grid import Samples, is_even, nodes
from odr_pyomo.problem.fields.space import NO_FLUX, PERIODIC, Orders

#: In one and in two dimensions: the fewest points in time and in space, the number for scattered samples, and the most.
TIMES = ((33, 33, 161), (13, 13, 25))
PLACES = ((24, 64, 80), (12, 16, 20))


@dataclass(frozen=True, eq=False)
class Mesh:
    """Values on it are flat, with time running slowest."""

    axes: tuple[Floats, ...]
    _operators: dict[tuple[Orders, str], Any] = field(default_factory=dict, repr=False)

    @staticmethod
    def for_samples(run: Samples) -> Mesh:
        """On the samples' own grid or a subdivision of it, where they have a small one."""
        axes = []
        for a, levels in enumerate(run.axes):
            fewest, count, most = (PLACES if a else TIMES)[len(run.axes) - 2]
            if is_even(levels) and len(levels) <= most:
                count = (len(levels) - 1) * math.ceil((fewest - 1) / (len(levels) - 1)) + 1
            elif len(levels) > most:  # many samples resolve more
                count = min(max(count, round(len(run.points) ** (1 / len(run.axes)) * 1.5)), most)
            axes.append(np.linspace(levels[0], levels[-1], count))
        return Mesh(tuple(axes))

    def finer(self, periodic: bool) -> Mesh:
        """With half as many steps again. A periodic axis keeps its points, since they set the period."""
        counts = [len(axis) if a and periodic else (3 * len(axis) - 1) // 2 for a, axis in enumerate(self.axes)]
        return Mesh(tuple(np.linspace(axis[0], axis[-1], n) for axis, n in zip(self.axes, counts, strict=True)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @cached_property
    def nodes(self) -> Floats:
        return nodes(self.axes)

    def derivative(self, orders: Orders, edge: str) -> Any:
        if (orders, edge) not in self._operators:
            parts = [difference(axis, order, edge=edge) for axis, order in zip(self.axes, orders, strict=True)]
            self._operators[orders, edge] = product(parts)
        return self._operators[orders, edge]

    def inside(self, edge: str, margin: int) -> Mask:
        """The places where an equation holds. Where nothing is known of the edges, it does not hold beside them."""
        mask = np.zeros(self.shape[1:], dtype=bool)
        mask[(slice(None) if edge in (NO_FLUX, PERIODIC) else slice(margin, -margin or None),) * mask.ndim] = True
        return mask

    def steps(self, inside: Mask) -> tuple[Any, Any]:
        """The change over each step at the places `inside`, and the integral over it."""
        count, chosen = len(self.axes[0]), sparse.eye_array(inside.size, format="csr")[np.flatnonzero(inside)]
        change = sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)
        return product([change, chosen]), product([integral(self.axes[0]), chosen])

    def reading(self, points: Floats) -> Any:
        """The values at `points`, by cubics along each axis."""
        index, values = np.zeros((len(points), 1), dtype=np.intp), np.ones((len(points), 1))
        for axis, at in zip(self.axes, points.T, strict=True):
            own = weights(axis, at, 0, 4)
            index = (index[:, :, None] * len(axis) + own.indices.reshape(len(at), 1, -1)).reshape(len(at), -1)
            values = (values[:, :, None] * own.data.reshape(len(at), 1, -1)).reshape(len(at), -1)
        rows = np.repeat(np.arange(len(points)), index.shape[1])
        values[np.abs(values) < 1e-9] = 0.0
        matrix = sparse.csr_array((values.ravel(), (rows, index.ravel())), shape=(len(points), len(self.nodes)))
        matrix.eliminate_zeros()
        return matrix

    def _bends(self, axis: int) -> Floats:
        """Third differences, and first ones so lightly that they only hold what third ones leave free."""
        same = np.eye(self.shape[axis])
        return np.vstack([np.diff(same, 3, axis=0), (math.pi / len(same)) ** 2 * np.diff(same, axis=0)])

    def roughness(self, axis: int) -> tuple[Any, Floats]:
        """Rows whose squares measure the roughness along one axis, and the eigenvalues of that measure."""
        bends = self._bends(axis)
        parts = [sparse.csr_array(bends) if a == axis else sparse.eye_array(n) for a, n in enumerate(self.shape)]
        eigenvalues = np.linalg.svd(bends, compute_uv=False) ** 2
        return product(parts), eigenvalues.reshape([-1 if a == axis else 1 for a in range(len(self.axes))])
