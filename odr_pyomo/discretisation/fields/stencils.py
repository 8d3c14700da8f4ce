"""Derivatives, interpolation and integrals along one axis, each from the polynomial through the nearest points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.fields.space import FREE, NO_FLUX, PERIODIC


def weights(axis: Floats, at: Floats, order: int, width: int) -> Any:
    """The sparse matrix that takes values on `axis` to their derivative of that `order` at the points `at`."""
    width = min(width, len(axis))
    if order >= width:
        return sparse.csr_array((len(at), len(axis)))
    place = np.interp(at, axis, np.arange(len(axis)))
    first = np.clip(np.floor(place + 1 - width / 2).astype(np.intp), 0, len(axis) - width)
    index = first[:, None] + np.arange(width)
    scale = (axis[index[:, -1]] - axis[first]) / 2 if width > 1 else np.ones(len(at))
    offsets = (axis[index] - at[:, None]) / scale[:, None]
    powers = offsets[:, None, :] ** np.arange(width)[:, None]
    values = np.linalg.solve(powers, np.eye(width)[order]) * (math.factorial(order) / scale[:, None] ** order)
    rows = np.repeat(np.arange(len(at)), width)
    return sparse.csr_array((values.ravel(), (rows, index.ravel())), shape=(len(at), len(axis)))


def difference(axis: Floats, order: int, accuracy: int = 6, edge: str = FREE) -> Any:
    """The derivative at the points of `axis` themselves.

    Beyond a periodic edge the axis repeats, one step after its last point. At one with no flux it is mirrored. At any
    other the stencil is moved inwards.
    """
    count = len(axis)
    if not order:
        return sparse.eye_array(count, format="csr")
    reach = accuracy // 2 + (order - 1) // 2
    if edge not in (PERIODIC, NO_FLUX):
        return weights(axis, axis, order, 2 * reach + 1)
    index = np.arange(-reach, count + reach)
    if edge == PERIODIC:
        turns, source = np.divmod(index, count)
        longer = axis[source] + turns * period(axis)
    else:
        source = np.pad(np.arange(count), reach, mode="reflect")
        longer = np.pad(axis, reach, mode="reflect", reflect_type="odd")
    folded = sparse.csr_array((np.ones(len(index)), (np.arange(len(index)), source)), shape=(len(index), count))
    return weights(longer, axis, order, 2 * reach + 1) @ folded


def period(axis: Floats) -> float:
    return float(np.ptp(axis)) * len(axis) / (len(axis) - 1)


def integral(times: Floats) -> Any:
    """The integral over each step of the cubic through the four nearest points. Two Gauss points make it exact."""
    steps = np.diff(times)
    parts = [weights(times, times[:-1] + steps * (1 + side / math.sqrt(3)) / 2, 0, 4) for side in (-1, 1)]
    return sparse.diags_array(steps / 2) @ (parts[0] + parts[1])


def product(matrices: Sequence[Any]) -> Any:
    """The operator on a flattened grid that applies one of `matrices` along each axis."""
    total = sparse.csr_array(matrices[0])
    for matrix in matrices[1:]:
        total = sparse.kron(total, matrix, format="csr")
    return total


def along(matrix: Any, array: Floats, axis: int) -> Floats:
    """`matrix` applied along one axis. An array of length one there stands for a constant."""
    if array.shape[axis] == 1:
        matrix = matrix.sum(axis=1)[:, None]
    shape = (*array.shape[:axis], matrix.shape[0], *array.shape[axis + 1 :])
    if sparse.issparse(matrix):
        moved = np.moveaxis(array, axis, 0)
        return np.moveaxis((matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis)
    if axis == array.ndim - 1:
        return (array.reshape(-1, array.shape[-1]) @ matrix.T).reshape(shape)
    return (matrix @ array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)).reshape(shape)
