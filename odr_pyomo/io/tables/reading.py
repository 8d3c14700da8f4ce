"""From a file or a DataFrame to its runs."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError, blame
from odr_pyomo.io.tables import roles
from odr_pyomo.io.tables.arrays import load_mat, load_npz
from odr_pyomo.io.tables.clock import read_clock, run_times
from odr_pyomo.io.tables.delimited import load_text
from odr_pyomo.io.tables.frames import load_frame
from odr_pyomo.io.tables.numbers import decimal_mark, numbers
from odr_pyomo.io.tables.table import Column, Options, Table
from odr_pyomo.io.tables.workbook import load_workbook
from odr_pyomo.problem.arrays import Indices
from odr_pyomo.problem.limits import MAX_STATES
from odr_pyomo.problem.trajectory import Trajectory

_LOADERS = {".xlsx": load_workbook, ".xlsm": load_workbook, ".mat": load_mat, ".npz": load_npz}


@dataclass(frozen=True)
class Reading:
    """The runs that a source holds, and one line on how it was understood."""

    runs: tuple[Trajectory, ...]
    summary: str


def read(
    source: Any,
    *,
    time: str | None = None,
    time_unit: str | None = None,
    run: str | None = None,
    columns: Sequence[str] | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    time_origin: str | None = None,
) -> Reading:
    """Read delimited text, an ``.xlsx``, ``.mat`` or ``.npz`` file, or a DataFrame.

    `time` and `run` name the columns that hold the time and label the runs, where they are not found by
    themselves. `columns` names those to read, and may name more than the source has; by default every
    numeric one is read. Each name is a label or its identifier. Dates become `time_unit` (days) since
    `time_origin` (the earliest). `day_first`, `decimal` and `sheet` settle what a file leaves ambiguous.
    """
    if decimal not in (None, ".", ","):
        with blame("data", "decimal"):
            raise InputError(f"`decimal` is {decimal!r}. Set it to '.' or to ','.")
    wanted = [columns] if isinstance(columns, str) else columns
    options = Options(time, time_unit, run, wanted, day_first, decimal, sheet, time_origin)
    path = Path(os.fsdecode(source)) if isinstance(source, str | os.PathLike) else None
    try:
        table = load_frame(source, options) if path is None else _load(path, options)
        runs, summary = _interpret(table, path.stem if path else None, options)
    except InputError as error:
        message = str(error).removeprefix(f"{path.stem}: " if path else "")
        error.args = (f"{path or 'Data'}: {message}",)
        raise
    return Reading(runs, " ".join(f"{path.name if path else 'DataFrame'}: {summary}".split()))


def _load(path: Path, options: Options) -> Table:
    suffix = path.suffix.lower()
    try:
        if path.is_dir():
            raise InputError("This is a directory. Name the data files in it.")
        if not path.stat().st_size:
            raise InputError("The file is empty. Export the data again.")
        if suffix not in _LOADERS:
            return load_text(path, options)
    except FileNotFoundError:
        raise InputError("There is no such file. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}. Check its path and access.") from None
    try:
        return _LOADERS[suffix](path, options)
    except (InputError, ImportError):
        raise
    except Exception as error:  # the libraries raise errors of any type for a damaged file
        raise InputError(f"It cannot be read as a {suffix} file ({error}). Save it again, or as CSV.") from error


def _interpret(table: Table, name: str | None, options: Options) -> tuple[tuple[Trajectory, ...], str]:
    if not len(table):
        raise InputError("It has no rows of numbers. Give a table with a time column and measured columns.")
    texts = (cell for column in table.columns if column.cells.dtype.kind == "O" for cell in column.cells[:5000])
    table.decimal = options.decimal or table.decimal or decimal_mark(texts)
    if table.decimal == ",":
        table.notes.append("decimal commas")

    parts = roles.find_time(table, options)
    others = [column for column in table.columns if column not in parts]
    _drop_remarks(table, parts[0], others)
    clock = read_clock(table, parts, options)
    labeller, groups = roles.find_runs(table, others, clock.t, options)
    measured = _measured(table, [column for column in others if column is not labeller], options)
    selections: dict[str | None, Indices | slice] = {name: slice(None)}
    if len(groups) > 1:
        selections = dict(groups.items())
    times = [run_times(table, parts[0], clock, rows) for rows in selections.values()]

    x = np.empty((len(table), len(measured)), order="F")
    for k, column in enumerate(measured):
        x[:, k] = numbers(table, column)
        column.cells = x[:, k]  # frees the loaded column before the next is copied
    x.flags.writeable = False  # so that a trajectory can keep it
    runs = tuple(
        Trajectory(
            t,
            x[rows],
            [column.label for column in measured],
            name=label,
            time_name=parts[0].label if parts[0].named else "t",
            time_unit=clock.unit,
            time_origin=clock.origin,
        )
        for t, (label, rows) in zip(times, selections.items(), strict=True)
    )

    time = f"time {' + '.join(part.label for part in parts)}"
    time += f" in {clock.unit}" if clock.unit else ""
    time += f" since {clock.origin}" if clock.origin else ""
    summary = [f"{len(x):,} rows", time, f"columns {roles.listing(measured)}"]
    if labeller is not None:
        summary.append(f"{len(runs)} run(s) by {labeller.label}")
    if gaps := np.count_nonzero(np.isnan(x)):
        summary.append(f"{gaps:,} empty cell(s)")
    summary += dict.fromkeys(table.notes)
    if table.ignored:
        summary.append(f"ignored {', '.join(table.ignored[:12])}{', ...' if table.ignored[12:] else ''}")
    return runs, "; ".join(summary)


def _drop_remarks(table: Table, time: Column, others: list[Column]) -> None:
    """Remove the rows that have neither a time nor a measurement."""
    bare = time.empty
    for column in others:
        if bare.any() and not roles.is_notes(column) and not roles.is_index(table, column):
            bare &= column.empty
    if not bare.all():
        table.drop(bare)


def _measured(table: Table, others: list[Column], options: Options) -> list[Column]:
    """The columns to return. The rest are listed as ignored."""
    measured = []
    for column in others:
        reason = None if options.wants(column) else _reason_to_ignore(table, column, options)
        if reason is None:
            measured.append(column)
        elif column.named or reason != "empty":
            table.ignored.append(f"{column.label} ({reason})")
    if len(measured) > MAX_STATES:
        raise InputError(
            f"{len(measured):,} measured columns exceed the limit of {MAX_STATES}. Name the states to use, "
            "or transpose the table if its rows are the quantities."
        )
    if not measured and options.columns is not None:
        raise InputError(
            f"It has none of the columns {', '.join(options.columns)}. Its columns are: {roles.listing(table.columns)}."
        )
    if not measured:
        ignored = f", only {', '.join(table.ignored)}" if table.ignored else ""
        raise InputError(f"It has no column of numbers besides the time{ignored}. Add the measurements.")
    return measured


def _reason_to_ignore(table: Table, column: Column, options: Options) -> str | None:
    if column.empty.all():
        return "empty"
    if options.columns is not None:
        return "not used"
    if roles.is_notes(column):
        return "text"
    if roles.is_clock(column):
        return "another clock"
    if roles.is_index(table, column):
        return "row numbers"
    return "labels" if roles.is_label(table, column) else None
