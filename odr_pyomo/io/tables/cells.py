"""What a single cell or label looks like."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from itertools import product
from typing import Any

MISSING = frozenset(
    spelling
    for word in (
        *("", "-", "--", "---", "–", "—", ".", "?", "NA", "N/A", "n.a.", "NaN", "NaT", "<NA>"),
        *(f"{sign}{nan}" for sign in ("", "-", "+") for nan in ("NaN", "nan(ind)", "nan(snan)", "NaNQ")),
        # As programs built with Microsoft's C library print it, cut or padded to the precision asked for.
        *(
            f"{sign}1{mark}#{nan.ljust(width, '0')}"
            for sign, mark, nan in product(("", "-"), ".,", ("IND", "QNAN", "SNAN"))
            for width in range(3, 7)
        ),
        *("null", "None", "missing", "#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"),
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
#: A value beyond a limit that the cell gives, and the words for one below or above a limit that it does not give.
BEYOND = re.compile(r"([<>≤≥])=? ?([+-]?[.,]?\d.*)")
BELOW = re.compile(r"bl?lo?q|bql|bdl|blod|n\.? ?d\.?|not detected|(?:[<≤] ?|below )(?:l?lo[dq]|m?dl|ql)|l?lo[dq]", re.I)
ABOVE = re.compile(r"alq|aql|aloq|(?:[>≥] ?|above )u?loq|uloq", re.I)
FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0, "wahr": 1.0, "falsch": 0.0}
_REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
COMPLEX = re.compile(rf"\(?[+-]?{_REAL} ?(?:\+-|[+-]) ?{_REAL}[ij]\)?|[+-]?{_REAL}j", re.I)
CLOCK = re.compile(r"(-?\d{1,12}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?(?: ?([ap])\.?m\.?)?", re.IGNORECASE)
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
_ORDINALS = frozenset(
    {"age", "duration", "clock", "tau", "step", "generation", "iteration", "cycle", "frame", "epoch", "period"}
    | {"tick", "millis", "micros", "jd", "mjd", "doy", "tad", "dpi", "hpi", "tag", "jahr", "jour", "stunde"}
)


class TimeOfDay(str):
    """A workbook's cell that shows a clock time. Its hours go on past 24 where it lies on a later day."""


class Elapsed(str):
    """A workbook's cell that shows a duration."""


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
    if any(pattern.fullmatch(text) for pattern in (*NUMBER.values(), DATE, CLOCK, COMPLEX)):
        return True
    quantity = WITH_UNIT.fullmatch(text)
    if quantity:
        return any(pattern.fullmatch(quantity[1]) for pattern in NUMBER.values())
    return bool(re.fullmatch(r"[+-]?(inf|infinity|1[.,]#inf0*)", text.lower()))


def is_censored(cell: Any) -> bool:
    """Whether `cell` stands for a value beyond a limit. It may be a label too, so it counts as neither."""
    return isinstance(cell, str) and any(pattern.fullmatch(tidy(cell)) for pattern in (BEYOND, BELOW, ABOVE))


def is_text(cell: Any) -> bool:
    return not is_empty(cell) and not is_value(cell) and not is_censored(cell)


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


def label_words(label: str) -> list[str]:
    """The words of `label`, without a unit in brackets."""
    return words(re.sub(r"[(\[].*", "", label))


def _is_time_word(word: str) -> bool:
    return word.rstrip("0123456789") in _TIME_WORDS


def mentions_time(label: str) -> bool:
    """Whether `label` could name the clock of one channel, as ``u_time`` and ``t2`` do."""
    found = [word for word in label_words(label) if _is_time_word(word)]
    capital = re.search(r"(?<![^\W_])T(out)?(?![^\W\d_])", label)
    return is_time_name(label) or len(found) > bool(capital)


def channel_of(label: str, others: Iterable[str]) -> str | None:
    """The one among `others` whose clock `label` says that it is, as ``u_time`` does of ``u``."""
    parts = label_words(label)
    rest = [word for word in parts if not _is_time_word(word)] if mentions_time(label) else None
    wanted = [rest, rest[:-1] if time_unit(rest[-1]) else rest] if rest else []
    return next((other for own in wanted for other in others if other != label and label_words(other) == own), None)


def suggests_time(label: str) -> bool:
    """Whether `label` names something that a record may be ordered by: an age, a step, or a unit of time."""
    parts = label_words(label)
    unit = re.search(r"[(\[](.*)[)\]]", label)
    if unit and time_unit(unit[1]) and unit[1] not in ("S", "H", "W"):
        return True
    spelled = any(word in _SPELLINGS and (len(word) > 1 or (k and word in "shd")) for k, word in enumerate(parts))
    return spelled or mentions_time(label) or bool(_ORDINALS.intersection(parts))
