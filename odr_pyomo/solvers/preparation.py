"""Temporary changes that make the model easier to solve and leave its minimum where it is."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import ProductExpression, SumExpression
from pyomo.repn import generate_standard_repn

from odr_pyomo.algebraic import fields
from odr_pyomo.algebraic.builder import origin, theta_variables
from odr_pyomo.algebraic.edits import side_constraints
from odr_pyomo.algebraic.feasibility import constraint_name, outside
from odr_pyomo.discretisation.rules import operators
from odr_pyomo.objective.sizes import stiff_sizes
from odr_pyomo.problem.problem import Point, Problem


@contextmanager
def without_redundancy(model: Any) -> Iterator[str]:
    """Switch off linear equalities on θ that the others imply once terms are out, since solvers need full rank.

    Yields the name of a constraint or bound that the fixed entries break, if there is one.
    """
    theta, scale = theta_variables(model), origin(model).problem.prior_std
    column = {id(variable): k for k, variable in enumerate(theta)}
    broken = [f"the bound on {v.name}" for v in theta if v.fixed and outside(v.value, v.lb, v.ub)]
    basis, idle = np.zeros((0, len(theta) + 1)), []
    for constraint in side_constraints(model):
        linear = generate_standard_repn(constraint.body, quadratic=False)
        if linear.is_constant():
            idle.append(constraint)
            broken += [constraint_name(constraint)] * outside(linear.constant, constraint.lb, constraint.ub)
        elif constraint.equality and linear.is_linear() and all(id(v) in column for v in linear.linear_vars):
            row = np.append(np.zeros(len(theta)), linear.constant - constraint.lb)
            for variable, weight in zip(linear.linear_vars, linear.linear_coefs, strict=True):
                row[column[id(variable)]] = weight * scale[column[id(variable)]]
            row /= np.linalg.norm(row[:-1])
            row -= basis.T @ (basis[:, :-1] @ row[:-1])
            if np.linalg.norm(row[:-1]) > 1e-10:
                basis = np.vstack([basis, row / np.linalg.norm(row[:-1])])
            else:
                idle.append(constraint)
                broken += [constraint_name(constraint)] * bool(abs(row[-1]) > 1e-10)
    for constraint in idle:
        constraint.deactivate()
    try:
        yield broken[0] if broken else ""
    finally:
        for constraint in idle:
            constraint.activate()


@contextmanager
def without_idle_terms(model: Any) -> Iterator[None]:
    """Leave the terms that are out of `rhs`. They add nothing, and are most of the work of writing the model."""
    idle = {id(variable) for variable in model.coefficient.values() if variable.fixed and variable.value == 0}
    sums = [(member, member.expr) for member in model.rhs.values() if idle and isinstance(member.expr, SumExpression)]

    def is_idle(term: Any) -> bool:
        return id(term) in idle or (isinstance(term, ProductExpression) and not idle.isdisjoint(map(id, term.args)))

    try:
        for member, whole in sums:
            member.expr = SumExpression([term for term in whole.args if not is_idle(term)] or [0.0])
        yield
    finally:
        for member, whole in sums:
            member.expr = whole


def _sizes(model: Any, point: Point) -> Iterator[tuple[Any, Any]]:
    problem = origin(model).problem
    rule, noise = operators(problem.record), problem.state_std
    relative = float(np.min(noise / np.maximum(point.states.std(axis=0), noise)))
    rows = np.hypot(noise * rule.derivative.max(axis=1).toarray().reshape(-1, 1), problem.dynamics_std)[rule.live]
    states, theta = np.broadcast_to(noise, point.states.shape), problem.prior_std * relative / 30
    if rule.scheme.stiff:
        with suppress(np.linalg.LinAlgError):
            states, theta, rows = stiff_sizes(problem, point)
    yield model.state.values(), states.T.ravel()
    yield theta_variables(model), theta
    yield model.dynamics.values(), rows.T.ravel()
    yield model.observation.values(), [model.measurement_std[sample].value for sample in model.observed]


@contextmanager
def scaled(model: Any, point: Point) -> Iterator[None]:
    """Give the solver each unknown in units of its uncertainty, so that the data's units do not matter.

    A user's own `scaling_factor` suffix takes precedence, entry by entry.
    """
    problem, own = origin(model).problem, model.component("scaling_factor")
    if own is None:
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    factors = model.scaling_factor
    sizes = pyo.ComponentMap()
    for components, values in _sizes(model, point) if isinstance(problem, Problem) else fields.sizes(model):
        sizes.update(zip(components, map(float, values), strict=True))
    for constraint in side_constraints(model):
        linear = generate_standard_repn(constraint.body, quadratic=False)
        if linear.is_linear() and all(variable in sizes for variable in linear.linear_vars):
            pairs = zip(linear.linear_vars, linear.linear_coefs, strict=True)
            sizes[constraint] = max((abs(weight) * sizes[variable] for variable, weight in pairs), default=1.0)
    added = [c for c in sizes if c not in factors and c.active and not getattr(c, "fixed", False)]
    factors.update((component, 1 / sizes[component]) for component in added)
    try:
        yield
    finally:
        if own is None:
            model.del_component(factors)
        for component in added if own is not None else ():
            del factors[component]
