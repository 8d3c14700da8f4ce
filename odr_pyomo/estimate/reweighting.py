"""A fit under any likelihood: least squares, repeated with the working data made anew about each answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from odr_pyomo.objective.likelihood import about, members
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Fit, Point, Problem

MOST_ROUNDS = 60
#: The squared distance, in σ, between the fitted values and those of the weights: at full precision, and at most.
SETTLED, UNSETTLED = 1e-9, 0.1
#: A mean that must stay positive changes by at most this factor a round. Its weight follows it as a power.
LARGEST_FACTOR = 4.0


class _Solved(Fit, Protocol):
    @property
    def converged(self) -> bool: ...
    @property
    def laplace(self) -> Any: ...


Solved = TypeVar("Solved", bound=_Solved)


@np.errstate(all="ignore")
def fitted_values(problem: Problem, point: Point) -> Floats:
    return problem.record.value - loss_of(problem).errors(point)


def reweighted(solve: Callable[[Problem, Point], Solved], problem: Problem, start: Point, tolerance: float) -> Solved:
    """The solution that returns to the fitted values about which its own working data were made."""
    solution, share, before, failures = solve(problem, start), 1.0, np.inf, 0
    for _ in range(MOST_ROUNDS):
        working, failures = solution.problem.working, failures + (not solution.converged)
        if working is None or solution.laplace is None or failures > 1:
            return solution
        fitted = fitted_values(solution.problem, solution.point)
        distance = float(np.sum(((fitted - working.mean) / working.std)[~np.isnan(working.scale)] ** 2))
        if distance <= max(tolerance, SETTLED):
            return solution
        target = _within_reach(problem, working.mean, fitted)
        # Where the information is far from its expectation, full steps swing to and fro.
        if np.array_equal(target, fitted):
            share, before = (max(share / 2, 0.1) if distance > 0.8 * before else min(1.2 * share, 1.0)), distance
        solution = solve(about(problem, working.mean + share * (target - working.mean)), solution.point)
    if distance <= UNSETTLED:
        return solution
    unsettled: Any = solution
    return replace(unsettled, outcome=Outcome("iteration_limit", MOST_ROUNDS, "the likelihood's weights do not settle"))


def _within_reach(problem: Problem, mean: Floats, fitted: Floats) -> Floats:
    assert problem.working is not None
    target = fitted.copy()
    for likelihood, own in members(problem.system, problem.record, problem.working.scale):
        least = likelihood.least_mean(problem.record.value[own])
        own, least = own[least > 0], least[least > 0]
        target[own] = np.maximum(fitted[own], np.where(mean[own] > least, mean[own] / LARGEST_FACTOR, -np.inf))
    return target
