"""Arrays on a grid as a long table: a vector for the time, one for each axis of space, and an array for each field."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError, blame, unknown
from odr_pyomo.io.tables.cells import names_time
from odr_pyomo.io.tables.table import ReadOptions, Table, TableColumn, check_size


def from_grid(arrays: Mapping[str, Any], options: ReadOptions) -> Table | None:
    """None where the arrays are vectors of one length, and so a long table already.

    An array's axes are told apart by their lengths. Where two are as long, time comes first and then `space`.
    """
    numeric = {name: array for name, array in arrays.items() if array.ndim and array.dtype.kind in "biufcmM"}
    if all(array.ndim == 1 for array in numeric.values()):
        return None
    vectors = [name for name, array in numeric.items() if array.ndim == 1]
    time = options.time or next((name for name in vectors if names_time(name)), "t")
    for name in (name for name in (time, *options.space) if name not in vectors):
        with blame("data", "time" if name == time else "space"):
            raise unknown("vector", name, vectors, "Save one for the time, and one for each axis of space.")
    axes = {name: numeric[name] for name in (time, *options.space)}
    shape = tuple(map(len, axes.values()))
    fields = {name: array for name, array in numeric.items() if sorted(array.shape) == sorted(shape)}
    if not fields:
        raise InputError(f"No array has the lengths {shape} of {', '.join(axes)}. Save each field as one such array.")
    check_size(math.prod(shape), len(axes) + len(fields))
    columns = []
    for name, array in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True):
        columns.append(TableColumn(name, _cells(array)))
    for name, array in fields.items():
        turned = (array.transpose(order) for order in itertools.permutations(range(array.ndim)))
        columns.append(TableColumn(name, _cells(next(own for own in turned if own.shape == shape))))
    return Table(columns, ignored=[f"{name} (not a field)" for name in arrays if name not in (*axes, *fields)])


def _cells(array: Any) -> Any:
    """A transform leaves a real field with imaginary parts that are only rounding."""
    if array.dtype.kind == "c" and np.nanmax(np.abs(array.imag)) <= 1e-6 * np.nanmax(np.abs(array.real)):
        array = array.real
    return array.astype(float).ravel() if array.dtype.kind in "biuf" else array.ravel()


def from_xarray(data: Any) -> Any:
    """A Dataset or a DataArray as a DataFrame with a column for each dimension."""
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "u")
    check_size(math.prod(dataset.sizes.values()), len(dataset.variables))
    return dataset.reset_coords(drop=True).to_dataframe().reset_index()
