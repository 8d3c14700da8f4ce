"""Tables that do not have one clock and one column for each quantity, and how they come to.

A long table has one value to a row, and a logger's export may have a time column for each channel. Both are
spread into a column for each quantity, with each row still holding one series. `merged` then joins the rows
of a run that share a time.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables import cells, roles
from odr_pyomo.io.tables.clock import stated_unit, time_kind
from odr_pyomo.io.tables.numbers import as_complex, numbers, plain_numbers
from odr_pyomo.io.tables.table import ReadOptions, Table, TableColumn, check_size, stacked
from odr_pyomo.problem.arrays import Indices
from odr_pyomo.problem.limits import MAX_STATES
from odr_pyomo.problem.trajectory import Trajectory, real_parts

_QUANTITY = re.compile(
    r"(variable|var|quantity|species|observable|analyte|compound|metabolite|substance|component|channel|sensor"
    r"|signal|measure|measurand|metric|parameter|output|dvid|ytype)( ?(id|name))?"
)
_VALUE = re.compile(r"values?|val|measurement|reading|result|wert|valeur|valor|dv")
_ERROR = re.compile(
    r"((value|measurement) )?(sd|std|stdev|std dev|se|sem|stderr|std err(or)?|sigma|err|error|uncertainty"
    r"|standard (deviation|error))"
)


def split_complex(table: Table) -> None:
    """Replace each complex column by its real and imaginary parts."""
    columns = []
    for column in table.columns:
        values = as_complex(table, column)
        parts = {} if values is None else real_parts(column.label, values)
        columns += [replace(column, label=label, cells=part) for label, part in parts.items()] or [column]
        if len(parts) > 1:
            table.notes.append(f"{column.label} is complex")
    table.columns = columns


def join_clocks(table: Table, options: ReadOptions) -> TableColumn | None:
    """Where the channels have clocks of their own, put the channels one below the other. Gives the one clock."""
    owned = _channels(table, options)
    if not owned:
        return None
    clocks, channels = list(owned), [column for each in owned.values() for column in each]
    shared = [column for column in table.columns if column not in clocks and column not in channels]
    rows = [np.flatnonzero(~np.all([c.empty for c in (clock, *each)], axis=0)) for clock, each in owned.items()]
    lengths = [len(each) for each in rows]
    check_size(sum(lengths), len(channels))

    units = [stated_unit(clock) for clock in clocks]
    unit = next(filter(None, units), "")
    for clock, own in zip(clocks, units, strict=True):
        if (lacking := clock.empty & ~np.all([c.empty for c in owned[clock]], axis=0)).any():
            raise table.fault(clock, lacking.argmax(), "cannot be a time. Fill it in, or remove the value.")
        if time_kind(clock) is None:
            clock.cells = numbers(table, clock) * (cells.SECONDS[own] / cells.SECONDS[unit] if own else 1)
    if len({(time_kind(clock), clock.cells.dtype.kind) for clock in clocks}) > 1:
        raise InputError(f"The time columns {roles.listing(clocks)} are of different kinds. Write them alike.")

    def stack(columns: list[TableColumn | None]) -> TableColumn:
        return stacked([c and replace(c, cells=c.cells[r]) for c, r in zip(columns, rows, strict=True)], lengths)

    time = replace(stack([*clocks]), label="time", unit=unit)
    spread = [stack([column if column in each else None for each in owned.values()]) for column in channels]
    table.columns = [time, *spread, *(stack([column] * len(clocks)) for column in shared)]
    table.lines = table.line_numbers()[np.concatenate(rows)]
    table.series = np.repeat(np.arange(len(clocks)), lengths)
    table.notes.append(f"a clock for each channel ({roles.listing(clocks)})")
    return time


def _channels(table: Table, options: ReadOptions) -> dict[TableColumn, list[TableColumn]]:
    """The columns that each clock times, by name (`u_time` and `u`) or else by place (`t1`, `u`, `t2`, `v`)."""
    free = [c for c in table.columns if not options.wants(c) and options.run not in c.names]
    clocks = [c for c in free if cells.mentions_time(c.label) and not roles.is_notes(c) and not c.empty.all()]
    others = [column for column in table.columns if column not in clocks]
    if len(clocks) < 2 or any(roles.is_clock(c) and c in free for c in others):
        return {}
    measured = [c for c in others if options.wants(c) or (c in free and roles.is_measured(table, c))]
    by_label = {column.label: column for column in measured}
    named = {clock: cells.channel_of(clock.label, by_label) for clock in clocks}
    owned = {clock: [by_label[label]] for clock, label in named.items() if label is not None}
    if len(owned) >= len(clocks) - 1 and len({*named.values()}) == len(clocks):
        owned = {clock: owned.get(clock, []) for clock in clocks}
        general = [clock for clock in clocks if not owned[clock]]
        for column in (c for c in measured if c.label not in named.values()):
            owned[general[0] if general else _nearest(table, column, clocks)].append(column)
    elif options.time is None and _alike(clocks):
        owned = {clock: [c for c in measured if _nearest(table, c, clocks) is clock] for clock in clocks}
    else:
        return {}
    chosen = options.time is None or any(options.time in clock.names for clock in clocks)
    return owned if chosen and all(owned.values()) and all(advances(table, clock) for clock in clocks) else {}


def _alike(clocks: list[TableColumn]) -> bool:
    """Whether the labels differ only in a number, a letter or a unit, as Time and Time.1 do."""
    stems = {tuple(word for word in cells.label_words(clock.label) if len(word) > 1) for clock in clocks}
    return len({tuple(re.sub(r"\d+", "", " ".join(stem)).split()) for stem in stems}) == 1


def _nearest(table: Table, column: TableColumn, clocks: list[TableColumn]) -> TableColumn:
    """The clock before `column`, or after it in a table that ends with a clock."""
    place = table.columns.index(column)
    before = [clock for clock in clocks if table.columns.index(clock) < place]
    if table.columns[-1] is clocks[-1]:
        return clocks[len(before)]
    return before[-1] if before else clocks[0]


def advances(table: Table, clock: TableColumn) -> bool:
    """Whether a column moves as a clock does."""
    if time_kind(clock) is not None:
        return True
    values = plain_numbers(table, replace(clock, cells=clock.cells[~clock.empty]))
    if values is None or len(values) < 2:
        return False
    steps = np.sign(np.diff(values))
    turns = min((steps > 0).sum(), (steps < 0).sum())
    return bool(steps.any() and 3 * turns <= np.count_nonzero(steps) and _restarts_only(values, steps))


def _restarts_only(values: np.ndarray, steps: np.ndarray) -> bool:
    """Whether each step against the trend goes back most of the way, as a new run does and noise does not."""
    back = np.abs(np.diff(values))[steps == -np.sign(steps.sum())]
    return bool((back > np.ptp(values) / 4).all())


def spread_long(table: Table, time: list[TableColumn], options: ReadOptions) -> None:
    """Where a column says which quantity each value is, give each quantity its own column, and its errors too."""
    found = _long_columns(table, [column for column in table.columns if column not in time], options)
    if found is None:
        return
    labeller, value, error = found
    if (lacking := labeller.empty & ~value.empty).any():
        raise table.fault(labeller, lacking.argmax(), "names no quantity. Fill it in, or remove the row.")
    names, codes = roles.label_codes(labeller)
    if len(names) > MAX_STATES:
        raise InputError(f"Column {labeller.label!r} names {len(names):,} quantities, over the limit of {MAX_STATES}.")
    roles.refuse_misspelt(table, labeller, names, codes)
    check_size(len(table), len(names) * (1 + (error is not None)))

    def part(column: TableColumn, label: str, code: int) -> TableColumn:
        return TableColumn(label, np.where(codes == code, column.cells, np.nan), column.unit, origin=column.label)

    numbered = labeller.cells.dtype.kind == "f" or all(name.isdigit() for name in names)
    spread = []
    for code, name in enumerate(names):
        spread.append(part(value, f"{labeller.label}{name}" if numbered else name, code))
        if error is not None and not (bars := part(error, f"{spread[-1].label}_{error.label}", code)).empty.all():
            table.errors[spread[-1]] = bars
            spread.append(bars)
    rest = [column for column in table.columns if column not in found]
    for column in [c for c in rest if c not in time and options.run not in c.names and not options.wants(c)]:
        if _follows(column, codes):
            rest.remove(column)
            table.ignored.append(f"{column.label} (describes the quantity)")
    table.columns, table.series = rest + spread, codes
    table.notes.append(f"a long table, with quantities by {labeller.label}")


def _long_columns(
    table: Table, others: list[TableColumn], options: ReadOptions
) -> tuple[TableColumn, TableColumn, TableColumn | None] | None:
    """The columns of a long table that hold the quantity, the value and perhaps its error."""
    given = None if options.quantity is None else table.find(options.quantity, "quantity")
    others = [column for column in others if options.run not in column.names and not column.empty.all()]
    texts = [c for c in others if roles.is_notes(c) or (roles.is_called(_QUANTITY, c) and _is_code(table, c))]
    if given is None and not texts:
        return None
    numeric = [c for c in others if c is not given and c not in texts and roles.is_measured(table, c)]
    errors = [c for c in numeric if roles.is_called(_ERROR, c) or any(n in options.errors for n in c.names)]
    values = [column for column in numeric if column not in errors]
    generic = [column for column in values if roles.is_called(_VALUE, column)]
    values = generic or [column for column in values if not options.wants(column)]
    if given is not None and (len(values) != 1 or given not in others):
        raise InputError("With `quantity`, one column besides the time must hold the values. Call it 'value'.")
    if len(values) != 1 or (given is None and options.wants(values[0])):
        return None
    if given is None:
        texts = [column for column in texts if not options.wants(column)]
        several = [c for c in texts if 1 < len(roles.label_codes(c)[0]) <= len(table) / 2]
        asked = [
            c for c in several if any(options.wants(TableColumn(n, c.cells)) for n in roles.label_codes(c)[0][:999])
        ]
        called = [c for c in several if roles.is_called(_QUANTITY, c)]
        unknown = [c for c in several if generic and not roles.names_runs(c) and _interleaved(table, c)]
        candidates = asked or called or unknown
        if not candidates:
            return None
        codes = roles.label_codes(given := candidates[0])[1]
        for rival in (column for column in candidates[1:] if not _follows(column, codes)):
            raise InputError(
                f"Both {given.label!r} and {rival.label!r} could say which quantity each value is. "
                "Name one with `quantity`, or the one that labels the runs with `run`."
            )
    return given, values[0], errors[0] if len(errors) == 1 else None


def _is_code(table: Table, column: TableColumn) -> bool:
    """Whether a column named like a quantity holds a few small whole numbers, and is not a measurement itself."""
    values = plain_numbers(table, column)
    generic = any(roles.is_called(_VALUE, other) for other in table.columns)
    return generic and values is not None and not (values % 1).any() and len(np.unique(values)) <= len(values) / 3


def _interleaved(table: Table, column: TableColumn) -> bool:
    """Whether the labels repeat times or alternate, as quantities do and the phases of one record do not."""
    codes = roles.label_codes(column)[1]
    clock = next((other for other in table.columns if roles.is_clock(other)), table.columns[0])
    times = len(set(clock.cells[codes >= 0].tolist()))
    alternate = np.count_nonzero(np.diff(codes)) > len(codes) / 4
    return bool((codes >= 0).mean() > 0.5 and (times < 0.9 * len(codes) or alternate))


def _follows(column: TableColumn, codes: Indices) -> bool:
    """Whether `column` is text that has one entry for each quantity, as their units do."""
    if not roles.is_notes(column):
        return False
    own = roles.label_codes(column)[1]
    return len(np.unique(codes + 1j * own)) == len(np.unique(codes))


def merged(run: Trajectory, series: Indices) -> Trajectory:
    """`run`, with one row for the k-th sample of each series at each time. Rows that disagree stay apart."""
    order = np.lexsort((series, run.t))
    new = np.concatenate([[True], (np.diff(run.t[order]) != 0) | (np.diff(series[order]) != 0)])
    repeat = np.empty(len(order))
    repeat[order] = np.arange(len(order)) - np.flatnonzero(new)[np.cumsum(new) - 1]
    keys, target = np.unique(run.t + 1j * repeat, return_inverse=True)
    lines = np.zeros((len(keys), len(run.names)), dtype=np.intp)
    own_lines = np.asarray(run.lines)
    lines[target] = own_lines[:, None]
    joined: dict[str, Any] = {}
    for key in ("x", "below", "above"):
        if (array := getattr(run, key)) is not None:
            row, column = np.nonzero(~np.isnan(array))
            joined[key] = np.full(lines.shape, np.nan)
            joined[key][target[row], column], lines[target[row], column] = array[row, column], own_lines[row]
            if (joined[key][target[row], column] != array[row, column]).any():
                return run
    return Trajectory(**{**vars(run), **joined, "t": keys.real, "lines": lines})
