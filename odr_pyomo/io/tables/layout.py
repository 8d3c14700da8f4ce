"""Where the header, the units and the data are among the rows of a text file or a sheet."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables import cells
from odr_pyomo.io.tables.cells import is_comment, is_empty, is_text, is_value, names_time
from odr_pyomo.io.tables.table import Table, TableColumn, check_size
from odr_pyomo.problem.arrays import Floats

Row = Sequence[Any]

#: The layout is judged on this many rows.
HEAD_ROWS = 1000
#: Rows become columns this many at a time, so that a large file is never held as text.
BLOCK_ROWS = 500
_UNIT = re.compile(r"[(\[].*[)\]]|[-–%]|°\w?|\S+/\S+|[kmcµμn]?(m|g|l|L|M|V|A|Pa|mol|Hz)|K|rad|deg|counts?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)\W*", re.IGNORECASE)
_STATISTIC = re.compile(r"(mean|average|avg|median|min|max|std|stdev|sd|count)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """The data begins at row `start`. Each data row has at least `needed` fields and at most one a label."""

    start: int
    labels: list[str]
    units: list[str]
    needed: int
    notes: list[str]

    def columns(self, contents: Sequence[Any]) -> list[TableColumn]:
        headed = any(self.labels)
        return [
            TableColumn(label or ("index" if headed and k == 0 else f"x{k}"), content, unit, named=bool(label))
            for k, (label, unit, content) in enumerate(zip(self.labels, self.units, contents, strict=True))
        ]


def find_layout(rows: Sequence[Row]) -> Layout:
    """Learn from the later rows which columns hold values, find where those start, and look above."""
    live = [k for k, row in enumerate(rows[:HEAD_ROWS]) if _is_live(row)]
    numeric = [k for k in live if any(map(is_value, rows[k]))]
    if not numeric:
        raise InputError("It has no rows of numbers. Give a table with a time column and measured columns.")
    later = [rows[k] for k in numeric[len(numeric) // 2 :][-50:]]
    width = sorted(map(len, later))[len(later) // 2]
    check_size(0, width)
    valued = [
        j for j in range(width) if sum(is_value(c) - is_text(c) for row in later for c in row[j : j + 1]) > 0
    ] or [j for j, cell in enumerate(later[-1]) if is_value(cell)]

    def under(k: int) -> list[Any]:
        return [rows[k][j] if j < len(rows[k]) else "" for j in valued]

    def spans(k: int) -> bool:
        count = _filled(under(k))
        return 2 * count >= len(valued) and (_filled(rows[k][1:]) > 0 or width == 1)

    def is_header(k: int) -> bool:
        return spans(k) and not any(map(is_value, under(k)))

    clean = (k for k in numeric if not any(map(is_text, under(k))) and _filled(under(k)) >= min(2, len(valued)))
    start = next(clean, numeric[0])
    above = [k for k in live if k < start and not all(map(is_empty, rows[k]))]
    # A faulty or sparse first row is still data, and must not pass for a header.
    while above and any(map(is_value, under(above[-1]))) and not any(map(names_time, rows[above[-1]])):
        if not is_value(under(above[-1])[0]) and not any(map(is_header, above[-4:])):
            break
        start = above.pop()

    header: Row = []
    units: Row = []
    used = 0
    if above and spans(above[-1]):
        header, used = rows[above[-1]], 1
        if len(above) > 1 and is_header(above[-2]):
            upper = rows[above[-2]]
            if _are_units(header, upper):
                header, units, used = upper, header, 2
            elif len(upper) == len(header):
                header = [low if str(low).strip() else up for low, up in zip(header, upper, strict=True)]
    elif _is_numbered(rows[start : start + 2]):
        header, start = [f"x{cell}" if str(cell) else "" for cell in rows[start]], start + 1
    else:
        header = _commented_header(rows[:start], width)

    labels = [_label(cell) for cell in header]
    if labels and len(labels) == width - 1 and _filled(later[-1][-1:]) and _has_row_names(rows[start:]):
        labels.insert(0, "")
    size = len(labels) or width
    notes = [] if labels else ["no header"]
    notes += ["a row of units"] if units else []
    notes += [f"{len(above) - used} title row(s) skipped"] if len(above) > used else []
    unit_labels = [*map(_label, units), *[""] * size][:size]
    return Layout(start, labels or [""] * size, unit_labels, valued[-1] + 1, notes)


def from_rows(
    layout: Layout,
    records: Iterator[tuple[int, Row]],
    noun: str,
    as_numbers: Callable[[int, Row], Floats | None] = lambda column, block: None,
) -> Table:
    """The table in the rows from `layout.start` on, each with its line. `as_numbers` may convert part of a column."""
    width, count = len(layout.labels), 0
    blocks: list[list[NDArray[Any]]] = [[np.empty(0)] for _ in range(width)]
    lines, irregular = [np.empty(0, dtype=np.intp)], dict[int, int]()
    while block := list(islice(records, BLOCK_ROWS)):
        check_size(count := count + len(block), width)
        numbers, rows = zip(*block, strict=True)
        lines.append(np.array(numbers, dtype=np.intp))
        if set(map(len, rows)) != {width}:
            irregular |= {line: len(row) for line, row in block if len(row) < layout.needed or _filled(row[width:])}
            rows = tuple([*row, *[""] * (width - len(row))][:width] for row in rows)
        for k, contents in enumerate(zip(*rows, strict=True)):
            values = as_numbers(k, contents)
            blocks[k].append(_as_cells(contents) if values is None else values)
    columns = layout.columns([np.concatenate(blocks.pop(0)) for _ in range(width)])
    table = Table(columns, np.concatenate(lines), noun, notes=list(layout.notes))
    trim(table)
    for line in np.intersect1d(table.line_numbers(), list(irregular))[:1].tolist() if irregular else ():
        raise InputError(
            f"{noun.capitalize()} {line} has {irregular[line]} field(s), but the table has {width} columns. "
            "Give each column a name and a field in every row, with NA for a gap, and put quotes "
            "around a field that holds the separator."
        )
    return table


def _as_cells(contents: Row) -> NDArray[Any]:
    """In the form of `Column.cells`. Cells that are alike share their memory."""
    distinct = {cell: np.nan if is_empty(cell) else cell for cell in set(contents)}
    return np.fromiter(map(distinct.get, contents), dtype=object, count=len(contents))


def trim(table: Table) -> None:
    """Remove empty rows, comments and footers."""
    unwanted = np.ones(len(table), dtype=bool)
    for column in table.columns:
        if unwanted.any():
            unwanted &= column.empty
    first = table.columns[0].cells
    if first.dtype.kind == "O":
        unwanted |= np.fromiter(map(is_comment, first), dtype=bool, count=len(first))
    for row in range(len(table) - 1, -1, -1):
        if not unwanted[row]:
            if not _is_footer([column.cells[row] for column in table.columns], first[unwanted.argmin()]):
                break
            unwanted[row] = True
            table.notes.append(f"the footer in {table.place(row)} skipped")
    table.drop(unwanted)


def _filled(row: Row) -> int:
    return sum(not isinstance(cell, str) or bool(cell.strip()) for cell in row)


def _label(cell: Any) -> str:
    return cell.strip() if isinstance(cell, str) else f"{cell:g}"


def _is_live(row: Row) -> bool:
    """Neither blank nor a comment. A header may call its column of row numbers ``#``."""
    if not any(str(cell).strip() for cell in row):
        return False
    return not is_comment(row[0]) or (row[0].strip() == "#" and any(map(names_time, row[1:2])))


