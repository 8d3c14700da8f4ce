"""The loss of `objective.fields.lines` as a Pyomo model, under the names that a model of trajectories has.

A node of the mesh is (t, x) or (t, x, y). Where there are several runs, the run's position comes first.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.numeric_expr import SumExpression

from odr_pyomo.algebraic import changes
from odr_pyomo.algebraic.builder import PYOMO, Origin, add_relations, hold, origin, set_free, theta_variables
from odr_pyomo.algebraic.edits import encoded_terms
from odr_pyomo.algebraic.elimination import Elimination
from odr_pyomo.objective.fields.lines import PROBES, Lines
from odr_pyomo.objective.fields.problem import tempered
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import translate
from odr_pyomo.problem.problem import Point


def _rows(matrix: Any, items: Sequence[Any]) -> Iterator[Any]:
    """Each row of a sparse matrix times `items`."""
    own = matrix.tocsr()
    weights, columns = own.data.tolist(), own.indices.tolist()
    for a, b in zip(own.indptr[:-1].tolist(), own.indptr[1:].tolist(), strict=True):
        yield sum(weight * items[column] for weight, column in zip(weights[a:b], columns[a:b], strict=True))


def _squares(units: Any) -> Any:
    return SumExpression([unit**2 for unit in units] or [0.0]) / 2


def build(problem: Any) -> Any:
    """The model of a `FieldProblem` by the method of lines, with every candidate and no values yet."""
    system, runs, m = problem.system, problem.record.runs, pyo.ConcreteModel("field")
    m.odr_origin, m.odr_field = Origin(problem), True
    nodes = [[(r,) * (len(runs) > 1) + tuple(n) for n in run.mesh.nodes.tolist()] for r, run in enumerate(runs)]
    m.states = pyo.Set(initialize=system.states, dimen=1)
    m.nodes = pyo.Set(initialize=[node for own in nodes for node in own], doc="the mesh")
    m.state = pyo.Var(m.states, m.nodes, doc="the true fields")
    m.candidates = pyo.Set(initialize=[(system.states[c.state], c.name) for c in system.coefficients], dimen=2)
    m.coefficient = pyo.Var(m.candidates, doc="fixed at zero while its term is out")
    m.parameter = pyo.Var([p.name for p in system.parameters], doc="fixed while no term uses it")
    add_relations(m, system.relations)
    slopes = {
        name for term in (*system.known, *(c.term for c in system.coefficients)) for name in runs[0].space.held_by(term)
    }
    m.derivative = pyo.Expression(sorted(slopes - {*system.states}), m.nodes, doc="differences in space")
    m.rhs = pyo.Expression(m.states, m.nodes, doc="f at each node")
    held = [
        [np.flatnonzero(np.tile(inside.ravel(), run.mesh.shape[0] - 1)) + inside.size for inside in run.inside]
        for run in runs
    ]
    rows = [
        [(s, *own[n]) for s, ends in zip(system.states, steps, strict=True) for n in ends]
        for own, steps in zip(nodes, held, strict=True)
    ]
    m.rows = pyo.Set(initialize=[row for own in rows for row in own], doc="a state, and the node at which a step ends")
    m.residual = pyo.Var(m.rows, initialize=0.0, doc="η in units of σdt")
    m.dynamics = pyo.Constraint(m.rows)

    with PauseGC():
        columns = [[[m.state[s, *node] for node in own] for s in system.states] for own in nodes]
        for r, run in enumerate(runs):
            for row, miss in zip(rows[r], _dynamics(m, run, r, nodes[r], columns[r]), strict=True):
                m.dynamics[row] = miss == m.residual[row]

        def linear(kind: str) -> Any:
            parts = (
                (part, own[part.state]) for run, own in zip(runs, columns, strict=True) for part in getattr(run, kind)
            )
            pairs = (zip(_rows(p.matrix / p.std, own), (p.target / p.std).tolist(), strict=True) for p, own in parts)
            return pyo.Expression(expr=_squares(row - target for own in pairs for row, target in own))

        m.measurement_loss, m.declared_loss, m.roughness_loss = map(linear, ("measurements", "held", "prior"))
    m.dynamics_loss = pyo.Expression(expr=_squares(m.residual.values()))
    m.loss = pyo.Expression(expr=m.measurement_loss + m.declared_loss + m.roughness_loss + m.dynamics_loss)
    priors = zip(theta_variables(m), problem.prior_mean.tolist(), problem.prior_std.tolist(), strict=True)
    m.prior_loss = pyo.Expression(expr=_squares((entry - mean) / std for entry, mean, std in priors))
    m.temperature = pyo.Param(mutable=True, initialize=1.0, doc="above one where the fit leaves more than noise")
    m.objective = pyo.Objective(expr=m.loss / m.temperature + m.prior_loss)
    changes.note_as_built(m)
    return m


def _dynamics(m: Any, run: Lines, number: int, nodes: list[Any], columns: list[list[Any]]) -> Iterator[Any]:
    """Fill in `derivative` and `rhs` on one run, and yield ΔX − ∫ f dt over each step, in units of σdt."""
    system, theta = origin(m).problem.system, theta_variables(m)
    named = dict(zip(run.space.coordinates, run.mesh.nodes.T.tolist(), strict=True))
    named |= {name: [theta[own[number % len(own)]]] * len(nodes) for name, own in system.by_symbol.items()}
    named |= dict(zip(system.states, columns, strict=True))
    for name in dict.fromkeys(key[0] for key in m.derivative.index_set()):
        source, matrix = run.operator(name)
        for node, row in zip(nodes, _rows(matrix, columns[source]), strict=True):
            m.derivative[name, *node] = row
        named[name] = [m.derivative[name, *node] for node in nodes]
    at = [dict(zip(named, values, strict=True)) for values in zip(*named.values(), strict=True)]
    for d, (state, (change, integral)) in enumerate(zip(system.states, run.steps, strict=True)):
        known = translate(system.known[d])
        terms = [(theta[k], translate(c.term)) for k, c in enumerate(system.coefficients) if c.state == d]
        for node, names in zip(nodes, at, strict=True):
            m.rhs[state, *node] = SumExpression([known(names, PYOMO), *(c * term(names, PYOMO) for c, term in terms)])
        driven = _rows(integral, [m.rhs[state, *node] for node in nodes])
        yield from (gained - own for gained, own in zip(_rows(change, columns[d]), driven, strict=True))


def load(model: Any, problem: Any, point: Point) -> None:
    """Put `problem`'s active terms and temperature, and the values of `point`, into `model`."""
    origin(model).problem, model.temperature = problem, problem.heat
    point = replace(point, theta=np.where(problem.active, point.theta, problem.prior_mean))
    local = problem.record.at(replace(point, theta=hold(model, problem.active, point)), encoded_terms(model))
    set_free(model.residual, np.concatenate([part.dynamics for part in local.parts]))


