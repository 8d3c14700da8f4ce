"""A field's equations as a Pyomo.DAE model in time and space.

Pyomo.DAE differences a variable twice at most, so a higher derivative is that of a variable which holds a lower one.
Its central differences define no derivative at an edge, so the edge conditions are written in the values beside it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
import sympy as sp
from pyomo import dae

from odr_pyomo.declarations.keywords import number, whole
from odr_pyomo.discretisation.fields.stencils import period
from odr_pyomo.errors import InputError
from odr_pyomo.problem.fields.findings import FieldFindings
from odr_pyomo.problem.fields.law import Law
from odr_pyomo.problem.fields.space import FREE, NO_FLUX, PERIODIC, Boundary, Orders
from odr_pyomo.problem.formulas.expressions import translate
from odr_pyomo.problem.formulas.functions import pyomo_forms


def to_pyomo(findings: FieldFindings, run: int, time: Any, places: Any, boundaries: Sequence[Boundary]) -> Any:
    system, space, grid = findings.system, findings.space, findings.states[run]
    ends = grid.axes[0][[0, -1]].tolist() if time is None else [number(own, "time") for own in np.ravel(time).tolist()]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"`time` is (first, last), not {time!r}.")
    m, forms, periodic = pyo.ConcreteModel("field"), pyomo_forms(), boundaries[0].kind == PERIODIC
    m.time, sets = dae.ContinuousSet(bounds=ends), []
    for name, axis in zip(space.axes, grid.axes[1:], strict=True):
        count = len(axis) if places is None else whole(places, "places", least=5, most=10_000)
        # A periodic axis has one more point at each end, which repeats the point inside the other end.
        around = axis[0] + period(axis) * np.arange(-1, count + 1) / count
        if hasattr(m, name) or name in ("states", "state", "rate", "coefficient", "parameter", "dynamics"):
            raise InputError(f"The axis {name!r} has the name of a part of the Pyomo model. Rename its column.")
        sets.append(
            dae.ContinuousSet(initialize=(around if periodic else np.linspace(axis[0], axis[-1], count)).tolist())
        )
        m.add_component(name, sets[-1])
    m.states = pyo.Set(initialize=system.states)

    def first(_: Any, state: str, *point: float) -> float:
        return float(grid.at(np.array([point]))[0, system.states.index(state)])

    m.state = pyo.Var(m.states, m.time, *sets, initialize=first)
    m.rate = dae.DerivativeVar(m.state, wrt=m.time)
    chosen = {k: c for k, c in enumerate(system.coefficients) if findings.active[k]}
    values = {(system.states[c.state], c.name): float(findings.theta[k]) for k, c in chosen.items()}
    m.coefficient = pyo.Param(pyo.Set(initialize=list(values), dimen=2), initialize=values, mutable=True)
    constants = {name: float(value) for name, value in Law(system).constants(findings.theta, run).items()}
    m.parameter = pyo.Param(list(constants), initialize=constants, mutable=True)
    sides = list(system.known)
    for k, c in chosen.items():
        sides[c.state] += sp.Symbol(f"entry {k}") * c.term
    own = {s: boundaries[space.fields.index(system.rates.get(s, s))] for s in system.states}

    def edge_of(place: Sequence[float], axes: Sequence[int]) -> int | None:
        return next((a for a in axes if place[a] in (sets[a].first(), sets[a].last())), None)

    def condition(variable: Any, state: str, t: float, place: tuple[float, ...], a: int) -> Any:
        """At the edge `place` of the axis `a`."""
        high, kind = place[a] == sets[a].last(), own[state].kind
        inward = [sets[a].at(-n if high else n) for n in (1, 2, 3)]
        across = sets[a].at(2 if high else -2)
        here, near, far, other = (variable[state, t, *place[:a], p, *place[a + 1 :]] for p in (*inward, across))
        if kind in (PERIODIC, NO_FLUX):
            return here == other if kind == PERIODIC else 3 * here - 4 * near + far == 0
        if kind == FREE or variable is not m.state:
            return pyo.Constraint.Skip
        formula = own[state].values[high].diff(space.time) if state in system.rates else own[state].values[high]
        return here == translate(formula)(dict(zip(space.coordinates, (t, *place), strict=True)), forms)

    slopes: dict[Orders, Any] = {space.zero: m.state}

    def slope(orders: Orders) -> Any:
        """The variable that holds this derivative of every state."""
        if orders not in slopes:
            a = max(n for n, order in enumerate(orders) if order) - 1
            times = 1 if orders[a + 1] % 2 else 2
            lower = tuple(order - times * (n == a + 1) for n, order in enumerate(orders))
            suffix, base = "".join(x * n for x, n in zip(space.axes, orders[1:], strict=True)), m.state
            if any(lower):
                inner, base = slope(lower), pyo.Var(m.states, m.time, *sets, initialize=0.0)
                m.add_component(f"under_{suffix}", base)

                def link(_: Any, state: str, t: float, *place: float) -> Any:
                    edge = edge_of(place, [n for n, order in enumerate(lower[1:]) if order])
                    if edge is None:
                        return base[state, t, *place] == inner[state, t, *place]
                    return condition(base, state, t, place, edge) if edge == a else base[state, t, *place] == 0

                m.add_component(f"link_{suffix}", pyo.Constraint(m.states, m.time, *sets, rule=link))
            slopes[orders] = dae.DerivativeVar(base, wrt=(sets[a],) * times, initialize=0.0)
            m.add_component(f"state_{suffix}", slopes[orders])
        return slopes[orders]

    needed = {
        name: space.derivatives[name] for side in sides for name in space.held_by(side) if name not in system.states
    }
    variables = {name: (slope(orders), space.fields[j]) for name, (j, orders) in needed.items()}

    def dynamics(_: Any, state: str, t: float, *place: float) -> Any:
        if t == m.time.first():
            return pyo.Constraint.Skip
        if needed and (edge := edge_of(place, range(len(sets)))) is not None:
            return condition(m.state, state, t, place, edge)
        names = dict(zip(space.coordinates, (t, *place), strict=True)) | {name: m.parameter[name] for name in constants}
        names |= {f"entry {k}": m.coefficient[system.states[c.state], c.name] for k, c in chosen.items()}
        names |= {s: m.state[s, t, *place] for s in system.states}
        names |= {name: variable[field, t, *place] for name, (variable, field) in variables.items()}
        return m.rate[state, t, *place] == translate(sides[system.states.index(state)])(names, forms)

    m.dynamics = pyo.Constraint(m.states, m.time, *sets, rule=dynamics)
    return m
