"""Each experiment as it unfolds: its first states, the value of everything else in each period, and its jumps.

All are formulas of the estimated parameters. A jump may hold the states too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.io.petab.formulas import TIME, number, resolved, unsupported
from odr_pyomo.io.petab.sbml import Values
from odr_pyomo.io.petab.tables import Period, Tables


@dataclass(frozen=True)
class Experiment:
    name: str
    start: float
    #: The states at the start, or before the system settles.
    initial: Values
    #: The value of all that is no state: while the system settles, if it does, and from each time on.
    settling: Values | None
    periods: list[tuple[float, Values]]
    #: In the order in which they happen.
    jumps: list[tuple[sp.Expr, Values]]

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


def unfold(tables: Tables, name: str, states: Values) -> Experiment:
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
        values = values | {target: value for target, value in changes.items() if target not in states}
        periods.append((period.time, values))
        if jump := {target: value for target, value in changes.items() if target in states}:
            jumps.append((number(period.time), jump))
    for event in model.events:
        if settles:
            raise unsupported(f"The event {event.name} together with a pre-equilibration")
        if len(times := {sp.S(event.time.xreplace(values)) for _, values in periods}) > 1:
            raise unsupported(f"Changing the time of the event {event.name} within an experiment")
        if not (time := times.pop()).is_number or time > start:
            jumps.append((time, event.changes))
        elif event.at_start:
            jumps.append((number(start), event.changes))
    return Experiment(name, start, initial, settling, periods, jumps)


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
