"""What a single cell or label looks like."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import Any

MISSING = frozenset(
    spelling
    for word in (
        *("", "-", "--", "---", "–", "—", ".", "?", "NA", "N/A", "n.a.", "NaN", "-nan", "NaT", "<NA>", "ND"),
        *("n.d.", "null", "None", "missing", "#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"),
        *("#NAME?", "#NULL!"),
    )
    for spelling in (word, word.lower(), word.upper(), word.title())
)

#: Digits may be grouped, as in 1,234,567.8 or 12,34,567.8, once the decimal mark is known.
NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{2,3}})*[{group} '’]\d{{3}})(?:[{mark}]{digits})?"
        rf"|[{mark}]\d+)(?:[eEdD][+-]?\d+)?"
    )
    for mark, group, digits in ((".", ",", r"\d*"), (",", ".", r"\d+"))
}
WITH_UNIT = re.compile(r"(.*\d)(?: ?(%|°\w?)| ([^\W\d]\S{0,9}))")
CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?(?: ?([ap])\.?m\.?)?", re.IGNORECASE)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{{2,4}}|\d{{4}}[-/]\d\d|\d{{8}}(?=T)"
    rf"|(?:\d\d?[- ]?)?{_MONTH}[- ]?(?:\d\d?,? )?\d{{2,4}})(?:(?:T|,? +)\d[\d:.,]*(?: ?[ap]m)?"
    r"(?: ?(?:Z|UTC|[+-][\d:]+))?)?",
    re.IGNORECASE,
)

_UNITS = {
    "nanoseconds": (1e-9, "ns"),
    "microseconds": (1e-6, "us μs"),
    "milliseconds": (1e-3, "ms msec"),
    "seconds": (1.0, "s sec secs"),
    "minutes": (60.0, "min mins"),
    "hours": (3600.0, "h hr hrs"),
    "days": (86400.0, "d"),
    "weeks": (7 * 86400.0, "w wk wks"),
    "months": (365.25 / 12 * 86400.0, "mo"),
    "years": (365.25 * 86400.0, "y yr yrs"),
}
SECONDS = {unit: seconds for unit, (seconds, _) in _UNITS.items()}
_SPELLINGS = {word: unit for unit, (_, short) in _UNITS.items() for word in (unit, unit[:-1], *short.split())}
_TIME_WORDS = frozenset(
    {"t", "time", "times", "tout", "tspan", "elapsed", "timestamp", "datetime", "date", "dates"}
    | {"zeit", "datum", "temps", "tiempo", "fecha", "tempo", "tijd"}
)


def tidy(text: str) -> str:
    """`text` with ordinary digits, spaces and minus signs."""
    return (text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")).strip()


def is_empty(cell: Any) -> bool:
    return cell.strip() in MISSING if isinstance(cell, str) else bool(cell != cell)


def is_value(cell: Any) -> bool:
    """Whether `cell` is a number, a date or a clock time, in any convention."""
    return _is_value(cell) if isinstance(cell, str) else bool(cell == cell)


@lru_cache(maxsize=4096)
def _is_value(cell: str) -> bool:
    text = tidy(cell)
    if len(text) > 400:
        return False
    if any(pattern.fullmatch(text) for pattern in (*NUMBER.values(), DATE, CLOCK)):
        return True
    quantity = WITH_UNIT.fullmatch(text)
    if quantity:
        return any(pattern.fullmatch(quantity[1]) for pattern in NUMBER.values())
    return text.lower().lstrip("+-") in ("inf", "infinity")


def is_text(cell: Any) -> bool:
    return not is_empty(cell) and not is_value(cell)


def is_comment(cell: Any) -> bool:
    """Whether a row that starts with `cell` is a comment. ``#N/A`` and the label ``#3`` are data."""
    if not isinstance(cell, str) or not (text := cell.strip()).startswith(("#", "%", "//", "```")):
        return False
    return text not in MISSING and not re.fullmatch(r"#\d+", text)


def words(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(label)).lower())


def time_unit(text: str) -> str | None:
    """The full name of the unit that `text` spells, such as hours for ``[h]``."""
    return _SPELLINGS.get(" ".join(words(text)))


def is_time_name(label: str) -> bool:
    """Whether `label` says time, as ``t`` and ``Time (s)`` do. A capital T may be a temperature."""
    parts = words(re.sub(r"[(\[].*", "", label))
    if re.match(r"T(out)?(?![^\W_])", label) or parts == ["t", "in"]:
        return label.endswith((")", "]")) and time_unit(label[1:]) is not None
    rest = (word in _TIME_WORDS or word in _SPELLINGS or word in ("in", "utc", "stamp") for word in parts[1:])
    return bool(parts) and parts[0] in _TIME_WORDS and all(rest)


def is_unit_name(label: str) -> bool:
    """Whether `label` is a unit of time that hardly means anything else, such as ``Year``."""
    return time_unit(label) is not None and (len(label) > 3 or label.lower() in ("day", "sec", "hr", "yr"))


def names_time(cell: Any) -> bool:
    return isinstance(cell, str) and (is_time_name(cell.strip()) or is_unit_name(cell.strip()))
