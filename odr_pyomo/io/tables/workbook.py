"""Excel workbooks."""

from __future__ import annotations

import datetime as dt
import warnings
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

from odr_pyomo.errors import InputError, blame, unknown
from odr_pyomo.io.tables.cells import is_value
from odr_pyomo.io.tables.layout import HEAD_ROWS, from_rows
from odr_pyomo.io.tables.table import Options, Table, check_bytes, check_size


def load_workbook(path: Path, options: Options) -> Table:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions that it skips
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some programs record a wrong size
        title = _choose(sheets, options.sheet)
        rows, width = [], 0
        for row in sheets[title].iter_rows(values_only=True):
            rows.append([_cell(value) for value in row])
            while rows[-1] and rows[-1][-1] == "":
                rows[-1].pop()
            width = max(width, len(rows[-1]))
            check_size(len(rows), width)
    margin = min((next(k for k, cell in enumerate(row) if cell != "") for row in rows if row), default=0)
    rows = [(row + [""] * (width - len(row)))[margin:] for row in rows]
    table = from_rows(rows, range(1, len(rows) + 1), "row")
    if len(sheets) > 1:
        table.notes.insert(0, f"sheet {title}")
    return table


def _choose(sheets: dict[str, Any], title: str | None) -> str:
    if title is not None:
        if title not in sheets:
            with blame("data", "sheet"):
                raise unknown("sheet", title, sheets)
        return title
    tables = [title for title, sheet in sheets.items() if _holds_table(sheet)]
    if len(tables) > 1:
        raise InputError(f"Several sheets hold data: {', '.join(tables)}. Choose one with `sheet`.")
    return next(iter(tables or sheets))


def _holds_table(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), HEAD_ROWS)
    return sum(sum(is_value(_cell(value)) for value in row) > 1 for row in rows) > 2


def _cell(value: Any) -> str | float:
    if value is None:
        return ""
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 6), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return float(value) if type(value) in (int, float) else str(value)
