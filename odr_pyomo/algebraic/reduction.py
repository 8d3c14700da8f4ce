"""The `Elimination` of a model of trajectories, with the constants of its marginal.

Only the volume term comes from the NumPy callbacks: it depends on f alone, which no edit may change.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from odr_pyomo.algebraic.builder import read_point
from odr_pyomo.algebraic.changes import replaced_losses
from odr_pyomo.algebraic.edits import check_equations, encoded_problem, only_objective
from odr_pyomo.algebraic.elimination import Elimination
from odr_pyomo.algebraic.likelihoods import about_values, expected_curvature
from odr_pyomo.errors import InputError
from odr_pyomo.objective.blocks import HALF_LOG_2PI, further_normaliser
from odr_pyomo.objective.linalg.saddle import Saddle
from odr_pyomo.objective.loss import Loss, innovation_std
from odr_pyomo.objective.volume import rest_of_volume, volume_term
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Problem


class Reduction(Elimination):
    problem: Problem

    def __init__(self, model: Any) -> None:
        problem = about_values(model, encoded_problem(model))
        self._loss, self._replaced = Loss(problem), replaced_losses(model, only_objective(model))
        self._exact = not problem.dynamics_std[self._loss.operators.live].all()
        self._stiff = self._loss.operators.scheme.stiff
        super().__init__(model, problem, [*model.residual.values(), *model.misfit.values()])

    def _further_curvature(self) -> tuple[Sequence[Any], Sequence[float]]:
        return expected_curvature(self.model, self.problem)

    def _differentiate(self) -> None:
        super()._differentiate()
        rhs = self._autodiff.first(list(self.model.rhs.values()))
        check_equations(self.model, self.problem, np.array([expansion[0] for expansion in rhs], dtype=float))
        #: The parts of the loss that are the user's own, and not Gaussian with the model's σ's.
        self.own_losses = [name for name in self._replaced if not self._is_gaussian(name)]

    def _free_states(self) -> tuple[Floats, Floats]:
        loss, free = self._loss, self._free
        reference, held = np.sqrt(loss.reference.ravel()[free]), np.zeros(len(free))
        if "measurement_loss" in self.own_losses:
            precision = self._hessian.diagonal()[self.problem.system.size :][: len(free)]
            reference[precision > 0] = precision[precision > 0] ** -0.5
        unmeasured = loss.precision.ravel()[free] == 0
        held[unmeasured] = 1 / loss.covariance.ravel()[free][unmeasured]
        return reference, held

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

    def _constant(self) -> float:
        if not self.problem.marginal:
            return 0.0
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
