"""The quadratic in θ, read from a Pyomo model as it stands: edits, bounds and all.

The objective's Hessian W and the constraints' Jacobian C come from the model's own expressions. Every
residual is a variable with a constraint, so leaving out the constraints' curvature gives Gauss-Newton.
The states are then minimised out of the sparse optimality conditions, whose determinant also gives
½ log det S. Nothing here uses the NumPy callbacks or the banded factorisation.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from odr_pyomo.errors import InputError
from odr_pyomo.objective.jets import Jets
from odr_pyomo.objective.loss import HALF_LOG_2PI, UNMEASURED, Loss, innovation_std
from odr_pyomo.objective.pyomo_model import origin, state_variables, theta_variables
from odr_pyomo.objective.quadratic import Limits, Quadratic, Rows, with_limits
from odr_pyomo.objective.saddle import Saddle
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.problem import Problem

#: The prior σ of a variable that an edit adds and that the objective does not hold. It is meant as flat.
FLAT = 1e8


def only_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1 or objectives[0].sense != pyo.minimize:
        raise InputError(
            f"The model must minimise one objective, and has {len(objectives)} active. To add a term, write "
            "`model.objective.expr += term`."
        )
    return objectives[0]


def as_it_stands(model: Any) -> Problem:
    """The problem that `model` encodes now, after any change to its σ's or to which terms are fixed."""
    problem = origin(model).problem

    def values(*parameters: Any) -> Floats:
        return np.array([entry.value for parameter in parameters for entry in parameter.values()], dtype=float)

    theta = theta_variables(model)
    count, selectable = len(model.coefficient), problem.system.selectable
    held = np.array([v.fixed and bool(v.value) for v in theta], dtype=bool)
    active = np.array([not v.fixed for v in theta], dtype=bool) | (held & selectable)
    active |= problem.system.complete(active) & ~selectable
    return replace(
        problem,
        active=active,
        measurement_std=values(model.measurement_std),
        prior_mean=np.append(np.zeros(count), values(model.parameter_mean)),
        prior_std=values(model.coefficient_std, model.parameter_std),
    )


