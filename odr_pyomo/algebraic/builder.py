"""The loss as a Pyomo model.

    minimise    measurement_loss + dynamics_loss + prior_loss + divergence
    subject to  dynamics[s, t]:  Σ derivative·state[s, ·] − Σ average·rhs[s, ·] = dynamics_std[s, t]·residual[s, t]

η stands in a constraint with the unit `residual`, never in the objective: there its weight 1/σdt² would ruin
the conditioning, and could not become infinite for hard dynamics. With several runs a time is (run, t).
"""

from __future__ import annotations

import operator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
import sympy as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.numeric_expr import SumExpression

from odr_pyomo.discretisation.rules import operators
from odr_pyomo.errors import InputError
from odr_pyomo.objective.evaluation import Functions, partials, translate
from odr_pyomo.objective.loss import Loss, as_rows, loss_of, predecessors
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.names import FUNCTION_NAMES
from odr_pyomo.problem.problem import Point, Problem, Record


def _sign(x: Any) -> Any:
    return pyo.Expr_if(IF=x >= 0, THEN=pyo.Expr_if(IF=x <= 0, THEN=0, ELSE=1), ELSE=-1)


PYOMO: Functions = {
    **{name: getattr(pyo, name) for name in FUNCTION_NAMES - {"Abs", "sign"}},
    "sign": _sign,
    "Abs": abs,
    "Pow": operator.pow,
}


@dataclass(eq=False)
class Origin:
    """Ties a Pyomo model to the problem that it encodes. Clones of the model share it."""

    problem: Problem
    #: The entries of θ that the user's edit fixed, and their values.
    locked: dict[int, float] = field(default_factory=dict)
    #: The entries of `settings` that the edit changed: the value that it found, and the one that it left.
    settings: dict[int, tuple[float, float]] = field(default_factory=dict)
    #: The analysis that the model was built for. Only the public calls look into it.
    analysis: Any = None

    def __deepcopy__(self, _: dict[int, Any]) -> Origin:
        return replace(self)


def origin(model: Any) -> Origin:
    found = getattr(model, "odr_origin", None)
    if not isinstance(found, Origin):
        raise InputError("This is not a model that odr-pyomo built. Pass `result.model`, or a clone of it.")
    return found


def time_keys(record: Record) -> list[tuple[Any, ...]]:
    """The index of each mesh point."""
    if len(record.runs) == 1:
        return [(t,) for t in record.times.tolist()]
    return [(run.name, t) for run in record.runs for t in run.mesh.tolist()]


def state_variables(model: Any) -> list[Any]:
    """X, flat: point by point."""
    count, variables = len(model.time), list(model.state.values())
    return [variable for n in range(count) for variable in variables[n::count]]


def theta_variables(model: Any) -> list[Any]:
    return [*model.coefficient.values(), *model.parameter.values()]


def _total(parts: list[Any]) -> Any:
    parts = [part for part in parts if not (isinstance(part, int | float) and part == 0)]
    return SumExpression(parts) if len(parts) > 1 else parts[0] if parts else 0.0


def build_model(problem: Problem, written: Mask | None = None) -> Any:
    """The model, with every variable free and no values yet.

    With `written`, only those terms are written into `rhs`: a model that is solved once need not carry the rest.
    """
    with PauseGC():
        model = pyo.ConcreteModel(name="odr")
        model.odr_origin = Origin(problem)
        loss, keys = loss_of(problem), time_keys(problem.record)
        _add_variables(model, problem, keys, loss)
        names = _names_at_each_point(model, problem, keys)
        _add_dynamics(model, problem, keys, loss, names, written)
        _add_measurements(model, problem, keys, names)
        _add_prior(model, problem)
        parts = [model.measurement_loss, model.dynamics_loss, model.prior_loss, model.divergence]
        model.objective = pyo.Objective(expr=SumExpression(parts), sense=pyo.minimize)
    return model


