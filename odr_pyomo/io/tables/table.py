"""What every format is loaded into: labelled columns whose meaning is not yet decided."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odr_pyomo.errors import InputError, blame, printable, unknown
from odr_pyomo.problem.arrays import Indices, Mask
from odr_pyomo.problem.limits import MAX_ROWS
from odr_pyomo.problem.names import identifier

#: The width of an Excel sheet.
MAX_COLUMNS = 16_384
MAX_CELLS = 200_000_000
#: The doses that are at first put before one at steady state.
STEADY_DOSES = 8
#: The most that a compressed file may expand to.
MAX_BYTES = 8 * MAX_CELLS
#: About eight thousand years, in each of NumPy's coarser units.
_REACH = {"Y": 8e3, "M": 1e5, "W": 4e5, "D": 3e6, "h": 7e7, "m": 4e9, "s": 2.5e11, "ms": 2.5e14}
_TICKS = {"Y": ("years", 1), "M": ("months", 1), "generic": ("", 1), "fs": ("seconds", 1e-15), "as": ("seconds", 1e-18)}


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read`."""

    time: str | None
    time_unit: str | None
    run: str | None
    columns: Sequence[str] | None
    day_first: bool | None
    decimal: str | None
    sheet: str | None
    time_origin: str | None
    quantity: str | None = None
    named: Sequence[str] = ()
    errors: Sequence[str] = ()
    space: Sequence[str] = ()
    mentioned: Collection[str] = ()
    measured: Collection[str] = ()
    steady_doses: int = STEADY_DOSES
    later: bool = False

    @property
    def words(self) -> list[str]:
        """Every name that the caller asks for, or that a formula holds."""
        return [*(self.columns or ()), *self.named, *sorted(self.mentioned)]

    def uses(self, column: TableColumn) -> bool:
        return self.wants(column) or any(name in self.mentioned for name in column.names)

    def wants(self, column: TableColumn) -> bool:
        """Whether the caller asked for `column` by name."""
        return any(name in (self.columns or ()) or name in self.named for name in column.names)


@dataclass(eq=False)
class TableColumn:
    """`cells` holds floats, NumPy dates or durations, or a mixture of strings and floats. NaN is empty."""

    label: str
    cells: NDArray[Any]
    unit: str = ""
    named: bool = True
    #: The column of the source, where this is a part of it.
    origin: str = ""

    def __post_init__(self) -> None:
        self.label = printable(re.sub(r"[\n\r\t\xa0\u2007\u202f]+", " ", self.label))
        if self.cells.dtype.kind in "mM":
            tick, count = np.datetime_data(self.cells.dtype)
            reach = _REACH.get(tick, np.inf) / count if self.cells.dtype.kind == "M" else np.inf
            if reach < np.inf and (np.abs(self.cells[~self.empty].astype(np.int64)) > reach).any():
                raise InputError(f"Column {self.label!r} has dates that are thousands of years away. Give numbers.")
            if self.cells.dtype.kind == "M" and tick not in ("s", "ms", "us", "ns"):
                self.cells = self.cells.astype("datetime64[ns]" if tick in ("ps", "fs", "as") else "datetime64[s]")
            elif self.cells.dtype.kind == "m" and tick in _TICKS:  # NumPy cannot count these in seconds
                self.unit, size = _TICKS[tick]
                self.cells = np.where(self.empty, np.nan, self.cells.astype(np.int64) * float(count * size))

    @property
    def names(self) -> tuple[str, str]:
        return self.label, identifier(self.label)

    @property
    def empty(self) -> Mask:
        return self.cells != self.cells

    def sample(self) -> list[Any]:
        """Enough filled cells to tell what the column holds."""
        head = self.cells[:200]
        filled = head[head == head]
        return list(filled if len(filled) else self.cells[~self.empty][:200])


@dataclass
class Table:
    """Columns of one length. The `notes` go in the summary."""

    columns: list[TableColumn]
    #: The line or row, as `noun` calls it, that each row has in the source. By default they count from 1.
    lines: Indices | None = None
    noun: str = "row"
    delimiter: str | None = None
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    #: Where each row holds the value of one quantity or channel only, the number of that.
    series: Indices | None = None
    #: The column of error bars that a long table has for a quantity.
    errors: dict[TableColumn, TableColumn] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def line_numbers(self) -> Indices:
        return np.arange(1, len(self) + 1) if self.lines is None else self.lines

    def place(self, row: int) -> str:
        return f"{self.noun} {row + 1 if self.lines is None else self.lines[row]}"

    def find(self, name: str, option: str) -> TableColumn:
        """The column that `option` names, by its label or else by its identifier."""
        for form in (0, 1):
            found = [column for column in self.columns if column.names[form] == str(name).strip()]
            if len(found) > 1:
                raise InputError(f"Two columns are named {name!r}. Rename one of them.")
            if found:
                return found[0]
        with blame("data", option):
            raise unknown(f"`{option}` column", name, (column.label for column in self.columns))

    def drop(self, unwanted: Mask) -> None:
        """Remove rows."""
        if unwanted.any():
            kept = np.flatnonzero(~unwanted)
            self.lines = self.line_numbers()[kept]
            self.series = None if self.series is None else self.series[kept]
            for column in self.columns:
                column.cells = column.cells[kept]

    def fault(self, column: TableColumn, row: int | np.integer[Any], problem: str) -> InputError:
        """The error for one cell."""
        cell = column.cells[row]
        shown = "a missing value" if cell != cell else repr(str(cell)[:60])
        label = column.origin or column.label
        return InputError(f"{self.place(int(row)).capitalize()}, column {label!r}: {shown} {problem}")


def stacked(columns: Sequence[TableColumn | None], lengths: Sequence[int]) -> TableColumn:
    """`columns` one below the other. For None there are as many empty cells as `lengths` says."""
    first = next(column for column in columns if column is not None)
    if len(first.cells) == sum(lengths):
        return first
    gap = np.array("NaT" if first.cells.dtype.kind in "mM" else np.nan, dtype=first.cells.dtype)
    parts = [np.full(n, gap) if column is None else column.cells for column, n in zip(columns, lengths, strict=True)]
    return replace(first, cells=np.concatenate(parts))


def check_size(rows: int, columns: int) -> None:
    """Refuse a table too large to load."""
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"The table is over the limit of {limit:,} {what}. Thin it, or keep a part.")


def check_bytes(size: int) -> None:
    """Refuse a compressed file that expands too far."""
    if size > MAX_BYTES:
        raise InputError(f"It expands to {size:,} bytes, over the limit of {MAX_BYTES:,}. Keep a part of it.")
