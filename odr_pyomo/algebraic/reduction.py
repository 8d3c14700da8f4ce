"""The quadratic in θ, read from a Pyomo model as it stands: edits, bounds and all.

The objective's Hessian W and the constraints' Jacobian C come from the model's own expressions. Every
residual is a variable with a constraint, so leaving out the constraints' curvature gives Gauss-Newton.
The states are then minimised out of the sparse optimality conditions, whose determinant also gives
½ log det S. Only the volume term comes from the NumPy callbacks: it depends on f alone, which no edit may change.
"""

from __future__ import annotations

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
from odr_pyomo.algebraic.builder import origin, read_point, state_variables, theta_variables
from odr_pyomo.algebraic.changes import replaced_losses
from odr_pyomo.algebraic.edits import check_equations, encoded_problem, only_objective
from odr_pyomo.algebraic.feasibility import constraint_name, few
from odr_pyomo.algebraic.integers import relaxed
from odr_pyomo.algebraic.likelihoods import about_values, expected_curvature
from odr_pyomo.errors import InputError
from odr_pyomo.objective.blocks import HALF_LOG_2PI, further_normaliser
from odr_pyomo.objective.linalg.quadratic import GIVE, Limits, Minimum, Quadratic, Rows, with_limits
from odr_pyomo.objective.linalg.saddle import Saddle
from odr_pyomo.objective.loss import Loss, innovation_std
from odr_pyomo.objective.volume import rest_of_volume, volume_term
from odr_pyomo.problem.arrays import Floats, Indices, Mask

#: The prior σ of a variable that an edit adds and that the objective does not hold. It is meant as flat.
FLAT = 1e8