def _add_variables(model: Any, problem: Problem, keys: list[Any], loss: Loss) -> None:
    system, width = problem.system, len(keys[0])
    model.states = pyo.Set(initialize=system.states, dimen=1)
    model.time = pyo.Set(initialize=keys, dimen=width, doc="the mesh")
    rows = [keys[k] for k in np.flatnonzero(loss.operators.live)]
    model.rows = pyo.Set(initialize=rows, dimen=width, doc="the times that have a dynamics constraint")
    model.candidates = pyo.Set(initialize=[(system.states[c.state], c.name) for c in system.coefficients], dimen=2)
    model.parameters = pyo.Set(initialize=[p.name for p in system.parameters], dimen=1)
    model.state = pyo.Var(model.states, model.time, doc="the true states")
    model.coefficient = pyo.Var(model.candidates, doc="fixed at zero while its term is out")
    model.parameter = pyo.Var(model.parameters, doc="fixed while no term uses it")
    model.residual = pyo.Var(model.states, model.rows, initialize=0.0, doc="η in units of dynamics_std")
    for d, name in enumerate(system.states):
        limits = [float(b) if np.isfinite(b) else None for b in (system.state_lower[d], system.state_upper[d])]
        for key in keys if limits != [None, None] else ():
            model.state[(name, *key)].bounds = limits
    for n, d in np.argwhere(loss.known):
        model.state[(system.states[d], *keys[n])].fix(float(problem.record.known[n, d]))

    theta, relations = theta_variables(model), system.relations
    model.relation = pyo.ConstraintList(doc="declared ties and conservation laws")
    for weights, offset, equal in zip(relations.matrix, relations.offset.tolist(), relations.equal, strict=True):
        entries = np.flatnonzero(weights)
        if equal or len(entries) > 1:
            total = sum(float(weights[k]) * theta[k] for k in entries)
            model.relation.add(total == -offset if equal else total >= -offset)
            continue
        variable, bound = theta[entries[0]], 0.0 - offset / float(weights[entries[0]])
        if weights[entries[0]] > 0:
            variable.setlb(bound if variable.lb is None else max(bound, variable.lb))
        else:
            variable.setub(bound if variable.ub is None else min(bound, variable.ub))


def _names_at_each_point(model: Any, problem: Problem, keys: list[Any]) -> list[dict[str, Any]]:
    system, record = problem.system, problem.record
    theta, states, size = theta_variables(model), state_variables(model), len(system.states)
    points = []
    for n, (key, inputs) in enumerate(zip(keys, record.inputs.T.tolist(), strict=True)):
        names = {system.time: key[-1], **dict(zip(system.inputs, inputs, strict=True))}
        names.update(zip(system.states, states[n * size : (n + 1) * size], strict=True))
        for symbol, entries in system.by_symbol.items():
            names[symbol] = theta[entries[record.run_of[n] % len(entries)]]
        points.append(names)
    return points


