"""Columns of text as numbers, whichever decimal mark they use."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from odr_pyomo.io.tables.cells import MISSING, NUMBER, WITH_UNIT, is_value, tidy
from odr_pyomo.io.tables.table import Column, Table
from odr_pyomo.problem.arrays import Floats

_INFINITE = "is infinite. Empty the cell if it was not measured."
_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans("dD,", "ee.", ". '’"),
}


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark that most numbers need, or None when each can be read with either."""
    votes = 0
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            text, _ = _split_unit(tidy(cell))
            votes += bool(NUMBER["."].fullmatch(text)) - bool(NUMBER[","].fullmatch(text))
            if abs(votes) >= 100:
                break
    return None if not votes else "." if votes > 0 else ","


def numbers(table: Table, column: Column) -> Floats:
    """The column's values, NaN where empty. A unit that follows every number moves to `column.unit`."""
    if column.cells.dtype.kind == "f":
        values = column.cells
    elif column.cells.dtype.kind == "O":
        values = _parse(table, column)
    else:
        raise table.fault(column, 0, "is not a real number. Convert the column, or leave it out.")
    if (infinite := np.isinf(values)).any():
        raise table.fault(column, infinite.argmax(), _INFINITE)
    return values


def _split_unit(text: str) -> tuple[str, str]:
    quantity = WITH_UNIT.fullmatch(text)
    return (quantity[1], quantity[2] or quantity[3]) if quantity else (text, "")


def _parse(table: Table, column: Column) -> Floats:
    mark = table.decimal or _assumed_mark(table, column)
    pattern, plain = NUMBER[mark], _PLAIN[mark]
    values = np.full(len(column.cells), np.nan)
    first_rows: dict[str, int] = {}
    for row, cell in enumerate(column.cells):
        unit = ""
        if not isinstance(cell, str):
            if cell != cell:
                continue
            values[row] = cell
        elif (text := tidy(cell)) in MISSING:
            continue
        else:
            if not pattern.fullmatch(text):
                text, unit = _split_unit(text)
                if not pattern.fullmatch(text):
                    raise table.fault(column, row, _why_not(text, mark))
            values[row] = float(text.translate(plain))
        first_rows.setdefault(unit, row)
    if len(first_rows) > 1:
        row = max(row for unit, row in first_rows.items() if unit)
        raise table.fault(column, row, "is not written like the other numbers. Leave only the number.")
    if "%" in first_rows:
        table.notes.append(f"percentages in {column.label} read as fractions")
        return values / 100
    column.unit = next(iter(first_rows), "") or column.unit
    return values


def _why_not(text: str, mark: str) -> str:
    if any(pattern.fullmatch(text) for pattern in NUMBER.values()):
        return f"does not fit the decimal mark {mark!r}. Use one mark throughout, and name it with `decimal`."
    if "inf" in text.lower() and is_value(text):
        return _INFINITE
    return "is not a number. Correct it, or empty the cell if it was not measured."


def _assumed_mark(table: Table, column: Column) -> str:
    """A point, unless nothing in the table tells 1.234 from 1,234 and this column could mean either."""
    texts = [tidy(cell) if isinstance(cell, str) else "" for cell in column.cells]
    # Points may group thousands where semicolons separate, or where small numbers have no decimals.
    doubtful = table.delimiter == ";" or (
        table.delimiter != "," and any(re.fullmatch(r"[1-9]\d\d", text) for text in texts)
    )
    for row, text in enumerate(texts):
        if "," in text or (doubtful and "." in text):
            number, _ = _split_unit(text)
            if all(pattern.fullmatch(number) for pattern in NUMBER.values()):
                point, comma = (float(number.translate(plain)) for plain in _PLAIN.values())
                advice = f"Set `decimal` to '.' for {point:g}, or to ',' for {comma:g}."
                raise table.fault(column, row, f"can be read in two ways. {advice}")
    return "."
