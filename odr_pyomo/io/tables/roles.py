"""Which column is the time, which labels the runs, and which only numbers the rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from unicodedata import normalize

import numpy as np

from odr_pyomo.declarations.keywords import listed
from odr_pyomo.errors import InputError
from odr_pyomo.io.tables import cells
from odr_pyomo.io.tables.clock import read_clock, time_kind
from odr_pyomo.io.tables.numbers import numbers, plain_numbers
from odr_pyomo.io.tables.table import ReadOptions, Table, TableColumn
from odr_pyomo.problem.arrays import Floats, Indices

_NUMBERED = r"( ?(id|no|nr|num|number|name|label|index))?"
_INDEX = re.compile(rf"|unnamed \d+|level 0|no|nr|(index|idx|id|row|record|obs|sample|scan){_NUMBERED}")
_RUN = re.compile(rf"(run|experiment|exp|trial|trajectory|traj){_NUMBERED}")
#: These label runs only where they cover the same times.
_GROUP = re.compile(rf"(id|replicate|rep|batch|subject|patient|series|group|sample|well){_NUMBERED}")
_REPLICATE = re.compile(rf"(replicate|rep){_NUMBERED}")
_CONDITION = re.compile(
    r"(flask|tube|plate|dish|reactor|vessel|tank|site|plot|animal|mouse|rat|individual|participant|strain|culture"
    rf"|treatment|condition|dose|arm|cohort|case|scenario|test|file|dataset){_NUMBERED}"
)
#: What a tracking program follows, and its count of pictures. A column `cell` may as well count cells.
_TRACKED, _FRAME = re.compile(rf"(cell|track|particle){_NUMBERED}"), re.compile(rf"frame{_NUMBERED}")
_NOTES = re.compile(r"(note|remark|comment)s?")
_CALENDAR = ("years", "months", "days", "hours", "minutes", "seconds")
#: A label that covers fewer rows does not mark a run.
RUN_ROWS = 3


def is_notes(column: TableColumn) -> bool:
    """Whether a column holds words and no measurements."""
    if column.cells.dtype.kind != "O":
        return False
    if is_called(_NOTES, column):
        return True
    return not any(map(cells.is_value, column.sample())) and not any(map(cells.is_value, set(column.cells)))


def is_index(table: Table, column: TableColumn) -> bool:
    """Whether a column numbers the rows."""
    first = column is table.columns[0]
    if not (first or is_called(_INDEX, column)) or (values := plain_numbers(table, column)) is None:
        return False
    if is_called(_INDEX, column):
        rises = (np.diff(values) > 0).all() or (np.diff(np.sort(values)) == 1).all()
        return not (values % 1).any() and (not column.named or bool(rises))
    return _counts(values)


def is_label(table: Table, column: TableColumn) -> bool:
    """Whether a column of whole numbers is named like a label."""
    if not (is_called(_RUN, column) or is_called(_GROUP, column)):
        return False
    values = plain_numbers(table, column)
    return values is not None and not (values % 1).any()


def counts_frames(table: Table, column: TableColumn) -> bool:
    values = plain_numbers(table, column) if is_called(_FRAME, column) else None
    return values is not None and not (values % 1).any() and bool(np.mean(np.diff(values) > 0) > 0.5)


def _labels_tracks(table: Table, column: TableColumn, t: Floats) -> bool:
    """Whether the rows of each value follow one another, the clock advances within them, and it goes back between."""
    if not is_called(_TRACKED, column) or (values := plain_numbers(table, column)) is None:
        return False
    changes, steps = np.diff(values) != 0, np.diff(t)
    together = np.count_nonzero(changes) + 1 == len(np.unique(values))
    return bool(together and (steps[~changes] > 0).all() and (steps[changes] < 0).any())


def names_runs(column: TableColumn) -> bool:
    return any(is_called(pattern, column) for pattern in (_RUN, _GROUP, _CONDITION))


def is_measured(table: Table, column: TableColumn) -> bool:
    """Whether a column is read without being asked for."""
    return not (
        column.empty.all() or is_notes(column) or is_clock(column) or is_index(table, column) or is_label(table, column)
    )


def is_clock(column: TableColumn) -> bool:
    return cells.names_time(column.label) or time_kind(column) is not None


def find_time(table: Table, options: ReadOptions) -> list[TableColumn]:
    """The time column, with any others that complete it."""
    columns = [column for column in table.columns if options.run not in column.names]
    if options.time is not None:
        chosen = table.find(options.time, "time")
        parts = _date_and_time(columns)
        return parts if chosen in parts and all(map(time_kind, parts)) else [chosen]
    columns = [column for column in columns if not is_notes(column) or cells.is_time_name(column.label)]
    if parts := _date_and_time(columns) or _calendar(columns):
        return parts
    ranked = sorted((column for column in columns if is_clock(column)), key=_rank)
    if not ranked:
        free = [column for column in columns if not options.wants(column)]
        return [_unrivalled(table, _by_values(table, free, options), free)]
    for rival in ranked[1:]:
        if not options.wants(rival) and _disagree(table, ranked[0], rival, options):
            raise _cannot_tell(f"Both {ranked[0].label!r} and {rival.label!r} could be the time.")
    return ranked[:1]


def join_labels(table: Table, run: str | Sequence[str] | None) -> str | None:
    """The one column that `run` stands for. Several, in a list or between commas, are first joined in one."""
    if run is None or (isinstance(run, str) and any(run in column.names for column in table.columns)):
        return run
    names = run.split(",") if isinstance(run, str) else listed(run, "run")
    columns = list(dict.fromkeys(table.find(name, "run") for name in names))
    if len(columns) < 2:
        return columns[0].label if columns else None
    parts = np.empty((len(table), len(columns)), dtype=object)
    for k, column in enumerate(columns):
        for label, rows in _groups(table, column, repeats=True).items():
            parts[rows, k] = label
    joined = TableColumn(
        ",".join(column.label for column in columns), np.array(list(map(", ".join, parts)), dtype=object)
    )
    table.columns = [joined if c is columns[0] else c for c in table.columns if c not in columns[1:]]
    return joined.label


def find_runs(
    table: Table, others: list[TableColumn], t: Floats, options: ReadOptions
) -> tuple[TableColumn | None, dict[str, Indices]]:
    """The column among `others` that labels runs, if one does, and the rows of each run."""
    if options.run is not None:
        column = table.find(options.run, "run")
        if column not in others:
            raise InputError(f"Column {column.label!r} is the time. Name another column with `run`.")
        return column, _groups(table, column)
    found = []
    for column in others:
        certain = is_called(_RUN, column)
        if options.wants(column) or column.empty.all() or is_called(_NOTES, column):
            continue
        if not (is_label(table, column) or is_notes(column) or _labels_tracks(table, column, t)):
            continue
        if column.empty.any() and not certain:
            continue
        if len(set(column.cells[~column.empty])) * RUN_ROWS > len(t):
            continue
        if options.space and is_called(_REPLICATE, column):
            table.notes.append(f"each {column.label} measures the same field, unless `run` names that column")
            continue
        groups = _groups(table, column)
        if certain or _overlap(t, groups):
            found.append((certain, column, groups))
    if not found:
        return None, {}
    _, column, groups = max(found, key=lambda entry: (len(entry[2]), entry[0]))
    for _, other, coarse in found:
        owner = np.empty(len(t), dtype=np.intp)
        for number, rows in enumerate(coarse.values()):
            owner[rows] = number
        if any(np.ptp(owner[rows]) for rows in groups.values()):
            raise InputError(
                f"Both {column.label!r} and {other.label!r} could label the runs. Name one with `run`, "
                f'or both (--run "{column.label},{other.label}").'
            )
    if is_notes(column) and not names_runs(column) and sum(is_measured(table, other) for other in others) == 1:
        table.notes.append(f"set `quantity` if {column.label} names quantities and not runs")
    return column, groups


def is_called(pattern: re.Pattern[str], column: TableColumn) -> bool:
    return bool(pattern.fullmatch(" ".join(cells.words(column.label))))


def _cannot_tell(reason: str) -> InputError:
    return InputError(f"{reason} Name the time column with `time` (--time).")


def _counts(values: Floats) -> bool:
    if values[0] not in (0, 1) or values[-1] != values[0] + len(values) - 1:
        return False
    return bool((np.diff(values) == 1).all())


def _rises(values: Floats) -> bool:
    """Whether numbers only go up, but for new starts from the first of them."""
    steps = np.diff(values)
    restarts = (steps < 0) & (values[1:] == values[:1])
    return bool((steps > 0).sum() > 2 * restarts.sum() and ((steps >= 0) | restarts).all())


def _is_even(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(len(steps) and steps[0] and np.allclose(steps, steps[0], rtol=0.02, atol=0))


def _is_scheduled(values: Floats) -> bool:
    """Whether rising numbers are spaced as times are, and a sorted measurement is not: evenly but for gaps or a
    few changes of step, and with as many replicates of one as of another."""
    distinct, counts = np.unique(values, return_counts=True)
    steps = np.diff(distinct)
    if len(steps) < 2:
        return False
    median = np.median(steps)
    # Two steps alike are no chance among numbers that were not rounded to about their spacing.
    kept = np.isclose(steps[1:], steps[:-1], rtol=1e-6, atol=0).mean() if len(steps) > 3 else 0
    even = np.isclose(steps, median, rtol=0.05, atol=0).mean() >= 0.8 or kept >= 0.5
    restarted = (np.diff(values) < 0).any()
    return bool(even and (restarted or (counts == np.median(counts)).mean() >= 0.8))


def _rank(column: TableColumn) -> int:
    if time_kind(column) == "date":
        return 1
    return 0 if cells.is_time_name(column.label) else 2


def _date_and_time(columns: list[TableColumn]) -> list[TableColumn]:
    """A column of bare dates with one of times of day, or of hours."""
    dates = [c for c in columns if time_kind(c) == "date" or c.label.lower() == "date"]
    times = [c for c in columns if time_kind(c) == "clock" or c.label.lower() == "hour"]
    if len(dates) != 1 or len(times) != 1 or times[0].cells.dtype.kind == "m":
        return []
    if any(re.search(r"\d:\d", re.sub(r"[ T]00:00:00(\.0+)?$", "", str(cell))) for cell in dates[0].sample()):
        return []
    elapsed = "elapsed" in cells.words(times[0].label) or "duration" in cells.words(times[0].label)
    return [] if elapsed else dates + times


def _calendar(columns: list[TableColumn]) -> list[TableColumn]:
    """Columns of years, months and so on, where no column says time or holds dates."""
    if any(is_clock(column) and _rank(column) < 2 for column in columns):
        return []
    named = {cells.time_unit(column.label): column for column in columns if cells.is_unit_name(column.label)}
    parts = [named[unit] for unit in takewhile(named.__contains__, _CALENDAR)]
    return parts if len(parts) > 1 else []


def _disagree(table: Table, best: TableColumn, rival: TableColumn, options: ReadOptions) -> bool:
    """Whether `rival` is another clock, with as good a claim or telling apart rows that `best` does not."""
    try:
        t, other = (read_clock(replace(table, notes=[]), [column], options).t for column in (best, rival))
    except InputError:
        return _rank(best) == _rank(rival)
    if np.ptp(t) and np.ptp(other):
        first, second = ((times - times.min()) / np.ptp(times) for times in (t, other))
        if np.allclose(first, second, rtol=0, atol=0.1 / len(t)):
            return False
    return _rank(best) == _rank(rival) or len(np.unique(t + 1j * other)) > len(np.unique(t))


def _by_values(table: Table, columns: list[TableColumn], options: ReadOptions) -> TableColumn:
    """A column that mentions time and rises, else the first column if it behaves like a clock."""
    unclear = _cannot_tell(f"None of the columns ({listing(table.columns)}) is clearly the time.")
    columns = [column for column in columns if not is_label(table, column)]
    hinted = [column for column in columns if "time" in cells.words(column.label) or column.label == "T"]
    indexed = bool(columns) and is_called(_INDEX, columns[0]) and is_index(table, columns[0])
    leading = [c for c in table.columns if options.run not in c.names and not is_notes(c)]
    leading = [c for c in leading if not is_label(table, c) and not (indexed and c is columns[0])]
    for column in [*hinted, *(c for c in leading[:1] if c in columns)]:
        values = numbers(replace(table, notes=[]), column)
        values = values[~np.isnan(values)]
        # After row numbers, or in second place, a rising column may as well be a growing state.
        strict = indexed if column not in hinted else column.label == "T" and column is not leading[0]
        if not _is_even(values) and (strict or not _rises(values)):
            continue
        if column not in hinted and not (
            _is_even(values) or _is_scheduled(values) or cells.suggests_time(column.label)
        ):
            raise _cannot_tell(f"{column.label!r} rises, but neither its name nor its spacing says that it is a time.")
        if column not in hinted and _counts(values):
            following = plain_numbers(table, leading[1]) if len(leading) > 1 else None
            if following is not None and (np.diff(following) > 0).all():
                raise _cannot_tell(f"{column.label!r} may number the rows, with {leading[1].label!r} as time.")
            table.notes.append(f"{column.label} counts the rows, so one step is the unit of time")
        return column
    raise unclear


def _unrivalled(table: Table, chosen: TableColumn, columns: list[TableColumn]) -> TableColumn:
    """`chosen`, whose name does not say that it is the time, unless another column has a claim too."""
    own = plain_numbers(table, chosen)
    if own is None or "time" in cells.words(chosen.label):
        return chosen
    rivals, within = [], np.diff(own) == 0
    for column in columns:
        if column is chosen or is_label(table, column) or (values := plain_numbers(table, column)) is None:
            continue
        # What stands still while another column sweeps upwards, again and again, may label runs.
        steps = np.diff(values)
        sweeps = 2 * within.sum() > len(own) and (steps[within] > 0).all() and (steps[~within] < 0).all()
        if sweeps or (cells.suggests_time(column.label) and _rises(values)):
            rivals.append(repr(column.label))
    if rivals:
        raise _cannot_tell(f"{chosen.label!r} or {' or '.join(rivals)} could be the time.")
    return chosen


def listing(columns: list[TableColumn], most: int = 12) -> str:
    more = f" and {len(columns) - most} more" if len(columns) > most else ""
    return ", ".join(column.label for column in columns[:most]) + more


def label_codes(column: TableColumn) -> tuple[list[str], Indices]:
    """The labels in a column, in order of appearance, and the number of each row's label, or -1."""
    filled = ~column.empty
    seen: dict[object, int] = {}
    found = np.array([seen.setdefault(cell, len(seen)) for cell in column.cells[filled]], dtype=np.intp)
    texts = [f"{cell:.15g}" if isinstance(cell, float) else normalize("NFC", str(cell).strip()) for cell in seen]
    labels = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    codes = np.full(len(filled), -1, dtype=np.intp)
    codes[filled] = np.array([labels[text] for text in texts], dtype=np.intp)[found]
    return list(labels), codes


