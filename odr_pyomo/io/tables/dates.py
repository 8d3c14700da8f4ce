"""Dates, however they are written. Times with a zone become UTC."""

from __future__ import annotations

import re
from datetime import datetime
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables.cells import tidy, words
from odr_pyomo.io.tables.table import Table, TableColumn
from odr_pyomo.problem.arrays import Floats

Dates = NDArray[np.datetime64]

_CLOCKS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%H:%M:%S,%f", "%I:%M %p", "%I:%M:%S %p", "%I:%M:%S.%f %p")
_ENDINGS = ("", *map("".join, product((" ", ", ", "T"), _CLOCKS, ("", "%z", " %z", " UTC"))))
_SPELLED = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    *(
        form.format(month)
        for form in ("%d {} %Y", "%d-{}-%Y", "%d{}%Y", "{} %d, %Y", "{} %d %Y", "{} %Y", "{}-%Y")
        for month in ("%b", "%B")
    ),
    "%d-%b-%y",
    "%d %b %y",
)
_ORDERS = {
    order: (*(mark.join(fields) for fields in layouts for mark in "/.-"), *_SPELLED)
    for order, layouts in {
        "day": (("%d", "%m", "%Y"), ("%d", "%m", "%y")),
        "month": (("%m", "%d", "%Y"), ("%m", "%d", "%y")),
        "year": (("%y", "%m", "%d"),),
    }.items()
}
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
#: Day 0 of a spreadsheet's serial dates, and the serials of 1927 to 2119.
SERIAL_ZERO, _SERIALS = np.datetime64("1899-12-30", "us"), (10_000, 80_000)


def parse_dates(table: Table, column: TableColumn, day_first: bool | None) -> Dates:
    """A column of text as dates. The order of day and month is never guessed."""
    dates = _convert(column.cells, "ISO8601")
    if not np.isnat(dates).any():
        return dates
    texts = np.array([tidy(str(cell)) for cell in column.cells], dtype=object)
    orders = list(_ORDERS) if day_first is None else ["day" if day_first else "month"]
    readings = {order: _fill(dates.copy(), texts, _ORDERS[order]) for order in orders}
    whole = {order: dates for order, dates in readings.items() if not np.isnat(dates).any()}
    if not whole:
        row = max(int(np.isnat(dates).argmax()) for dates in readings.values())
        advice = "Write dates as 2024-01-31" + ("." if day_first is None else ", or check `day_first`.")
        raise table.fault(column, row, f"is not a date like the others. {advice}")
    # 22/01/78 to 04/02/78 could be years first, but would then be scattered over decades.
    if "year" in whole and any(np.ptp(dates) < np.ptp(whole["year"]) for dates in whole.values()):
        del whole["year"]
    if "day" in whole and texts[0].split()[0].count(".") == 2:
        whole.pop("month", None)  # no country writes the month first between points
    (order, dates), *others = whole.items()
    for other_order, other in others:
        if (differs := np.not_equal(*in_one_unit(other, dates))).any():
            row = int(differs.argmax())
            one, two = (np.datetime_as_string(reading[row], "D") for reading in (dates, other))
            advice = "Set `day_first` to true if the day comes first, or to false if the month does"
            advice += ". If the year does, write it in full." if other_order == "year" else "."
            raise table.fault(column, row, f"can be {one} or {two}. {advice}")
    latest = dates.argmax()
    year = str(dates[latest])[:4]
    if year not in texts[latest] and np.ptp(dates) > np.timedelta64(50 * 365, "D"):
        raise table.fault(column, latest, "may be in either century. Write the years in full.")
    if len(whole) == 1 and len(orders) > 1:
        table.notes.append(f"dates read {order} first")
    return dates


def dates_in_numbers(table: Table, column: TableColumn, values: Floats) -> Dates | None:
    """The dates that numbers such as 20240131, or a spreadsheet's serial days, stand for."""
    label = set(words(column.label))
    called_date = bool(label & {"date", "dates", "datetime", "datum", "fecha"})
    low, high = values.min(), values.max()
    if called_date and _SERIALS[0] <= low and high <= _SERIALS[1]:
        table.notes.append("dates read as spreadsheet serial numbers")
        return SERIAL_ZERO + serial_spans(values)
    digits = len(f"{low:.0f}")
    if digits not in _PACKED or (digits == 6 and not called_date and "month" not in label):
        return None
    if low < 18 * 10 ** (digits - 2) or high > 22 * 10 ** (digits - 2) or (values % 1).any():
        return None
    dates = _convert(values.astype(np.int64).astype(str), _PACKED[digits])
    return None if np.isnat(dates).any() else dates


