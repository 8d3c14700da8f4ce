"""The loss as a Pyomo model, with one rule for each equation of the method.

    minimise    measurement_loss + dynamics_loss + prior_loss + divergence
    subject to  dynamics[s, t]:  Σ derivative_weight[t][u]·state[s, u] − Σ average_weight[t][u]·rhs[s, u]
                                     = dynamics_std[s, t]·residual[s, t]
                observation[c, t, k]:  h_c(t) − measured[c, t, k] = measurement_std[c, t, k]·misfit[c, t, k]

η stands in a constraint with the unit `residual`, never in the objective: there its weight 1/σdt² would ruin
the conditioning, and could not become infinite for hard dynamics. With several runs a time is (run, t), so the
rules take it as `*t`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
import sympy as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.numeric_expr import SumExpression

from odr_pyomo.algebraic.blocks import add_blocks
from odr_pyomo.algebraic.delays import add_delays, anchor
from odr_pyomo.algebraic.likelihoods import add_likelihoods, same_likelihoods
from odr_pyomo.discretisation.formulas import mesh_values, on_mesh
from odr_pyomo.discretisation.rules import operators
from odr_pyomo.errors import InputError
from odr_pyomo.objective.blocks import weighted_alike
from odr_pyomo.objective.evaluation import Functions, own_slope, translate
from odr_pyomo.objective.loss import as_rows, loss_of, predecessors
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.formulas.functions import pyomo_forms
from odr_pyomo.problem.problem import Point, Problem, Record
from odr_pyomo.problem.system import Relations

#: The index of a mesh point: (t,), or (run, t).
Time = tuple[Any, ...]
_NUMBERS = frozenset({int, float})
_MUTABLE = {"mutable": True, "initialize": 1.0, "within": pyo.Reals}


PYOMO: Functions = pyomo_forms()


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


def time_keys(record: Record) -> list[Time]:
    """The index of each mesh point."""
    if len(record.runs) == 1:
        return [(t,) for t in record.times.tolist()]
    return [(run.name, t) for run in record.runs for t in run.mesh.tolist()]


def state_variables(model: Any) -> list[Any]:
    """X, flat: point by point."""
    count, variables = len(model.state) // len(model.states), list(model.state.values())
    return [variable for n in range(count) for variable in variables[n::count]]


def theta_variables(model: Any) -> list[Any]:
    return [*model.coefficient.values(), *model.parameter.values()]


def _total(parts: list[Any]) -> Any:
    parts = [part for part in parts if type(part) not in _NUMBERS or part != 0]
    return SumExpression(parts) if len(parts) > 1 else parts[0] if parts else 0.0


def build_model(problem: Problem, written: Mask | None = None) -> Any:
    """The model, with every variable free and no values yet.

    With `written`, only those terms are written into `rhs`: a model that is solved once need not carry the rest.
    """
    with PauseGC():
        m = pyo.ConcreteModel(name="odr")
        m.odr_origin = Origin(problem)
        _add_unknowns(m, problem)
        add_relations(m, problem.system.relations)
        formula = _Formulas(m, problem)
        _add_dynamics(m, problem, formula, written)
        _add_measurements(m, problem, formula)
        _add_prior(m)
        names = list(formula.names.values())
        add_blocks(m, problem, lambda expression, n: translate(expression)(names[n], PYOMO))
        m.objective = pyo.Objective(expr=_total([m.measurement_loss, m.dynamics_loss, m.prior_loss, m.divergence]))
    return m


def _add_unknowns(m: Any, problem: Problem) -> None:
    system, record, times = problem.system, problem.record, time_keys(problem.record)
    rows = [times[k] for k in np.flatnonzero(operators(record).live)]
    m.states = pyo.Set(initialize=system.states, dimen=1)
    m.time = pyo.Set(initialize=times, dimen=len(times[0]), doc="the mesh")
    m.rows = pyo.Set(initialize=rows, dimen=len(times[0]), doc="the times that have a dynamics constraint")
    m.candidates = pyo.Set(initialize=[(system.states[c.state], c.name) for c in system.coefficients], dimen=2)
    m.parameters = pyo.Set(initialize=[p.name for p in system.parameters], dimen=1)

    m.state = pyo.Var(m.states, m.time, doc="the true states")
    m.coefficient = pyo.Var(m.candidates, doc="fixed at zero while its term is out")
    m.parameter = pyo.Var(m.parameters, doc="fixed while no term uses it")
    m.residual = pyo.Var(m.states, m.rows, initialize=0.0, doc="η in units of dynamics_std")

    for s, *bounds in zip(system.states, system.state_lower, system.state_upper, strict=True):
        for t in times if np.isfinite(bounds).any() else ():
            m.state[s, *t].bounds = [float(bound) if np.isfinite(bound) else None for bound in bounds]
    for n, d in np.argwhere(~np.isnan(record.known)):
        m.state[system.states[d], *times[n]].fix(float(record.known[n, d]))


def add_relations(m: Any, relations: Relations) -> None:
    theta = theta_variables(m)
    m.relation = pyo.ConstraintList(doc="declared ties and conservation laws")
    for weights, offset, equal in zip(relations.matrix, relations.offset.tolist(), relations.equal, strict=True):
        entries = np.flatnonzero(weights)
        if equal or len(entries) > 1:
            total = sum(float(weights[k]) * theta[k] for k in entries)
            m.relation.add(total == -offset if equal else total >= -offset)
            continue
        variable, bound = theta[entries[0]], 0.0 - offset / float(weights[entries[0]])
        if weights[entries[0]] > 0:
            variable.setlb(bound if variable.lb is None else max(bound, variable.lb))
        else:
            variable.setub(bound if variable.ub is None else min(bound, variable.ub))


class _Formulas:
    """``formula(expression)[t]`` is a SymPy expression in the model's variables at time t. Equations share it."""

    def __init__(self, m: Any, problem: Problem) -> None:
        system, record = problem.system, problem.record
        theta, states, size = theta_variables(m), state_variables(m), len(system.states)
        self._made: dict[sp.Expr, dict[Time, Any]] = {}
        #: At each time, what each name stands for.
        self.names: dict[Time, dict[str, Any]] = {}
        given = mesh_values(system, record)
        for n, (t, *values) in enumerate(zip(time_keys(record), *(v.tolist() for v in given.values()), strict=True)):
            names = self.names[t] = dict(zip(given, values, strict=True))
            names.update(zip(system.states, states[n * size : (n + 1) * size], strict=True))
            for symbol, entries in system.by_symbol.items():
                names[symbol] = theta[entries[record.run_of[n] % len(entries)]]
        add_delays(m, problem, self.names, PYOMO)

    def __call__(self, expression: sp.Expr) -> dict[Time, Any]:
        if expression not in self._made:
            function = translate(expression)
            self._made[expression] = {t: function(names, PYOMO) for t, names in self.names.items()}
        return self._made[expression]


