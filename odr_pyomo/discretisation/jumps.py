"""Events as rows of η, under any rule.

To a rule, each point of an instant is the end of a run. Their rows are added here, as explicit Euler steps of a
nominal length H, so that an event changes only the right-hand side:

    X[k+1] − X[k] = H·rhs[k],        H·rhs = 0 at the first point, and g(x) − x at the point of a change x → g(x)

An estimated time lies δ(θ) after the time that the mesh lands on. There the states are carried forward by δ·f,
changed, and carried back by δ·f. That is exact in value and slope at δ = 0, so the mesh follows the estimate.
Where the states trigger the event, δ is a function of them, and all three steps are one change. Its slope is the
saltation matrix.

In a population each run has its own δ, and some are large. Carried back, a concentration would turn negative, where
the equations may have a pole. So there time itself is stretched, wherever f does not depend on it: the span before the
event lasts δ longer, and the span after it δ less. That is exact until the event passes a sample.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import sympy as sp

from odr_pyomo.discretisation.scheme import Stencils
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.events import Event
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import derivative, symbol_names
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.system import System

#: One where time passes, and at the points that carry the states by δ. No user's name holds a space.
FLOWS = sp.Symbol("time flows")


def with_jumps(
    record: Record, rows: Indices, derivative: list[Stencils], average: list[Stencils]
) -> tuple[Indices, list[Stencils], list[Stencils]]:
    """A rule's rows and stencils, with those of the events."""
    if not len(links := record.links):
        return rows, derivative, average
    difference = np.tile([-1.0, 1.0], (len(links), 1)) / record.usual_step
    inner = np.isin(links - 1, links)[:, None].astype(float)
    return np.union1d(rows, links), [*derivative, (links, links, difference)], [*average, (links, links, inner)]


def _symbols(number: int) -> tuple[sp.Symbol, ...]:
    """1/H at the changes of one event; ±1/H where it carries the states; and its listed time less the mesh's."""
    return tuple(sp.Symbol(f"event {number} {role}") for role in ("changes", "carries", "offset"))


def _stretches(number: int) -> tuple[sp.Symbol, ...]:
    """The rate at which an event's shift stretches time, and the stretch at no shift."""
    return tuple(sp.Symbol(f"event {number} {role}") for role in ("stretches", "has stretched"))


def flowing(system: System, term: sp.Expr) -> sp.Expr:
    """A term of f as it enters the right-hand side."""
    if not system.events or term == 0:
        return term
    stretch = sp.S.One
    for number, event in enumerate(system.events):
        if event.shift != 0:
            _, carries, offset = _symbols(number)
            stretch += carries * (offset + event.shift) - functions.where(functions.above(carries**2, 0), 1, 0)
            if system.effects:
                stretches, stretched = _stretches(number)
                stretch += stretches * event.shift + stretched
    return functions.where(FLOWS, stretch * term, 0)


def changes(system: System, state: str) -> sp.Expr:
    """What the events add to the right-hand side of `state`."""
    parts = []
    for number, event in enumerate(system.events):
        here = _symbols(number)[0]
        after = dict(event.changes) if event.trigger is None else _through_trigger(system, event, event.trigger)
        if state in after:
            parts.append(functions.where(functions.above(here, 0), here * (after[state] - sp.Symbol(state)), 0))
    return sp.Add(*parts)


def rate_of(system: System, trigger: sp.Expr) -> sp.Expr:
    """How fast it changes under the equations."""
    by_state = (derivative(trigger, state) * f for state, f in zip(system.states, system.known, strict=True))
    return sp.Add(derivative(trigger, system.time), *by_state)


def wait(system: System, trigger: sp.Expr) -> sp.Expr:
    """δ = −g/g', the time until the trigger g is zero."""
    return -trigger / rate_of(system, trigger)


def _through_trigger(system: System, event: Event, trigger: sp.Expr) -> dict[str, sp.Expr]:
    """Each state, carried to the trigger, changed, and carried back."""
    states, time, delta = list(map(sp.Symbol, system.states)), sp.Symbol(system.time), wait(system, trigger)
    there = {x: x + delta * f for x, f in zip(states, system.known, strict=True)} | {time: time + delta}
    there |= {call: call for call in system.delays()}  # the past does not change with the present states
    changed = there | {sp.Symbol(name): sp.S(value.xreplace(there)) for name, value in event.changes}
    return {x.name: changed[x] - delta * f.xreplace(changed) for x, f in zip(states, system.known, strict=True)}


def event_values(system: System, record: Record) -> dict[str, Floats]:
    """The symbols of this module, and the events' columns, at each mesh point."""
    if not system.events:
        return {}
    values: dict[str, Floats] = defaultdict(lambda: np.zeros(len(record.times)))
    values[FLOWS.name] += 1.0
    names = [[symbol.name for symbol in _symbols(number)] for number in range(len(system.events))]
    rate = 1 / record.usual_step
    for first, run in zip(record.edges, record.runs, strict=False):
        for points, together in run.instants:
            n = first + int(np.searchsorted(run.mesh, points[0]))
            for occurrence in together:
                changing, carries, offset = names[occurrence.event]
                n += 1 + (occurrence.estimate is not None)
                values[changing][n], values[FLOWS.name][n] = rate, 0.0
                if (column := system.events[occurrence.event].column) is not None:
                    values[column][n] = occurrence.amount
                if occurrence.estimate is not None:
                    values[carries][[n - 1, n + 1]] = rate, -rate
                    values[offset][[n - 1, n + 1]] = occurrence.listed - occurrence.estimate
                    n += 1
    columns = [event.column for event in system.events if event.column is not None]
    if system.effects:
        names += [[symbol.name for symbol in _stretches(number)] for number in range(len(system.events))]
        if stretches_time(system, record):
            _stretch_time(record, values)
    return {name: values[name] for name in (FLOWS.name, *columns, *(name for own in names for name in own))}


def stretches_time(system: System, record: Record) -> bool:
    """It does for a population under the stiff rule, if f changes only with the states and with held inputs."""
    if not system.effects or record.rule.name != "radau":
        return False
    held = all(signal.interpolation == "hold" for signal in record.runs[0].signals)
    timed = any(system.time in symbol_names(part) for part in (*system.known, *(c.term for c in system.coefficients)))
    return held and not (timed or system.delays())


def _stretch_time(record: Record, values: dict[str, Floats]) -> None:
    """Stretch the spans beside each estimated time, up to the nearest fixed point, in place of carrying the states."""
    for first, run in zip(record.edges, record.runs, strict=False):
        moving = [(points, together) for points, together in run.instants if together[0].estimate is not None]
        ends = (points[[0, -1]] for points, _ in run.instants)
        fixed = np.unique(np.concatenate([run.mesh[[0, -1]], run.time, run.corners, run.breaks, *ends]))
        for points, together in moving:
            if len(together) > 1 or np.isin(points, run.time).any():
                continue
            own, n = together[0], first + int(np.searchsorted(run.mesh, points[0]))
            stretches, stretched = (values[symbol.name] for symbol in _stretches(own.event))
            sides = (
                (points[0], fixed[fixed < points[0]][-1:], n + 1),
                (points[-1], fixed[fixed > points[-1]][:1], n + 3),
            )
            for near, far, carrying in (side for side in sides if len(side[1])):
                share = np.clip((run.mesh - near) / (far - near), 0, 1)
                rate, span = 6 * share * (1 - share) / (near - far), slice(first, first + len(share))
                stretches[span] += rate
                stretched[span] += rate * (own.listed - own.time)
                values[FLOWS.name][carrying] = 0.0
