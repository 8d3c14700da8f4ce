"""Dates as times on a run's clock, and back."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import number
from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.trajectory import Trajectory


def in_units(span: np.timedelta64, unit: str | None) -> float:
    from odr_pyomo.io.tables.cells import SECONDS

    if (unit or "days") not in SECONDS:
        raise InputError(f"Dates cannot be counted in {unit!r}. Give times as numbers.")
    return float(span / np.timedelta64(1, "s") / SECONDS[unit or "days"])


def moment(value: Any, clock: Trajectory | None, key: str) -> float:
    """A time from a number, or from a date where the data have dates."""
    if not isinstance(value, str | datetime.date | np.datetime64):
        return number(value, key)
    if clock is None or clock.time_origin is None:
        raise InputError(f"`{key}` is {str(value)!r}, but the data have no dates. Give a number on their clock.")
    try:
        date = datetime.datetime.fromisoformat(str(value))
    except ValueError:
        raise InputError(f"`{key}` is {str(value)!r}. Give a number, or a date such as 2024-01-31.") from None
    date = date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date
    return in_units(np.datetime64(date) - np.datetime64(clock.time_origin), clock.time_unit)


def as_dates(t: Floats, origin: str, unit: str | None) -> np.ndarray:
    """To the millisecond, unless the times are too close together for that."""
    seconds = t / in_units(np.timedelta64(1, "s"), unit)
    step = np.diff(np.unique(seconds)).min(initial=1.0)
    if step < 1e-4 and np.abs(seconds).max() < 1e6:
        return np.datetime64(origin, "ns") + np.round(seconds * 1e9).astype("timedelta64[ns]")
    microseconds = np.round(seconds * 1e6, 0 if step < 0.1 else -3)
    return np.datetime64(origin, "us") + microseconds.astype("timedelta64[us]")
