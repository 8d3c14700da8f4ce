"""States, times and inputs that come as separate arrays, on their way to trajectories."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import per_run, positive
from odr_pyomo.errors import InputError
from odr_pyomo.io import tables
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.trajectory import Trajectory, real_numbers


@dataclass(frozen=True)
class MatrixLayout:
    """The columns of a fitted matrix, so that later ones are read alike."""

    labels: tuple[str, ...]
    #: What the fitted DataFrame called them.
    headers: tuple[str, ...] | None
    is_complex: tuple[bool, ...]

    @classmethod
    def plain(cls, labels: Sequence[str]) -> MatrixLayout:
        return cls(tuple(labels), None, (False,) * len(labels))

    @classmethod
    def of(cls, values: Any, key: str, given: Sequence[str], all_named: bool = False) -> MatrixLayout:
        """That of a matrix, or of a list of runs. The `given` names take the place of the first columns' own."""
        runs = runs_in(values) or [values]
        headers = _headers(runs[0])
        width = _array(runs[0], key, None).shape[1]
        if all_named and len(given) < width:
            raise InputError(f"There are {len(given)} `feature_names` for {width} columns. Give one a column.")
        labels = (*given[:width], *(headers or [f"{key}{k}" for k in range(width)])[len(given) :])
        real = cls(labels, headers, (False,) * width)
        imaginary = [(np.abs(real.ordered(run, key).imag) > 0).any(axis=0) for run in runs]
        return cls(labels, headers, tuple(np.any(imaginary, axis=0).tolist()))

    @property
    def names(self) -> list[str]:
        """The labels of the real columns."""
        pairs = zip(self.labels, self.is_complex, strict=True)
        return [name for label, split in pairs for name in ((f"{label}_re", f"{label}_im") if split else (label,))]

    def ordered(self, values: Any, key: str, rows: int | None = None) -> np.ndarray:
        """`values` in the fitted order, and perhaps complex. A Series that is indexed by the names is one row."""
        known = [names for names in (self.headers, self.labels) if names]
        if np.ndim(getattr(values, "index", 0)) and values.ndim == 1 and set(values.index) in map(set, known):
            values = values.to_frame().T
        if (own := _headers(values)) is not None:
            names = next((names for names in known if sorted(names) == sorted(own)), None)
            if names is None and self.headers is not None:
                raise InputError(f"`{key}` has the columns {', '.join(own)}, but the fit had {', '.join(known[0])}.")
            values = values if names in (None, own) else values[list(names)]
        array = _array(values, key, len(self.labels))
        if array.shape[1] != len(self.labels) or rows not in (None, len(array)):
            raise InputError(f"`{key}` has shape {array.shape}. It must be {rows or 'samples'} × {len(self.labels)}.")
        return array

    def matrix(self, values: Any, key: str, rows: int | None = None) -> Floats:
        """Samples × `names`. What was complex may also come already split."""
        if any(self.is_complex) and _array(values, key, len(self.labels)).shape[1] == len(self.names):
            return MatrixLayout.plain(self.names).matrix(values, key, rows)
        parts = []
        for label, split, column in zip(self.labels, self.is_complex, self.ordered(values, key, rows).T, strict=True):
            if not split and (np.abs(column.imag) > 0).any():
                raise InputError(f"{label} is complex in `{key}`, but was real in the fit. Pass its real part.")
            parts += [np.where(np.isnan(column), np.nan, part) for part in (column.real, column.imag)[: 1 + split]]
        return np.column_stack(parts)


def _headers(values: Any) -> tuple[str, ...] | None:
    named = hasattr(values, "columns") and all(isinstance(name, str) for name in values.columns)
    return tuple(values.columns) if named else None


def _array(values: Any, key: str, width: int | None) -> np.ndarray:
    """Samples × columns. A vector is one column, or one row where several columns are expected."""
    try:
        is_complex = np.iscomplexobj(values)
    except ValueError:
        is_complex = False
    array = np.ma.filled(np.ma.asarray(values), np.nan) if is_complex else real_numbers(values, f"`{key}`")
    array = array.reshape((-1, 1) if width in (None, 1) else (1, -1)) if array.ndim < 2 else array
    if array.ndim != 2 or not array.size:
        raise InputError(f"`{key}` has shape {array.shape}. It must be samples × {width or 'columns'}.")
    return array


def runs_in(values: Any) -> list[Any] | None:
    """`values` if it lists several runs. A list of rows, or of numbers, is one run."""
    several = isinstance(values, list | tuple) and len(values) and all(getattr(run, "shape", ()) for run in values)
    return list(values) if several else None


def by_run(values: Any, runs: Sequence[Any], key: str) -> list[Any]:
    """The times or the inputs of each of `runs`, from those for all, or from a list with an entry for each."""
    listed = isinstance(values, list | tuple) and len(values) == len(runs) != len(runs[0])
    return per_run(values, len(runs), key) if listed or runs_in(values) else [values] * len(runs)


def clock(t: Any, count: int, unit: str | None) -> Trajectory:
    """A run of `count` rows with the times `t`, or with the step `t`. Dates are read as a file's are."""
    if isinstance(t, datetime.timedelta | np.timedelta64):
        t = [t * k for k in range(count)]
    elif isinstance(t, numbers.Real):
        t = positive(t, "t") * np.arange(count, dtype=float)
    cells = np.asarray(t, dtype=object if isinstance(t, list | tuple) else None)
    if cells.shape not in ((count,), (count, 1)):
        raise InputError(f"`t` has shape {cells.shape}. Give {count} times, one for each row, or their step.")
    if isinstance(cells.flat[0], numbers.Number) and not isinstance(cells.flat[0], np.timedelta64):
        return Trajectory(real_numbers(t, "`t`").ravel(), np.full(count, np.nan))
    import pandas as pd

    frame = pd.DataFrame({"t": list(cells.flat) if cells.dtype.kind == "O" else cells.ravel(), "x": 0.5})
    return tables.read(frame, time="t", time_unit=unit).runs[0]


def trajectories(
    x: Any, t: Any, u: Any, states: MatrixLayout, inputs: MatrixLayout | None, unit: str | None
) -> list[Trajectory]:
    """One for each run in `x`. Dates and durations count in `unit`, or else in that of the first run."""
    xs = runs_in(x)
    each = [(x, t, u)] if xs is None else zip(xs, by_run(t, xs, "t"), by_run(u, xs, "u"), strict=True)
    runs = []
    for own, times, driving in each:
        values, names = states.matrix(own, "x"), states.names
        if inputs is not None:
            values, names = np.hstack([values, inputs.matrix(driving, "u", len(values))]), names + inputs.names
        timed = clock(times, len(values), unit)
        unit = unit or timed.time_unit
        runs.append(Trajectory(timed.t, values, names, time_unit=timed.time_unit, time_origin=timed.time_origin))
    return runs
