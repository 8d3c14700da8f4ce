"""NumPy archives, and named arrays as a table. Every vector or matrix as long as a time vector gives columns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables.cells import channel_of, names_time
from odr_pyomo.io.tables.formats.grids import from_grid
from odr_pyomo.io.tables.table import ReadOptions, Table, TableColumn, check_size, stacked

#: A list of strings under one of these names labels the columns of a matrix.
_LABELS = ("names", "labels", "columns", "feature_names")


def load_npz(path: Path, options: ReadOptions) -> Table:
    variables: dict[str, Any] = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                variables[name] = archive[name]
            except ValueError as error:
                raise InputError(
                    f"The array {name!r} cannot be loaded ({error}). Save arrays of numbers or strings only."
                ) from None
    return from_arrays(variables, options)


def load_npy(path: Path, options: ReadOptions) -> Table:
    return from_arrays({"x": np.load(path, allow_pickle=False)}, options)


def from_runs(runs: Mapping[str, Mapping[str, Any]], options: ReadOptions) -> Table:
    """The arrays of each run, one run below the other."""
    tables = [from_arrays(variables, options) for variables in runs.values()]
    labels = list(dict.fromkeys(column.label for table in tables for column in table.columns))
    check_size(sum(map(len, tables)), len(labels))
    lengths = [len(table) for table in tables]
    columns = [
        stacked([next((c for c in table.columns if c.label == label), None) for table in tables], lengths)
        for label in labels
    ]
    if "run" not in labels:
        columns.append(TableColumn("run", np.repeat(np.array(list(runs), dtype=object), lengths)))
    rows = np.concatenate([np.arange(1, length + 1) for length in lengths])
    ignored = dict.fromkeys(entry for table in tables for entry in table.ignored)
    return Table(columns, lines=rows, ignored=list(ignored))


def _flatten(variables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The variables, with each structure replaced by its fields."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flatten(value)
        elif isinstance(value, np.ndarray) and value.dtype.names:
            yield from ((field, value[field].squeeze()) for field in value.dtype.names)
        else:
            yield name, value.squeeze() if isinstance(value, np.ndarray) else np.array(None)


def from_arrays(variables: Mapping[str, Any], options: ReadOptions) -> Table:
    found = list(_flatten(variables))
    if options.space and (table := from_grid(dict(found), options)) is not None:
        return table
    lists = {name: array for name, array in found if name in _LABELS and array.ndim}
    labels = next(([str(v).strip() for v in array.astype(str).flat] for array in lists.values()), [])
    usable = [(name, array) for name, array in found if array.ndim in (1, 2) and name not in _LABELS]
    usable = [(name, array) for name, array in usable if array.size and _is_plain(array)]
    if not usable:
        only = f", only {', '.join(name for name, _ in found[:12])}" if found else ""
        raise InputError(f"It holds no vector or matrix{only}. Save a time vector and the measurements as arrays.")
    vectors = {name: len(array) for name, array in usable if array.ndim == 1}
    clocks = [length for name, length in vectors.items() if name == options.time or names_time(name)]
    own = {name: length for name, length in vectors.items() if vectors.get(channel_of(name, vectors) or "") == length}
    lengths = [*clocks[:1], *own.values()] or [max(max(array.shape) for _, array in usable)]
    # Only a channel with a clock of its own may differ in length from the rest.
    apart = {*own, *(channel_of(name, vectors) for name in own)}
    usable = [(n, a if len(a) == lengths[0] else a.T) for n, a in usable if lengths[0] in a.shape or n in apart]
    rows = max(lengths)
    check_size(rows, sum(array.size // len(array) for _, array in usable))
    columns = []
    for name, array in usable:
        kind = array.dtype.kind
        array = array.astype(float if kind in "biuf" else object if kind in "UO" else array.dtype, copy=False)
        if array.ndim == 1:
            columns.append(TableColumn(name, array))
        elif array.shape[1] == len(labels):
            columns += map(TableColumn, labels, array.T)
        elif len(usable) == 1:
            columns += (TableColumn(f"x{k}", part, named=False) for k, part in enumerate(array.T))
        else:
            columns += (TableColumn(f"{name}{k}", part) for k, part in enumerate(array.T, 1))
    columns = [stacked([column, None], [len(column.cells), rows - len(column.cells)]) for column in columns]
    taken = {name for name, _ in usable}.union(lists)
    return Table(columns, ignored=[f"{name} (not a series)" for name, _ in found if name not in taken])


def _is_plain(array: Any) -> bool:
    return array.dtype.kind in "biufcUmM" or all(isinstance(item, str) for item in array.flat)