def _noise(model: Any) -> Floats:
    """That of each state at each node."""
    return np.vstack([np.broadcast_to(run.noise, run.smooth.shape) for run in model.odr_origin.problem.record.runs])


def sizes(model: Any) -> Iterator[tuple[Any, Any]]:
    """The unknowns and the constraints, each with a size that matters."""
    problem = model.odr_origin.problem
    yield model.state.values(), _noise(model).T.ravel()
    yield theta_variables(model), problem.prior_std / 1000
    rows = [np.repeat(run.noise / run.slack, [step.shape[0] for step, _ in run.steps]) for run in problem.record.runs]
    yield model.dynamics.values(), np.concatenate(rows)


class FieldReduction(Elimination):
    """It first gives the model the temperature that its loss calls for."""

    def __init__(self, model: Any) -> None:
        problem, value = model.odr_origin.problem, pyo.value(model.loss)
        cooled, model.temperature = tempered(value, problem.record)
        self._tempering = cooled - value / model.temperature.value
        problem = replace(problem, active=encoded_terms(model), heat=model.temperature.value)
        super().__init__(model, problem, list(model.residual.values()))

    def _free_states(self) -> tuple[Floats, Floats]:
        return _noise(self.model).ravel()[self._free], np.zeros(len(self._free))

    def _constant(self) -> float:
        """With `Local.optimism`, from the model's own optimality conditions."""
        probes = np.zeros((len(self._inner), PROBES))
        probes[: len(self._free)] = np.vstack([run.probes for run in self.problem.record.runs])[self._free]
        trace = np.vdot(probes, self._saddle.solve(probes)[: len(probes)]) / PROBES / self.problem.heat
        return self._tempering + float(trace) / 2
