"""The experiments that the user allows. Each is a point in the unit cube, with one coordinate for each free choice."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import number, resolve, table, whole
from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.limits import MAX_ROWS
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.predict.draws import used_names
from odr_pyomo.results.predict.inputs import check_span, inputs_for

#: An input has this many levels, unless there are too few samples to see them.
LEVELS, MOST_LEVELS = 6, 50


@dataclass(frozen=True, eq=False)
class Profiles:
    """One input for many experiments side by side. `levels` is `times` × experiments."""

    times: Floats
    levels: Floats
    held: bool

    def __call__(self, t: Any) -> Floats:
        copies: Any
        early, late = np.maximum(np.searchsorted(self.times, (np.min(t), np.max(t)), "right") - 1, 0)
        if early == late and not np.isnan(t).any():  # as within a step of the integrator, where this is far quicker
            copies, k = slice(None), early
        else:
            copies, k = np.arange(self.levels.shape[1]), np.maximum(np.searchsorted(self.times, t, "right") - 1, 0)
        if self.held:
            return self.levels[k, copies]
        k = np.minimum(k, len(self.times) - 2)
        share = (t - self.times[k]) / (self.times[k + 1] - self.times[k])
        return (1 - share) * self.levels[k, copies] + share * self.levels[k + 1, copies]


@dataclass(frozen=True, eq=False)
class FreeInput:
    """An input to choose: its value at each of `times`, between `low` and `high`."""

    low: float
    high: float
    times: Floats
    #: Whether it keeps each value until the next time, or moves there along a line.
    held: bool


@dataclass(frozen=True, eq=False)
class Ranges:
    #: The fitted run whose own parameters, constants and events the experiment shares.
    run: int
    first: float
    last: float
    samples: int
    #: Shares of the whole time, from 0 to 1, which show how samples are spread unless there is a reason.
    spacing: Floats
    #: For each state. The two are equal where it is not to be chosen.
    low: Floats
    high: Floats
    #: The states that a person sets: those that are measured, and those that `start` names.
    settable: Mask
    free: Mapping[str, FreeInput]
    given: Mapping[str, Callable[[Any], Any]]

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.high > self.low)) + sum(len(u.times) for u in self.free.values())

    def starts(self, points: Floats) -> Floats:
        """States × experiments, for `points` as experiments × `size`."""
        shares, free = np.zeros((len(points), len(self.low))), self.high > self.low
        shares[:, free] = points[:, : np.count_nonzero(free)]
        return np.clip(self.low + shares * (self.high - self.low), self.low, self.high).T

    def inputs(self, points: Floats) -> dict[str, Profiles]:
        profiles, taken = {}, int(np.count_nonzero(self.high > self.low))
        for name, u in self.free.items():
            shares, taken = points[:, taken : taken + len(u.times)].T, taken + len(u.times)
            profiles[name] = Profiles(u.times, np.clip(u.low + shares * (u.high - u.low), u.low, u.high), u.held)
        return profiles

    def even(self, count: int) -> Floats:
        """Times as `spacing` spreads them. One moves to each change of an input, so that a log shows it."""
        times = _spaced(self.first, self.last, self.spacing, count)
        for change in np.unique(np.concatenate([[], *(u.times for u in self.free.values())])):
            times[np.argmin(np.abs(times - change))] = change
        return times


def _spaced(first: float, last: float, spacing: Floats, count: int) -> Floats:
    shares = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(spacing)), spacing)
    return np.append(first + (last - first) * shares[:-1], last)


def ranges_of(result: Analysis, run: int, options: Mapping[str, Any]) -> Ranges:
    """From the keywords of `advise`. `result` has the terms of all the rivals."""
    findings, system = result.findings, result.findings.problem.system
    record, own = findings.problem.record, findings.problem.record.runs[run]
    used = used_names(findings)
    first = float(own.mesh[0]) if system.time in used or own.events else 0.0
    until, samples = options["until"], options["samples"]
    last = first + float(np.ptp(own.mesh)) if until is None else number(until, "until")
    if not last > first:
        raise InputError(f"The experiment starts at time {first:g}, so `until` must be later, not {last:g}.")
    count = max(len(np.unique(own.time)), 3) if samples is None else whole(samples, "samples", least=3, most=MAX_ROWS)

    states = findings.point.states
    low = np.where(system.dynamic, states[record.edges[run]], 0.0)
    rates = np.isin(system.states, list(system.rates)) & (not system.discrete)
    settable = np.isin(np.arange(len(low)), system.direct)
    low[rates & ~settable & np.isnan(record.known[record.edges[run]])] = 0.0
    high, start, measured = low.copy(), options["start"], settable.copy()
    # What is driven is steered by its inputs or its doses, and its state is not for anyone to choose.
    if start is None and not (own.events or set(system.inputs).difference(system.constants) & set(used)):
        low[measured], high[measured] = states.min(axis=0)[measured], states.max(axis=0)[measured]
    labels = {name: system.labels[name] for name in system.dynamic_states}
    for label, value in table(start, None, "start").items():
        d = system.states.index(resolve(label, labels, "state"))
        settable[d] = True
        low[d], high[d] = _range(value, "start", label) if np.ndim(value) else (number(value, "start", label),) * 2
        if low[d] < system.state_lower[d] or high[d] > system.state_upper[d]:
            raise InputError(
                f"The start of {label} must lie within its declared bounds, {system.state_lower[d]:g} to "
                f"{system.state_upper[d]:g}. Narrow its range."
            )

    levels = min(LEVELS, max(count // 4, 1)) if options["levels"] is None else options["levels"]
    levels = whole(levels, "levels", least=1, most=min(MOST_LEVELS, max((count - 1) // 2, 1)))
    # A record that spans decades of time is spread as it is for a reason.
    sampled = np.union1d(own.time, own.mesh[:1])
    decades = len(sampled) > 4 and np.mean(np.diff(sampled) < 0.2 * np.diff(sampled).mean()) > 0.5
    spacing = (sampled - sampled[0]) / np.ptp(sampled) if decades else np.array([0.0, 1.0])
    grid = _spaced(first, last, spacing, count)
    changes = grid[np.rint(np.linspace(0, count - 1, levels + 1)).astype(int)]
    labels = {name: system.labels[name] for name in system.inputs}
    if options["inputs"] is not None and not labels:
        raise InputError("This model has no sampled inputs. Leave `inputs` out.")
    asked = {resolve(label, labels, "input"): u for label, u in table(options["inputs"], None, "inputs").items()}
    free, fixed = {}, {}
    for k, name in enumerate(system.inputs):
        value, constant = asked.get(name), name in system.constants
        if value is None and name in used:
            seen = np.concatenate([each.signals[k].values for each in record.runs])
            value = (seen.min(), seen.max())
        if isinstance(value, tuple | list | np.ndarray) and not any(map(np.ndim, value)):
            held = constant or levels == 1 or own.signals[k].interpolation == "hold"
            times = changes[:1] if constant else changes[:-1] if held else changes
            free[name] = FreeInput(*_range(value, "inputs", name), times, held)
        elif value is not None:
            fixed[name] = value
    given = {name: u for name, u in inputs_for(result, run, fixed or None).items() if name in fixed}
    check_span(result, given, first, last)
    return Ranges(run, first, last, count, spacing, low, high, settable, free, given)


def _range(value: Any, *key: str) -> tuple[float, float]:
    ends = [number(end, *key) for end in value]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"`{key[0]}` of {key[1]} must be a number, or a range (low, high), not {value!r}.")
    return ends[0], ends[1]
