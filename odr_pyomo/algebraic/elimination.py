"""The quadratic in θ, read from a Pyomo model as it stands: edits, bounds and all.

The objective's Hessian W and the constraints' Jacobian C come from the model's own expressions. Every
residual is a variable with a constraint, so leaving out the constraints' curvature gives Gauss-Newton.
The states are then minimised out of the sparse optimality conditions, whose determinant also gives
½ log det S.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.visitor import identify_variables
from scipy import sparse

from odr_pyomo.algebraic.autodiff import Differentiator
from odr_pyomo.algebraic.blocks import own_constraints
from odr_pyomo.algebraic.builder import origin, state_variables, theta_variables
from odr_pyomo.algebraic.edits import only_objective
from odr_pyomo.algebraic.feasibility import constraint_name, few
from odr_pyomo.algebraic.integers import relaxed
from odr_pyomo.errors import InputError
from odr_pyomo.objective.linalg.quadratic import GIVE, Limits, Minimum, Quadratic, Rows, with_limits
from odr_pyomo.objective.linalg.saddle import Saddle
from odr_pyomo.problem.arrays import Floats, Indices, Mask

#: The prior σ of a variable that an edit adds and that the objective does not hold. It is meant as flat.
FLAT = 1e8


class Elimination(ABC):
    """Of trajectories or of a field. It raises `LinAlgError` where the optimality conditions are singular."""

    #: Whether some of the dynamics are exact, and whether they are stiff.
    _exact = _stiff = False

    def __init__(self, model: Any, problem: Any, units: list[Any]) -> None:
        """`units` are the variables that stand for whitened residuals."""
        self.model, self.problem = model, problem
        states, self._objective = state_variables(model), only_objective(model)
        self._free = np.flatnonzero([not variable.fixed for variable in states])
        units = [variable for variable in units if not variable.fixed]
        self._autodiff = Differentiator([*theta_variables(model), *(states[i] for i in self._free), *units])
        self._own, self._linear = len(self._autodiff.variables), model.component("divergence")
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        with PauseGC():
            self._differentiate()
            self._partition(*self._free_states())
            self._refuse_overdetermined()
            self._eliminate()

    def _further_curvature(self) -> tuple[Sequence[Any], Sequence[float]]:
        """Expressions whose weighted Hessians join the objective's."""
        return (), ()

    @abstractmethod
    def _free_states(self) -> tuple[Floats, Floats]:
        """For each: its σ before the dynamics are imposed, and any precision that keeps it from being undetermined."""

    @abstractmethod
    def _constant(self) -> float:
        """The terms of the evidence beside the loss and the determinants in θ."""

    def _differentiate(self) -> None:
        autodiff, objective = self._autodiff, [self._objective.expr]
        bounded = [constraint.to_bounded_expression(evaluate_bounds=True) for constraint in self.constraints]
        self._bodies = [body for _, body, _ in bounded]
        first = autodiff.first([*objective, *self._bodies])
        slopes, values = autodiff.jacobian(first), np.array([expansion[0] for expansion in first], dtype=float)
        slopes.eliminate_zeros()
        self.objective, self._gradient = float(values[0]), slopes[[0]].toarray()[0]
        more, weights = self._further_curvature()
        self._hessian = autodiff.hessian([*objective, *more], np.array([1.0, *weights]), skip=self._linear)
        self._values = np.array([variable.value for variable in autodiff.variables], dtype=float)
        if not (np.isfinite(values).all() and np.isfinite(slopes.data).all()):
            raise np.linalg.LinAlgError("the model is not finite at the values that it holds")

        # Variable bounds become rows like any other, and so does a value at which an active entry of θ is fixed.
        limits = [(low, high) for low, _, high in bounded] + [variable.bounds for variable in autodiff.variables]
        for k in {*np.flatnonzero(self.problem.active), *origin(self.model).locked}:
            if autodiff.variables[k].fixed:
                limits[len(bounded) + k] = (autodiff.variables[k].value,) * 2
        low, high = np.array(limits, dtype=float).T
        values, equal = np.append(values[1:], self._values), low == high
        above, below = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high) & ~equal)
        # Bounds are sorted by state and then by time, so that neighbouring rows are neighbours in time.
        state = np.zeros(len(values), dtype=np.intp)
        state[len(bounded) + self.problem.system.size :][: len(self._free)] = 1 + self._free % len(self.model.states)
        above, below = (rows[np.argsort(state[rows], kind="stable")] for rows in (above, below))
        everything = sparse.vstack([slopes[1:], sparse.eye_array(len(autodiff.variables))], format="csr")
        self._source = np.concatenate([above, below])
        self._slope = sparse.vstack([everything[above], -everything[below]], format="csr")
        self._sign = np.repeat([1.0, -1.0], [len(above), len(below)])
        self._slack = np.concatenate([(values - low)[above], (high - values)[below]])
        self._equal = equal[self._source]
        own = {id(c) for family in own_constraints(self.model) for c in family.values()}
        self._edited = np.array([id(c) not in own for c in self.constraints] + [True] * len(self._values))[self._source]

    def _partition(self, reference: Floats, held: Floats) -> None:
        """Split the variables into outer (θ, and added variables tied to θ alone) and inner, and the rows likewise."""
        size, count, pattern = self.problem.system.size, len(self._values), self._slope != 0
        inner = np.zeros(count, dtype=bool)
        inner[size : self._own] = True
        stateless = ~(pattern @ inner) & (self._source < len(self.constraints))
        outer = np.arange(count) < size
        while (tied := (pattern.T @ (stateless & (pattern @ outer))) & ~outer).any():
            outer |= tied
        self._outer, self._inner = np.flatnonzero(outer), np.flatnonzero(~outer)
        self._local: Mask = pattern @ ~outer

        # The variance of each variable before the dynamics are imposed.
        curvature = self._added_precision()
        added = np.where(curvature > 0, curvature, FLAT**-2) ** -0.5
        self._std = np.concatenate(
            [self.problem.prior_std, reference, np.ones(self._own - size - len(reference)), added]
        )
        self._unit = np.where(self._std == FLAT, np.maximum(np.abs(self._values), 1.0), self._std)
        proximal = np.zeros(count)
        proximal[size : size + len(held)] = held
        proximal[self._own :][curvature <= 0] = FLAT**-2
        self._proximal = sparse.diags_array(proximal)
        self._hessian = self._hessian + self._proximal

    def _refuse_overdetermined(self) -> None:
        """More exact equations than unknowns hold only where some repeat others, and then have no density."""
        units = np.arange(self.problem.system.size + len(self._free), self._own)
        exact = self._local & self._equal & (abs(self._slope[:, units]).sum(axis=1) == 0)
        if (exact & self._edited).any() and exact.sum() > len(self._values) - len(units):
            raise InputError(
                f"With exact dynamics, {few(map(self._name, np.flatnonzero(exact & self._edited)), 2)} are more "
                "equations than there are unknowns. Declare a constant sum under `conserved` and constrain one "
                "time only, or let the dynamics have noise."
            )

    def _added_precision(self) -> Floats:
        """The prior of each variable that an edit adds: its curvature in the objective's terms that hold no state."""
        if len(self._values) == self._own:
            return np.zeros(0)
        terms, autodiff = [self._objective.expr], self._autodiff
        while any(isinstance(term, SumExpression) for term in terms):
            terms = [part for term in terms for part in (term.args if isinstance(term, SumExpression) else [term])]
        inner = {id(variable) for variable in autodiff.variables[self.problem.system.size : self._own]}
        terms = [term for term in terms if not any(id(variable) in inner for variable in identify_variables(term))]
        return autodiff.hessian(terms, np.ones(len(terms)), skip=self._linear).diagonal()[self._own :]

    def _reduce(self, hessian: sparse.csr_array) -> tuple[Saddle, Floats, Floats]:
        """K, the response K⁻¹[b, B] of the inner variables and multipliers, and [b, B]ᵀ of that."""
        inner, outer, rows = self._inner, self._outer, self._local & self._equal
        jacobian = self._slope[rows]
        # Exact dynamics may leave the states no room for an edit's equality, which then falls on θ alone.
        give = GIVE * self._edited[rows] * self._exact
        variance = jacobian[:, inner].power(2) @ self._unit[inner] ** 2
        saddle = Saddle(hessian[inner][:, inner], jacobian[:, inner], self._unit[inner], give * variance, self._stiff)
        top = np.column_stack([self._gradient[inner], hessian[inner][:, outer].toarray()])
        bottom = np.column_stack([self._slack[rows], jacobian[:, outer].toarray()])
        response = saddle.solve(top, bottom)
        products = np.vstack([top, bottom]).T @ response
        return saddle, response, (products + products.T) / 2

    def _gram(self, hessian: sparse.csr_array, products: Floats) -> Floats:
        outer = self._outer
        return hessian[outer][:, outer].toarray() - products[1:, 1:] - np.diag(self._std[outer] ** -2)

    def _eliminate(self) -> None:
        problem, outer, size = self.problem, self._outer, self.problem.system.size
        self._saddle, self._response, products = self._reduce(self._hessian)
        theta, std = self._values[outer], self._std[outer]
        mean = np.append(problem.prior_mean, theta[size:])
        rows = ~self._local
        quadratic = Quadratic(
            index=np.arange(size),
            theta=theta,
            rest=np.where(np.pad(problem.system.selectable, (0, len(outer) - size)), 0.0, theta),
            value=self.objective - products[0, 0] / 2 - float(np.sum(((theta - mean) / std) ** 2)) / 2,
            gradient=self._gradient[outer] - products[0, 1:] - (theta - mean) / std**2,
            gram=self._gram(self._hessian, products),
            prior_mean=mean,
            prior_std=std,
            rows=Rows.on_theta(self._slack[rows], self._slope[rows][:, outer].toarray(), self._equal[rows]),
            constant=self._constant(),
            scale=self._unit[outer],
        )
        self._limiting = np.flatnonzero(self._local & ~self._equal)
        #: Over all of θ, so that it ranks every move.
        self.quadratic, held = with_limits(quadratic, problem.active, self._limits())
        self._rows = np.concatenate([np.flatnonzero(rows), self._limiting[held]])

    def _limits(self) -> Limits:
        slope, inner = self._slope[self._limiting], self._inner
        local, shifts = slope[:, inner], slope[:, inner] @ self._response[: len(inner)]
        scaled = local @ sparse.diags_array(self._unit[inner])

        def covariance(rows: Indices) -> tuple[Floats, Floats]:
            response = self._saddle.solve(local[rows].T.toarray())[: len(inner)]
            return local @ response, (scaled[rows] @ scaled[rows].T).toarray()

        slack = self._slack[self._limiting] - shifts[:, 0]
        unit = np.sqrt(scaled.power(2).sum(axis=1))
        return Limits(slack, slope[:, self._outer].toarray() - shifts[:, 1:], covariance, unit)

    def with_full_hessian(self) -> Quadratic:
        """`quadratic`, with the constraints' curvature in its Gram matrix."""
        quadratic, minimum = self.quadratic, self.quadratic.minimise(self.problem.active)
        if minimum is None:
            raise np.linalg.LinAlgError("no θ meets the constraints")
        inner, rows = self._inner, np.flatnonzero(self._local & self._equal)
        pushed = self._saddle.solve((self._slope[self._rows][:, inner].T @ minimum.forces)[:, None])[:, 0]
        multipliers = (pushed - self._response @ np.append(1.0, minimum.theta - quadratic.theta))[len(inner) :]
        sources = np.concatenate([self._source[rows], self._source[self._rows]])
        weights = np.concatenate([multipliers, -self._forces(minimum) * self._sign[self._rows]])
        listed = (sources < len(self._bodies)) & (weights != 0)
        with PauseGC():
            expressions = [self._objective.expr, *(self._bodies[i] for i in sources[listed])]
            hessian = self._autodiff.hessian(expressions, np.append(1.0, weights[listed])) + self._proximal
        return replace(quadratic, gram=self._gram(hessian, self._reduce(hessian)[2]))

    def _forces(self, minimum: Minimum) -> Floats:
        """The multiplier of each row of the quadratic. Those on θ alone balance what is left of the gradient."""
        quadratic, rows, forces = self.quadratic, self.quadratic.rows, minimum.forces.copy()
        gradient = quadratic.gradient + quadratic.gram @ (minimum.theta - quadratic.theta) - forces @ rows.slope
        gradient += (minimum.theta - quadratic.prior_mean) / quadratic.prior_std**2
        hard, scale = minimum.binding & ~rows.on_states, quadratic.scale * quadratic.select(self.problem.active)
        forces[hard] = np.linalg.lstsq((rows.slope[hard] * scale).T, gradient * scale)[0]
        return forces

    def distance(self) -> float:
        """How far the model's values are from the optimum: the squared length of a step, in standard errors."""
        quadratic, minimum = self.quadratic, self.quadratic.minimise(self.problem.active)
        if minimum is None:
            return np.inf
        step = np.zeros(len(self._values))
        step[self._outer] = minimum.theta - quadratic.theta
        pushed = self._saddle.solve((self._slope[self._rows][:, self._inner].T @ minimum.forces)[:, None])[:, 0]
        step[self._inner] = (pushed - self._response @ np.append(1.0, step[self._outer]))[: len(self._inner)]
        return float(abs(step @ self._hessian @ step) + abs(self.objective - minimum.loss))

    def unmet(self) -> str:
        """Which bounds, and which constraints beside the loss's own, the model's values break. Empty if none."""
        if discrete := relaxed(self.model):
            return discrete
        room = abs(self._slope) @ (1e-5 * np.abs(self._values))
        room += np.where(self._local, 1e-3, 1e-7) * (abs(self._slope) @ self._unit)
        broken = self._edited & (np.where(self._equal, np.abs(self._slack), -self._slack) > room)
        return f"its values do not meet {few(map(self._name, np.flatnonzero(broken)))}" if broken.any() else ""

    def binding(self) -> list[str]:
        """The name of each inequality that holds with equality, and of each equality beside the loss's own."""
        minimum = self.quadratic.minimise(self.problem.active)
        rows = self._edited & self._equal
        rows[self._rows[minimum.binding] if minimum is not None else []] = True
        return [self._name(row) for row in np.flatnonzero(rows)]

    def _name(self, row: np.intp) -> str:
        if (source := self._source[row]) < len(self.constraints):
            return constraint_name(self.constraints[source])
        variable = self._autodiff.variables[source - len(self.constraints)]
        if self._equal[row]:
            return f"{variable.name} = {variable.value if variable.fixed else variable.lb:.6g}"
        return f"{variable.name} ≥ {variable.lb:.6g}" if self._sign[row] > 0 else f"{variable.name} ≤ {variable.ub:.6g}"

    @property
    def jacobian(self) -> sparse.csr_array:
        """Of the constraints, by the variables that are free."""
        rows = np.unique(self._source, return_index=True)[1][: len(self.constraints)]
        return self._slope[rows][:, [not variable.fixed for variable in self._autodiff.variables]]