def _is_footer(row: Row, top: Any) -> bool:
    """Words alone, or a labelled total. Where the rows start with text, like `top`, Max may name a run."""
    filled = [cell for cell in row if not is_empty(cell)]
    if not filled or not is_text(filled[0]):
        return False
    word = filled[0].strip()
    if _TOTAL.fullmatch(word) or (_STATISTIC.fullmatch(word) and not is_text(top)):
        return True
    return not any(map(is_value, filled)) and not word[0].isdigit()


def _are_units(row: Row, upper: Row) -> bool:
    """Whether `row` holds the units of `upper`, and not the names below a title or a row of groups."""
    names = [_label(cell) for cell in upper if _label(cell)]
    texts = [_label(cell) for cell in row if _label(cell)]
    if len(names) < len(texts) or len(set(names)) < len(names) or any(map(cells.is_time_name, texts)):
        return False
    known = sum(bool(_UNIT.fullmatch(text) or cells.time_unit(text)) for text in texts)
    return any(map(names_time, upper)) or (2 * known > len(texts))


def _is_numbered(rows: Sequence[Row]) -> bool:
    """Whether the first row is the header 0, 1, 2 that pandas writes for columns without names."""
    texts = [_label(cell) for cell in rows[0]]
    counted = texts[1:] if not texts[0] else texts
    if len(rows) < 2 or not rows[1] or counted != [str(k) for k in range(len(counted))]:
        return False
    return not texts[0] or _label(rows[1][0]) in ("0.0", "0,0")


def _commented_header(rows: Sequence[Row], width: int) -> Row:
    """A header behind a comment mark, as `numpy.savetxt` writes it."""
    for row in reversed([row for row in rows if _filled(row) and is_comment(row[0])]):
        first = row[0].lstrip("#%/ ")
        names = [first, *row[1:]] if first else row[1:]
        if len(names) == width and any(map(names_time, names)) and not any(map(is_value, names)):
            return names
    return []


def _has_row_names(rows: Sequence[Row]) -> bool:
    """Whether the rows start with 1, 2, 3, for which R writes no name in the header."""
    return [_label(row[0]) for row in rows[:3] if row] == ["1", "2", "3"]
