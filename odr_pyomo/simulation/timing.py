"""Events, switches in time and delayed inputs, as an integrator needs them.

`constants` hold one value of each parameter, or one for each copy.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.events import Event, Occurrence
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import symbol_names, translate
from odr_pyomo.problem.formulas.switches import switch_times
from odr_pyomo.problem.problem import Run, Signal
from odr_pyomo.problem.system import System
from odr_pyomo.simulation import signals
from odr_pyomo.simulation.signals import Inputs

#: Among the inputs of a simulation, the name of a `EventSchedule` that takes the place of the run's own.
SCHEDULE = "the events"
#: Where a time differs between the copies, this many of its values stand for all.
TIMES_IN_A_BAND = 20


@dataclass(frozen=True)
class EventSchedule:
    events: tuple[Event, ...]
    occurrences: tuple[Occurrence, ...]


def schedule_of(system: System, run: Run, inputs: Mapping[str, Any]) -> EventSchedule:
    return inputs.get(SCHEDULE) or EventSchedule(system.events, run.events)


def value_of(expression: sp.Expr, values: Mapping[str, Any]) -> Any:
    return translate(expression)(values, functions.NUMPY)


def run_constants(system: System, inputs: Inputs, at: float) -> dict[str, float]:
    """The named constants that differ by run. They are inputs that never change."""
    return {name: float(np.ravel(inputs[name](np.array([at])))[0]) for name in system.constants if name in inputs}


def delayed_input(signal: Any, lag: Any) -> Callable[[Any], Any]:
    """`signal`, later by `lag`."""
    if isinstance(signal, Signal) and np.ptp(lag) == 0:
        return replace(signal, times=signal.times + float(np.ravel(lag)[0]))
    return _Delayed(signal, lag)


@dataclass(frozen=True, eq=False)
class _Delayed:
    signal: Any
    lag: Any

    def __call__(self, t: Any) -> Any:
        return self.signal(t - self.lag)


def delayed_knots(inputs: Inputs) -> Floats:
    """The knots of the inputs whose lag differs between the copies, under the first copy's."""
    found = (signals.knots(u.signal) + np.ravel(u.lag)[0] for u in inputs.values() if isinstance(u, _Delayed))
    return np.concatenate([[], *found])


def rounding(time: Any) -> Any:
    """How far rounding may move a computed time."""
    return 64 * np.spacing(np.maximum(np.abs(time), 1e-9))


def switches(terms: Sequence[sp.Expr], time: str, constants: Mapping[str, Any], first: float, last: float) -> Floats:
    """Each switch in time as two stops, a few roundings to either side, so that no step sees both its values."""
    names = set().union(*(symbol_names(switch) for term in terms for switch in functions.kinks(term)))
    if time not in names:
        return np.empty(0)
    used = {name: np.ravel(constants[name]) for name in names if name in constants}
    copies = range(min(max(map(len, used.values()), default=1), TIMES_IN_A_BAND))
    first, last = first - rounding(first), last + rounding(last)
    each = ({name: float(values[n % len(values)]) for name, values in used.items()} for n in copies)
    times = np.concatenate([switch_times(terms, time, first, last, values) for values in each])
    return np.union1d(times - rounding(times), times + rounding(times))


def jumps(
    system: System, schedule: EventSchedule, constants: Mapping[str, Any], inputs: Inputs, first: float, last: float
) -> dict[float, Callable[[Floats], Floats]]:
    """The instants after `first`, up to `last`, and what each does to the states × copies."""

    def change(occurrence: Occurrence, time: float, copies: Any, x: Floats) -> Floats:
        event = schedule.events[occurrence.event]
        used = set().union(*map(symbol_names, event.expressions))
        values = {**constants, **{name: u(np.array([time])) for name, u in inputs.items() if name in used}}
        values |= {system.time: time, **dict(zip(system.states, x, strict=True))}
        values |= {event.column: occurrence.amount} if event.column else {}
        after = x.copy()
        for state, formula in event.changes:
            d = system.states.index(state)
            after[d] = np.where(copies, value_of(formula, values), x[d])
        return after

    due: dict[float, list[Callable[[Floats], Floats]]] = defaultdict(list)
    for occurrence in (o for o in schedule.occurrences if schedule.events[o.event].trigger is None):
        groups: list[tuple[float, Any]] = [(occurrence.time, True)]
        if occurrence.estimate is not None and occurrence.time > first:
            times = occurrence.listed + np.ravel(value_of(schedule.events[occurrence.event].shift, constants))
            group = np.append(-1, np.argsort(np.argsort(times[1:])) * TIMES_IN_A_BAND // max(len(times) - 1, 1))
            soonest = float(np.nextafter(first, np.inf))
            groups = [(max(float(times[group == g].mean()), soonest), group == g) for g in np.unique(group)]
        for time, copies in groups:
            if first < time <= last:
                due[time].append(partial(change, occurrence, time, copies))
    return {time: partial(reduce, lambda x, step: step(x), steps) for time, steps in due.items()}
