"""MATLAB and NumPy archives. Every vector or matrix as long as the record gives columns."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables.cells import names_time
from odr_pyomo.io.tables.table import Column, Options, Table, check_bytes, check_size

#: A list of strings under one of these names labels the columns of a matrix.
_LABELS = ("names", "labels", "columns", "feature_names")


def load_npz(path: Path, options: Options) -> Table:
    with zipfile.ZipFile(path) as packed:
        check_bytes(sum(member.file_size for member in packed.infolist()))
    variables: dict[str, Any] = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                variables[name] = archive[name]
            except ValueError as error:
                raise InputError(
                    f"The array {name!r} cannot be loaded ({error}). Save arrays of numbers or strings only."
                ) from None
    return _table(variables, options)


def load_mat(path: Path, options: Options) -> Table:
    from scipy.io import loadmat, whosmat

    try:
        check_bytes(sum(8 * math.prod(shape) for _, shape, _ in whosmat(path)))
    except NotImplementedError:
        raise InputError("MATLAB 7.3 files are not supported. Save it again with the option -v7.") from None
    variables = loadmat(path, simplify_cells=True)
    return _table({name: value for name, value in variables.items() if not name.startswith("__")}, options)


def _flatten(variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The variables, with each structure replaced by its fields."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flatten(value)
        elif isinstance(value, np.ndarray) and value.dtype.names:
            yield from ((field, value[field].squeeze()) for field in value.dtype.names)
        else:
            yield name, value.squeeze() if isinstance(value, np.ndarray) else np.array(None)


def _table(variables: dict[str, Any], options: Options) -> Table:
    found = list(_flatten(variables))
    labels = next(([str(v).strip() for v in a.flat] for name, a in found if name in _LABELS), [])
    usable = [(name, array) for name, array in found if array.ndim in (1, 2) and name not in _LABELS]
    usable = [(name, array) for name, array in usable if array.size and _is_plain(array)]
    if not usable:
        raise InputError("It holds no vector or matrix. Save a time vector and the measurements as arrays.")
    clocks = [a for name, a in usable if a.ndim == 1 and (name == options.time or names_time(name))]
    rows = len(clocks[0]) if clocks else max(max(array.shape) for _, array in usable)
    usable = [(name, a if len(a) == rows else a.T) for name, a in usable if rows in a.shape]
    check_size(rows, sum(array.size // rows for _, array in usable))
    columns = []
    for name, array in usable:
        kind = array.dtype.kind
        array = array.astype(float if kind in "biuf" else object if kind in "UO" else array.dtype, copy=False)
        if array.ndim == 1:
            columns.append(Column(name, array))
        elif array.shape[1] == len(labels):
            columns += map(Column, labels, array.T)
        elif len(usable) == 1:
            columns += (Column(f"x{k}", part, named=False) for k, part in enumerate(array.T))
        else:
            columns += (Column(f"{name}{k}", part) for k, part in enumerate(array.T, 1))
    taken = {name for name, _ in usable}.union(_LABELS)
    return Table(columns, ignored=[f"{name} (not a series)" for name, _ in found if name not in taken])


def _is_plain(array: Any) -> bool:
    return array.dtype.kind in "biufcUmM" or all(isinstance(item, str) for item in array.flat)
