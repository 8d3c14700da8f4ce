"""One run of an experiment, as measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from pathlib import PurePath
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError, printable
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.limits import MAX_ROWS

#: Files that have rows and no lines.
_BINARY = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".mat", ".npz", ".npy", ".parquet")


@dataclass(frozen=True, eq=False, init=False)
class Trajectory:
    """Measured columns `x` (rows × columns) at the times `t`. The columns' `names` are x0, x1, ... by default.

    NaN means not measured, and rows that share a time are replicates. Rows may come in any order, and are
    kept in the order given. `name` labels the run. `time_name`, `time_unit` and `time_origin` (the date,
    in ISO form, at which `t` is zero) describe the clock. A masked value is not measured, and a complex
    column `z` becomes the two columns `z_re` and `z_im`.

    `below` and `above` are shaped like `x`, and hold the limit of each value that is only known to lie below
    or above one. They are NaN for the other values, and `x` is NaN for these. A limit that is not known, as
    for a cell that reads BLQ, is +inf in `below` and -inf in `above`.

    `file` and `lines` say where the data were read: `lines` has the line of each row, or of each value.

    >>> import odr_pyomo as odr
    >>> odr.Trajectory([0, 1, 2], [[30, 4], [47, 6], [70, 10]], names=["hare", "lynx"]).x.shape
    (3, 2)
    """

    t: Floats
    x: Floats
    names: tuple[str, ...]
    _: KW_ONLY
    name: str | None
    time_name: str
    time_unit: str | None
    time_origin: str | None
    below: Floats | None
    above: Floats | None
    file: str | None
    lines: Indices | None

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
        below: Any = None,
        above: Any = None,
        file: str | None = None,
        lines: Any = None,
    ) -> None:
        name, file = (None if text is None else printable(str(text)) for text in (name, file))
        where = f"{name}: " if name else ""
        x, names = _split_complex(x, names, where)
        times, values = real_numbers(t, f"{where}t"), real_numbers(x, f"{where}x")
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
        under, over = _limits(below, values, f"{where}below"), _limits(above, values, f"{where}above")
        if under is not None and over is not None and (over >= under).any():
            raise InputError(f"{where}A value cannot lie above one limit and below a lower one. Check them.")
        if lines is not None:
            lines = np.asarray(lines, dtype=np.intp)
            if lines.shape not in (times.shape, values.shape):
                raise InputError(f"{where}`lines` has shape {lines.shape}. Give one for each row.")
        _refuse_restarts(times, values, where)
        times.flags.writeable = values.flags.writeable = False
        vars(self).update(t=times, x=values, names=labels, name=name)
        vars(self).update(time_name=printable(str(time_name)), time_unit=time_unit, time_origin=time_origin)
        vars(self).update(below=under, above=over, file=file, lines=lines)

    def limits(self, label: str) -> tuple[Floats, Floats]:
        """`below` and `above` for one column. A column that the run lacks has no censored values."""
        below, above = (
            np.full(len(self.t), np.nan)
            if side is None or label not in self.names
            else side[:, self.names.index(label)]
            for side in (self.below, self.above)
        )
        return below, above

    def place(self, row: int, label: str) -> str:
        """Where a user finds one value: its file, run, row (from 0 here, from 1 in the text) and column."""
        line = 0
        if self.lines is not None:
            line = self.lines[row] if self.lines.ndim == 1 else self.lines[row, self.names.index(label)]
        is_text = self.file is not None and PurePath(self.file).suffix.lower() not in _BINARY
        parts = [] if self.file is None else [self.file]
        if self.name is not None and (self.file is None or self.name != PurePath(self.file).stem):
            parts.append(f"run {self.name}")
        parts.append(f"{'line' if is_text and line else 'row'} {line or row + 1}")
        return ", ".join([*parts, f"column {label}"])

    def take(self, rows: Any) -> Trajectory:
        """The same run with only these rows, given as a mask, positions or a slice."""
        lines = np.arange(1, len(self.t) + 1) if self.lines is None else self.lines
        arrays = {"t": self.t, "x": self.x, "below": self.below, "above": self.above, "lines": lines}
        return Trajectory(**{**vars(self), **{key: None if a is None else a[rows] for key, a in arrays.items()}})

    def select(self, labels: Sequence[str]) -> Trajectory:
        """The same run with only these columns."""
        columns = [self.names.index(label) for label in labels]
        arrays = {key: a[:, columns] for key, a in vars(self).items() if isinstance(a, np.ndarray) and a.ndim == 2}
        return Trajectory(**{**vars(self), **arrays, "names": labels})


def _limits(limits: Any, values: Floats, what: str) -> Floats | None:
    if limits is None:
        return None
    array = real_numbers(limits, what)
    array = array[:, None] if array.ndim == 1 else array
    if array.shape != values.shape:
        raise InputError(f"{what} has shape {array.shape}. Give it the shape of x, with NaN where a value is measured.")
    if (both := ~np.isnan(array) & ~np.isnan(values)).any():
        raise InputError(f"{what} has a limit in row {both.nonzero()[0][0] + 1}, where x has a value. Make one NaN.")
    array.flags.writeable = False
    return None if np.isnan(array).all() else array


def real_parts(label: str, values: Any) -> dict[str, Floats]:
    """A complex column as two real ones, by their labels, or as one if it has no imaginary part."""
    real, imaginary = (np.where(np.isnan(values), np.nan, part) for part in (values.real, values.imag))
    if not (np.abs(imaginary) > 0).any():
        return {label: real.astype(float)}
    return {f"{label}_re": real.astype(float), f"{label}_im": imaginary.astype(float)}


def _split_complex(x: Any, names: Sequence[str] | None, where: str) -> tuple[Any, Sequence[str] | None]:
    try:
        if not np.iscomplexobj(x) or np.ndim(x) not in (1, 2) or not np.size(x):
            return x, names
    except ValueError:  # ragged rows, which are refused with the other faults
        return x, names
    columns = np.ma.filled(np.ma.asarray(x), np.nan).reshape(len(x), -1).T
    parts = [real_parts(*each) for each in zip(_labels(names, len(columns), where), columns, strict=True)]
    return np.column_stack([a for part in parts for a in part.values()]), [label for part in parts for label in part]


def real_numbers(values: Any, what: str) -> Floats:
    """`values` as floats, with NaN for those that are masked. Dates and complex numbers are never cast."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        owner = values if values.base is None else values.base
        if (
            isinstance(owner, np.ndarray)
            and owner.base is None
            and not (owner.flags.writeable or values.flags.writeable)
        ):
            return values  # nothing can change it, so a large table needs no copy
    try:
        if hasattr(values, "isna") and np.asarray(values).dtype.kind == "O":
            values = np.where(values.isna(), np.nan, np.asarray(values))  # pandas' NA is no float
        array = np.asarray(values)
        kind = array.dtype.kind
        if kind == "O" and any(isinstance(item, np.datetime64 | np.timedelta64) for item in array.flat):
            kind = "M"
        if kind not in "cmM":
            return np.array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must hold numbers only: {error}") from None
    advice = "Split it into real and imaginary columns." if kind == "c" else "For dates, pass a DataFrame."
    raise InputError(f"{what} must hold real numbers. {advice}")


def _labels(names: Sequence[str] | None, count: int, where: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{k}" for k in range(count))
    labels = tuple(printable(str(name)) for name in ((names,) if isinstance(names, str) else names))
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
        filled = [k for k, sweep in enumerate(sweeps) if len(sweep)]
        for turn, before, after in ((turns[k - 1], sweeps[j], sweeps[k]) for j, k in pairwise(filled)):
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
