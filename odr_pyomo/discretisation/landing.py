"""The mesh lands on every break in time: on those that are known, and on the latest estimate of the others."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.discretisation import elements
from odr_pyomo.discretisation.rules import piece_starts, scheme_of
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.events import Occurrence
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import symbol_names, translate
from odr_pyomo.problem.formulas.switches import switch_times
from odr_pyomo.problem.problem import Record, Run
from odr_pyomo.problem.system import RUN_START, System

#: The stretch that looks back to before a run is this much longer than an estimated lag, which may yet grow.
LAG_MARGIN = 1.15
#: A mesh point that nothing needs gives way to a break within this share of a step.
CROWDED = 0.3

Values = dict[str, float]


def values_in(system: System, run: Run, number: int = 0, theta: Floats | None = None) -> dict[str, float]:
    """What is constant throughout one run: its constants and its start, and with `theta` its parameters."""
    signals = zip(system.inputs, run.signals, strict=True)
    values = {name: float(signal.values[0]) for name, signal in signals if name in system.constants}
    for symbol, entries in system.by_symbol.items() if theta is not None else ():
        values[symbol] = float(np.asarray(theta)[entries[number % len(entries)]])
    return values | {RUN_START.name: float(run.mesh[0])}


def constant_states(system: System, firsts: Floats | None, run: int) -> Values:
    """The states that never change in one run, from the first states (runs × states). Without those they are zero."""
    return {system.states[d]: 0.0 if firsts is None else float(firsts[run, d]) for d in system.effect_states}


def value_of(expression: sp.Expr, values: Mapping[str, float]) -> float:
    return float(translate(expression)(values, functions.NUMPY))


def _switching(system: System, active: Mask | None) -> list[sp.Expr]:
    """The formulas that have a kink, in the model `active` or in any."""

    def find() -> set[sp.Expr]:
        parts = {*system.known, *(c.term for c in system.coefficients)}
        return {part for part in parts if part.atoms(sp.Function) and functions.kinks(system.with_history(part))}

    found = system.cache.recent(_switching, (system,), find, 2)
    chosen = found if active is None or not found else found & {part for _, part in system.summands(active)}
    return [system.with_history(part) for part in sorted(chosen, key=str)]


def _breaks(system: System, run: Run, values: Mapping[str, float], active: Mask | None) -> Floats:
    """The times within a run, or at its ends, of the switches that `values` settle."""
    margin = 1e-6 * np.ptp(run.mesh) / len(run.mesh)
    first, last = run.mesh[0] - margin, run.mesh[-1] + margin
    times = [switch_times(_switching(system, active), system.time, first, last, values)]
    for name, lag in (call.args for call in system.delays(active) if symbol_names(call.args[1]) <= values.keys()):
        if name.name in system.inputs:
            times.append(run.signals[system.inputs.index(name.name)].jumps + value_of(lag, values))
        else:  # a state that jumps does so again in its own past
            times.append(np.array([points[-1] for points, _ in run.instants]) + value_of(lag, values))
    found = np.unique(np.concatenate(times))
    return found[(found > first) & (found < last)]


def _nearest(times: Floats, among: Floats) -> Floats:
    """For each time the nearest of `among`, which is sorted."""
    return among[np.searchsorted((among[:-1] + among[1:]) / 2, times)] if len(among) else np.full(len(times), np.inf)


def known_switches(system: System, run: Run) -> Floats:
    """The known breaks of any model. One that only rounding parts from a mesh point, or another break, is put there."""
    times = _breaks(system, run, values_in(system, run), None)
    rounding = 64 * np.spacing(np.abs(run.mesh).max())
    times = times[np.diff(times, prepend=-np.inf) > rounding]
    alone = np.minimum(np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf))
    nearest = _nearest(times, run.distinct_times)
    close = np.maximum(1e-8 * np.minimum(alone, np.ptp(run.mesh) / len(run.mesh)), rounding)
    return np.unique(np.where(np.abs(nearest - times) <= close, nearest, times))


def lead_in(system: System, run: Run, values: Mapping[str, float], active: Mask) -> float:
    """For how long the model `active` looks back to before `run`, where no history is declared."""
    lags = [call.args[1] for call in system.delays(active) if call.args[0].name not in dict(system.history)]
    margins = [LAG_MARGIN if symbol_names(lag) & system.by_symbol.keys() else 1.0 for lag in lags]
    return max((margin * value_of(lag, values) for margin, lag in zip(margins, lags, strict=True)), default=0.0)


def with_switches(system: System, record: Record) -> Record:
    """`record` with the times at which some formula is known to jump, and with what its estimated ones need."""
    everything = np.ones(system.size, dtype=bool)
    runs = []
    for r, run in enumerate(record.runs):
        known = known_switches(system, run)
        known = known[np.isin(known, run.mesh)] if system.discrete else known
        early = lead_in(system, run, values_in(system, run, r, system.start), everything)
        runs.append(replace(run, switches=tuple(known.tolist()), lead_in=early) if len(known) or early else run)
    return replace(record, runs=tuple(runs))


def landed(
    system: System, record: Record, theta: Floats, active: Mask, tolerance: float, firsts: Floats | None = None
) -> Record:
    """`record` with its estimated breaks where `theta` puts them, or itself if none is off by over `tolerance`.

    A time may also depend on each run's first states, `firsts`.
    """
    runs = [
        _followed(system, run, values_in(system, run, r, theta), constant_states(system, firsts, r), active, tolerance)
        for r, run in enumerate(record.runs)
    ]
    if not any(runs):
        return record
    stiff = scheme_of(record).stiff
    plain = elements.knots(record) if stiff else record
    move = _stretched if stiff and system.effects else _remeshed
    moved = tuple(move(run, **new) if new else run for run, new in zip(plain.runs, runs, strict=True))
    plain = replace(plain, runs=moved)
    if stiff:
        return elements.collocated(plain)
    # As on a first mesh, each piece has three steps at least, and the one that ends at a switch is short.
    count = np.diff(piece_starts(plain))
    long = plain.steps > 2.5 * np.array([run.leeway for run in plain.runs])[plain.run_of]
    plain = elements.divided(plain, np.where(long, np.repeat(np.ceil(3 / count), count), 1).astype(np.intp))
    before = (np.roll(np.isin(run.mesh, np.subtract(run.estimated_switches, run.leeway)), -1) for run in plain.runs)
    ends = np.flatnonzero(np.concatenate(list(before)) & (plain.steps > 0.2 * np.roll(plain.steps, 1)))
    return elements.with_points(plain, ends, plain.times[ends + 1] - plain.steps[ends] / 8)


def with_events_at(system: System, record: Record, theta: Floats, tolerance: float) -> Record:
    """The samples' own `record` with its estimated events where `theta` puts them, or itself if none has moved."""
    values = (values_in(system, run, r, theta) | constant_states(system, None, r) for r, run in enumerate(record.runs))
    due = [_due(system, run, own, tolerance, True) for run, own in zip(record.runs, values, strict=True)]
    runs = (
        run if events is None else _remeshed(run, events=events) for run, events in zip(record.runs, due, strict=True)
    )
    return replace(record, runs=tuple(runs)) if any(due) else record


