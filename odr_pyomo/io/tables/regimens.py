"""Rows that stand for several doses, or for an infusion, written out as a row for each change.

A steady state is reached as it is in life, by earlier doses at the same interval. An infusion is two changes in a
column of rates: up at its start, and down at its end.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables import roles
from odr_pyomo.io.tables.clock import time_kind
from odr_pyomo.io.tables.numbers import numbers
from odr_pyomo.io.tables.table import ReadOptions, Table, TableColumn, check_size
from odr_pyomo.problem.arrays import Floats, Indices, Mask


class Doses(NamedTuple):
    """By row. `more` counts the doses that follow one, and a `steady` one has had many before it."""

    amount: Floats
    rate: Floats
    interval: Floats
    more: Floats
    steady: Mask


class Steady(NamedTuple):
    """A dose at steady state. The run has no name where the table has only one."""

    run: str | None
    time: float
    interval: float


@dataclass(frozen=True)
class Regimen:
    #: For a column of amounts, that of its infusions.
    rates: dict[TableColumn, TableColumn] = field(default_factory=dict)
    steady: tuple[Steady, ...] = ()


class _Row(NamedTuple):
    time: float
    #: 0 for a row of the table, 1 for a dose that it implies, and 2 for the end of an infusion.
    kind: int
    source: int


def written_out(
    table: Table,
    doses: Doses,
    subjects: TableColumn | None,
    measured: list[TableColumn],
    amounts: list[TableColumn],
    options: ReadOptions,
) -> Regimen:
    """Add those rows to `table`, and those columns."""
    rates = {}
    for amount in amounts:
        own = ~amount.empty & (doses.rate > 0)
        rate = TableColumn(f"{amount.label}_rate", np.where(own, doses.rate, np.nan), origin=amount.label)
        if own.any() or options.wants(rate):
            rates[amount], amount.cells = rate, np.where(own, np.nan, amount.cells)
    table.columns += rates.values()
    if not (doses.rate.any() or doses.more.any() or doses.steady.any()):
        return Regimen(rates)
    clock = table.find(options.time, "time") if options.time else None
    if clock is None or time_kind(clock) is not None:
        raise InputError("With RATE, ADDL or SS, every TIME must be a plain number, in the unit of II. Convert them.")
    if np.isnan(times := numbers(table, clock)).any():
        raise table.fault(clock, np.isnan(times).argmax(), "cannot be a time. Fill it in, or remove the row.")
    check_size(int(len(table) + 2 * (doses.more + options.steady_doses * doses.steady).sum()), len(table.columns))
    names, codes = roles.label_codes(subjects) if subjects else ([], np.zeros(len(table), dtype=np.intp))
    codes = codes[np.maximum.accumulate(np.where(codes >= 0, np.arange(len(codes)), 0))]
    rows, steady = list[_Row](), list[Steady]()
    for code in dict.fromkeys(codes.tolist()):
        own_rows = sorted(_of_subject(table, np.flatnonzero(codes == code), times, doses, options.steady_doses))
        name = names[code] if len(names) > 1 else None
        steady += [Steady(name, t, doses.interval[k]) for t, kind, k in own_rows if doses.steady[k] and not kind]
        rows += own_rows
    time, kind, source = (np.array(part) for part in zip(*rows, strict=True))
    table.lines = table.line_numbers()[source]
    for column in table.columns:
        column.cells = column.cells[source]
        if column in rates.values():
            column.cells = np.where(kind == 2, -column.cells, column.cells)
        elif column is not subjects and column not in amounts and column.cells.dtype.kind in "fO":
            column.cells = np.where(kind > 0, np.nan, column.cells)
    clock.cells = time
    return Regimen(rates, tuple(steady))


def _of_subject(table: Table, rows: Indices, times: Floats, doses: Doses, earlier: int) -> Iterator[_Row]:
    """A steady state forgets what went before. Where its earlier doses have no room, the clock is put forward."""
    listed, later, last = list[_Row](), 0.0, -np.inf
    for row in rows[np.argsort(times[rows], kind="stable")].tolist():
        time, interval = float(times[row]) + later, float(doses.interval[row])
        if doses.steady[row]:
            listed = [own for own in listed if own.time < time or not own.kind]
            last = max([last, *(own.time + interval for own in listed if doses.amount[own.source])])
            if (lacking := last + earlier * interval - time) > 0:
                time, later = time + lacking, later + lacking
                table.notes.append("times after a later steady state are put forward, to make room for its doses")
            listed += [_Row(time - n * interval, 1, row) for n in range(1, earlier + 1)]
        listed += [_Row(time + n * interval, min(n, 1), row) for n in range(1 + int(doses.more[row]))]
        last = time
    yield from listed
    for time, _, row in listed:
        if doses.rate[row]:
            yield _Row(time + float(doses.amount[row] / doses.rate[row]), 2, row)