def _weights(m: Any, operator: Any, times: list[Time], doc: str) -> Any:
    """A Param that holds, for each row t, the pairs (u, weight) of its stencil."""
    pairs = list(zip([times[n] for n in operator.indices.tolist()], operator.data.tolist(), strict=True))
    stencils = [tuple(pairs[a:b]) for a, b in pairwise(operator.indptr.tolist()) if b > a]
    return pyo.Param(m.rows, initialize=dict(zip(m.rows, stencils, strict=True)), within=pyo.Any, doc=doc)


def _add_dynamics(m: Any, problem: Problem, formula: _Formulas, written: Mask | None) -> None:
    system, rule, times = problem.system, operators(problem.record), list(formula.names)
    known = dict(zip(system.states, on_mesh(system).known, strict=True))
    library: dict[str, list[tuple[Any, sp.Expr]]] = {s: [] for s in system.states}
    for k, (term, coefficient) in enumerate(zip(on_mesh(system).terms, m.coefficient.values(), strict=True)):
        if written is None or written[k]:
            for row, share in system.shares[k]:
                library[system.states[row]].append((coefficient if share == 1 else share * coefficient, term))
    given = {s: formula(known[s]) for s in system.states}
    terms = {s: [(coefficient, formula(term)) for coefficient, term in library[s]] for s in system.states}

    m.derivative_weight = _weights(m, rule.derivative, times, "(u, weight) of each state in a row's derivative")
    m.average_weight = _weights(m, rule.average, times, "(u, weight) of each rhs in a row's average")
    m.dynamics_std = pyo.Param(m.states, m.rows, **_MUTABLE)

    @m.Expression(m.states, m.time, doc="f at each mesh point")
    def rhs(m: Any, s: str, *t: Any) -> Any:
        return _total([given[s][t], *[coefficient * term[t] for coefficient, term in terms[s]]])

    x, f = (_table(family, system.states, times) for family in (m.state, m.rhs))
    rows = [t for t, live in zip(times, rule.live.tolist(), strict=True) if live]
    std, residual = (_table(family, system.states, rows) for family in (m.dynamics_std, m.residual))
    d, a = (dict(zip(rows, weights.values(), strict=True)) for weights in (m.derivative_weight, m.average_weight))

    @m.Constraint(m.states, m.rows)
    def dynamics(m: Any, s: str, *t: Any) -> Any:
        derivative = [weight * x[s][u] for u, weight in d[t]]
        less_average = [-weight * f[s][u] for u, weight in a[t]]
        return SumExpression(derivative + less_average) == std[s][t] * residual[s][t]

    @m.Expression()
    def dynamics_loss(m: Any) -> Any:
        return 0.5 * _total([residual**2 for residual in m.residual.values()])

    noisy = [s for s, q in zip(system.states, problem.process_noise, strict=True) if q > 0]
    own = {(term, s): own_slope(system, term, s) for s in noisy for _, term in [(1, known[s]), *library[s]]}

    def slope(s: str, t: Time) -> Any:
        """∂rhs[s, t] / ∂state[s, t], between the jumps."""
        parts = [(1, known[s]), *library[s]]
        return _total([factor * formula(own[term, s])[t] for factor, term in parts])

    @m.Expression(doc="½∫div f dt, over the states with process noise")
    def divergence(m: Any) -> Any:
        weights = [(t, weight) for t, weight in zip(times, rule.volume.tolist(), strict=True) if weight]
        volume_term = rule.scheme.volume_term
        parts = [volume_term(weight * slope(s, t)) for s in noisy for t, weight in weights]
        if (tangent := problem.tangent) is not None:
            slopes = zip(tangent.slope.tolist(), theta_variables(m), tangent.centre.tolist(), strict=True)
            parts += [by * (entry - centre) for by, entry, centre in slopes if by]
        return _total(parts)