class Reduction:
    """Raises `LinAlgError` where the optimality conditions are singular."""

    def __init__(self, model: Any) -> None:
        self.model, self.problem = model, as_it_stands(model)
        self._loss = Loss(self.problem)
        states, self._objective = state_variables(model), only_objective(model)
        self._free = np.flatnonzero([not variable.fixed for variable in states])
        units = [v for family in (model.residual, model.misfit) for v in family.values() if not v.fixed]
        self._jets = Jets([*theta_variables(model), *(states[i] for i in self._free), *units])
        self._own = len(self._jets.variables)
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        with PauseGC():
            self._differentiate()
            self._partition()
            self._eliminate()

    def _differentiate(self) -> None:
        jets, objective = self._jets, [self._objective.expr]
        bounded = [constraint.to_bounded_expression(evaluate_bounds=True) for constraint in self.constraints]
        self._bodies = [body for _, body, _ in bounded]
        first = jets.first([*objective, *self._bodies])
        slopes, values = jets.jacobian(first), np.array([jet[0] for jet in first], dtype=float)
        slopes.eliminate_zeros()
        self.objective, self._gradient = float(values[0]), slopes[[0]].toarray()[0]
        self._hessian = jets.hessian(objective, np.ones(1), skip=self.model.divergence)
        self._values = np.array([variable.value for variable in jets.variables], dtype=float)
        if not (np.isfinite(values).all() and np.isfinite(slopes.data).all()):
            raise np.linalg.LinAlgError("the model is not finite at the values that it holds")

        # Variable bounds become rows like any other, and so does a value at which an active entry of θ is fixed.
        limits = [(low, high) for low, _, high in bounded] + [variable.bounds for variable in jets.variables]
        for k in {*np.flatnonzero(self.problem.active), *origin(self.model).locked}:
            if jets.variables[k].fixed:
                limits[len(bounded) + k] = (jets.variables[k].value,) * 2
        low, high = np.array(limits, dtype=float).T
        values, equal = np.append(values[1:], self._values), low == high
        above, below = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high) & ~equal)
        # Bounds are sorted by state and then by time, so that neighbouring rows are neighbours in time.
        state = np.zeros(len(values), dtype=np.intp)
        state[len(bounded) + self.problem.system.size :][: len(self._free)] = 1 + self._free % self._loss.states
        above, below = (rows[np.argsort(state[rows], kind="stable")] for rows in (above, below))
        everything = sparse.vstack([slopes[1:], sparse.eye_array(len(jets.variables))], format="csr")
        self._source = np.concatenate([above, below])
        self._slope = sparse.vstack([everything[above], -everything[below]], format="csr")
        self._slack = np.concatenate([(values - low)[above], (high - values)[below]])
        self._equal = equal[self._source]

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
        curvature = self._hessian.diagonal()[self._own :]
        added = np.where(curvature > 0, curvature, FLAT**-2) ** -0.5
        reference = np.sqrt(self._loss.reference.ravel()[self._free])
        self._std = np.concatenate(
            [self.problem.prior_std, reference, np.ones(self._own - size - len(reference)), added]
        )
        self._unit = np.where(self._std == FLAT, np.maximum(np.abs(self._values), 1.0), self._std)
        unmeasured = np.flatnonzero(self._loss.precision.ravel()[self._free] == 0)
        proximal = np.zeros(count)
        proximal[size + unmeasured] = 1 / (UNMEASURED * reference[unmeasured] ** 2)
        proximal[self._own :][curvature <= 0] = FLAT**-2
        self._hessian = self._hessian + sparse.diags_array(proximal)

    def _reduce(self, hessian: sparse.csr_array) -> tuple[Saddle, Floats, Floats]:
        """K, the response K⁻¹[b, B] of the inner variables and multipliers, and [b, B]ᵀ of that."""
        inner, outer, rows = self._inner, self._outer, self._local & self._equal
        jacobian = self._slope[rows]
        saddle = Saddle(hessian[inner][:, inner], jacobian[:, inner], self._unit[inner])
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
        steps = np.tile(self.problem.record.steps[loss.operators.live], loss.states)
        steps = steps[[constraint.active for constraint in model.dynamics.values()]]
        direct = loss.place % loss.measured.shape[1] < loss.states
        std = self.problem.measurement_std
        total = np.log(steps).sum() + np.log(std[direct]).sum()
        total += (len(steps) + len(std) - len(self._free)) * HALF_LOG_2PI + self._saddle.half_log_det
        # An observation's constraint is divided by √(1 − ρ²), which its density must not be.
        total += np.log(innovation_std(self.problem) / std).sum()

        # The constraints of an edit restrict the prior, and are not data: take out their own density.
        added = self._inner[self._inner >= self._own]
        total += np.log(self._std[added]).sum()
        own = {id(c) for family in (model.dynamics, model.observation) for c in family.values()}
        edited = np.array([id(c) not in own for c in self.constraints] + [True] * len(self._values))
        rows = self._local & self._equal & edited[self._source]
        if rows.any():
            free = np.flatnonzero(np.pad(self.problem.active, (0, len(self._values) - size), constant_values=True))
            precision = sparse.diags_array(self._std[free] ** -2)
            prior = Saddle(precision, self._slope[rows][:, free], self._unit[free])
            total -= prior.half_log_det + np.log(self._std[free]).sum()

        # The part of ½∫div f dt that the objective does not hold.
        calm = np.flatnonzero(np.tile(self.problem.process_noise == 0, loss.count)[self._free])
        rhs = list(model.rhs.values())
        entries = self._free[calm]
        chosen = [rhs[entry % loss.states * loss.count + entry // loss.states] for entry in entries]
        slopes = self._jets.jacobian(self._jets.first(chosen))[:, size + calm].diagonal()
        return float(total + slopes @ loss.half_weights[entries // loss.states])

    def with_full_hessian(self) -> Quadratic:
        """`quadratic`, with the constraints' curvature in its Gram matrix."""
        quadratic, minimum = self.quadratic, self.quadratic.minimise(self.problem.active)
        if minimum is None:
            raise np.linalg.LinAlgError("no θ meets the constraints")
        inner, rows = self._inner, np.flatnonzero(self._local & self._equal)
        pushed = self._saddle.solve((self._slope[self._rows][:, inner].T @ minimum.forces)[:, None])[:, 0]
        multipliers = (pushed - self._response @ np.append(1.0, minimum.theta - quadratic.theta))[len(inner) :]
        listed = self._source[rows] < len(self._bodies)
        with PauseGC():
            curvature = self._jets.hessian([self._bodies[i] for i in self._source[rows][listed]], multipliers[listed])
        hessian = self._hessian + curvature
        return replace(quadratic, gram=self._gram(hessian, self._reduce(hessian)[2]))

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

    def binding(self) -> list[str]:
        """The name of each inequality that holds with equality, and of each equality on θ alone."""
        minimum, names = self.quadratic.minimise(self.problem.active), []
        for source in self._source[self._rows[minimum.binding]] if minimum is not None else ():
            if source < len(self.constraints):
                names.append(self.constraints[source].name)
            else:
                variable = self._jets.variables[source - len(self.constraints)]
                names.append(f"{variable.name} = {variable.value:.6g}")
        return names
