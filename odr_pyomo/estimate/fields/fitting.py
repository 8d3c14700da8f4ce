"""Fitting one model of a field with some solver, and its evidence, which is computed outside the solver."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.estimate.budget import STEP
from odr_pyomo.estimate.fields.priors import Beliefs
from odr_pyomo.estimate.fitter import Fitter, Laplace, Scored, failed
from odr_pyomo.estimate.priors import StructurePrior
from odr_pyomo.objective.fields.problem import Expansion, FieldProblem, allowed, tempered
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.fields import EmbeddedOnFields, FieldJob

#: While searching, a fit may stop this many nats from its minimum.
TOLERANCE = 0.2
#: The least share of the Gram matrix that the Hessian is taken to have.
LEAST_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class FieldSolution(Scored[FieldProblem]):
    """A fit of a field."""

    beliefs: Beliefs
    #: None where `laplace` is.
    here: Expansion | None = None

    @property
    def prior(self) -> StructurePrior:
        return self.beliefs.structure

    @property
    def eligible(self) -> bool:
        """Steps on a mesh are dear, so a descent that was cut short competes with what it has reached."""
        return self.converged or self.solver == Embedded.name

    def surcharge(self) -> float:
        unreached = self.here.promise if self.here and not self.converged else 0.0
        return unreached + self.beliefs.unphysical(self.point.theta, self.active)

    @property
    def misfit(self) -> float:
        """χ²."""
        return 2 * self.here.local.value if self.here else np.inf

    @property
    def misses(self) -> bool:
        """Whether it leaves more than noise would."""
        return self.misfit > allowed(self.problem.record)

    def covariance(self) -> Floats:
        """Of the active entries: H⁻¹ (Gram) H⁻¹, with the full Hessian H.

        Noise that is left in the columns adds to the Gram matrix, and at high noise makes it promise too much.
        """
        assert self.laplace is not None
        quadratic = self.laplace.quadratic
        root = quadratic.posterior_root(self.active, self.laplace.minimum)
        try:
            hessian = root.T @ (self.laplace.full().gram + np.diag(quadratic.prior_std**-2)) @ root
            shares, directions = np.linalg.eigh(hessian + hessian.T)
            root = root @ directions / np.clip(shares / 2, LEAST_SHARE, 1.0)
        except np.linalg.LinAlgError:  # a parameter is at the end of its domain
            pass
        root = root[: len(quadratic.index)][self.active[quadratic.index]]
        return root @ root.T


class FieldFitter(Fitter):
    """For one reading of a field, with the solver, the supervision and the budget of `like`."""

    def __init__(self, like: Fitter, beliefs: Beliefs) -> None:
        options = vars(like.solver) if isinstance(like.solver, Embedded) else {}
        super().__init__(EmbeddedOnFields(**options), supervision=like.supervision, budget=like.budget)
        self.beliefs = beliefs

    def fit(  # type: ignore[override]
        self, problem: FieldProblem, start: Point, tolerance: float = TOLERANCE, limit: int = 40
    ) -> FieldSolution:
        job = FieldJob(problem, start, self.workspace.load, limit, tolerance)  # type: ignore[arg-type]
        outcome = self.supervision.solve(self.solver, job, self.workspace.edit)
        steps = 1 + min(limit if outcome.iterations is None else outcome.iterations, limit)
        self.budget.count(STEP, problem, steps)
        try:
            return self._scored(job, outcome)
        except np.linalg.LinAlgError as error:
            return FieldSolution(problem, job.point, failed(outcome, error), self.solver.name, None, self.beliefs)

    def _scored(self, job: FieldJob, outcome: Outcome) -> FieldSolution:
        problem, here = job.problem, job.reached or Expansion(job.problem, job.point)
        constant = tempered(here.normal.value, problem.record)[0] - here.quadratic.value + here.local.optimism
        laplace = Laplace(replace(here.quadratic, constant=constant), here.minimum, here.wider, here.with_full_hessian)
        return FieldSolution(problem, here.point, outcome, self.solver.name, laplace, self.beliefs, here)
