"""From trajectories to runs: a first mesh, the measurements on it, inputs and initial values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from odr_pyomo.declarations.courses import Course
from odr_pyomo.declarations.dynamics.events import Timetable
from odr_pyomo.declarations.keywords import Declarations, choice, number, per_run, resolve, resolved, table
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.interpolation import INTERPOLATIONS, evenly_spaced
from odr_pyomo.problem.problem import Record, Run, Signal
from odr_pyomo.problem.trajectory import Trajectory

#: Times closer than this share of the mean step are one time, written with different rounding.
SAME_TIME = 1e-7


def build_runs(
    data: Sequence[Trajectory],
    roles: Roles,
    words: Vocabulary,
    declared: Declarations,
    bars: Mapping[str, Sequence[Floats]],
    timetable: Timetable,
) -> tuple[tuple[Run, ...], Floats]:
    """The runs, and the error bar of each measurement (NaN where it has none)."""
    starts, known, guesses = _initial(roles, words, declared)
    styles = _interpolations(data, roles, declared.get("interpolation"))
    styles = dict.fromkeys(styles, "hold") if declared.get("discrete") else styles
    runs, errors = [], []
    for r, (trajectory, name) in enumerate(zip(data, words.runs, strict=True)):
        where = f"{name}: " if len(data) > 1 else ""
        order = np.argsort(trajectory.t, kind="stable")
        times = _merged(trajectory.t[order])
        values = np.array([roles.values(trajectory, column)[order] for column in roles.columns])
        column, row = np.nonzero(~np.isnan(values))
        if not len(row):
            raise InputError(f"{where}No measured column has a value. Remove this run, or check its columns.")
        first, last = times[row.min()], times[row.max()]
        start = first if starts[r] is None else starts[r]
        if start > first + SAME_TIME * (last - first):
            with blame("initial", "time"):
                raise InputError(
                    f"{where}The initial time {start:g} is after the first sample, at {first:g}. "
                    "Give a time at or before it, or remove the earlier rows."
                )
        if starts[r] is None and np.isfinite(known[r]).any():
            start = times[0]
        first_step = times[min(np.searchsorted(times, first, "right"), len(times) - 1)] - first
        start = first if start > first - SAME_TIME * first_step else start
        end = last
        if start == last:  # one sample will do after an earlier event, or beside the other runs of a population
            end += float(np.median([np.ptp(each.t) for each in data])) * bool(timetable.typical and times[0] == last)
        signals = [_signal(times, roles.values(trajectory, u)[order], styles[u], where + u) for u in roles.inputs]
        # A sampled input shapes the trajectory between measurements, so its samples are mesh points too.
        knots = np.concatenate([s.jumps if s.interpolation == "hold" else s.times for s in signals] or [np.empty(0)])
        mesh = np.unique([start, end, *times[np.unique(row)], *knots[(knots > start) & (knots < last)]])
        signals += [Signal(mesh[:1], np.array(each[r : r + 1])) for each in words.constants.values()]
        run = Run(name, mesh, times[row], column, values[column, row], known[r], guesses[r], tuple(signals))
        runs.append(timetable.placed(run, r, order[row]))
        if not Record((runs[-1],)).steps.any():
            raise InputError(f"{where}All measurements are at time {last:g}. A run needs two times or more.")
        own = np.full(values.shape, np.nan)
        for c, quantity in enumerate(roles.columns):
            if quantity in bars:
                own[c] = bars[quantity][r][order]
                for bad in np.flatnonzero(~np.isnan(values[c]) & ~((own[c] > 0) & np.isfinite(own[c]))):
                    raise InputError(
                        f"{where}The error bar of {roles.labels[quantity]!r} at time {times[bad]:g} is "
                        f"{own[c, bad]:g}. Every measured value needs an error bar above zero."
                    )
        errors.append(own[column, row])
    return tuple(runs), np.concatenate(errors)


def _merged(times: Floats) -> Floats:
    """Sorted `times`, with those that differ only by rounding made equal."""
    gaps = np.diff(times, prepend=-np.inf)
    # On a log-spaced clock the first steps are far below the mean, but not below the time that has passed.
    passed = np.maximum(1e-4 * (times - times[0]), 4 * np.spacing(np.abs(times).max()))
    new = gaps > np.minimum(SAME_TIME * np.ptp(times) / len(times), passed)
    return times[new][np.cumsum(new) - 1]


def _signal(times: Floats, values: Floats, interpolation: str, name: str) -> Signal:
    sampled = ~np.isnan(values)
    if not sampled.any():
        raise InputError(f"{name} is an input without values. Give it at least one in every run.")
    unique, inverse, count = np.unique(times[sampled], return_inverse=True, return_counts=True)
    if interpolation == "bandlimited" and not evenly_spaced(unique):
        with blame("interpolation"):
            raise InputError(f'To be band-limited, {name} needs 16 evenly spaced samples or more. Use "smooth".')
    if interpolation == "hold":  # two rows at one time write a step: the later value holds from then on
        return Signal(unique, values[sampled][np.cumsum(count) - 1], interpolation)
    return Signal(unique, np.bincount(inverse, values[sampled]) / count, interpolation)


def _interpolations(data: Sequence[Trajectory], roles: Roles, given: Any) -> dict[str, str]:
    """How each input is filled in, as declared or as a first guess. One that mostly repeats its last value is held."""
    styles = {}
    for name in roles.inputs:
        series = [roles.values(run, name)[np.argsort(run.t, kind="stable")] for run in data]
        steps = np.concatenate([np.diff(values[~np.isnan(values)]) for values in series])
        replicates = sum(len(run.t) - len(np.unique(run.t)) for run in data)
        changes = np.count_nonzero(steps)
        styles[name] = "hold" if changes <= 0.5 * max(len(steps) - replicates, 0) else "smooth"
    if isinstance(given, Mapping):
        for label, style in given.items():
            name = resolve(label, roles.among(roles.inputs), "sampled input", "interpolation", label)
            styles[name] = choice(style, INTERPOLATIONS, "interpolation")
    elif given is not None:
        styles = dict.fromkeys(styles, choice(given, INTERPOLATIONS, "interpolation"))
    return styles


def _initial(roles: Roles, words: Vocabulary, declared: Declarations) -> tuple[list[Any], Floats, Floats]:
    """For each run: the initial time or None, the states known then, and the guesses."""
    count = len(words.runs)
    entries = table(declared.get("initial"), None, "initial")
    states = roles.among(roles.states)
    if "time" in entries and "time" in states:
        with blame("initial", "time"):
            raise InputError("`initial.time` could mean the clock or the state named time. Rename the state.")
    times = per_run(entries.pop("time", None), count, "initial", "time")
    starts = [None if time is None else number(time, "initial", "time") for time in times]
    known, guesses = np.full((2, count, len(roles.states)), np.nan)
    for state, (key, entry) in resolved(entries, lambda label: resolve(label, states, "state"), "initial").items():
        with blame(*key):
            d = roles.states.index(state)
            for r, value in enumerate(per_run(entry, count, *key)):
                if isinstance(value, Mapping):
                    guess = table(value, ("guess",), *key).get("guess")
                    if not isinstance(guess, Course):
                        guesses[r, d] = words.constant(per_run(guess, count, *key)[r], r)
                else:
                    known[r, d] = words.constant(value, r)
    return starts, known, guesses
