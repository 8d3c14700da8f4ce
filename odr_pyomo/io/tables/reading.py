"""From a file or a DataFrame to its runs."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError, blame, printable
from odr_pyomo.io.files import as_path
from odr_pyomo.io.tables import categories, cells, nonmem, questions, roles, shapes
from odr_pyomo.io.tables.clock import read_clock, run_times
from odr_pyomo.io.tables.formats.choice import load_file
from odr_pyomo.io.tables.formats.frames import load_frame
from odr_pyomo.io.tables.numbers import censored_numbers, decimal_mark
from odr_pyomo.io.tables.table import STEADY_DOSES, ReadOptions, Table, TableColumn
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.limits import MAX_STATES
from odr_pyomo.problem.trajectory import Trajectory


@dataclass(frozen=True)
class ReadRuns:
    """The runs that a source holds, and one line on how it was understood."""

    runs: tuple[Trajectory, ...]
    summary: str
    #: For each quantity of a long table that has error bars, the column that they were given.
    errors: dict[str, str]
    #: The columns that describe the runs, if a formula names them.
    covariates: tuple[str, ...] = ()
    layout: nonmem.DosingLayout | None = None


def read(
    source: Any,
    *,
    time: str | None = None,
    time_unit: str | None = None,
    run: str | Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    time_origin: str | None = None,
    quantity: str | None = None,
    named: Sequence[str] = (),
    errors: Sequence[str] = (),
    space: Sequence[str] = (),
    mentioned: Collection[str] = (),
    measured: Collection[str] = (),
    steady_doses: int = STEADY_DOSES,
    later: bool = False,
) -> ReadRuns:
    """Read delimited text, a workbook, a Parquet, MATLAB or NumPy file, or a DataFrame.

    `time` names the column that holds the time, and `run` those that label the runs, where they are not found
    by themselves. `columns` names those to read, and may name more than the source has; by default every
    numeric one is read. Each name is a label or its identifier. Dates become `time_unit` (days) since
    `time_origin` (the earliest). `day_first`, `decimal` and `sheet` settle what a file leaves ambiguous.

    `quantity` names the column of a long table that says what each value is, and `errors` may name that of
    its error bars. The columns in `named` are read whatever they look like, without leaving out the others.
    `space` names those that give each row's place, so that a time has many rows.

    The names `mentioned` in formulas choose the covariates, and those `measured` stand in for NONMEM's DV. Each dose
    at steady state gets `steady_doses` before it. `later` data are for a model that has been fitted.
    """
    if decimal not in (None, ".", ","):
        with blame("data", "decimal"):
            raise InputError(f"`decimal` is {decimal!r}. Set it to '.' or to ','.")
    wanted = [columns] if isinstance(columns, str) else columns
    options = ReadOptions(
        time, time_unit, None, wanted, day_first, decimal, sheet, time_origin, quantity, named, errors
    )
    options = replace(options, mentioned=mentioned, measured=measured, steady_doses=steady_doses, later=later)
    options = replace(options, space=space, named=(*named, *space))
    path = as_path(source) if isinstance(source, str | os.PathLike) else None
    try:
        table = load_frame(source, options) if path is None else load_file(path, options)
        if not len(table):
            raise InputError("It has no rows of numbers. Give a table with a time column and measured columns.")
        reading = _interpret(table, path, replace(options, run=roles.join_labels(table, run)))
    except InputError as error:
        message = str(error).removeprefix(f"{path.stem}: " if path else "")
        error.args = (f"{path or 'Data'}: {message}",)
        raise
    return reading


def _interpret(table: Table, path: Path | None, options: ReadOptions) -> ReadRuns:
    texts = (cell for column in table.columns if column.cells.dtype.kind == "O" for cell in column.cells[:5000])
    table.decimal = options.decimal or table.decimal or decimal_mark(texts)
    if table.decimal == ",":
        table.notes.append("decimal commas")

    indicators = categories.add_indicators(table, options)
    options, layout = nonmem.as_plain_table(table, replace(options, named=[*options.named, *indicators]))
    shapes.split_complex(table)
    joined = None if layout or options.space else shapes.join_clocks(table, options)
    parts = [joined] if joined else roles.find_time(table, options)
    if not (joined or layout or (options.space and not options.quantity)):
        shapes.spread_long(table, parts, options)
    others = [column for column in table.columns if column not in parts]
    _drop_remarks(table, parts[0], others)
    clock = read_clock(table, parts, options)
    labeller, groups = roles.find_runs(table, others, clock.t, options)
    measured = _measured(table, [column for column in others if column is not labeller], options)
    selections: dict[str | None, Indices | slice] = {path.stem if path else None: slice(None)}
    if len(groups) > 1:
        selections = dict(groups.items())
    if options.space:  # a field's rows may come in any order
        places = {label: np.arange(len(table))[rows] for label, rows in selections.items()}
        selections = {label: rows[np.argsort(clock.t[rows], kind="stable")] for label, rows in places.items()}
    times = [run_times(table, parts[0], clock, rows) for rows in selections.values()]
    owner, elapsed = np.empty(len(table), dtype=np.intp), np.empty(len(table))
    for number, (t, rows) in enumerate(zip(times, selections.values(), strict=True)):
        owner[rows], elapsed[rows] = number, t
    if not options.space:
        questions.ask_for_runs(table, others, labeller, elapsed, owner, options)

    x, limits = _values(table, measured)
    if not options.space:
        questions.ask_for_states(table, measured, x, owner, options)
    lines = table.line_numbers()
    runs = []
    for t, (label, rows) in zip(times, selections.items(), strict=True):
        run = Trajectory(
            t,
            x[rows],
            [column.label for column in measured],
            name=label,
            time_name=parts[0].label if parts[0].named else "t",
            time_unit=clock.unit,
            time_origin=clock.origin,
            below=limits["below"][rows] if "below" in limits else None,
            above=limits["above"][rows] if "above" in limits else None,
            file=path.name if path else None,
            lines=lines[rows],
        )
        runs.append(run if table.series is None else shapes.merged(run, table.series[rows]))

    time = f"time {' + '.join(part.label for part in parts)}"
    time += f" in {clock.unit}" if clock.unit else ""
    time += f" since {clock.origin}" if clock.origin else ""
    summary = [f"{len(x):,} rows", time, f"columns {roles.listing(measured)}"]
    if labeller is not None:
        summary.append(f"{len(runs)} run(s) by {labeller.label}")
    censored = sum(np.count_nonzero(~np.isnan(side)) for side in limits.values())
    if censored:
        summary.append(f"{censored:,} value(s) beyond a limit")
    if table.series is None and (gaps := np.count_nonzero(np.isnan(x)) - censored):
        summary.append(f"{gaps:,} empty cell(s)")
    summary += dict.fromkeys(table.notes)
    if table.ignored:
        summary.append(f"ignored {', '.join(table.ignored[:12])}{', ...' if table.ignored[12:] else ''}")
    errors = {column.label: bars.label for column, bars in table.errors.items() if bars in measured}
    text = f"{path.name if path else 'DataFrame'}: {'; '.join(summary)}"
    return ReadRuns(
        tuple(runs),
        printable(" ".join(text.split())),
        errors,
        layout.covariates if layout else tuple(indicators),
        layout,
    )


def _values(table: Table, measured: list[TableColumn]) -> tuple[Floats, dict[str, Floats]]:
    """The measurements, and the limits that some lie "below" or "above"."""
    x = np.empty((len(table), len(measured)), order="F")
    limits: dict[str, Floats] = {}
    for k, column in enumerate(measured):
        x[:, k], sides = censored_numbers(table, column)
        column.cells = x[:, k]  # frees the loaded column before the next is copied
        for key, side in (("below", -1), ("above", 1)):
            if sides is not None and (rows := sides == side).any():
                if key not in limits:
                    limits[key] = np.full(x.shape, np.nan)
                limits[key][rows, k] = np.nan_to_num(x[rows, k], nan=-side * np.inf)
                x[rows, k] = np.nan
    x.flags.writeable = False  # so that a trajectory can keep it
    return x, limits


def _drop_remarks(table: Table, time: TableColumn, others: list[TableColumn]) -> None:
    """Remove the rows that have neither a time nor a measurement."""
    bare = time.empty
    for column in others:
        if bare.any() and not roles.is_notes(column) and not roles.is_index(table, column):
            bare &= column.empty
    if not bare.all():
        table.drop(bare)


def _measured(table: Table, others: list[TableColumn], options: ReadOptions) -> list[TableColumn]:
    """The columns to return. The rest are listed as ignored."""
    measured = []
    owners = {bars: column for column, bars in table.errors.items()}
    for column in others:
        if column in owners:
            measured += [column] if owners[column] in measured else []
            continue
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


def _reason_to_ignore(table: Table, column: TableColumn, options: ReadOptions) -> str | None:
    if column.empty.all():
        return "empty"
    if options.columns is not None:
        return "not used"
    if roles.is_notes(column):
        return "all beyond a limit" if all(map(cells.is_censored, column.sample())) else "text"
    labels = [other.label for other in table.columns]
    of_channels = cells.mentions_time(column.label) and any(cells.channel_of(label, labels) for label in labels)
    if roles.is_clock(column) or roles.counts_frames(table, column) or (of_channels and shapes.advances(table, column)):
        return "another clock"
    if roles.is_index(table, column):
        return "row numbers"
    return "labels" if roles.is_label(table, column) else None
