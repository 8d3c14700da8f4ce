"""A field as a job, and the embedded solver's Gauss-Newton steps on it."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np

from odr_pyomo.objective.descent import Backtracking, Trial, descend
from odr_pyomo.objective.fields.problem import Expansion, FieldProblem
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.solvers.contract import Job
from odr_pyomo.solvers.embedded import Embedded

log = logging.getLogger("odr_pyomo.solver")

#: The least share of a step that is tried.
LEAST_SHARE = 0.03


class FieldJob(Job):
    problem: FieldProblem  # type: ignore[assignment]
    #: The expansion about `point`, if the solver has made it.
    reached: Expansion | None = None


@dataclass(frozen=True)
class EmbeddedOnFields(Embedded):
    def solve(self, job: Job) -> Outcome:
        assert isinstance(job, FieldJob)
        limit, tolerance, steps = self.max_iter or job.max_iterations, max(job.tolerance, self.tol or 0.0), []

        def arrive(there: Expansion) -> Expansion:
            steps.append(there.promise)
            if self.verbose:
                log.info("iteration %3d  loss %.10g  step %.2e", len(steps), there.local.value, 2 * steps[-1])
            job.point, job.reached = there.point, there
            return there

        def attempt(here: Expansion, share: float) -> Trial[Expansion] | None:
            if steps[-1] < tolerance or job.overdue:
                return None
            try:  # from a start that breaks a relation the whole step is taken, and the loss may have to rise
                there = here.moved(here.minimum.theta - here.quadratic.theta, share)
                gain = math.inf if steps[-1] == math.inf else here.merit(here.heat) - there.merit(here.heat)
            except np.linalg.LinAlgError:
                return Trial()
            return Trial(gain, lambda: arrive(there))

        try:
            descend(arrive(Expansion(job.problem, job.point).settled()), attempt, Backtracking(LEAST_SHARE), limit)
        except np.linalg.LinAlgError as error:
            return Outcome("infeasible" if "constraints" in str(error) else "diverged", len(steps), str(error))
        unfinished = "time_limit" if job.overdue else "iteration_limit" if len(steps) > limit else "failed"
        return Outcome("optimal" if steps[-1] < tolerance else unfinished, len(steps) - 1)