def _add_dynamics(
    model: Any, problem: Problem, keys: list[Any], loss: Loss, names: list[dict[str, Any]], written: Mask | None
) -> None:
    system, theta = problem.system, theta_variables(model)
    memo: dict[sp.Expr, list[Any]] = {}

    def along_mesh(summands: list[tuple[Any, sp.Expr]]) -> list[Any]:
        series = []
        for weight, expression in summands:
            if expression not in memo:
                function = translate(expression)
                memo[expression] = [function(point, PYOMO) for point in names]
            series.append(memo[expression] if weight is None else [weight * x for x in memo[expression]])
        return [_total(list(parts)) for parts in zip(*series, strict=True)]

    summands: list[list[tuple[Any, sp.Expr]]] = [[(None, known)] for known in system.known]
    for k, coefficient in enumerate(system.coefficients):
        if written is None or written[k]:
            summands[coefficient.state].append((theta[k], coefficient.term))
    model.rhs = pyo.Expression(model.states, model.time, doc="f at each mesh point")
    model.dynamics_std = pyo.Param(model.states, model.rows, mutable=True, initialize=1.0, within=pyo.Reals)
    model.dynamics = pyo.Constraint(model.states, model.rows)
    stencils = [
        [(m.indices[a:b].tolist(), m.data[a:b].tolist()) for a, b in zip(m.indptr, m.indptr[1:], strict=False)]
        for m in (loss.operators.derivative, -loss.operators.average)
    ]
    divergence = []
    for d, name in enumerate(system.states):
        indices = [(name, *key) for key in keys]
        for index, expression in zip(indices, along_mesh(summands[d]), strict=True):
            model.rhs[index] = expression
        series = [[component[index] for index in indices] for component in (model.state, model.rhs)]
        for k in np.flatnonzero(loss.operators.live).tolist():
            eta = [w * s[n] for s, m in zip(series, stencils, strict=True) for n, w in zip(*m[k], strict=True)]
            index = indices[k]
            model.dynamics[index] = SumExpression(eta) == model.dynamics_std[index] * model.residual[index]
        if d in loss.noisy:
            slopes = along_mesh([(weight, partials(term).get(name, sp.S.Zero)) for weight, term in summands[d]])
            divergence += [weight * slope for weight, slope in zip(loss.half_weights.tolist(), slopes, strict=True)]
    model.dynamics_loss = pyo.Expression(expr=0.5 * _total([w**2 for w in model.residual.values()]))
    model.divergence = pyo.Expression(expr=_total(divergence), doc="½∫div f dt, over the states with process noise")


def _add_measurements(model: Any, problem: Problem, keys: list[Any], names: list[dict[str, Any]]) -> None:
    system, record = problem.system, problem.record
    samples: list[tuple[Any, ...]] = []
    for column, n in zip(record.column.tolist(), record.point.tolist(), strict=True):
        head = (system.columns[column].name, *keys[n])
        samples.append((*head, samples[-1][-1] + 1 if samples and samples[-1][:-1] == head else 1))
    model.samples = pyo.Set(initialize=samples, dimen=len(samples[0]), doc="column, time, replicate")
    model.measured = pyo.Param(model.samples, initialize=dict(zip(samples, record.value.tolist(), strict=True)))
    model.measurement_std = pyo.Param(model.samples, mutable=True, initialize=1.0, within=pyo.Reals)
    indirect = as_rows(problem)[record.column]
    model.observed = pyo.Set(initialize=[samples[i] for i in np.flatnonzero(indirect)], dimen=len(samples[0]))
    model.misfit = pyo.Var(model.observed, initialize=0.0, doc="an observation's error, in units of its σ")
    model.observation = pyo.Constraint(model.observed)
    functions = [translate(column.expression) for column in system.columns]
    triples = zip(record.column, record.point, record.value.tolist(), strict=True)
    errors = [functions[c](names[n], PYOMO) - value for c, n, value in triples]
    rhos = (problem.correlation[record.column] * (predecessors(record) >= 0)).tolist()
    squares = []
    for i, (sample, std, rho) in enumerate(zip(samples, model.measurement_std.values(), rhos, strict=True)):
        if indirect[i]:
            error = (errors[i] - rho * errors[i - 1]) / (1 - rho**2) ** 0.5 if rho else errors[i]
            model.observation[sample] = error == std * model.misfit[sample]
        squares.append(model.misfit[sample] ** 2 if indirect[i] else (errors[i] / std) ** 2)
    model.measurement_loss = pyo.Expression(expr=0.5 * _total(squares))


def _add_prior(model: Any, problem: Problem) -> None:
    mutable = {"mutable": True, "initialize": 1.0, "within": pyo.Reals}
    model.coefficient_std = pyo.Param(model.candidates, **mutable)
    model.parameter_mean = pyo.Param(model.parameters, **mutable)
    model.parameter_std = pyo.Param(model.parameters, **mutable)
    squares = [(model.coefficient[i] / model.coefficient_std[i]) ** 2 for i in model.candidates]
    squares += [
        ((model.parameter[p] - model.parameter_mean[p]) / model.parameter_std[p]) ** 2 for p in model.parameters
    ]
    model.prior_loss = pyo.Expression(expr=0.5 * _total(squares))


