"""Columns that would become states although they label the rows or describe the experiment.

Only the file's owner knows what such a column is for, so each is a question and never a guess.
"""

from __future__ import annotations

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.io.tables import roles
from odr_pyomo.io.tables.table import ReadOptions, Table, TableColumn
from odr_pyomo.problem.arrays import Floats, Indices

#: Fewer rows than this may hold only zeros and ones by chance.
SWITCH_ROWS = 10
_LIST_THE_STATES = "list the columns to model with `states`"


def ask_for_runs(
    table: Table,
    others: list[TableColumn],
    labeller: TableColumn | None,
    t: Floats,
    owner: Indices,
    options: ReadOptions,
) -> None:
    """Where a run covers its times more than once, name the columns among `others` that tell its rows apart.

    `owner` numbers the run of each row, as the `labeller` has it.
    """
    series = owner if table.series is None else _joined(owner, table.series)
    order = np.argsort(series, kind="stable")
    within, steps = np.diff(series[order]) == 0, np.diff(t[order])
    if options.columns is not None or (steps[within] > 0).all():
        return
    repeats, found = _repeats(t, series), {}
    for column in (c for c in others if c is not labeller and not options.wants(c) and not c.empty.any()):
        if len(set(column.cells)) * roles.RUN_ROWS > len(t):
            continue
        codes = roles.label_codes(column)[1]
        changes = (np.diff(codes[order]) != 0) & within
        # The runs follow one another, each with a new start of the clock, or they take turns at each time.
        in_blocks = (steps[changes] < 0).all() and 2 * np.count_nonzero(steps[within] < 0) < within.sum()
        parts = _joined(series, codes)
        lasting = (parts.max() + 1) * (len(t) - repeats) <= 2 * len(t) * (series.max() + 1)  # at half the times or more
        in_turns = repeats >= roles.RUN_ROWS and lasting and not _repeats(t, parts)
        if changes.any() and (in_blocks or in_turns):
            found[column] = codes
    if not found:
        return
    # The finest label comes first. Others are added to it where they divide the runs further.
    labels = ({labeller: owner} if labeller else {}) | found
    chosen, runs = [], np.zeros_like(owner)
    for column in sorted(labels, key=lambda column: -labels[column].max()):
        if (finer := _joined(runs, labels[column])).max() > runs.max():
            chosen.append(column.label)
            runs = finer
    raise InputError(
        f"The clock covers the same times again, in rows that differ in {', '.join(repr(c.label) for c in found)}. "
        f'If these are several runs, name their labels with `run` (--run "{",".join(chosen)}"). '
        f"If they are the places of a field, name them with `space`. If not, {_LIST_THE_STATES}."
    )


def ask_for_states(table: Table, measured: list[TableColumn], x: Floats, owner: Indices, options: ReadOptions) -> None:
    """Refuse to take for a state what stands still within each run, or is only on or off."""
    if options.columns is not None:
        return
    doubts = []
    for column, values in zip(measured, x.T, strict=True):
        if options.wants(column) or column in table.errors.values():
            continue
        runs, values = owner[~np.isnan(values)], values[~np.isnan(values)]
        if not len(values) or values.min() == values.max():
            continue
        last = np.empty(owner.max() + 1)
        last[runs] = values
        if (values == last[runs]).all():
            doubts.append(f"{column.label!r} does not change within any run")
        elif len(values) >= SWITCH_ROWS and np.isin(values, (0, 1)).all():
            doubts.append(f"{column.label!r} is only 0 or 1")
    if doubts:
        raise InputError(
            f"Not every column looks like a state: {', and '.join(doubts[:6])}. "
            f"Name what drives the system with `inputs` (--inputs), or {_LIST_THE_STATES} (--states)."
        )


def _joined(first: Indices, second: Indices) -> Indices:
    """A number for each pair of labels."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _repeats(t: Floats, groups: Indices) -> int:
    """How many rows have the time of an earlier one of their group."""
    order = np.lexsort((t, groups))
    return int(np.count_nonzero((np.diff(t[order]) == 0) & (np.diff(groups[order]) == 0)))