def refuse_misspelt(table: Table, column: TableColumn, labels: list[str], codes: Indices) -> None:
    """Refuse a rare label that differs from a common one only in its case or a closing point."""
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    commonest: dict[str, int] = {}
    for code in np.argsort(-counts, kind="stable").tolist():
        other = commonest.setdefault(cells.tidy(labels[code]).casefold().rstrip(". "), code)
        if 4 * counts[code] < counts[other]:
            raise table.fault(column, (codes == code).argmax(), f"looks like {labels[other]!r}. Spell them alike.")


def _groups(table: Table, column: TableColumn, repeats: bool = False) -> dict[str, Indices]:
    """The rows under each label, in order of appearance. One that is part of a longer label `repeats`."""
    labels, codes = label_codes(column)
    if names_runs(column):
        refuse_misspelt(table, column, labels, codes)
    filled = np.flatnonzero(codes >= 0)
    codes = codes[filled]
    if len(filled) < len(table):
        # A label may stand on the first row of its run only, as merged cells leave it.
        if (len(labels) < len(filled) and not repeats) or column.empty[0]:
            raise table.fault(column, column.empty.argmax(), "labels no run. Fill it in, or remove the row.")
        codes = np.repeat(codes, np.diff(filled, append=len(table)))
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(labels, rows, strict=True))


def _overlap(t: Floats, groups: dict[str, Indices]) -> bool:
    """Whether the groups repeat each other's times, as runs do and remarks on one record do not."""
    if len(groups) < 2 or min(map(len, groups.values())) < RUN_ROWS:
        return False
    distinct = sum(len(np.unique(t[rows])) for rows in groups.values())
    if distinct - len(np.unique(t)) >= RUN_ROWS:
        return True
    starts, ends = zip(*((t[rows].min(), t[rows].max()) for rows in groups.values()), strict=True)
    return max(starts) < min(ends) and all(rows[-1] - rows[0] == len(rows) - 1 for rows in groups.values())
