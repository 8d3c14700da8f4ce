"""One run of an experiment, as measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.limits import MAX_ROWS


@dataclass(frozen=True, eq=False, init=False)
class Trajectory:
    """Measured columns `x` (rows × columns) at the times `t`.

    NaN means not measured, and rows that share a time are replicates. Rows may come in any order, and are
    kept in the order given. `name` labels the run. `time_name`, `time_unit` and `time_origin` (the date,
    in ISO form, at which `t` is zero) describe the clock.
    """

    t: Floats
    x: Floats
    names: tuple[str, ...]
    _: KW_ONLY
    name: str | None
    time_name: str
    time_unit: str | None
    time_origin: str | None

    def __init__(
        self,
        t: Any,
        x: Any,
        names: Sequence[str] | None = None,
        *,
        name: str | None = None,
        time_name: str = "t",
        time_unit: str | None = None,
        time_origin: str | None = None,
    ) -> None:
        where = f"{name}: " if name else ""
        times, values = _numbers(t, f"{where}t"), _numbers(x, f"{where}x")
        if values.ndim == 1:
            values = values[:, None]
        if times.ndim != 1 or values.ndim != 2 or len(values) != len(times) or not values.size:
            raise InputError(
                f"{where}t has shape {times.shape} and x has shape {values.shape}. "
                "Give one time for each row of x, and one column of x for each measured quantity."
            )
        if len(times) > MAX_ROWS:
            raise InputError(f"{where}{len(times):,} rows exceed the limit of {MAX_ROWS:,}. Thin the record.")
        labels = _labels(names, values.shape[1], where)
        if not np.isfinite(times).all():
            row = np.flatnonzero(~np.isfinite(times))[0] + 1
            raise InputError(f"{where}Row {row} has no finite time. Fill it in, or remove the row.")
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise InputError(
                f"{where}Column {labels[column]!r} is infinite at time {times[row]:g}. "
                "Leave the value empty (NaN) if it was not measured."
            )
        _refuse_restarts(times, values, where)
        times.flags.writeable = values.flags.writeable = False
        vars(self).update(t=times, x=values, names=labels, name=name)
        vars(self).update(time_name=time_name, time_unit=time_unit, time_origin=time_origin)


def _numbers(values: Any, what: str) -> Floats:
    if type(values) is np.ndarray and values.dtype == np.float64:
        owner = values if values.base is None else values.base
        if (
            isinstance(owner, np.ndarray)
            and owner.base is None
            and not (owner.flags.writeable or values.flags.writeable)
        ):
            return values  # nothing can change it, so a large table needs no copy
    try:
        kind = np.asarray(values).dtype.kind
        if kind not in "cmM":
            return np.array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers only: {error}") from None
    advice = "Split it into real and imaginary columns." if kind == "c" else "For dates, pass a DataFrame."
    raise InputError(f"{what} must hold real numbers. {advice}")


def _labels(names: Sequence[str] | None, count: int, where: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{k}" for k in range(count))
    labels = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(labels) != count:
        raise InputError(f"{where}There are {len(labels)} names for {count} columns. Give one name a column.")
    if len(set(labels)) < count:
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"{where}Two columns are named {twice!r}. Rename one of them.")
    return labels


def _refuse_restarts(times: Floats, values: Floats, where: str) -> None:
    """Refuse a clock that sweeps one interval several times. Shuffled rows turn back far more often."""
    steps = np.diff(times)
    forward, backward = np.flatnonzero(steps > 0), np.flatnonzero(steps < 0)
    turns = min(forward, backward, key=len)
    if not len(turns) or len(forward) + len(backward) < 3 * len(turns) + 2:
        return
    # Sweeps that measure different columns, such as two instruments' logs one after the other, are one run.
    for column in values.T:
        measured = np.flatnonzero(~np.isnan(column))
        sweeps = [np.unique(times[rows]) for rows in np.split(measured, np.searchsorted(measured, turns + 1))]
        for turn, before, after in zip(turns, sweeps, sweeps[1:], strict=False):
            if min(len(before), len(after)) < 3:
                continue
            low, high = max(before[0], after[0]), min(before[-1], after[-1])
            if min(np.count_nonzero((sweep >= low) & (sweep <= high)) for sweep in (before, after)) >= 3:
                raise InputError(
                    f"{where}The clock restarts at data row {turn + 2} (from {times[turn]:g} to "
                    f"{times[turn + 1]:g}) and covers the same times again: the file seems to hold several "
                    "runs. Put each run in its own file, or add a column that labels the runs and name it "
                    "with `run`. If the rows are replicates of one run, sort them by time."
                )