class Reduction:
    """Raises `LinAlgError` where the optimality conditions are singular."""

    def __init__(self, model: Any) -> None:
        self.model, self.problem = model, about_values(model, encoded_problem(model))
        self._loss = Loss(self.problem)
        states, self._objective = state_variables(model), only_objective(model)
        replaced = replaced_losses(model, self._objective)
        self._free = np.flatnonzero([not variable.fixed for variable in states])
        units = [v for family in (model.residual, model.misfit) for v in family.values() if not v.fixed]
        self._autodiff = Differentiator([*theta_variables(model), *(states[i] for i in self._free), *units])
        self._own = len(self._autodiff.variables)
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        with PauseGC():
            self._differentiate()
            rhs = self._autodiff.first(list(model.rhs.values()))
            check_equations(model, self.problem, np.array([expansion[0] for expansion in rhs], dtype=float))
            #: The parts of the loss that are the user's own, and not Gaussian with the model's σ's.
            self.own_losses = [name for name in replaced if not self._is_gaussian(name)]
            self._partition()
            self._refuse_overdetermined()
            self._eliminate()

    def _differentiate(self) -> None:
        autodiff, objective = self._autodiff, [self._objective.expr]
        bounded = [constraint.to_bounded_expression(evaluate_bounds=True) for constraint in self.constraints]
        self._bodies = [body for _, body, _ in bounded]
        first = autodiff.first([*objective, *self._bodies])
        slopes, values = autodiff.jacobian(first), np.array([expansion[0] for expansion in first], dtype=float)
        slopes.eliminate_zeros()
        self.objective, self._gradient = float(values[0]), slopes[[0]].toarray()[0]
        more, weights = expected_curvature(self.model, self.problem)
        self._hessian = autodiff.hessian([*objective, *more], np.array([1.0, *weights]), skip=self.model.divergence)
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
        state[len(bounded) + self.problem.system.size :][: len(self._free)] = 1 + self._free % self._loss.states
        above, below = (rows[np.argsort(state[rows], kind="stable")] for rows in (above, below))
        everything = sparse.vstack([slopes[1:], sparse.eye_array(len(autodiff.variables))], format="csr")
        self._source = np.concatenate([above, below])
        self._slope = sparse.vstack([everything[above], -everything[below]], format="csr")
        self._sign = np.repeat([1.0, -1.0], [len(above), len(below)])
        self._slack = np.concatenate([(values - low)[above], (high - values)[below]])
        self._equal = equal[self._source]
        own = {id(c) for family in own_constraints(self.model) for c in family.values()}
        self._edited = np.array([id(c) not in own for c in self.constraints] + [True] * len(self._values))[self._source]

    def _is_gaussian(self, part: str) -> bool:
        """Whether a rewritten part of the loss has just the curvature of the one that it replaces."""
        loss, misfits = self._loss, sum(not variable.fixed for variable in self.model.misfit.values())
        states, residuals, misfit = np.split(
            self._hessian.diagonal()[self.problem.system.size : self._own],
            [len(self._free), self._own - self.problem.system.size - misfits],
        )
        if part == "dynamics_loss":
            return bool(np.allclose(residuals, 1, rtol=1e-9, atol=0))
        if self.problem.working is not None:
            raise InputError(
                "`measurement_loss` has been replaced, but the data declare a likelihood. Keep one of them."
            )
        expected = np.append(loss.precision.ravel()[self._free], np.ones(misfits))
        return bool(np.allclose(np.append(states, misfit), expected, rtol=1e-9, atol=0))

    @property
    def caveat(self) -> str:
        """What a reader of the result must know of `own_losses`. Empty if there are none."""
        meanings = {
            "measurement_loss": "`measurement_loss` is your own. The evidence takes it for the whole negative log "
            "likelihood, so it compares with another model's only if it holds its constants. The reported noise "
            "levels are those of the Gaussian loss that it replaced, and forecast bands still use them.",
            "dynamics_loss": "`dynamics_loss` is your own. The evidence takes it for the whole negative log density of "
            "`residual`, so it compares with another model's only if it holds its constants.",
        }
        return " ".join(meanings[name] for name in self.own_losses)

    def _partition(self) -> None:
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
        reference = np.sqrt(self._loss.reference.ravel()[self._free])
        if "measurement_loss" in self.own_losses:
            precision = self._hessian.diagonal()[size:][: len(reference)]
            reference[precision > 0] = precision[precision > 0] ** -0.5
        self._std = np.concatenate(
            [self.problem.prior_std, reference, np.ones(self._own - size - len(reference)), added]
        )
        self._unit = np.where(self._std == FLAT, np.maximum(np.abs(self._values), 1.0), self._std)
        unmeasured = np.flatnonzero(self._loss.precision.ravel()[self._free] == 0)
        proximal = np.zeros(count)
        proximal[size + unmeasured] = 1 / self._loss.covariance.ravel()[self._free][unmeasured]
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
        return autodiff.hessian(terms, np.ones(len(terms)), skip=self.model.divergence).diagonal()[self._own :]

    def _reduce(self, hessian: sparse.csr_array) -> tuple[Saddle, Floats, Floats]:
        """K, the response K⁻¹[b, B] of the inner variables and multipliers, and [b, B]ᵀ of that."""
        inner, outer, rows = self._inner, self._outer, self._local & self._equal
        jacobian = self._slope[rows]
        # Exact dynamics may leave the states no room for an edit's equality, which then falls on θ alone.
        give = GIVE * self._edited[rows] * (not self.problem.dynamics_std[self._loss.operators.live].all())
        variance = jacobian[:, inner].power(2) @ self._unit[inner] ** 2
        stiff = self._loss.operators.scheme.stiff
        saddle = Saddle(hessian[inner][:, inner], jacobian[:, inner], self._unit[inner], give * variance, stiff)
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
            constant=self._constant() if problem.marginal else 0.0,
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

    def _constant(self) -> float:
        """The terms of the full marginal beside the loss and the determinants in θ."""
        model, loss, size = self.model, self._loss, self.problem.system.size
        steps = np.tile(loss.operators.steps, loss.states)
        steps = steps[[constraint.active for constraint in model.dynamics.values()]]
        direct = loss.place % loss.measured.shape[1] < loss.states
        std = self.problem.measurement_std
        total = np.log(steps).sum() + np.log(std[direct]).sum()
        measured = len(std) - sum(not constraint.active for constraint in model.observation.values())
        total += (len(steps) + measured - len(self._free)) * HALF_LOG_2PI + self._saddle.half_log_det
        # An observation's constraint is divided by √(1 − ρ²), which its density must not be.
        total += np.log(innovation_std(self.problem) / std).sum() + further_normaliser(self.problem, std)

        if "measurement_loss" in self.own_losses:
            unused = [not constraint.active for constraint in model.observation.values()]
            total -= np.log(innovation_std(self.problem)).sum() - np.log(std[~direct][unused]).sum()
            total -= measured * HALF_LOG_2PI
        total -= len(steps) * HALF_LOG_2PI * ("dynamics_loss" in self.own_losses)

        # The constraints of an edit restrict the prior, and are not data: take out their own density.
        added = self._inner[self._inner >= self._own]
        total += np.log(self._std[added]).sum()
        rows = self._local & self._equal & self._edited
        if rows.any():
            free = np.flatnonzero(np.pad(self.problem.active, (0, len(self._values) - size), constant_values=True))
            precision = sparse.diags_array(self._std[free] ** -2)
            prior = Saddle(precision, self._slope[rows][:, free], self._unit[free])
            total -= prior.half_log_det + np.log(self._std[free]).sum()

        if self.problem.tangent is not None:  # it stands for the determinant, which has been counted
            total -= self.problem.tangent(self._values[:size])
        evaluation = loss.evaluate(read_point(model))
        return float(total) + rest_of_volume(loss, evaluation, volume_term(loss, evaluation))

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