def encodes(model: Any, problem: Problem) -> bool:
    """Whether `load` can turn `model` into `problem`: they differ in σ's and active terms only."""
    built, edited = origin(model).problem, origin(model).settings
    same_form = (
        built.record is problem.record
        and built.system is problem.system
        and np.array_equal(built.correlation, problem.correlation)
        and np.array_equal(built.process_noise > 0, problem.process_noise > 0)
    )
    if not (same_form and edited):
        return same_form
    # An edit may work a σ out from the one that it finds, so its answer holds for that one only.
    values = _settings_of(problem, problem.prior_mean)
    return all(values[i] in pair for i, pair in edited.items() if i < len(values) - len(model.parameters))


def _settings_of(problem: Problem, means: Floats) -> Floats:
    rows = problem.dynamics_std[operators(problem.record).live].T.ravel()
    return np.concatenate([problem.measurement_std, rows, problem.prior_std, means[len(problem.system.coefficients) :]])


def load(model: Any, problem: Problem, point: Point) -> None:
    """Put `problem`'s σ's and active terms, and the values of `point`, into `model`."""
    system, loss, link = problem.system, loss_of(problem), origin(model)
    link.problem, live = problem, loss.operators.live
    theta = np.where(system.selectable & ~problem.active, 0.0, point.theta)
    theta[list(link.locked)] = list(link.locked.values())
    # A parameter that no term uses must add nothing to the loss.
    values = _settings_of(problem, np.where(problem.active | system.selectable, problem.prior_mean, theta))
    values[list(link.settings)] = [left for _, left in link.settings.values()]
    for entry, value in zip(_mutable(model), values.tolist(), strict=True):
        entry.value = value
    for k, variable in enumerate(theta_variables(model)):
        variable.set_value(float(theta[k]), skip_validation=True)
        variable.fixed = k in link.locked or not problem.active[k]
    _set_free(model.state, point.states.T)

    with np.errstate(all="ignore"):
        at = Point(point.states, theta)
        unit = loss.rows(at, loss.evaluate(at))[live, : loss.states] / problem.dynamics_std[live]
        unit[problem.dynamics_std[live] == 0] = 0.0
        # Far from a solution η/σ is huge, and an infeasible start serves a solver better than such a residual.
        _set_free(model.residual, unit.T if np.mean(unit**2) < 10 else np.zeros_like(unit))
    for name, value in point.added.items():
        if (variable := model.find_component(name)) is not None and not variable.fixed:
            variable.set_value(value, skip_validation=True)
    for sample, variable in ((sample, v) for sample, v in model.misfit.items() if not v.fixed):
        variable.set_value(0.0)
        error = pyo.value(model.observation[sample].body, exception=False)
        if isinstance(error, float) and np.isfinite(error):
            variable.set_value(error / model.measurement_std[sample].value)


def _mutable(model: Any) -> list[Any]:
    widths = (model.measurement_std, model.dynamics_std, model.coefficient_std, model.parameter_std)
    return [entry for parameter in (*widths, model.parameter_mean) for entry in parameter.values()]


def settings(model: Any) -> Floats:
    """The value of every σ and prior mean."""
    return np.array([entry.value for entry in _mutable(model)], dtype=float)


def _set_free(variable: Any, values: Floats) -> None:
    for entry, value in zip(variable.values(), values.ravel().tolist(), strict=True):
        if not entry.fixed:
            entry.set_value(value, skip_validation=True)


def read_point(model: Any) -> Point:
    """The values that `model` holds."""
    states = np.array([variable.value for variable in model.state.values()], dtype=float)
    theta = np.array([variable.value for variable in theta_variables(model)], dtype=float)
    own = {id(family) for family in (model.state, model.coefficient, model.parameter, model.residual, model.misfit)}
    families = (family for family in model.component_objects(pyo.Var) if id(family) not in own)
    added = {v.name: float(v.value) for family in families for v in family.values() if v.value is not None}
    return Point(np.ascontiguousarray(states.reshape(len(model.states), -1).T), theta, added)