def with_events(run: Run, events: tuple[Occurrence, ...]) -> Run:
    """`run` with these events in place of its own."""
    return _remeshed(run, events=events)


def _due(
    system: System, run: Run, values: Mapping[str, float], tolerance: float, rough: bool = False
) -> tuple[Occurrence, ...] | None:
    """The events at their estimates. None if none is off by `tolerance` or, unless `rough`, has passed a sample."""
    if all(o.estimate is None for o in run.events):
        return None
    shifts, (first, last), samples = (
        [value_of(e.shift, values) for e in system.events],
        run.mesh[[0, -1]],
        np.unique(run.time),
    )

    def moved(o: Occurrence) -> Occurrence:
        """One that the estimate takes out of the run stays at its edge, from where a slope can bring it back."""
        due = np.clip(o.listed + shifts[o.event], first, last if o.time <= last else np.inf)
        return o if o.estimate is None else replace(o, estimate=float(due))

    events = tuple(map(moved, run.events))
    old, new = (np.array([o.time for o in own]) for own in (run.events, events))
    passed = not rough and (np.searchsorted(samples, old) != np.searchsorted(samples, new)).any()
    return events if passed or np.abs(new - old).max() > tolerance else None


def _followed(
    system: System, run: Run, values: Values, own: Values, active: Mask, tolerance: float
) -> dict[str, object]:
    """The fields of `run` that must change."""
    new: dict[str, object] = {}
    first, last = run.mesh[[0, -1]]
    if (events := _due(system, run, values | own, tolerance)) is not None:
        new["events"] = events
    times = _breaks(system, run, values, active)
    known = np.union1d(run.switches, _breaks(system, run, values_in(system, run), active))
    times = times[(times > first) & (times < last) & (np.abs(_nearest(times, known) - times) > 1e-6 * tolerance)]
    times, old = times[np.diff(times, prepend=-np.inf) > tolerance / 100], np.array(run.estimated_switches)
    if len(old) != len(times) or (np.abs(old - times) > run.leeway / 2).any() or run.leeway > 8 * tolerance:
        new |= {"estimated_switches": tuple(times.tolist()), "leeway": 2 * tolerance * bool(len(times))}
    needed = lead_in(system, run, values, active)
    if needed and not needed / LAG_MARGIN <= run.lead_in <= needed * LAG_MARGIN:
        new["lead_in"] = needed
    return new


