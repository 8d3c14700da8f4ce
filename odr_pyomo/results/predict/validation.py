"""Forecasts scored against measurements that the fit has not seen."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from odr_pyomo.declarations.dynamics.maps import check_steps
from odr_pyomo.declarations.keywords import Declarations, number
from odr_pyomo.declarations.roles import assign_roles
from odr_pyomo.discretisation.schemes.maps import map_step
from odr_pyomo.errors import InputError
from odr_pyomo.objective.likelihood import measurable, sampled
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.limits import MIN_TIMES
from odr_pyomo.problem.problem import Run, Signal
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results import new_data
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.new_data import NewValues
from odr_pyomo.results.predict import events, subject
from odr_pyomo.results.predict.doubts import Doubted
from odr_pyomo.results.predict.draws import Draws, Scenario, band, used_names
from odr_pyomo.results.predict.forecast import SAMPLES, generator, sample_count, starting_state
from odr_pyomo.results.predict.inputs import check_span, on_record
from odr_pyomo.results.predict.misfit import with_misfit
from odr_pyomo.results.predict.new_run import measurement_std, on_new_run, suspect_cells
from odr_pyomo.simulation.timing import SCHEDULE, EventSchedule


def _share(value: Any, key: str) -> float:
    if not 0 < number(value, key) < 1:
        raise InputError(f"`{key}` is a share of each run, between 0 and 1, such as 0.2. It cannot be {value!r}.")
    return float(value)


def split(
    runs: Sequence[Trajectory], declared: Declarations, holdout: Any
) -> tuple[tuple[Trajectory, ...], tuple[Trajectory, ...]]:
    """Each run without the last `holdout` of its sample times, and those."""
    share, roles, cuts = _share(holdout, "holdout"), assign_roles(runs, declared), []
    for data in runs:
        times = np.unique(data.t[~np.isnan(np.array([roles.values(data, n) for n in roles.columns])).all(axis=0)])
        kept = len(times) - max(round(share * len(times)), 1)
        if kept < 2:
            raise InputError(f"`holdout` leaves {data.name or 'a run'} too few rows to fit. Keep back a smaller share.")
        cuts.append(data.t <= times[kept - 1])
    pairs = list(zip(runs, cuts, strict=True))
    return tuple(data.take(early) for data, early in pairs), tuple(data.take(~early) for data, early in pairs)


@dataclass
class _Tally:
    """For each measurement: its column, its value, the forecast, and whether the predictive band holds it."""

    findings: Findings
    rng: np.random.Generator
    samples: int = SAMPLES
    rows: list[Floats] = field(default_factory=list)
    runs: list[dict[str, Any]] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)

    def add(self, findings: Findings, scenario: Scenario, name: str, cells: NewValues, start: str) -> None:
        """Score `cells`. `findings` may be those of a new run, with fewer columns."""
        system, (t, values, sides) = self.findings.problem.system, cells
        draws = Draws(findings, scenario, self.samples, self.rng, partial(Doubted, self.findings, findings))
        places, columns = [draws.names.index(c.name) for c in system.columns], np.arange(len(values))[:, None]
        times, row = np.unique(t, return_inverse=True)
        forecast, low, high = np.full((3, len(times), len(values)), np.nan)
        best, count = draws.best(times), 0
        forecast[: len(best)] = best[:, places]
        for block in with_misfit(self.findings, draws, times[: len(best)], self.findings.noise):
            drawn, rows, count = block[:, places], slice(count, count + len(block)), count + len(block)
            std = measurement_std(self.findings, columns, drawn)
            measured = drawn + std * self.rng.standard_normal(drawn.shape)
            for k in range(len(values)):
                if (own := sampled(self.findings.problem, k, drawn[:, k], self.rng)) is not None:
                    measured[:, k] = own
            low[rows], high[rows] = band(measured)
        for k, turn in enumerate(system.angles.get(column.name) for column in system.columns):
            if turn:  # an angle is right if it is a whole number of turns off
                values[k] -= turn * np.nan_to_num(np.round((values[k] - forecast[row, k]) / turn))
        ends = measurable(self.findings.problem.record, len(values))
        values, (forecast, low, high) = np.clip(values.T, *ends).T, np.clip([forecast, low, high], *ends)
        c, i = np.nonzero(~np.isnan(values))
        # A forecast that is beyond the limit of a censored value is right.
        value, side = values[c, i], sides[c, i]
        forecast, low, high = (
            np.where(side * (a[row[i], c] - value) > 0, value, a[row[i], c]) for a in (forecast, low, high)
        )
        self.rows.append(np.column_stack([c, value, forecast, (low <= value) & (value <= high)]))
        self.runs.append({"name": name, "start": start, "from": scenario.time, "until": float(times[-1])})
        self.messages += [text for text in draws.messages if text not in self.messages]

    def as_dict(self) -> dict[str, Any]:
        table, columns = np.concatenate(self.rows), {}
        for c, column in enumerate(self.findings.problem.system.columns):
            _, value, forecast, inside = table[table[:, 0] == c].T
            if len(value):
                square = float(np.mean((value - forecast) ** 2))
                columns[column.name] = {
                    "count": len(value),
                    "rmse": math.sqrt(square) if math.isfinite(square) else None,
                    "noise": float(self.findings.noise[c]),
                    "r2": 1 - square / float(value.var()) if math.isfinite(square) and np.ptp(value) else None,
                    "coverage": float(inside.mean()) if self.samples else None,
                }
        return {"columns": columns, "runs": self.runs, "messages": self.messages}


def score_holdout(result: Analysis) -> dict[str, Any]:
    tally = _Tally(result.findings, generator(0))
    for r, data in enumerate(result.held):
        _continue(tally, result, r, data, result.findings.problem.record.runs[r].name)
    return tally.as_dict()


def score(
    result: Analysis,
    data: Any,
    like: str | int | None,
    continues: bool | None,
    start: Any,
    warmup: float,
    samples: int | None,
    seed: int,
    reading: Mapping[str, Any],
) -> dict[str, Any]:
    """See `Discovery.score`."""
    findings, system, record = result.findings, result.findings.problem.system, result.findings.problem.record
    fitted, given = record.runs, starting_state(system, start)
    if given and (continues or len(given) < len(system.dynamic_states)):
        raise InputError(f"`start` needs each of {', '.join(system.states)}, and does not go with `continues`.")
    tally, names = _Tally(findings, generator(seed), sample_count(samples)), [run.name for run in fitted]
    fewest = 0 if subject.has_members(findings) else 2
    if not (0 < number(warmup, "warmup") < 1 or (warmup >= fewest and warmup == int(warmup))):
        raise InputError(
            f"`warmup` is a share of each run, such as 0.2, or {fewest} rows or more. It cannot be {warmup!r}."
        )
    per_run = any(parameter.run is not None for parameter in system.parameters)
    wanted = [*(column.name for column in system.columns), *system.inputs, *events.columns(system)]
    wanted += new_data.started_by_columns(result)
    for count, new in enumerate(new_data.read(result, data, wanted, reading), 1):
        name = new.name or f"data{count}"
        matched = like is not None or name in names or len(fitted) == 1
        r = new_data.run_number(result, name if like is None and name in names else like)
        lacking = any(np.isnan(new_data.column(system, new, constant)).all() for constant in system.constants)
        if not matched and (per_run or lacking or continues):
            raise InputError(f"Say with `like` which fitted run {name} goes with: {', '.join(names)}.")
        cells = _measurements(result, r, new)
        t, values = cells.t, np.where(cells.sides != 0, np.nan, cells.values)
        if system.discrete:
            check_steps(name, np.unique(new_data.times_on(new_data.clock_of(result, r), new)), map_step(record))
        mesh = fitted[r].mesh
        follows = matched and not given and mesh[-1] <= t[0] <= mesh[-1] + 0.25 * np.ptp(mesh)
        if continues or (continues is None and follows):
            _continue(tally, result, r, new, name)
            continue
        signals = _own_inputs(result, r, new)
        inputs = {u: signal for u, signal in signals.items() if u in used_names(findings)}
        listed = events.of_new_run(result, r, new)
        inputs |= {SCHEDULE: EventSchedule(system.events, listed)}  # type: ignore[dict-item]
        check_span(result, inputs, t[0], t[-1])
        if given:
            scenario = Scenario(r, float(t[0]), inputs, given, new=bool(system.effects) and not matched)
            tally.add(findings, scenario, name, cells, "the given state")
            continue
        bare = replace(_run(name, t, values, signals, 0), events=listed)
        if member := subject.warmed_up(result, r, new, cells, bare, warmup):
            own, begins, early, used = member
            source = {0: "the population", 1: "its first time"}.get(used, f"its first {used} times")
            tally.add(own, Scenario(0, begins, inputs), name, cells.take(~early), source)
            continue
        times = np.unique(t)
        used = max(int(warmup), 2) if warmup == int(warmup) else max(round(warmup * len(times)), MIN_TIMES)
        if used >= len(times):
            raise InputError(
                f"{name} has {len(times)} sample times, and its state is estimated from the first {used}. Give more, "
                "or its `start`, or say that it `continues` a fitted run."
            )
        early = t <= times[used - 1]
        bad = suspect_cells(t[early], values[:, early])
        first = _run(name, t[early], np.where(bad, np.nan, values[:, early]), signals, len(system.states))
        own = on_new_run(findings, replace(first, events=listed), r)
        aside = [(c, t[row]) for c, row in np.argwhere(bad)] + [(first.column[i], first.time[i]) for i in own.outliers]
        if aside:
            named = ", ".join(f"{system.columns[c].name} at time {time:g}" for c, time in aside[:5])
            tally.messages.append(f"The warm-up of {name} leaves out as outliers: {named}{', ...' * (len(aside) > 5)}.")
        scenario = Scenario(0, float(times[used - 1]), inputs)
        tally.add(own, scenario, name, cells.take(~early), f"the state that its first {used} times give")
    return tally.as_dict()


def _measurements(result: Analysis, run: int, data: Trajectory) -> NewValues:
    """The rows that measure something, in order."""
    system, times = result.findings.problem.system, events.measured_at(result, run, data)
    values, sides = new_data.with_limits(result, data)
    # A row becomes two where some of its cells are from before an event, and some from after.
    late = times > times.min(axis=0)
    t = np.append(times.min(axis=0), times.max(axis=0))
    values = np.hstack([np.where(late, np.nan, values), np.where(late, values, np.nan)])
    rows = np.flatnonzero(~np.isnan(values).all(axis=0))
    if not len(rows):
        raise InputError(
            f"{data.name or 'The data'} has no value of {', '.join(system.labels[c.name] for c in system.columns)}. "
            f"Its columns are {', '.join(data.names)}. Name them as in the fitted data."
        )
    rows = rows[np.argsort(t[rows], kind="stable")]
    return NewValues(t, values, np.tile(sides, 2)).take(rows)


def _continue(tally: _Tally, result: Analysis, run: int, data: Trajectory, name: str) -> None:
    findings, cells = result.findings, _measurements(result, run, data)
    own, t = findings.problem.record.runs[run], cells.t
    end, later = float(own.mesh[-1]), t > own.mesh[-1]
    if not later.any():
        raise InputError(f"{name} has no measurement after time {end:g}, so it does not continue {own.name}.")
    inputs = {u: signal for u, signal in on_record(result, run, data).items() if u in used_names(findings)}
    inputs |= events.continued(result, run, data)
    check_span(result, inputs, end, t[-1])
    tally.add(findings, Scenario(run, end, inputs), name, cells.take(later), "the end of the fitted data")


def _own_inputs(result: Analysis, run: int, data: Trajectory) -> dict[str, Signal]:
    """The inputs of a new run. Constants that it lacks, and inputs that play no part, are those of `run`."""
    system, signals = result.findings.problem.system, on_record(result, run)
    t = new_data.times_on(new_data.clock_of(result, run), data)
    for name, fitted in signals.items():
        own = new_data.signal(t, new_data.column(system, data, name), fitted.interpolation)
        if own is None and name not in system.constants and name in used_names(result.findings):
            raise InputError(f"{data.name or 'The data'} lacks the input {system.labels[name]!r}. Add its column.")
        signals[name] = own or fitted
    return signals


def _run(name: str, t: Floats, values: Floats, signals: Mapping[str, Signal], states: int) -> Run:
    knots = np.concatenate([[], *(s.jumps if s.interpolation == "hold" else s.times for s in signals.values())])
    mesh = np.union1d(t, knots[(knots > t[0]) & (knots < t[-1])])
    column, row = np.nonzero(~np.isnan(values))
    unknown = np.full(states, np.nan)
    return Run(name, mesh, t[row], column, values[column, row], unknown, unknown, tuple(signals.values()))
