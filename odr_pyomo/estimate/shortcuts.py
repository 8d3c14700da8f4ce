"""Sparing a search the whole Pyomo model, whose derivatives cost fifty times those of the banded linearisation.

Where an edit leaves the states alone, the banded quadratic with the edit's additions is the quadratic of the whole
model. So it gives a candidate's evidence, and Gauss-Newton steps on it lead from the embedded solver's fit without
the edit to the fit with it. Wherever that does not hold, the Pyomo model does the work. It is always solved for a fit
at full precision, and so for the reported one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from odr_pyomo.estimate.domain import pole
from odr_pyomo.estimate.fitter import SEARCH_TOLERANCE, Fitter, Laplace, Solution
from odr_pyomo.objective.linalg.quadratic import Quadratic
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Indices
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.solvers.contract import Job
from odr_pyomo.solvers.embedded import Embedded, admissible

if TYPE_CHECKING:
    from odr_pyomo.algebraic.additions import Additions

#: A fit with a finer tolerance than this is one to report.
FINEST_TOLERANCE = 1e-3
#: The steps have no line search, so they are given up after this many, or after that many which are no shorter.
MOST_STEPS, MOST_SETBACKS = 25, 3


class PyomoFitter(Fitter):
    """The solver that it is given makes every fit."""

    _additions: Additions | None = None
    #: At zero, the evidence of a reported fit comes from the Pyomo model alone, as a check on all the rest.
    least_tolerance = 0.0

    def for_worker(self) -> Fitter:
        return type(self)(self.solver, self.workspace.edit, supervision=self.supervision.for_worker())

    def _solution(self, job: Job, outcome: Outcome) -> Solution:
        tolerance = max(job.tolerance, self.least_tolerance)
        if outcome.converged and (additions := self._separable(job.problem, job.point, tolerance)):
            from odr_pyomo.algebraic.builder import read_point

            point = read_point(job.model)
            if solution := _under(additions, additions.problem(job.problem, point), point, tolerance, 1):
                return replace(solution, outcome=outcome, solver=self.solver.name)
        return super()._solution(job, outcome)

    def _separable(self, problem: Problem, point: Point, tolerance: float) -> Additions | None:
        if tolerance < FINEST_TOLERANCE or problem.working is not None or not self.solver.sees_edits:
            return None
        model = self.workspace.built_for(problem, point)
        from odr_pyomo.algebraic.additions import Additions

        if self._additions is None or self._additions.model is not model:
            self._additions = Additions(model)
        return self._additions if self._additions.separable else None


class EditedFitter(PyomoFitter):
    """The embedded solver goes first. This is for a Pyomo solver that the user has not asked for by name."""

    least_tolerance = FINEST_TOLERANCE

    def fit(self, problem: Problem, start: Point, tolerance: float = SEARCH_TOLERANCE, limit: int = 60) -> Solution:
        if additions := self._separable(problem, start, tolerance):
            embedded = Fitter(Embedded(), supervision=self.supervision, budget=self.budget)
            plain = embedded.fit(additions.problem(problem, start), start, tolerance, limit)
            point = replace(plain.point, added=start.added)
            if solution := _under(additions, plain.problem, point, tolerance, MOST_STEPS):
                return solution
        return super().fit(problem, start, tolerance, limit)


@np.errstate(all="ignore")
def _under(additions: Additions, problem: Problem, point: Point, tolerance: float, most: int) -> Solution | None:
    """The optimum under the edit. None unless one of the first `most` steps from `point` is within `tolerance`."""
    shortest, setbacks = np.inf, 0
    for count in range(1, most + 1):
        try:
            here = linearise(problem, point)
            free = here.step
            quadratic, names = additions.amended(free.quadratic, point)
        except np.linalg.LinAlgError:
            return None
        if free.quadratic.rows.on_states.any() or (minimum := quadratic.minimise(problem.active)) is None:
            return None
        theta, step = quadratic.scatter(minimum.theta, point.theta), minimum.theta - quadratic.theta
        shift = here.state_sensitivity() @ (theta - free.point.theta)[problem.active]
        states = free.point.states + shift.reshape(point.states.shape)
        size = float(np.sum((states - point.states) ** 2 / here.loss.reference))
        size += float(abs(step @ quadratic.gram @ step) + np.sum((step / quadratic.scale) ** 2))
        if size <= tolerance:
            break
        shortest, setbacks = min(shortest, size), setbacks + (not size < shortest)
        if setbacks >= MOST_SETBACKS or count == most:
            return None
        added = dict(zip(names, minimum.theta[len(quadratic.index) :].tolist(), strict=True))
        point = replace(admissible(problem, Point(states, theta)), added=added)
    if minimum is None or not additions.admits(problem, point) or pole(problem, point):
        return None

    def wider(index: Indices) -> Quadratic:
        return additions.amended(linearise(problem, point).quadratic(index), point)[0]

    def full() -> Quadratic:
        return additions.with_full_hessian(problem, point)

    return Solution(problem, point, Outcome("optimal", count), Embedded.name, Laplace(quadratic, minimum, wider, full))
