"""What is said of each run's first states: conditions that hold exactly, and the prior of a run's deviations.

A condition c(x, θ) = 0 is one more row of the loss, with no variance. A deviation's prior is ½(x/spread)², which is
the square of a measurement of zero. Without either, a first state has a flat prior.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.objective.coupling import Coupling
from odr_pyomo.objective.evaluation import NUMPY, Evaluation, given_values, partials, translate
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.experiment import Condition
from odr_pyomo.problem.problem import Point, Problem

MOST_NEWTON_STEPS = 50


def condition_points(problem: Problem) -> Mask:
    """Mesh points × conditions: where each holds."""
    record, conditions = problem.record, problem.system.conditions
    held = np.zeros((len(record.times), len(conditions)), dtype=bool)
    for i, condition in enumerate(conditions):
        held[record.edges[:-1], i] = [condition.runs is None or run.name in condition.runs for run in record.runs]
    return held


def first_normaliser(problem: Problem) -> float:
    """What the densities of the conditions and of the deviations add to the normaliser of the measurements."""
    runs = len(problem.record.runs)
    count = np.count_nonzero(condition_points(problem)) + runs * len(problem.spreads)
    coupled = Coupling(problem).half_log_det if any(problem.effect_correlations) else 0.0
    return float(count * np.log(2 * np.pi) / 2 + runs * np.log(problem.spreads).sum() + coupled)


def further_normaliser(problem: Problem, std: Floats) -> float:
    """That, and what the likelihoods add where each measurement was counted as Gaussian with this σ."""
    return first_normaliser(problem) + (problem.working.normaliser(std) if problem.working else 0.0)


def free_first(problem: Problem) -> Mask:
    """Runs × states: the first values that have a flat prior. The others are given, settled or of a population."""
    system, first = problem.system, problem.record.edges[:-1]
    free = np.isnan(problem.record.known[first])
    free[:, system.effect_states] = False
    for condition, held in zip(system.conditions, condition_points(problem)[first].T, strict=True):
        free[held, system.states.index(condition.state)] = False
    return free


@np.errstate(all="ignore")
def condition_volume(problem: Problem, point: Point) -> float:
    """What the marginal lacks, in nats, for the conditions c = 0 to be a prior on the states: −log |det ∂c/∂x|."""
    system, total = problem.system, 0.0
    if not system.conditions:
        return total
    observed, held = [condition.expression for condition in system.conditions], condition_points(problem)
    slopes = Evaluation(system, problem.record, point, problem.active, observed).by_state[len(system.states) :]
    settled = np.array([system.states.index(condition.state) for condition in system.conditions])
    for n in np.flatnonzero(held.any(axis=1)):
        volume = np.linalg.slogdet(slopes[held[n], :, n][:, settled[held[n]]])[1]
        total -= volume if np.isfinite(volume) else 0.0
    return float(total)


@np.errstate(all="ignore")
def settled(conditions: Sequence[Condition], values: dict[str, Any], count: int) -> dict[str, Floats]:
    """The states that meet the `conditions`, by Newton's method from `values`, for `count` copies at once."""
    names, values = [condition.state for condition in conditions], dict(values)

    def table(expressions: Sequence[sp.Expr]) -> Floats:
        return np.array([np.broadcast_to(translate(e)(values, NUMPY), count) for e in expressions], dtype=float)

    if not names:
        return {}
    for _ in range(MOST_NEWTON_STEPS):
        slopes = np.array([table([partials(c.expression).get(name, sp.S.Zero) for name in names]) for c in conditions])
        inverse = np.linalg.pinv(np.nan_to_num(slopes.transpose(2, 0, 1), posinf=0, neginf=0))
        steps = np.einsum("nij,jn->in", inverse, table([condition.expression for condition in conditions]))
        values.update({name: values[name] - step for name, step in zip(names, steps, strict=True)})
        if not (np.abs(steps) > 1e-10 * np.abs([values[name] for name in names]) + 1e-300).any():
            return {name: values[name] for name in names}
    # Rounding may keep a state that is nearly zero moving for ever.
    moving = np.abs(steps).max(axis=0) > 1e-8 * np.abs([values[name] for name in names]).max(axis=0)
    return {name: np.where(moving, np.nan, values[name]) for name in names}


def first_states(problem: Problem, point: Point) -> Floats:
    """Runs × states: those of `point` at each run's start, moved to meet the conditions. NaN where none is found."""
    system, record = problem.system, problem.record
    states, held = point.states[record.edges[:-1]], condition_points(problem)[record.edges[:-1]]
    for kind in np.unique(held, axis=0) if system.conditions else ():  # runs with the same conditions go together
        runs, conditions = np.flatnonzero((held == kind).all(axis=1)), list(compress(system.conditions, kind))
        given = given_values(system, record, point.theta).items()
        values = {name: value[record.edges[runs]] if np.ndim(value) else value for name, value in given}
        values |= dict(zip(system.states, states[runs].T, strict=True))
        # Formulas come first, so that Newton's method for a steady state starts where the guesses say.
        for group in ([c for c in conditions if partials(c.expression).get(c.state) == 1], conditions):
            values |= settled(group, values, len(runs))
        states[runs] = np.transpose([values[name] for name in system.states])
    return states
