"""p(y | θ, levels), with the states integrated out by Laplace's approximation.

That is the evidence of the fitted problem under a prior on θ of no width. So the loss, the solver and the evidence
are those of the fit, and whatever a fit can hold, this can.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odr_pyomo.discretisation import landing, mesh
from odr_pyomo.errors import InputError
from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.objective.first_values import condition_volume
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.volume import volume_correction
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.laboratory.levels import levels, with_levels
from odr_pyomo.search import start_values
from odr_pyomo.solvers.embedded import Embedded

#: The width of that prior, as a share of what the data would leave of each entry if the others were known.
PINNED = 1e-4
#: The last step of the states may be this long, in squared standard errors, since the evidence allows for it.
TOLERANCE, MOST_STEPS = 0.05, 20


def _refusal(result: Analysis) -> str | None:
    problem = result.findings.problem
    if result.edited:
        return "an edited model, since the sampler cannot see the edit. Declare it under `relations`, or use `profile`"
    if result.findings.solver_note == start_values.NOTE:
        return "a model that was only evaluated. Fit it first, without `evaluate`"
    if not problem.marginal:
        return "the paper's method or rules, whose loss is no likelihood. Fit again without `method` and `rule`"
    if outside := [
        problem.system.names[k] for k in np.flatnonzero(problem.active & ~problem.system.complete(problem.active))
    ]:
        return (
            f"a PEtab problem that estimates its noise ({', '.join(outside)}), which is fitted outside the loss. "
            "Fix those in the parameter table, or use `profile`"
        )
    return None


class Marginal:
    def __init__(self, result: Analysis) -> None:
        if refusal := _refusal(result):
            raise InputError(f"There is no posterior for {refusal}.")
        # The tangent only stands in for the determinant, which here is taken anew at each θ.
        self.problem, self.point = replace(result.findings.problem, tangent=None), result.findings.point
        self.levels, self._fitter = levels(result), Fitter(Embedded())
        try:
            here = linearise(self.problem, self.point)
        except np.linalg.LinAlgError:
            raise InputError("There is no posterior for a fit that did not converge. See its warnings.") from None
        self.quadratic, self._moves = here.unconstrained, here.state_sensitivity()
        self._width = self.problem.prior_std.copy()
        self._width[self.problem.active] = PINNED / np.sqrt(
            self.quadratic.gram.diagonal() + self.quadratic.prior_std**-2
        )

    @np.errstate(all="ignore")
    def solve(self, theta: Floats, values: Floats, land: bool = False) -> Solution:
        """The states under `theta` and these `values` of the levels. With `land`, the mesh follows estimated times."""
        problem = replace(with_levels(self.problem, self.levels, values), prior_mean=theta, prior_std=self._width)
        problem = _landed(problem) if land else problem
        move = (self._moves @ (theta - self.point.theta)[problem.active]).reshape(self.point.states.shape)
        for states in (self.point.states + move, self.point.states):  # far from the fit, the tangent is the worse start
            start = Point(mesh.carried(states, self.problem.record, problem.record), theta)
            if (solution := self._fitter.fit(problem, start, TOLERANCE, MOST_STEPS)).converged:
                break
        return solution


@np.errstate(all="ignore")
def log_likelihood(solution: Solution) -> float:
    """Of a solution of `Marginal.solve`."""
    if solution.laplace is None:
        return -np.inf
    problem, point = solution.problem, solution.point
    volumes = volume_correction(problem, point) + condition_volume(problem, point)
    return float(np.nan_to_num(solution.laplace.minimum.contact - solution.evidence - volumes, nan=-np.inf))


def _landed(problem: Problem) -> Problem:
    """On a mesh that has its events and switches where the pinned θ puts them, with the same slack per unit of time."""
    old = problem.record
    tolerance = max(run.leeway for run in old.runs) / 2 or 1e-3 * old.usual_step
    new = landing.landed(problem.system, old, problem.prior_mean, problem.active, tolerance)
    slack, std = problem.dynamics_std * np.sqrt(old.steps[:, None]), np.zeros((len(new.times), len(problem.state_std)))
    for before, after in zip(old.spans, new.spans, strict=True):
        flows, now = (span.start + np.flatnonzero(r.steps[span] > 0) for r, span in ((old, before), (new, after)))
        within = flows[np.maximum(np.searchsorted(old.times[flows], new.times[now], "right") - 1, 0)]
        std[now] = slack[within] / np.sqrt(new.steps[now, None])
    return replace(problem, record=new, dynamics_std=std)


def conditional(solution: Solution, points: Indices) -> tuple[Floats, Floats]:
    """For one mesh point in each of some runs: the mean of the states there, and a root of their covariance."""
    here, count = linearise(solution.problem, solution.point), solution.point.states.shape[1]
    entries = points[:, None] * count + np.arange(count)
    covariance, unit = here.state_covariance(entries)[entries], solution.problem.state_std
    variances, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    return here.step.point.states.ravel()[entries], unit[:, None] * axes * np.sqrt(np.maximum(variances, 0))[:, None]
