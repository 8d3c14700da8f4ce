"""What every format is loaded into: labelled columns whose meaning is not yet decided."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odr_pyomo.errors import InputError, blame, unknown
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.limits import MAX_ROWS
from odr_pyomo.problem.names import identifier

#: The width of an Excel sheet.
MAX_COLUMNS = 16_384
MAX_CELLS = 200_000_000
#: The most that a compressed file may expand to.
MAX_BYTES = 8 * MAX_CELLS


@dataclass(frozen=True)
class Options:
    """The options of `read`."""

    time: str | None
    time_unit: str | None
    run: str | None
    columns: Sequence[str] | None
    day_first: bool | None
    decimal: str | None
    sheet: str | None
    time_origin: str | None

    def wants(self, column: Column) -> bool:
        """Whether the caller asked for `column` by name."""
        return self.columns is not None and any(name in self.columns for name in column.names)


@dataclass(eq=False)
class Column:
    """`cells` holds floats, NumPy dates or durations, or a mixture of strings and floats. NaN is empty."""

    label: str
    cells: NDArray[Any]
    unit: str = ""
    named: bool = True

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
    """Columns of one length. `place` says where a row is in the source, and `notes` go in the summary."""

    columns: list[Column]
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    delimiter: str | None = None
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def find(self, name: str, option: str) -> Column:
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
            kept, place = np.flatnonzero(~unwanted), self.place
            self.place = lambda row: place(int(kept[row]))
            for column in self.columns:
                column.cells = column.cells[kept]

    def fault(self, column: Column, row: int | np.integer[Any], problem: str) -> InputError:
        """The error for one cell."""
        cell = column.cells[row]
        shown = "a missing value" if cell != cell else repr(str(cell)[:60])
        return InputError(f"{self.place(int(row)).capitalize()}, column {column.label!r}: {shown} {problem}")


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
