"""Profile-likelihood intervals: hold one entry of θ, refit all else, and see where the loss has risen enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.starts.scaling import free_scales
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.problem.system import Relations

MOST_REFITS = 40
#: An end is found once the root of twice the rise is this close to its target.
CLOSE = 2e-3


def _holding(problem: Problem, k: int, value: float) -> Problem:
    old = problem.system.relations
    row = np.eye(1, problem.system.size, k)
    held = Relations(
        np.vstack([old.matrix, row]), np.append(old.offset, -value), np.append(old.equal, True), (*old.texts, "profile")
    )
    return replace(problem, system=replace(problem.system, relations=held))


def interval(findings: Findings, fitter: Fitter, k: int, level: float) -> tuple[float, float]:
    """The values of θ[k] whose best loss is within ½χ² of the minimum. An end that the data leave open is infinite."""
    problem, target = findings.problem, float(ndtri((1 + level) / 2))
    lower, upper = -np.inf, np.inf
    if k >= len(problem.system.coefficients):
        lower, upper = problem.system.parameter(k).lower, problem.system.parameter(k).upper
    if findings.unidentifiable[k] and free_scales(problem.system, problem.record, problem.active, None)[1][k]:
        return lower, upper
    best = fitter.fit(problem, findings.point, 1e-6)
    if best.laplace is None:
        raise ConvergenceError(f"The fit to profile did not converge. {best.outcome.advice}")
    centre, floor = float(best.point.theta[k]), best.laplace.minimum.loss

    def end(sign: float, bound: float) -> float:
        # The rise is `inner[1]` at distance `inner[0]`, and past the target at `outer[0]`.
        inner, outer, start = (0.0, 0.0), (np.inf, np.inf), best.point
        room = min(abs(bound - centre), problem.prior_std[k] + abs(centre))
        distance = min(target * findings.std[k] or 1e-3 * room, abs(centre) / 2 or np.inf, room)
        for _ in range(MOST_REFITS):
            theta = start.theta.copy()
            theta[k] = centre + sign * distance
            trial = fitter.fit(_holding(problem, k, theta[k]), Point(start.states, theta), 1e-6)
            rise = np.inf
            if trial.converged and trial.laplace is not None:
                rise = np.sqrt(2 * max(trial.laplace.minimum.loss - floor, 0.0))
            if abs(rise - target) < CLOSE:
                return theta[k]
            if rise > target:
                outer = (distance, rise)
            elif distance >= room:
                return bound
            else:
                inner, start = (distance, rise), trial.point
            if np.isinf(outer[0]):
                distance = min(distance * min(1.02 * target / max(rise, 1e-9), 3.0), room)
            elif outer[0] - inner[0] < 1e-4 * outer[0]:
                break
            else:
                share = (target - inner[1]) / (outer[1] - inner[1]) if np.isfinite(outer[1]) else 0.5
                distance = inner[0] + np.clip(share, 0.02, 0.98) * (outer[0] - inner[0])
        return centre + sign * inner[0]

    return float(end(-1.0, lower)), float(end(1.0, upper))
