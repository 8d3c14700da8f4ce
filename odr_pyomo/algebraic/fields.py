"""The loss of `objective.fields.lines` as a Pyomo model. A node is numbered by its position along each axis."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.algebraic.importing import import_pyomo
from odr_pyomo.objective.fields.lines import Linear, Lines
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.formulas.expressions import translate
from odr_pyomo.problem.formulas.functions import pyomo_forms
from odr_pyomo.problem.system import System


def _rows(matrix: Any, items: Sequence[Any]) -> Iterator[Any]:
    """Each row of a sparse matrix times `items`."""
    own = matrix.tocsr()
    weights, columns = own.data.tolist(), own.indices.tolist()
    for a, b in zip(own.indptr[:-1].tolist(), own.indptr[1:].tolist(), strict=True):
        yield sum(weight * items[column] for weight, column in zip(weights[a:b], columns[a:b], strict=True))


def entries(model: Any, system: System, active: Mask) -> dict[int, Any]:
    """The variable of each active entry of θ."""
    found = {
        k: model.coefficient[system.states[c.state], c.name] for k, c in enumerate(system.coefficients) if active[k]
    }
    return found | {
        k: model.parameter[p.name] for k, p in enumerate(system.parameters, len(system.coefficients)) if active[k]
    }


def states_of(model: Any, number: int, run: Lines) -> Floats:
    """X of one run, as the model holds it."""
    return np.array([[model.state[number, s, *node].value for s in run.states] for node in np.ndindex(run.mesh.shape)])


def build(
    system: System,
    runs: Sequence[Lines],
    states: Sequence[Floats],
    theta: Floats,
    active: Mask,
    prior: tuple[Floats, Floats],
) -> Any:
    """The model, holding `states` and `theta`. `prior` is the mean and the σ of each entry."""
    import_pyomo()
    import pyomo.environ as pyo

    m, forms, space = pyo.ConcreteModel("field"), pyomo_forms(), runs[0].space
    count, width = len(system.coefficients), 2 + len(space.coordinates)
    m.terms = pyo.Set(
        initialize=[(system.states[c.state], c.name) for k, c in enumerate(system.coefficients) if active[k]], dimen=2
    )
    m.coefficient = pyo.Var(m.terms)
    m.parameter = pyo.Var([p.name for k, p in enumerate(system.parameters, count) if active[k]])
    unknowns = entries(m, system, active)
    for k, variable in unknowns.items():
        variable.set_value(float(theta[k]))

    nodes = [list(np.ndindex(run.mesh.shape)) for run in runs]
    first = {
        (r, s, *node): float(states[r][n, d])
        for r, own in enumerate(nodes)
        for n, node in enumerate(own)
        for d, s in enumerate(system.states)
    }
    m.nodes = pyo.Set(initialize=list(first), dimen=width)
    m.state = pyo.Var(m.nodes, initialize=first, doc="[run, state, time step, place...]")
    positions = {
        (r, name, n): float(v)
        for r, run in enumerate(runs)
        for name, axis in zip(space.coordinates, run.mesh.axes, strict=True)
        for n, v in enumerate(axis)
    }
    m.mesh = pyo.Param(list(positions), initialize=positions, doc="[run, coordinate, position]")
    columns = [[[m.state[r, s, *node] for node in own] for s in system.states] for r, own in enumerate(nodes)]

    sides = list(system.known)
    for k in (k for k in unknowns if k < count):
        sides[system.coefficients[k].state] += sp.Symbol(f"entry {k}") * system.coefficients[k].term
    slopes = sorted({name for side in sides for name in space.held_by(side)} - set(system.states))
    differences = {}
    for r, run in enumerate(runs):
        for name in slopes:
            source, matrix = run.operator(name)
            differences.update(
                {(r, name, *node): row for node, row in zip(nodes[r], _rows(matrix, columns[r][source]), strict=True)}
            )
    m.derivative = pyo.Expression(pyo.Set(initialize=list(differences), dimen=width), initialize=differences)

    def rate(_: Any, r: int, state: str, *node: int) -> Any:
        names = {f"entry {k}": variable for k, variable in unknowns.items()}
        names |= {name: unknowns.get(own[r % len(own)]) for name, own in system.by_symbol.items()}
        names |= {name: m.mesh[r, name, n] for name, n in zip(space.coordinates, node, strict=True)}
        names |= {s: m.state[r, s, *node] for s in system.states} | {s: m.derivative[r, s, *node] for s in slopes}
        return translate(sides[system.states.index(state)])(names, forms)

    m.rate = pyo.Expression(m.nodes, rule=rate, doc="the right-hand side at each node")
    misses = {}
    for r, run in enumerate(runs):
        for d, (state, (change, integral)) in enumerate(zip(system.states, run.steps, strict=True)):
            steps = [node for node in nodes[r] if node[0] and run.inside[d][node[1:]]]
            pairs = zip(
                _rows(change, columns[r][d]), _rows(integral, [m.rate[r, state, *n] for n in nodes[r]]), strict=True
            )
            misses.update(
                {(r, state, *node): gained - driven for node, (gained, driven) in zip(steps, pairs, strict=True)}
            )
    m.steps = pyo.Set(initialize=list(misses), dimen=width)
    m.residual = pyo.Var(m.steps, initialize={key: pyo.value(miss) for key, miss in misses.items()}, doc="η / σdt")
    m.dynamics = pyo.Constraint(m.steps, rule=lambda _, *key: misses[key] == m.residual[key])

    def squares(kind: str) -> Any:
        parts: Iterator[tuple[int, Linear]] = ((r, part) for r, run in enumerate(runs) for part in getattr(run, kind))
        rows = (
            zip(_rows(p.matrix / p.std, columns[r][p.state]), (p.target / p.std).tolist(), strict=True)
            for r, p in parts
        )
        return sum((row - target) ** 2 for own in rows for row, target in own) / 2

    m.measurement_loss = pyo.Expression(expr=squares("measurements"))
    m.declared_loss = pyo.Expression(expr=squares("held"))
    m.roughness_loss = pyo.Expression(expr=squares("prior"))
    m.dynamics_loss = pyo.Expression(expr=sum(residual**2 for residual in m.residual.values()) / 2)
    m.prior_loss = pyo.Expression(expr=sum(((v - prior[0][k]) / prior[1][k]) ** 2 for k, v in unknowns.items()) / 2)
    m.loss = pyo.Objective(
        expr=m.measurement_loss + m.declared_loss + m.roughness_loss + m.dynamics_loss + m.prior_loss
    )

    m.relations, relations = pyo.ConstraintList(), system.relations
    for row, offset, equal in zip(relations.matrix, relations.offset.tolist(), relations.equal, strict=True):
        if row[active].any():
            side = sum(float(row[k]) * unknowns.get(k, float(theta[k])) for k in np.flatnonzero(row).tolist())
            m.relations.add((-offset, side, -offset if equal else math.inf))
    return m
