"""Each run's first states: which of them are free, and the values that meet the conditions on the others."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.objective import blocks
from odr_pyomo.objective.evaluation import NUMPY, Evaluation, given_values, partials, translate
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.experiment import Condition
from odr_pyomo.problem.problem import Point, Problem

MOST_NEWTON_STEPS = 50


def free_first(problem: Problem) -> Mask:
    """Runs × states: the first values that have a flat prior. The others are given, or settled by a block."""
    first = problem.record.edges[:-1]
    free = np.isnan(problem.record.known[first])
    for block in blocks.blocks_of(problem).values():
        runs, rows = np.nonzero(block.held[first])
        free[runs, block.states[rows]] = False
    return free


@np.errstate(all="ignore")
def condition_volume(problem: Problem, point: Point) -> float:
    """What the marginal lacks, in nats, for exact rows c = 0 to be a prior on the states: −log |det ∂c/∂x|."""
    system, total = problem.system, 0.0
    for block in (block for block in blocks.blocks_of(problem).values() if block.covariance is None):
        slopes = Evaluation(system, problem.record, point, problem.active, block.formulas).by_state
        for n, held in zip(block.points, block.held[block.points], strict=True):
            volume = np.linalg.slogdet(slopes[len(system.states) :, :, n][np.ix_(held, block.states[held])])[1]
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
    states = point.states[record.edges[:-1]]
    if (block := blocks.conditions(problem)) is None:
        return states
    for kind in np.unique(held := block.held[record.edges[:-1]], axis=0):  # runs with the same conditions go together
        runs, conditions = np.flatnonzero((held == kind).all(axis=1)), list(compress(system.conditions, kind))
        given = given_values(system, record, point.theta).items()
        values = {name: value[record.edges[runs]] if np.ndim(value) else value for name, value in given}
        values |= dict(zip(system.states, states[runs].T, strict=True))
        # Formulas come first, so that Newton's method for a steady state starts where the guesses say.
        for group in ([c for c in conditions if partials(c.expression).get(c.state) == 1], conditions):
            values |= settled(group, values, len(runs))
        states[runs] = np.transpose([values[name] for name in system.states])
    return states
