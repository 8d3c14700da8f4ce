"""The events of a forecast: the model's own, those that new data list, or those that the user gives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.dynamics.events import entries, read_event
from odr_pyomo.declarations.dynamics.triggers import shown_times
from odr_pyomo.declarations.laboratory.infusions import as_jumps, inflow_name
from odr_pyomo.declarations.laboratory.population import own_value
from odr_pyomo.errors import InputError, blame
from odr_pyomo.io.event_dates import dated_events
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.events import Occurrence, in_column, instants
from odr_pyomo.problem.formulas.expressions import Scope, symbol_names, translate
from odr_pyomo.problem.formulas.functions import NUMPY
from odr_pyomo.problem.system import System
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results import new_data
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.summary import named_values
from odr_pyomo.simulation.timing import SCHEDULE, EventSchedule


def columns(system: System) -> list[str]:
    """The columns that list events."""
    return list(dict.fromkeys(event.column for event in system.events if event.column))


def _occurrence(result: Analysis, run: int, number: int, shift: sp.Expr, time: float, amount: float) -> Occurrence:
    due = time + float(shift.xreplace(named_values(result.findings, run)))
    estimated = symbol_names(shift) & result.findings.problem.system.by_symbol.keys()
    return Occurrence(number, time, amount, due) if estimated else Occurrence(number, due, amount)


def _listed(result: Analysis, run: int, data: Trajectory) -> list[tuple[int, Occurrence]]:
    """What the columns of `data` list, each with its row."""
    system, t = result.findings.problem.system, new_data.times_on(new_data.clock_of(result, run), data)
    found = [
        (row, _occurrence(result, run, k, event.shift, time, amount))
        for k, event in enumerate(system.events)
        if event.column
        for time, amount, row in in_column(t, new_data.column(system, data, event.column))
    ]
    return sorted(found, key=lambda pair: pair[0])


def continued(result: Analysis, run: int, later: Trajectory | None = None) -> dict[str, Any]:
    """As an input: the run's events, then those in the rows that were kept back, or else in the `later` ones."""
    problem = result.findings.problem
    later = later or (result.held[run] if result.held else None)
    if later is None or not columns(problem.system):
        return {}
    own = problem.record.runs[run]
    known = {(o.event, o.listed) for o in own.events}
    more = (o for _, o in _listed(result, run, later) if (o.event, o.listed) not in known and o.time > own.mesh[-1])
    return {SCHEDULE: EventSchedule(problem.system.events, (*own.events, *more))}


def of_new_run(result: Analysis, run: int, data: Trajectory) -> tuple[Occurrence, ...]:
    """The events that `data` list or show, and those that the model file gives for the fitted `run`."""
    system = result.findings.problem.system
    for name in columns(system):
        if not {name, system.labels[name]} & {*data.names}:
            raise InputError(f"{data.name or 'The data'} lacks the column {system.labels[name]!r} of events. Add it.")
    timed = [not event.column and event.trigger is None for event in system.events]
    written = (o for o in result.findings.planned_events(run) if timed[o.event])
    return (*written, *(o for _, o in _listed(result, run, data)), *_triggered(result, run, data))


@np.errstate(all="ignore")
def _triggered(result: Analysis, run: int, data: Trajectory) -> Iterator[Occurrence]:
    """About when `data` show each trigger to have fired."""
    system, t = result.findings.problem.system, new_data.times_on(new_data.clock_of(result, run), data)
    for k, trigger in ((k, event.trigger) for k, event in enumerate(system.events) if event.trigger is not None):
        known = trigger.xreplace(named_values(result.findings, run))
        values = {
            name: t if name == system.time else new_data.column(system, data, name) for name in symbol_names(known)
        }
        gap = translate(known)(values, NUMPY)
        times, first = np.unique(t[np.isfinite(gap)], return_index=True)
        level_known = not symbol_names(trigger) & system.by_symbol.keys()
        yield from (Occurrence(k, time) for time in shown_times(times, gap[np.isfinite(gap)][first], level_known))


def measured_at(result: Analysis, run: int, data: Trajectory) -> Floats:
    """Each cell's time, columns × rows. One that shows the states before an event at its time is a rounding earlier."""
    system, own = result.findings.problem.system, result.findings.problem.record.runs[run]
    t = new_data.times_on(new_data.clock_of(result, run), data)
    listed = [(-1, o) for o in own.events if not system.events[o.event].column] + _listed(result, run, data)
    first = {points[-1]: points[0] for points, _ in instants(o for _, o in listed)}
    earlier, shown = t.copy(), [symbol_names(column.expression) for column in system.columns]
    before, after = np.zeros((2, len(shown), len(t)), dtype=np.intp)
    for row, o in (pair for pair in listed if pair[1].estimate is None):
        event, earlier[t == o.time] = system.events[o.event], first[o.time]
        side, say = event.measured_before | (np.arange(len(t)) < row), np.outer(event.say(shown), t == o.time)
        before, after = np.maximum(before, say * side), np.maximum(after, say * ~side)
    return np.where(before >= np.maximum(after, 1), earlier, t)


def given(result: Analysis, run: int, events: Any) -> dict[str, Any]:
    """As an input: the user's own `events`, in place of all the model's."""
    if events is None:
        return {}
    system, found = result.findings.problem.system, []
    names = (*system.states, *system.inputs, system.time, *system.by_symbol)
    own = {e.of: own_value(sp.Symbol(e.of), e) for e in system.effects if e.of in system.by_symbol}
    scope = Scope(
        {name: sp.Symbol(name) for name in names} | own, advice="Give a number, or a name that the model has."
    )

    def inflow(state: str) -> str:
        if inflow_name(state) not in system.states:
            raise InputError(f"The fitted model has no infusion into {state}. Give the amount as many small doses.")
        return inflow_name(state)

    with blame("events"):
        for entry in as_jumps(entries({"events": dated_events(events, [new_data.clock_of(result, run)])}), inflow):
            if entry.keys() & {"column", "runs"}:
                raise InputError("The events of a forecast take a `time`. Give a column of doses under `inputs`.")
            found += read_event(entry, scope, {state: system.labels[state] for state in system.states}, None)
        for name in {n for each in found for n in symbol_names(each.event.shift)} - {
            *system.by_symbol,
            *system.constants,
            *(effect.state for effect in system.effects),
        }:
            raise InputError(f"The time of an event cannot depend on {name}, only on parameters.")
    each_time = ((k, each.event.shift, time) for k, each in enumerate(found) for time in each.times)
    occurrences = tuple(_occurrence(result, run, *triple, 0.0) for triple in each_time)
    return {SCHEDULE: EventSchedule(tuple(each.event for each in found), occurrences)}


def with_values(system: System, values: dict[sp.Symbol, sp.Expr]) -> dict[str, Any]:
    """The fields of `system` that hold events and histories, with these parameters filled in."""
    events = (
        replace(
            e,
            changes=tuple((s, v.xreplace(values)) for s, v in e.changes),
            shift=sp.S(e.shift.xreplace(values)),
            trigger=None if e.trigger is None else e.trigger.xreplace(values),
        )
        for e in system.events
    )
    return {"events": tuple(events), "history": tuple((name, h.xreplace(values)) for name, h in system.history)}