def _fixed_points(run: Run) -> Floats:
    knots = [s.times for s in run.signals if s.interpolation != "hold"]
    ends = run.distinct_times[[0, -1]]
    return np.concatenate([ends, run.time, replace(run, estimated_switches=()).corners, run.breaks, *knots])


def _stretched(run: Run, **new: Any) -> Run:
    """`run` with its events moved, and the steps beside them stretched to follow, unless one passes a fixed point.

    The loss is then smooth in their times, so steps can be judged across meshes.
    """
    if new.keys() != {"events"}:
        return _remeshed(run, **new)
    pairs = [(t, t) for t in _fixed_points(run).tolist() if t not in run.links]
    pairs += [(old.time, moved.time) for old, moved in zip(run.events, new["events"], strict=True)]
    before, after = np.unique(pairs, axis=0).T
    if min(np.diff(before).min(), np.diff(after).min()) <= 1e-6 * np.ptp(run.mesh) / len(run.mesh):
        return _remeshed(run, **new)
    mesh = np.interp(run.distinct_times, before, after)
    return replace(run, mesh=np.union1d(mesh, run.time), events=new["events"])


def _remeshed(run: Run, **new: object) -> Run:
    """`run` with other breaks, and without the points that served the old ones or would crowd the new."""

    def breaks(run: Run) -> Floats:
        own = (points[-1] for points, together in run.instants if any(o.estimate is not None for o in together))
        return np.union1d(run.around_estimates, list(own))

    after = replace(run, **new)  # type: ignore[arg-type]
    if not new.keys() - {"lead_in"}:
        return after
    needed = _fixed_points(run)
    mesh = np.setdiff1d(run.mesh, np.setdiff1d([*run.links, *run.around_estimates], needed))
    gaps = np.pad(np.diff(mesh), 2, "edge")
    step = np.max([gaps[n : n + len(mesh)] for n in range(4)], axis=0)
    crowding = np.abs(_nearest(mesh, np.union1d(breaks(run), breaks(after))) - mesh) < CROWDED * step
    return replace(after, mesh=mesh[np.isin(mesh, needed) | ~crowding])
