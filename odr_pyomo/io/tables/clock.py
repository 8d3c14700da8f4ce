"""The time columns as numbers on one clock."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from odr_pyomo.errors import InputError, blame, unknown
from odr_pyomo.io.tables import cells
from odr_pyomo.io.tables.cells import CLOCK, DATE, SECONDS, Elapsed, TimeOfDay, tidy
from odr_pyomo.io.tables.dates import (
    Dates,
    dates_from_parts,
    dates_in_numbers,
    in_one_unit,
    parse_dates,
    parse_origin,
)
from odr_pyomo.io.tables.numbers import numbers
from odr_pyomo.io.tables.table import ReadOptions, Table, TableColumn
from odr_pyomo.problem.arrays import Floats, Indices

DAY = SECONDS["days"]


@dataclass(frozen=True)
class Clock:
    """Times in `unit` since the date `origin`. Times of day start again at each midnight."""

    t: Floats
    unit: str | None
    origin: str | None = None
    of_day: bool = False


def time_kind(column: TableColumn) -> Literal["date", "clock"] | None:
    """Whether a column holds dates, or else clock times or durations."""
    kind = column.cells.dtype.kind
    if kind != "O":
        return "date" if kind == "M" else "clock" if kind == "m" else None
    texts = [tidy(str(cell)) for cell in column.sample()]
    if 2 * sum(bool(DATE.fullmatch(text)) for text in texts) > len(texts):
        return "date"
    return "clock" if 2 * sum(bool(CLOCK.fullmatch(text)) for text in texts) > len(texts) else None


def read_clock(table: Table, parts: list[TableColumn], options: ReadOptions) -> Clock:
    """The clock in `parts`: one column, a date with a time of day, or a year, a month and so on."""
    unit = _unit_option(options.time_unit)
    for part in parts:
        if (empty := part.empty).any():
            raise table.fault(part, empty.argmax(), "cannot be a time. Fill it in, or remove the row.")
    column, kind = parts[0], time_kind(parts[0])
    if kind == "clock":
        seconds = _seconds(table, column)
        span = np.ptp(seconds)
        unit = unit or ("seconds" if span < 600 else "minutes" if span < 3 * 3600 else "hours")
        return Clock(seconds / SECONDS[unit], unit, of_day=_is_of_day(column, seconds))
    dates: Dates | None
    if kind == "date":
        dates = column.cells if column.cells.dtype.kind == "M" else parse_dates(table, column, options.day_first)
    elif cells.time_unit(column.label) == "years" and len(parts) > 1:
        fields = {str(cells.time_unit(part.label)): numbers(table, part) for part in parts}
        dates, parts = dates_from_parts(table, column, fields), parts[:1]
    else:
        values = numbers(table, column)
        if (empty := np.isnan(values)).any():
            raise table.fault(column, empty.argmax(), "cannot be a time. Fill it in, or remove the row.")
        dates = dates_in_numbers(table, column, values)
        if dates is None:
            if len(parts) > 1:
                raise table.fault(column, 0, "is not a date. Write dates as 2024-01-31.")
            own = stated_unit(column)
            scaled = values * (SECONDS[own] / SECONDS[unit]) if own and unit and own != unit else values
            return Clock(scaled, unit or own)
    for part in parts[1:]:
        seconds = _seconds(table, part)
        seconds = seconds % DAY if isinstance(part.cells[0], TimeOfDay) else seconds  # the date says which day
        if (far := ~(np.abs(seconds) < 9e9)).any():
            raise table.fault(part, far.argmax(), "is not a time of day. Correct it.")
        dates = np.add(*in_one_unit(dates, np.round(seconds * 1e9).astype("timedelta64[ns]")))
    with blame("data", "time_origin"):
        origin = dates.min() if options.time_origin is None else parse_origin(options.time_origin)
    dates, (origin,) = in_one_unit(dates, np.array([origin]))
    unit = unit or "days"
    written = str(np.datetime_as_string(origin, "ns" if origin != origin.astype("datetime64[us]") else "us"))
    written = written.removesuffix(".000000").removesuffix("T00:00:00")
    return Clock((dates - origin) / np.timedelta64(1, "s") / SECONDS[unit], unit, written)


def _is_of_day(column: TableColumn, seconds: Floats) -> bool:
    """Whether a column holds clock times, whose zero means nothing, and not durations, whose zero is the start."""
    if column.cells.dtype.kind != "O" or seconds.min() < 0 or any(isinstance(c, Elapsed) for c in column.cells):
        return False
    said = {"elapsed", "duration"}.intersection(cells.words(column.label))
    return isinstance(column.cells[0], TimeOfDay) or not (said or seconds.max() > DAY)


def run_times(table: Table, column: TableColumn, clock: Clock, rows: Indices | slice) -> Floats:
    """The times of one run. Times of day count from its start, and on past midnight."""
    if not clock.of_day:
        return clock.t[rows]
    rows, day = np.arange(len(table))[rows], DAY / SECONDS[str(clock.unit)]
    t, series = clock.t[rows], np.zeros(len(rows)) if table.series is None else table.series[rows]
    members = [np.flatnonzero(series == code) for code in np.unique(series)]
    latest = max(t[own[0]] for own in members)
    for own in members:
        steps = np.diff(t[own])
        backward = steps < 0
        after_midnight = latest - t[own[0]] > day / 2 and t.max() < 2 * day
        if backward.any() and t[own].max() < day and (steps[backward] <= -day / 2).all():
            late = backward & (steps + day > 2 * steps.max())
            if late.any():
                advice = "Add a column of dates, or one that labels the runs and name it with `run`."
                row = rows[own[late.argmax() + 1]]
                raise table.fault(column, row, f"may be on a later day or start a new run. {advice}")
            t[own] += day * np.concatenate([[0], np.cumsum(backward)])
            table.notes.append("the clock passes midnight")
        t[own] += day * after_midnight
    return t - t.min()


def _unit_option(text: str | None) -> str | None:
    if text is not None and cells.time_unit(text) is None:
        with blame("data", "time_unit"):
            raise unknown("`time_unit`", text, SECONDS)
    return None if text is None else cells.time_unit(text)


def stated_unit(column: TableColumn) -> str | None:
    """The unit in the units row, or in a label such as ``Year``, ``t_min`` or ``Time (s)``."""
    parts = cells.words(column.label)
    if len(parts) > 1 or cells.is_unit_name(column.label):
        return cells.time_unit(column.unit) or cells.time_unit(parts[-1])
    return cells.time_unit(column.unit)


def _seconds(table: Table, column: TableColumn) -> Floats:
    if column.cells.dtype.kind == "m":
        tick = np.ones(1, dtype=column.cells.dtype)
        return column.cells / tick * (tick / np.timedelta64(1, "s"))
    if time_kind(column) != "clock":
        unit = stated_unit(column)
        if unit is None:
            raise InputError(f"Column {column.label!r} has no unit of time. Name one column with `time`.")
        return numbers(table, column) * SECONDS[unit]
    matches = [CLOCK.fullmatch(tidy(str(cell))) for cell in column.cells]
    if None in matches:
        raise table.fault(column, matches.index(None), "is not a clock time. Write it as 13:05:00.")
    fields = [match.groups("") for match in matches if match]
    short = [fraction for _, _, third, fraction, _ in fields if not third]
    said = re.search(r"(?<![:h])\bm+(in)?:s", f"{column.label} {column.unit}", re.IGNORECASE)
    in_minutes = bool(said) or any(short)
    if short:
        table.notes.append(f"{column.label} read as {'minutes:seconds' if in_minutes else 'hours:minutes'}")
    seconds = np.empty(len(fields))
    for row, (first, second, third, fraction, half) in enumerate(fields):
        lead = float(first) % 12 + 12 * (half in "pP") if half else abs(float(first))
        whole = 60 * lead + int(second)
        whole = whole if in_minutes and not third else 60 * whole + int(third or 0)
        seconds[row] = (whole + float(f"0.{fraction[1:]}")) * (-1 if first[0] == "-" else 1)
    return seconds
