"""Each experiment as it unfolds: its first states, the value of everything else in each period, and its jumps.

All are formulas of the estimated parameters. A jump may hold the states too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import permutations

import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.io.petab.formulas import TIME, number, resolved, unsupported
from odr_pyomo.io.petab.sbml import TimedEvent, Values
from odr_pyomo.io.petab.tables import Period, Tables


@dataclass(frozen=True)
class ConditionChange:
    time: sp.Expr
    changes: Values
    #: Whether a measurement at that very time shows the states before it.
    just_after: bool = False


@dataclass(frozen=True)
class PetabExperiment:
    name: str
    start: float
    #: The states at the start, or before the system settles.
    initial: Values
    #: The value of all that is no state: while the system settles, if it does, and from each time on.
    settling: Values | None
    periods: list[tuple[float, Values]]
    #: In the order in which they happen.
    jumps: list[ConditionChange]

    def values_at(self, time: float) -> Values:
        return next(values for first, values in reversed(self.periods) if first <= time)


def state_rates(tables: Tables) -> Values:
    """The rate of each state. What an event changes, or a condition by a formula of the moment, is a state too."""
    model, rates = tables.model, tables.model.rates
    rates |= {name: sp.S.Zero for event in model.events for name in event.changes if name not in rates}
    later = [period.changes for periods in tables.experiments.values() for period in periods[1:]]
    for _ in later:
        for name, value in (pair for changes in later for pair in changes.items()):
            if name not in rates and value.xreplace(model.assigned).free_symbols & {*rates, TIME}:
                rates[name] = sp.S.Zero
    if not rates:
        raise unsupported("A model without a differential equation", "Give it a reaction or a rate rule.")
    return rates


def unfold(tables: Tables, name: str, states: Values) -> PetabExperiment:
    model, (first, *later) = tables.model, tables.experiments[name]
    settles = math.isinf(first.time)
    start = later[0].time if settles else first.time
    values = _at_first(tables, first, start)
    for state in states.keys() - values.keys():
        raise InputError(f"{state} has no initial value in {name}. Give it one in the model or in a condition.")
    initial = {state: values.pop(state) for state in states}
    periods, jumps, settling = [] if settles else [(start, values)], [], values if settles else None
    for period in later:
        now = {**values, TIME: number(period.time)}
        changes = {k: sp.S(v.xreplace(model.assigned).xreplace(now)) for k, v in period.changes.items()}
        if restored := period.restored - states.keys():
            own = _at_first(tables, period, start)
            for target in restored - own.keys():
                raise InputError(f"{target} has no value in {name}. Give it one in the model or in the condition.")
            changes |= {target: own[target] for target in restored}
        values = values | {target: value for target, value in changes.items() if target not in states}
        periods.append((period.time, values))
        if jump := {target: value for target, value in changes.items() if target in states}:
            jumps.append(ConditionChange(number(period.time), jump))
    instants: dict[tuple[sp.Expr, bool], list[TimedEvent]] = {}
    for event in model.events:
        if settles:
            raise unsupported(f"The event {event.name} together with a pre-equilibration")
        if len(times := {sp.S(event.time.xreplace(values)) for _, values in periods}) > 1:
            raise unsupported(f"Changing the time of the event {event.name} within an experiment")
        time = number(float(time)) if (time := times.pop()).is_number else time  # 2 and 2.0 are one time
        if not time.is_number or float(time) > start or (float(time) == start and event.just_after):
            instants.setdefault((time, event.just_after), []).append(event)
        elif event.at_start:
            instants.setdefault((number(start), False), []).append(event)
    jumps += [ConditionChange(time, _together(events), just_after) for (time, just_after), events in instants.items()]
    jumps.sort(key=lambda jump: jump.just_after)
    # A measurement is taken before all that happens at its time, or after it all.
    sampled = {number(m.time) for m in tables.measurements if m.experiment == name}
    earlier = {jump.time for jump in jumps if not jump.just_after} | {number(time) for time, _ in periods[1:]}
    for time in sampled & earlier & {jump.time for jump in jumps if jump.just_after}:
        raise unsupported(
            f"A measurement between two changes at time {float(time):g} in {name}, one of them at `time > T`,",
            "Write that trigger as `time >= T`, with a slightly later T.",
        )
    return PetabExperiment(name, start, initial, settling, periods, jumps)


def _together(events: list[TimedEvent]) -> Values:
    """The changes of events at one instant. SBML leaves their order open, so it must not matter."""
    for first, second in permutations(events, 2):
        read = set() if second.sees_before else set().union(*(value.free_symbols for value in second.changes.values()))
        if first.changes.keys() & {*second.changes, *read}:
            raise unsupported(
                f"The pair of events {first.name} and {second.name}, at one time and on one quantity,", "Join them."
            )
    return {target: value for event in events for target, value in event.changes.items()}


def _at_first(tables: Tables, period: Period, start: float) -> Values:
    """The first period's changes take the place of the model's own values, and its initial assignments see them."""
    fixed = {name: number(p.nominal) for name, p in tables.parameters.items() if not p.estimated}
    own = {name: value for name, value in tables.model.initial.items() if name not in tables.parameters}
    for name in period.changes.keys() & tables.model.assigned.keys():
        raise InputError(f"A condition sets {name}, which a rule of the model assigns. Remove one of the two.")
    values = resolved({**own, **fixed, **period.changes, TIME: number(start)})
    del values[TIME]
    for name, value in values.items():
        for lacking in value.free_symbols - tables.parameters.keys():
            raise InputError(f"{name} needs {lacking}, which has no value. Give it one in the model or in a table.")
    return values
