"""From a source to its runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from odr_pyomo.errors import InputError
from odr_pyomo.problem.names import identifier
from odr_pyomo.problem.trajectory import Trajectory


@dataclass(frozen=True)
class Reading:
    """The runs that a source holds, and one line on how it was understood."""

    runs: tuple[Trajectory, ...]
    summary: str


def read(
    source: Any,
    *,
    time: str | None = None,
    time_unit: str | None = None,
    run: str | None = None,
    columns: Sequence[str] | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    time_origin: str | None = None,
) -> Reading:
    """Read a CSV file or a DataFrame."""
    import pandas as pd

    name, frame = "DataFrame", source
    if not isinstance(source, pd.DataFrame):
        try:
            name, frame = Path(source).stem, pd.read_csv(source, comment="#", skipinitialspace=True)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {source}: {error}") from None
    time = time or frame.columns[0]
    t = frame[time]
    if t.dtype.kind == "O":
        dates = pd.to_datetime(t)
        origin = pd.Timestamp(time_origin or dates.min())
        t, time_unit, time_origin = (dates - origin) / pd.Timedelta(days=1), "days", origin.isoformat()
    names = [c for c in frame if c != time and (columns is None or c in columns or identifier(c) in columns)]
    data = Trajectory(
        t, frame[names], names, name=name, time_name=time, time_unit=time_unit, time_origin=time_origin
    )
    return Reading((data,), f"{name}: {len(t)} rows; time {time}; columns {', '.join(names)}")
