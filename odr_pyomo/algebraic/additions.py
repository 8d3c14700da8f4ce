"""What an edit adds to the model, as a correction to the quadratic in θ of the model without it.

Most edits leave the data's part of the problem alone: they tie, bound, fix or penalise coefficients, perhaps through
variables of their own. Such an edit is a few small expressions. Their derivatives cost nothing beside those of the
whole model, which the banded linearisation supplies. An inequality on the states is only watched.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from odr_pyomo.algebraic.autodiff import Differentiator
from odr_pyomo.algebraic.builder import load, origin, state_variables, theta_variables
from odr_pyomo.algebraic.changes import PARTS, built, changed, objective_terms
from odr_pyomo.algebraic.edits import encoded_problem, only_objective, side_constraints
from odr_pyomo.algebraic.elimination import FLAT
from odr_pyomo.algebraic.feasibility import outside
from odr_pyomo.algebraic.reduction import Reduction
from odr_pyomo.objective.linalg.quadratic import Quadratic, Rows
from odr_pyomo.problem.problem import Point, Problem

_PLAIN_KINDS = {
    pyo.Var,
    pyo.Param,
    pyo.Set,
    pyo.RangeSet,
    pyo.Constraint,
    pyo.Expression,
    pyo.Objective,
    pyo.Suffix,
    pyo.Block,
}


class Additions:
    """Of one edited model. Unless they are `separable` from the rest of it, only a solver of the whole will do."""

    def __init__(self, model: Any) -> None:
        self.model, self._theta, states = model, theta_variables(model), state_variables(model)
        units = [*model.residual.values(), *model.misfit.values()]
        inner = {id(variable) for variable in (*states, *units)}

        def on_states(expression: Any) -> bool:
            return any(id(variable) in inner for variable in identify_variables(expression))

        replaced, self._terms = objective_terms(model, only_objective(model))
        self._constraints: list[Any] = []
        self._watched: list[Any] = []
        for constraint in side_constraints(model):
            (self._watched if on_states(constraint.body) else self._constraints).append(constraint)
        self._bounds = np.array([variable.bounds for variable in states], dtype=float).T
        formulas = [*self._terms, *(constraint.expr for constraint in self._constraints)]
        mutable = any(True for formula in formulas for _ in identify_mutable_parameters(formula))
        self._reads_sigmas = mutable or bool(origin(model).settings)
        fixed = np.array([variable.value if variable.fixed else np.nan for variable in states], dtype=float)
        self.separable = not (
            replaced
            or any(map(on_states, self._terms))
            or any(constraint.equality for constraint in self._watched)
            or any(variable.fixed or variable.bounds != (None, None) for variable in units)
            or not np.array_equal(fixed, origin(model).problem.record.known.ravel(), equal_nan=True)
            or not _only_adds(model)
        )

    def problem(self, problem: Problem, point: Point) -> Problem:
        """`problem`, with the σ's that the edit sets and the terms that it holds in or out."""
        if self._reads_sigmas:
            load(self.model, problem, point)
            return encoded_problem(self.model)
        chosen = problem.active.copy()
        for k, value in origin(self.model).locked.items():
            chosen[k] = bool(value)
        active = problem.system.complete(chosen)
        return problem if np.array_equal(active, problem.active) else replace(problem, active=active)

    def amended(self, quadratic: Quadratic, point: Point) -> tuple[Quadratic, list[str]]:
        """`quadratic`, which is about `point`, under the edit; and the names of the variables that it gains."""
        locked, size = origin(self.model).locked, len(self._theta)
        for variable, value in zip(self._theta, point.theta.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        for name, value in point.added.items():
            if (variable := self.model.find_component(name)) is not None and not variable.fixed:
                variable.set_value(value, skip_validation=True)
        autodiff, count = Differentiator(self._theta), len(self._terms)
        bounded = [constraint.to_bounded_expression(evaluate_bounds=True) for constraint in self._constraints]
        first = autodiff.first([*self._terms, *(body for _, body, _ in bounded)])
        slopes, values = autodiff.jacobian(first).toarray(), np.array([part[0] for part in first], dtype=float)
        variables = autodiff.variables
        at, kept = np.array([v.value for v in variables], dtype=float), np.r_[quadratic.index, size : len(variables)]
        hessian = np.zeros((len(kept), len(kept)))
        if count:
            hessian = autodiff.hessian(self._terms, np.ones(count))[kept][:, kept].toarray()

        limits = [(low, high) for low, _, high in bounded]
        limits += [(locked[k],) * 2 if k in locked else variable.bounds for k, variable in enumerate(variables)]
        low, high = np.array(limits, dtype=float).T
        level, equal = np.append(values[count:], at), low == high
        slope = np.vstack([slopes[count:, kept], np.arange(len(variables))[:, None] == kept])
        above, below = np.isfinite(low), np.isfinite(high) & ~equal
        rows = Rows.on_theta(
            np.append((level - low)[above], (high - level)[below]),
            np.vstack([slope[above], -slope[below]]),
            np.append(equal[above], equal[below]),
        )

        # As in `Reduction`, an added variable's curvature in the objective is its prior.
        own, more = len(quadratic.index), len(variables) - size
        curvature = np.maximum(hessian.diagonal()[own:], 0.0)
        std = np.where(curvature > 0, curvature, FLAT**-2) ** -0.5
        hessian[own:, own:] -= np.diag(curvature)
        added = at[size:]
        least = abs(added).clip(min=1.0)
        scale = np.where(curvature > 0, std, least)
        tails = {"theta": added, "rest": added, "prior_mean": added, "prior_std": std, "scale": scale}
        longer: dict[str, Any] = {name: np.append(getattr(quadratic, name), tail) for name, tail in tails.items()}
        gradient = np.pad(quadratic.gradient, (0, more)) + slopes[:count, kept].sum(axis=0)
        gram = np.pad(quadratic.gram, (0, more)) + hessian
        amended = replace(
            quadratic,
            value=quadratic.value + float(values[:count].sum()),
            gradient=gradient,
            gram=gram,
            **longer,
            rows=rows,
        )
        if not all(np.isfinite(part).all() for part in (amended.gram, amended.gradient, rows.slack, rows.slope)):
            raise np.linalg.LinAlgError("the edit is not finite at this point")
        return amended, [variable.name for variable in variables[size:]]

    def with_full_hessian(self, problem: Problem, point: Point) -> Quadratic:
        load(self.model, problem, point)
        return Reduction(self.model).with_full_hessian()

    def admits(self, problem: Problem, point: Point) -> bool:
        """Whether `point` meets the bounds and inequalities on the states."""
        (low, high), states = self._bounds, point.states.ravel()
        if (states < low).any() or (states > high).any():
            return False
        if self._watched:
            load(self.model, problem, point)
        values = ((pyo.value(c.body, exception=False), c.lb, c.ub) for c in self._watched)
        return all(isinstance(x, int | float) and np.isfinite(x) and not outside(x, *ends) for x, *ends in values)


def _only_adds(model: Any) -> bool:
    """Whether the builder's own formulas are all there and in force, and all that is new is plain and continuous."""
    for name, formulas in built(model).items():
        family = model.component(name)
        if name in PARTS or name == "relation":
            continue
        if family is None or len(family) != len(formulas) or changed(model, name):
            return False
        if family.ctype is pyo.Constraint and not all(member.active for member in family.values()):
            return False
    continuous = all(v.fixed or v.is_continuous() for v in model.component_data_objects(pyo.Var))
    return continuous and model.collect_ctypes(active=True) <= _PLAIN_KINDS