def serial_spans(days: Floats) -> NDArray[np.timedelta64]:
    """Days as whole milliseconds, which hides their rounding, unless they are finer than that."""
    ticks = days * 86_400_000
    if np.abs(ticks - np.round(ticks)).max() < 0.02 and len(np.unique(np.round(ticks))) == len(np.unique(ticks)):
        return np.round(ticks).astype("timedelta64[ms]")
    if np.abs(days).max() < 50:  # a float has no digits left for the nanoseconds of a later day
        return np.round(ticks * 1e6).astype("timedelta64[ns]")
    return np.round(ticks * 1e3).astype("timedelta64[us]")


def dates_from_parts(table: Table, column: TableColumn, parts: dict[str, Floats]) -> Dates:
    """Dates from separate columns of years, months and perhaps days."""
    import pandas as pd

    dates = pd.to_datetime(pd.DataFrame({"days": 1, **parts}), errors="coerce").to_numpy("datetime64[us]")
    if (faulty := np.isnat(dates)).any():
        raise table.fault(column, faulty.argmax(), "and the rest of its row are not a date. Correct them.")
    return dates


def parse_origin(text: str) -> np.datetime64:
    origin = _convert([str(text)], "ISO8601")[0]
    if np.isnat(origin):
        raise InputError(f"`time_origin` is {text!r}. Write it as 2024-01-31 or 2024-01-31T08:00:00.")
    return origin


def _convert(texts: Any, form: str) -> Dates:
    """In microseconds, which reach any year, unless some time is finer."""
    import pandas as pd

    index = pd.Index(texts, dtype=object)
    dates = pd.to_datetime(index, format=form, utc=True, errors="coerce", cache=False).tz_localize(None).to_numpy()
    coarse = dates.astype("datetime64[us]")
    dates = dates.copy() if dates.dtype != coarse.dtype and (dates > coarse).any() else coarse
    dates[index.isin(["today", "now"])] = np.datetime64("NaT", "us")  # pandas asks the computer's clock
    return dates


def _fill(dates: Dates, texts: NDArray[Any], forms: tuple[str, ...]) -> Dates:
    """Fill the gaps in `dates`, a format at a time, up to the first text that fits none of `forms`."""
    while len(rows := np.flatnonzero(np.isnat(dates))):
        found = _convert(texts[rows], _format(texts[rows[0]], forms))
        dates, found = in_one_unit(dates, found)
        dates[rows] = found
        if np.isnat(dates[rows[0]]):
            break
    return dates


def in_one_unit(dates: Dates, others: Any) -> tuple[Dates, Any]:
    """Dates, and other dates or durations, in nanoseconds if either needs them and both fit. Else in microseconds."""
    given = dates, others
    coarse = [each.astype(f"{each.dtype.kind}8[us]", copy=False) for each in given]
    fine = any(each.dtype.name.endswith("[ns]") and (each > cut).any() for each, cut in zip(given, coarse, strict=True))
    # Nanoseconds reach 292 years either side of 1970, and a sum or difference must stay within that.
    if fine and all((np.abs(each.view(np.int64)[each == each]) < 4.6e15).all() for each in coarse):
        return dates.astype("M8[ns]"), others.astype(f"{others.dtype.kind}8[ns]")
    return coarse[0], coarse[1]


def _format(text: str, forms: tuple[str, ...]) -> str:
    text = re.sub(r"(?<=:\d\d[.,]\d{6})\d+", "", text)  # Python knows six decimals, and pandas nine
    date = re.sub(r"(T|,? +)\d\d?:.*", "", text)
    fitting = (form + ending for form in forms if _fits(date, form) for ending in _ENDINGS)
    return next((form for form in fitting if _fits(text, form)), "ISO8601")


def _fits(text: str, form: str) -> bool:
    try:
        datetime.strptime(text, form)
    except ValueError:
        return False
    return True
