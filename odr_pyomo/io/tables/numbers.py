"""Columns of text as numbers, whichever decimal mark they use."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables.cells import ABOVE, BELOW, BEYOND, COMPLEX, FLAGS, MISSING, NUMBER, WITH_UNIT, is_value, tidy
from odr_pyomo.io.tables.table import Table, TableColumn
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
            text, _ = _split_unit(_split_side(tidy(cell))[0])
            votes += bool(NUMBER["."].fullmatch(text)) - bool(NUMBER[","].fullmatch(text))
            if abs(votes) >= 100:
                break
    return None if not votes else "." if votes > 0 else ","


def numbers(table: Table, column: TableColumn) -> Floats:
    """The column's values, NaN where empty. A unit that follows every number moves to `column.unit`."""
    values, sides = censored_numbers(table, column)
    if sides is not None:
        raise table.fault(column, np.flatnonzero(sides)[0], "is not a number. Correct it.")
    return values


def plain_numbers(table: Table, column: TableColumn) -> Floats | None:
    """The column's numbers, if it has one in every row."""
    try:
        values = numbers(replace(table, notes=[]), column)
    except InputError:
        return None
    return None if np.isnan(values).any() else values


def censored_numbers(table: Table, column: TableColumn) -> tuple[Floats, NDArray[np.int8] | None]:
    """The values, and if some are limits the side of each: -1 for below, 1 for above. An unknown limit is NaN."""
    if column.cells.dtype.kind == "f":
        values, sides = column.cells, None
    elif column.cells.dtype.kind == "O":
        values, sides = _parse(table, column)
    else:
        raise table.fault(column, 0, "is not a real number. Convert the column, or leave it out.")
    if (infinite := np.isinf(values)).any():
        raise table.fault(column, infinite.argmax(), _INFINITE)
    return values, sides if sides is not None and sides.any() else None


def as_complex(table: Table, column: TableColumn) -> NDArray[np.complex128] | None:
    """The column's values, if it holds complex numbers, as such or written as 1+2j or 1 + 2i."""
    if column.cells.dtype.kind != "O":
        return column.cells if column.cells.dtype.kind == "c" else None
    sample = column.sample()
    if 2 * sum(isinstance(cell, str) and bool(COMPLEX.fullmatch(tidy(cell))) for cell in sample) <= len(sample):
        return None
    values = np.empty(len(column.cells), dtype=complex)
    for row, cell in enumerate(column.cells):
        try:
            values[row] = complex(re.sub(r"i(?=\)?$)", "j", tidy(str(cell)).replace(" ", "").replace("+-", "-")))
        except ValueError:
            raise table.fault(column, row, "is not a complex number like the others. Write it as 1+2j.") from None
    return values


def _split_side(text: str) -> tuple[str, int]:
    beyond = BEYOND.fullmatch(text)
    return (beyond[2], -1 if beyond[1] in "<≤" else 1) if beyond else (text, 0)


def _split_unit(text: str) -> tuple[str, str]:
    quantity = WITH_UNIT.fullmatch(text)
    return (quantity[1], quantity[2] or quantity[3]) if quantity else (text, "")


def _parse(table: Table, column: TableColumn) -> tuple[Floats, NDArray[np.int8] | None]:
    if all(str(cell).strip().lower() in FLAGS for cell in column.cells if cell == cell):
        return np.array([FLAGS.get(str(cell).strip().lower(), np.nan) for cell in column.cells]), None
    mark = table.decimal or _assumed_mark(table, column)
    pattern, plain = NUMBER[mark], _PLAIN[mark]
    values = np.full(len(column.cells), np.nan)
    sides = np.zeros(len(values), dtype=np.int8)
    first_rows: dict[str, int] = {}
    seen: dict[Any, int] = {}
    first_alike = np.fromiter(map(seen.setdefault, column.cells, count()), dtype=np.intp, count=len(values))
    for cell, row in seen.items():
        unit = ""
        if not isinstance(cell, str):
            if cell != cell:
                continue
            values[row] = cell
        elif (text := tidy(cell)) in MISSING:
            continue
        else:
            if not pattern.fullmatch(text):
                if BELOW.fullmatch(text) or ABOVE.fullmatch(text):
                    sides[row] = -1 if BELOW.fullmatch(text) else 1
                    continue
                text, sides[row] = _split_side(text)
                text, unit = _split_unit(text)
                if not pattern.fullmatch(text):
                    raise table.fault(column, row, _why_not(text, mark))
            values[row] = float(text.translate(plain))
        first_rows.setdefault(unit, row)
    values, sides = values[first_alike], sides[first_alike]
    if len(first_rows) > 1:
        row = max(row for unit, row in first_rows.items() if unit)
        raise table.fault(column, row, "is not written like the other numbers. Leave only the number.")
    if "%" in first_rows:
        table.notes.append(f"percentages in {column.label} read as fractions")
        return values / 100, sides
    column.unit = next(iter(first_rows), "") or column.unit
    return values, sides


def _why_not(text: str, mark: str) -> str:
    if any(pattern.fullmatch(text) for pattern in NUMBER.values()):
        return f"does not fit the decimal mark {mark!r}. Use one mark throughout, and name it with `decimal`."
    if "inf" in text.lower() and is_value(text):
        return _INFINITE
    return "is not a number. Correct it, or empty the cell if it was not measured."


def _assumed_mark(table: Table, column: TableColumn) -> str:
    """A point, unless nothing in the table tells 1.234 from 1,234 and this column could mean either."""
    texts = [tidy(cell) if isinstance(cell, str) else f"{cell:.0f}" for cell in column.cells]
    # Points may group thousands where semicolons separate, or where small numbers have no decimals.
    doubtful = table.delimiter == ";" or (
        table.delimiter != "," and any(re.fullmatch(r"[1-9]\d\d", text) for text in texts)
    )
    for row, text in enumerate(texts):
        if "," in text or (doubtful and "." in text):
            number, _ = _split_unit(_split_side(text)[0])
            if all(pattern.fullmatch(number) for pattern in NUMBER.values()):
                point, comma = (float(number.translate(plain)) for plain in _PLAIN.values())
                advice = f"Set `decimal` to '.' for {point:g}, or to ',' for {comma:g}."
                raise table.fault(column, row, f"can be read in two ways. {advice}")
    return "."