def _table(family: Any, states: tuple[str, ...], times: list[Time]) -> dict[str, dict[Time, Any]]:
    """``family[s, *t]`` as ``table[s][t]``, which is several times quicker to look up."""
    members = iter(family.values())
    return {s: dict(zip(times, members, strict=False)) for s in states}


def _add_measurements(m: Any, problem: Problem, formula: _Formulas) -> None:
    system, record, times = problem.system, problem.record, list(formula.names)
    samples: list[tuple[Any, ...]] = []
    for column, n in zip(record.column.tolist(), record.point.tolist(), strict=True):
        head = (system.columns[column].name, *times[n])
        samples.append((*head, samples[-1][-1] + 1 if samples and samples[-1][:-1] == head else 1))
    observed = [samples[i] for i in np.flatnonzero(as_rows(problem)[record.column])]
    h = {column.name: translate(column.expression) for column in system.columns}
    measured = dict(zip(samples, record.value.tolist(), strict=True))
    rho = (problem.correlation[record.column] * (predecessors(record) >= 0)).tolist()
    #: For a sample whose error is correlated with the one before: that correlation, and that sample.
    previous = {samples[i]: (rho[i], samples[i - 1]) for i in np.flatnonzero(rho)}

    m.samples = pyo.Set(initialize=samples, dimen=len(samples[0]), doc="column, time, replicate")
    m.measured = pyo.Param(m.samples, initialize=measured)
    m.measurement_std = pyo.Param(m.samples, **_MUTABLE)
    m.observed = pyo.Set(initialize=observed, dimen=len(samples[0]))
    m.misfit = pyo.Var(m.observed, initialize=0.0, doc="an observation's error, in units of its σ")

    def error(sample: tuple[Any, ...]) -> Any:
        column, t = sample[0], sample[1:-1]
        return h[column](formula.names[t], PYOMO) - measured[sample]

    @m.Constraint(m.observed)
    def observation(m: Any, *sample: Any) -> Any:
        innovation = error(sample)
        if sample in previous:
            rho, before = previous[sample]
            innovation = (innovation - rho * error(before)) / (1 - rho**2) ** 0.5
        return innovation == m.measurement_std[sample] * m.misfit[sample]

    @m.Expression()
    def measurement_loss(m: Any) -> Any:
        misfit, stds = dict(m.misfit.items()), m.measurement_std.values()
        units = [misfit[i] if i in misfit else error(i) / std for i, std in zip(samples, stds, strict=True)]
        return 0.5 * _total([unit**2 for unit in units])

    add_likelihoods(m, problem, error)


