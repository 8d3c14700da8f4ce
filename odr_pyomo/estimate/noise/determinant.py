"""The estimate of θ that a Kalman filter would give, where there is both process noise and measurement noise.

The marginal of θ is L* + ½∫div f dt + ½ log det S, and a fit minimises only the first two. Under precise
measurements S hardly depends on θ. Under noisy ones it does, and without it a decay comes out too fast, by a third
where the noise is half the signal's spread. So the tangent of ½ log det S joins the loss, and is moved to each new
estimate until that stays where it is.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odr_pyomo.estimate.budget import REWEIGHING
from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.noise.tuning import tune
from odr_pyomo.objective.linearisation import Linearisation, linearise
from odr_pyomo.objective.volume import volume_correction
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.tangent import Tangent

#: The tangent is left out where it would move θ by less than this squared distance, in standard errors.
NEGLIGIBLE = 0.05
#: It is settled once a round moves θ by less than this.
SETTLED, MOST_ROUNDS = 2e-3, 15
#: The slope takes one factorisation for each entry of θ, so it is found only up to this many numbers in all.
MOST_NUMBERS = 3_000_000
#: The step of its difference quotient, in standard errors.
STEP = 0.01


def determinant_slope(solution: Solution) -> Floats:
    """The gradient in θ of ½ log det S, and of what the volume term lacks for being exact."""
    problem, point = solution.problem, solution.point
    here = linearise(problem, point)
    slope, errors = np.zeros(len(point.theta)), np.linalg.norm(here.step.minimum.root, axis=1)
    level = here.factor.half_log_det + volume_correction(problem, point)
    for k, error in zip(here.quadratic().index, errors, strict=True):
        if error > 0:
            moved = Point(point.states, point.theta + STEP * error * (np.arange(len(slope)) == k))
            rise = Linearisation(here.loss, moved).factor.half_log_det + volume_correction(problem, moved) - level
            slope[k] = rise / (STEP * error)
    return slope


def _marginal(solution: Solution) -> float:
    return solution.evidence + volume_correction(solution.problem, solution.point)


def _distance(solution: Solution, slope: Floats) -> float:
    """The squared distance, in standard errors, by which this slope would move θ."""
    here = linearise(solution.problem, solution.point)
    return float(np.sum((slope[here.quadratic().index] @ here.step.minimum.root) ** 2))


@np.errstate(all="ignore")
def with_determinant(
    hyper: Hyperparameters, active: Mask, point: Point, fitter: Fitter
) -> tuple[Hyperparameters, Point]:
    """The noise levels and the point at which the whole marginal is least, or else those given."""
    problem = hyper.problem(active)
    if not (problem.process_noise.any() and problem.marginal and 0 < active.sum() * point.states.size <= MOST_NUMBERS):
        return hyper, point
    first = solution = fitter.fit(problem, point, SETTLED)
    own, slope, share, before = hyper, np.zeros(len(active)), 0.7, np.inf
    try:
        for number in range(MOST_ROUNDS):
            # A round that the budget cannot afford is not begun.
            fitter.budget.count(REWEIGHING, problem, int(active.sum()))
            if not solution.converged or fitter.budget.overdrawn:
                break
            change = determinant_slope(solution) - slope
            distance = _distance(solution, change)
            if distance < NEGLIGIBLE and not number:
                break
            # The determinant is convex, so a whole step overshoots.
            share, before = share / 2 if distance > before and number > 1 else share, distance
            slope = slope + share * change
            own = replace(own, tangent=Tangent(slope, solution.point.theta))
            solution = fitter.fit(own.problem(active), solution.point, SETTLED / 10)
            tuned = tune(own, solution, 6, process=own.noisy, budget=fitter.budget)
            if distance < SETTLED and solution.evidence - tuned.evidence < SETTLED:
                break
            own = tuned.hyper
            solution = fitter.fit(own.problem(active), solution.point, SETTLED / 10)
    except np.linalg.LinAlgError:
        return hyper, point
    if own is hyper or not (solution.converged and _marginal(solution) < _marginal(first)):
        return hyper, point
    return replace(own, tangent=Tangent(slope, solution.point.theta)), solution.point
