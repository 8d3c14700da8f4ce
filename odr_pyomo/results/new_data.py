"""Later data and times, put in the names and on the clock of a fitted run."""

from __future__ import annotations

import logging
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from odr_pyomo.declarations.dynamics.angles import unwrapped
from odr_pyomo.declarations.keywords import READING_KEYS, Declarations, whole
from odr_pyomo.errors import InputError, unknown
from odr_pyomo.io.moments import in_units
from odr_pyomo.io.sources import read_runs
from odr_pyomo.objective.likelihood import measurable
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.names import identifier
from odr_pyomo.problem.problem import Signal
from odr_pyomo.problem.system import System
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results.analysis import Analysis


class NewValues(NamedTuple):
    """New measurements, as columns × rows. A censored one has its limit as its value, and a side of −1 or 1."""

    t: Floats
    values: Floats
    sides: Indices

    def take(self, rows: Any) -> NewValues:
        return NewValues(self.t[rows], self.values[:, rows], self.sides[:, rows])


def run_number(result: Analysis, run: str | int | None) -> int:
    """The run with this name, or at this position. By default the first."""
    names = [each.name for each in result.findings.problem.record.runs]
    if run is None or isinstance(run, numbers.Integral):
        return 0 if run is None else whole(run, "run", most=len(names) - 1)
    if run not in names:
        raise unknown("run", run, names)
    return names.index(run)


def clock_of(result: Analysis, run: int) -> Trajectory | None:
    return result.data[run] if result.data else None


def read(result: Analysis, data: Any, names: Sequence[str], options: Mapping[str, Any]) -> list[Trajectory]:
    """The runs in `data`, with those of the columns `names` that they have, read as the fitted data were."""
    labels = result.findings.problem.system.labels
    declared = {key: value for key, value in result.settings.items() if key in READING_KEYS}
    declared.update({key: value for key, value in options.items() if value is not None})
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("There are no data. Pass a file, a DataFrame or a Trajectory, or a list of them.")
    sources = {name: _column_of(result, name) for name in names}
    declared["states"] = list(dict.fromkeys([*(labels[name] for name in names), *sources.values()]))
    source = read_runs(items, cast(Declarations, declared), clock_of(result, 0), later=True)
    for line in source.summary:
        logging.getLogger("odr_pyomo").info("%s", line, extra={"summary": True})
    return [_with_copies(run, {labels[name]: column for name, column in sources.items()}) for run in source.runs]


def _column_of(result: Analysis, name: str) -> str:
    """The column of the data that gave a quantity. A constant, or a hidden state's start, may have another name."""
    system = result.findings.problem.system
    label, key = system.labels[name], "initial" if name in system.states else "parameters"
    entry = (result.settings.get(key) or {}).get(label)
    measured = any(column.name == name for column in system.columns)
    return str(entry.get("column", label)) if isinstance(entry, Mapping) and not measured else label


def started_by_columns(result: Analysis) -> list[str]:
    """The hidden states whose first values a column gave."""
    system = result.findings.problem.system
    return [state for state in system.states if _column_of(result, state) != system.labels[state]]


def _with_copies(run: Trajectory, sources: Mapping[str, str]) -> Trajectory:
    """`run` with each of these labels that it lacks, as a copy of its source column."""
    copies = {new: old for new, old in sources.items() if new not in run.names and old in run.names}
    places = [*range(len(run.names)), *map(run.names.index, copies.values())]
    arrays = {key: a[:, places] for key, a in vars(run).items() if isinstance(a, np.ndarray) and a.ndim == 2}
    return Trajectory(**{**vars(run), **arrays, "names": [*run.names, *copies]}) if copies else run


def times_on(clock: Trajectory | None, data: Trajectory) -> Floats:
    """The times of `data` in the unit, and from the origin, of `clock`."""
    from odr_pyomo.io.tables.cells import SECONDS

    if clock is None:
        return data.t
    t, units = data.t, (data.time_unit, clock.time_unit)
    if data.time_origin and not clock.time_origin and not clock.time_unit:
        raise InputError("The new data have dates, and the fitted data had plain numbers. Give times as numbers.")
    if units[0] and units[1] and units[0] != units[1]:
        if not set(units) <= SECONDS.keys():
            raise InputError(f"The new times are in {units[0]}, and the fitted ones in {units[1]}. Convert them.")
        t = t * (SECONDS[units[0]] / SECONDS[units[1]])
    if data.time_origin and clock.time_origin:
        t = t + in_units(np.datetime64(data.time_origin) - np.datetime64(clock.time_origin), clock.time_unit)
    return t


def column(system: System, data: Trajectory, name: str) -> Floats:
    """The values of a quantity in `data`, and NaN if it is not there."""
    wanted = (system.labels[name], name)
    found = [data.names.index(label) for label in wanted if label in data.names]
    found += [
        c for c, label in enumerate(data.names) if identifier(label) == name and label not in system.labels.values()
    ]
    if found and name in system.angles:
        return unwrapped(data.t, data.x[:, found[0]], system.angles[name])
    return data.x[:, found[0]] if found else np.full(len(data.t), np.nan)


def with_limits(result: Analysis, data: Trajectory) -> tuple[Floats, Indices]:
    """The values and the sides of `NewValues`. A limit that the cell does not give is the fitted data's, if any."""
    system, record = result.findings.problem.system, result.findings.problem.record
    values = np.array([column(system, data, own.name) for own in system.columns])
    sides, ends = np.zeros(values.shape, dtype=np.intp), measurable(record, len(values))
    for c, own in enumerate(system.columns):
        for side, limits, end in zip((-1, 1), data.limits(system.labels[own.name]), ends[:, c], strict=True):
            limits = np.where(np.isinf(limits), end, limits)
            values[c, np.isfinite(limits)], sides[c, np.isfinite(limits)] = limits[np.isfinite(limits)], side
            beyond = (side * (values[c] - end) >= 0) & (sides[c] == 0)
            values[c, beyond], sides[c, beyond] = end, side
    return values, sides


def signal(t: Floats, values: Floats, interpolation: str) -> Signal | None:
    """The function through the samples that have a value. Of those at one time, the last counts."""
    order = np.argsort(t, kind="stable")
    order = order[~np.isnan(values[order])]
    order = order[np.diff(t[order], append=np.inf) > 0]
    return Signal(t[order], values[order], interpolation) if len(order) else None
