"""Fitting one model with some solver, and its evidence, which is computed outside the solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from odr_pyomo.algebraic.workspace import Edit, Workspace, settled
from odr_pyomo.errors import InputError
from odr_pyomo.estimate.budget import STEP, Budget
from odr_pyomo.estimate.domain import pole
from odr_pyomo.estimate.priors import StructurePrior, structure_prior
from odr_pyomo.estimate.reweighting import reweighted
from odr_pyomo.objective.linalg.quadratic import Minimum, Quadratic
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.volume import volume_correction
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point, Posed, Problem
from odr_pyomo.solvers.contract import Job, Solver
from odr_pyomo.solvers.runtime.checkpoints import NotedEdit
from odr_pyomo.solvers.runtime.supervision import Supervision

if TYPE_CHECKING:
    from odr_pyomo.algebraic.elimination import Elimination

#: While searching, a fit may stop this many nats from its minimum.
SEARCH_TOLERANCE = 0.02
#: A model whose Gauss-Newton step is longer than this, in squared standard errors, is not solved.
UNSOLVED = 0.1


@dataclass(frozen=True, eq=False)
class Laplace:
    """The loss about a solution."""

    quadratic: Quadratic
    minimum: Minimum
    #: The same over more entries of θ, to rank the moves; and with the full Hessian.
    wider: Callable[[Indices], Quadratic]
    full: Callable[[], Quadratic]
    #: How to read the evidence, where a user has replaced a part of the loss.
    caveat: str = ""


AnyProblem = TypeVar("AnyProblem", bound=Posed)


@dataclass(frozen=True, eq=False)
class Scored(Generic[AnyProblem]):
    """Where a solve ended. `laplace` is None where the model is not even finite there."""

    problem: AnyProblem
    point: Point
    outcome: Outcome
    solver: str
    laplace: Laplace | None

    @property
    def active(self) -> Mask:
        return self.problem.active

    @property
    def converged(self) -> bool:
        return self.outcome.converged and self.laplace is not None

    @property
    def std(self) -> Floats:
        """The standard error of each entry of θ. It is zero for one that is out."""
        if self.laplace is None:
            return np.where(self.active, np.inf, 0.0)
        return self.laplace.quadratic.scatter(np.linalg.norm(self.laplace.minimum.root, axis=1), 0 * self.point.theta)

    @cached_property
    def evidence(self) -> float:
        """The negative log evidence."""
        return self.laplace.quadratic.evidence(self.laplace.minimum) if self.laplace else np.inf

    @property
    def prior(self) -> StructurePrior:
        return structure_prior(self.problem.system)

    @property
    def eligible(self) -> bool:
        """Whether it may be chosen."""
        return self.converged

    def surcharge(self) -> float:
        """What its kind of problem adds to the score."""
        return 0.0

    @cached_property
    def score(self) -> float:
        """The negative log posterior of this set of terms. A model that may not be chosen has infinity."""
        problem, laplace = self.problem, self.laplace
        if laplace is None or not self.eligible or problem.system.clashes(self.active):
            return np.inf
        if (self.point.theta[problem.system.nonnegative & self.active] < 0).any():
            return np.inf
        if self.prior.at_range_end(self.active, self.point.theta).any():
            return np.inf
        prior = self.prior.cost_at(self.active, laplace.quadratic, laplace.minimum)
        # Resting on a bound removes a direction from the integral, which must not count in a model's favour.
        return self.evidence - laplace.minimum.contact + self.surcharge() + prior


class Solution(Scored[Problem]):
    """A fit of trajectories."""

    def surcharge(self) -> float:
        return volume_correction(self.problem, self.point) if self.problem.marginal else 0.0


class Fitter:
    """A solver, with the Pyomo model that it works on where it uses one."""

    def __init__(
        self,
        solver: Solver,
        edit: Edit | None = None,
        compact: bool = False,
        supervision: Supervision | None = None,
        budget: Budget | None = None,
    ) -> None:
        if edit is not None and not solver.sees_edits:
            raise InputError(
                f"The solver {solver.name!r} does not work on the Pyomo model, so it cannot see `edit`. "
                "Leave `solver` out, or choose one that can from `odr-pyomo solvers`."
            )
        self.supervision = supervision or Supervision()
        if self.supervision.checkpoints and edit is not None and not isinstance(edit, NotedEdit):
            edit = NotedEdit(edit)
        self.solver, self.workspace, self.budget = solver, Workspace(edit, compact), budget or Budget()

    def fit(self, problem: Problem, start: Point, tolerance: float = SEARCH_TOLERANCE, limit: int = 60) -> Solution:
        """Fit one model. `limit` counts Gauss-Newton steps; an interior-point solver gets 100 at least."""
        return reweighted(
            lambda *job: self._fit_once(*job, tolerance=tolerance, limit=limit), problem, start, tolerance
        )

    def _fit_once(self, problem: Problem, start: Point, *, tolerance: float, limit: int) -> Solution:
        job = Job(problem, start, self.workspace.load, max(limit, 100 * self.solver.sees_edits), tolerance)
        solve = partial(self.supervision.solve, self.solver, job, self.workspace.edit)
        outcome = solve()
        if "model" in vars(job):
            outcome = settled(job.model, outcome, solve)
        self.budget.count(STEP, problem, min(outcome.iterations or limit, limit))
        return self._solution(job, outcome)

    def for_worker(self) -> Fitter:
        """A copy that holds no model and no fit, to send to another process."""
        return Fitter(self.solver, self.workspace.edit, self.workspace.compact, self.supervision.for_worker())

    def _solution(self, job: Job, outcome: Outcome) -> Solution:
        if self.solver.sees_edits or "model" in vars(job):
            solution = from_model(job.model, outcome, self.solver.name, self.workspace.compact)
        else:
            solution = from_point(job.problem, job.point, outcome, self.solver.name)
        if solution.converged and (culprit := pole(solution.problem, solution.point)):
            return replace(solution, outcome=Outcome("diverged", outcome.iterations, culprit))
        return solution


def from_point(problem: Problem, point: Point, outcome: Outcome, solver: str) -> Solution:
    """The solution at `point`, with its evidence from the banded linearisation."""
    try:
        step = linearise(problem, point).step
    except np.linalg.LinAlgError as error:
        return Solution(problem, point, failed(outcome, error), solver, None)

    def full() -> Quadratic:
        from odr_pyomo.objective.curvature import with_full_hessian

        return with_full_hessian(linearise(problem, point))

    def wider(index: Indices) -> Quadratic:
        return linearise(problem, point).quadratic(index)  # a factorisation is too large for each solution to keep

    return Solution(problem, point, outcome, solver, Laplace(step.quadratic, step.minimum, wider, full))


def from_model(model: object, outcome: Outcome, solver: str, unedited: bool = False) -> Solution:
    """The solution that a Pyomo model holds, with its evidence from the model's own Jacobians.

    For an `unedited` model the banded linearisation gives the same evidence sooner.
    """
    from odr_pyomo.algebraic.builder import expand_anew, origin, read_point
    from odr_pyomo.algebraic.reduction import Reduction

    expand_anew(model)
    problem, point = origin(model).problem, read_point(model)
    if unedited:
        return from_point(problem, point, outcome, solver)
    try:
        reduction = Reduction(model)
    except np.linalg.LinAlgError as error:
        return Solution(problem, point, failed(outcome, error), solver, None)
    quadratic, problem = reduction.quadratic, reduction.problem
    minimum = quadratic.minimise(problem.active)
    if minimum is None:
        return Solution(problem, point, failed(outcome, "the loss has no minimum here"), solver, None)
    laplace = Laplace(quadratic, minimum, lambda _: quadratic, reduction.with_full_hessian, reduction.caveat)
    return Solution(problem, point, verified(outcome, reduction), solver, laplace)


def verified(outcome: Outcome, reduction: Elimination) -> Outcome:
    """A solver's claim of an optimum, if the model bears it out."""
    if outcome.converged and (unmet := reduction.unmet()):
        return Outcome("failed", outcome.iterations, unmet)
    if outcome.converged and (distance := reduction.distance()) > UNSOLVED:
        message = f"the values are {np.sqrt(distance):.2g} standard errors from an optimum"
        return Outcome("failed", outcome.iterations, message)
    return outcome


def failed(outcome: Outcome, reason: object) -> Outcome:
    return Outcome("diverged", outcome.iterations, str(reason)) if outcome.converged else outcome
