"""Workbooks. calamine reads `.xls` and `.ods`. It rounds times to milliseconds, so `.xlsx` is left to openpyxl."""

from __future__ import annotations

import datetime as dt
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from odr_pyomo.errors import InputError, blame, unknown
from odr_pyomo.io.tables.cells import Elapsed, TimeOfDay, is_value
from odr_pyomo.io.tables.dates import SERIAL_ZERO, serial_spans
from odr_pyomo.io.tables.layout import HEAD_ROWS, find_layout, from_rows
from odr_pyomo.io.tables.table import ReadOptions, Table, check_size

Rows = Callable[[], Iterable[Iterable[Any]]]
_ISO_DURATION = re.compile(r"(-?)PT(\d{1,6})H(\d\d?)M(\d\d?(?:\.\d+)?)S")
_DAY = dt.timedelta(days=1)
#: A clock time that is stored as more days than this has a date too.
_CLOCK_DAYS = 60


class _Serial(NamedTuple):
    """A number of days that the sheet shows as a "date", a "clock" time or an "elapsed" time."""

    days: float
    shown: str


def load_xlsx(path: Path, options: ReadOptions) -> Table:
    import openpyxl

    def rows(sheet: Any) -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # some programs record a wrong size
        for row in sheet.iter_rows():
            yield [
                _serial(cell.value, cell.number_format, book.epoch) if type(cell.value) in (int, float) else cell.value
                for cell in row
            ]

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions that it skips
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        book._date_formats = set()  # noqa: SLF001 (the only way to get times before it rounds them)
        return _table({sheet.title: partial(rows, sheet) for sheet in book.worksheets}, options)


def load_xls(path: Path, options: ReadOptions) -> Table:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)

    def rows(title: str) -> list[list[Any]]:
        sheet = book.get_sheet_by_name(title)
        check_size(*(k + 1 for k in sheet.end or (0, 0)))
        columns = [_clocks_mended(column) for column in zip(*sheet.to_python(skip_empty_area=False), strict=True)]
        return list(map(list, zip(*columns, strict=True)))

    titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return _table({title: partial(rows, title) for title in titles}, options)


load_ods = load_xls


def _serial(number: float, form: str, epoch: dt.datetime) -> float | _Serial:
    shown = _shown(form)
    if shown is None or abs(number) > 2e6:
        return number
    if shown == "date" or (shown == "clock" and number > _CLOCK_DAYS):
        early = epoch.year < 1904 and number < 60  # Excel counts a 29 February 1900
        return _Serial(number + early + (epoch - SERIAL_ZERO.item()).days, "date")
    return _Serial(number, "elapsed" if number < 0 else shown) if abs(number) < 1e5 else number


@lru_cache(maxsize=256)
def _shown(form: str) -> str | None:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    if not is_date_format(form):
        return None
    if is_timedelta_format(form):
        return "elapsed"
    letters = set(re.sub(r'"[^"]*"|\[[^]]*]|\\.', "", form.lower()))
    return "date" if letters & {"d", "y"} or not letters & {"h", "s"} else "clock" if "h" in letters else "elapsed"


def _clocks_mended(column: tuple[Any, ...]) -> tuple[Any, ...]:
    """calamine gives a clock time past midnight as a date in January 1900."""
    column = tuple(map(_duration, column))
    timed = [cell for cell in column if isinstance(cell, dt.time | dt.datetime | dt.timedelta)]
    if len(set(timed)) < len(timed):
        spans = sorted({_as_span(cell) for cell in timed})
        if dt.timedelta(milliseconds=1) in np.diff(np.array(spans, dtype=object)):
            raise InputError("Its times seem finer than the milliseconds read from this format. Save it as .xlsx.")
    if not any(isinstance(cell, dt.time) for cell in timed):
        return column
    late = (isinstance(cell, dt.date) and cell.year == 1900 for cell in column)
    return tuple(_Serial(_as_span(c) / _DAY, "clock") if past else c for c, past in zip(column, late, strict=True))


def _duration(cell: Any) -> Any:
    """calamine leaves a time of an `.ods` file as it is stored, PT26H30M00S, unless it lies within one day."""
    found = _ISO_DURATION.fullmatch(cell) if isinstance(cell, str) else None
    if found is None:
        return cell
    span = dt.timedelta(hours=int(found[2]), minutes=int(found[3]), seconds=float(found[4]))
    return -span if found[1] else span


def _as_span(cell: dt.time | dt.date | dt.timedelta) -> dt.timedelta:
    zero = dt.datetime(1899, 12, 31)
    if isinstance(cell, dt.timedelta):
        return cell
    moment = dt.datetime.combine(zero, cell) if isinstance(cell, dt.time) else dt.datetime.fromisoformat(str(cell))
    return moment - zero


def _table(sheets: Mapping[str, Rows], options: ReadOptions) -> Table:
    title = _choose(sheets, options.sheet)
    rows, width = [], 0
    for row in sheets[title]():
        rows.append([_cell(value) for value in row])
        while rows[-1] and rows[-1][-1] == "":
            rows[-1].pop()
        width = max(width, len(rows[-1]))
        check_size(len(rows), width)
    _write_times(rows)
    margin = min((next(k for k, cell in enumerate(row) if cell != "") for row in rows if row), default=0)
    rows = [(row + [""] * (width - len(row)))[margin:] for row in rows]
    layout = find_layout(rows)
    table = from_rows(layout, enumerate(rows[layout.start :], layout.start + 1), "row")
    if len(sheets) > 1:
        table.notes.insert(0, f"sheet {title}")
    return table


def _choose(sheets: Mapping[str, Rows], title: str | None) -> str:
    if title is not None:
        if title not in sheets:
            with blame("data", "sheet"):
                raise unknown("sheet", title, sheets)
        return title
    tables = [title for title, rows in sheets.items() if len(sheets) == 1 or _holds_table(rows)]
    if len(tables) > 1:
        raise InputError(f"Several sheets hold data: {', '.join(tables)}. Choose one with `sheet`.")
    return next(iter(tables or sheets))


def _holds_table(rows: Rows) -> bool:
    return sum(sum(is_value(_cell(value)) for value in row) > 1 for row in islice(rows(), HEAD_ROWS)) > 2


def _cell(value: Any) -> Any:
    if isinstance(value, dt.timedelta | dt.time):
        return _Serial(_as_span(value) / _DAY, "clock" if isinstance(value, dt.time) else "elapsed")
    if value is None or isinstance(value, _Serial):
        return value or ""
    return float(value) if type(value) in (int, float) else str(value)


def _write_times(rows: list[list[Any]]) -> None:
    """Replace each serial number by its text, with the digits that its column needs."""
    found: dict[tuple[int, str], list[list[Any]]] = {}
    for row in rows:
        for k, cell in enumerate(row):
            if isinstance(cell, _Serial):
                found.setdefault((k, cell.shown), []).append(row)
    for (k, shown), members in found.items():
        spans = serial_spans(np.array([row[k].days for row in members]))
        if shown == "date":
            texts = np.datetime_as_string(SERIAL_ZERO + spans).tolist()
        else:
            kind = TimeOfDay if shown == "clock" else Elapsed
            texts = [kind(_clock_text(int(ticks))) for ticks in spans.astype("timedelta64[ns]").view(np.int64)]
        for row, text in zip(members, texts, strict=True):
            row[k] = text


def _clock_text(nanoseconds: int) -> str:
    seconds, fraction = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:09}"