def _add_prior(m: Any) -> None:
    m.coefficient_std = pyo.Param(m.candidates, **_MUTABLE)
    m.parameter_mean = pyo.Param(m.parameters, **_MUTABLE)
    m.parameter_std = pyo.Param(m.parameters, **_MUTABLE)

    @m.Expression()
    def prior_loss(m: Any) -> Any:
        units = [m.coefficient[i] / m.coefficient_std[i] for i in m.candidates]
        units += [(m.parameter[p] - m.parameter_mean[p]) / m.parameter_std[p] for p in m.parameters]
        return 0.5 * _total([unit**2 for unit in units])


def encodes(model: Any, problem: Problem) -> bool:
    """Whether `load` can turn `model` into `problem`: they differ in σ's and active terms only."""
    built, edited = origin(model).problem, origin(model).settings
    same_form = (
        built.record is problem.record
        and built.system is problem.system
        and same_likelihoods(built, problem)
        and weighted_alike(built, problem)
        and built.tangent is problem.tangent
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
    theta = hold(
        model, problem.active, replace(point, theta=np.where(system.selectable & ~problem.active, 0.0, point.theta))
    )
    # A parameter that no term uses must add nothing to the loss.
    values = _settings_of(problem, np.where(problem.active | system.selectable, problem.prior_mean, theta))
    values[list(link.settings)] = [left for _, left in link.settings.values()]
    for entry, value in zip(_mutable(model), values.tolist(), strict=True):
        entry.value = value
    expand_anew(model)

    with np.errstate(all="ignore"):
        at = Point(point.states, theta)
        unit = loss.rows(at, loss.evaluate(at))[live, : loss.states] / problem.dynamics_std[live]
        unit[problem.dynamics_std[live] == 0] = 0.0
        # Far from a solution η/σ is huge, and an infeasible start serves a solver better than such a residual.
        set_free(model.residual, unit.T if np.mean(unit**2) < 10 else np.zeros_like(unit))
    for sample, variable in ((sample, v) for sample, v in model.misfit.items() if not v.fixed):
        variable.set_value(0.0)
        error = pyo.value(model.observation[sample].body, exception=False)
        if isinstance(error, float) and np.isfinite(error):
            variable.set_value(error / model.measurement_std[sample].value)


def expand_anew(model: Any) -> bool:
    """Write each part that holds only near some values about the present ones, and say whether those had moved."""
    return anchor(model)


def hold(model: Any, active: Mask, point: Point) -> Floats:
    """Give the unknowns the values of `point`, and fix the entries that are out. It returns θ as the edit leaves it."""
    theta, locked = point.theta.copy(), origin(model).locked
    theta[list(locked)] = list(locked.values())
    for k, variable in enumerate(theta_variables(model)):
        variable.set_value(float(theta[k]), skip_validation=True)
        variable.fixed = k in locked or not active[k]
    set_free(model.state, point.states.T)
    for name, value in point.added.items():
        if (variable := model.find_component(name)) is not None and not variable.fixed:
            variable.set_value(value, skip_validation=True)
    return theta


def _mutable(model: Any) -> list[Any]:
    widths = (model.measurement_std, model.dynamics_std, model.coefficient_std, model.parameter_std)
    return [entry for parameter in (*widths, model.parameter_mean) for entry in parameter.values()]


def settings(model: Any) -> Floats:
    """The value of every σ and prior mean."""
    return np.array([entry.value for entry in _mutable(model)], dtype=float)


def set_free(variable: Any, values: Floats) -> None:
    for entry, value in zip(variable.values(), values.ravel().tolist(), strict=True):
        if not entry.fixed:
            entry.set_value(value, skip_validation=True)


def read_point(model: Any) -> Point:
    """The values that `model` holds."""
    states = np.array([variable.value for variable in model.state.values()], dtype=float)
    theta = np.array([variable.value for variable in theta_variables(model)], dtype=float)
    own = ("state", "coefficient", "parameter", "residual", "misfit")
    families = (family for family in model.component_objects(pyo.Var) if family.name not in own)
    added = {v.name: float(v.value) for family in families for v in family.values() if v.value is not None}
    return Point(np.ascontiguousarray(states.reshape(len(model.states), -1).T), theta, added)
