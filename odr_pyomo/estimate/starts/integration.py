"""A first trajectory that obeys the equations: integrated from the first states, on a mesh that resolves it."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.first_values import condition_points
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.simulation.budget import Budget
from odr_pyomo.simulation.equations import Equations
from odr_pyomo.simulation.memory import Remembering
from odr_pyomo.simulation.single import Single
from odr_pyomo.simulation.walk import Integrator, walk

#: Newton's method on the discrete equations finishes the job.
TOLERANCE = 1e-5
#: The evaluations of f that one run may take, beside a hundred for each mesh point.
MOST_EVALUATIONS = 100_000
#: Errors are relative down to this share of the first guess at a state's size, which may be decades off.
SMALLEST = 1e-3
#: A gap of no more mesh steps than this cannot hide a cycle.
FEWEST_STEPS = 5


@np.errstate(all="ignore")
def integrated(problem: Problem, guess: Point) -> Floats | None:
    """The states on the mesh, from those of `guess` at the start of each run. None where the integration fails.

    While a delay looks back to an unknown history, the states stay those of `guess`.
    """
    states = _meeting_conditions(problem, guess)
    guess = Point(states.copy(), guess.theta)
    for run, whole in zip(problem.record.runs, problem.record.spans, strict=True):
        ready = min(int(np.searchsorted(run.mesh, run.mesh[0] + run.lead_in)), len(run.mesh) - 1)
        span = slice(whole.start + ready, whole.stop)
        if (path := _path(problem, guess, span)) is None:
            return None
        states[span][1:] = path[1:]
    return states


@np.errstate(all="ignore")
def through_gaps(problem: Problem, point: Point, gapped: Mask) -> Point:
    """`point` with the model's own trajectory in each stretch of `gapped` steps that has no sample inside.

    A fit that holds the equations loosely there takes the shortest way across, and misses whole cycles.
    """
    record, states = problem.record, point.states.copy()
    samples = np.unique(record.point)
    for first, last in pairwise(samples.tolist()):
        inside = last > first + FEWEST_STEPS and gapped[first:last].all()
        if inside and (path := _path(problem, Point(states, point.theta), slice(first, last))) is not None:
            states[first:last] = path
    return Point(states, point.theta)


def _path(problem: Problem, guess: Point, span: slice) -> Floats | None:
    """The states at the mesh points `span` of one run, integrated from the first of them."""
    system, record, nothing = problem.system, problem.record, np.zeros(0)
    none, number, times = np.zeros(system.size, dtype=bool), int(record.run_of[span.start]), record.times[span]
    model = Findings(
        problem, guess, nothing, 0.0, "", Outcome("failed"), nothing, none, nothing, nothing, np.flatnonzero(none)
    )
    equations = Equations(
        model, guess.theta, number, dict(zip(system.inputs, record.runs[number].signals, strict=True))
    )
    budget = Budget(float(times[-1]), MOST_EVALUATIONS + 100 * len(times), 5000)
    longest = float(np.diff(times).max()) if equations.may_hide_pulses else np.inf
    integrator: Integrator = Single(
        equations, guess.states[span.start, :, None].copy(), SMALLEST * equations.scale, budget, TOLERANCE, longest
    )
    if equations.memory is not None:
        integrator = Remembering(integrator, equations.memory, float(times[0]))
    blocks = list(walk(equations, integrator, float(times[0]), times))
    if sum(map(len, blocks)) < len(times):
        return None
    path = np.concatenate(blocks)[:, :, 0]
    return path if np.isfinite(path).all() else None


def _meeting_conditions(problem: Problem, guess: Point) -> Floats:
    """The states of `guess`, with the first ones that a condition settles found by Newton's method."""
    system, record, states = problem.system, problem.record, guess.states.copy()
    formulas, size = [condition.expression for condition in system.conditions], len(system.states)
    held = condition_points(problem)
    settled = np.array([system.states.index(condition.state) for condition in system.conditions], dtype=np.intp)
    for _ in range(30 if formulas else 0):
        here, moved = Evaluation(system, record, Point(states, guess.theta), problem.active, formulas), 0.0
        for n in record.edges[:-1][held[record.edges[:-1]].any(axis=1)]:
            own = np.flatnonzero(held[n])
            slopes, values = here.by_state[size + own][:, settled[own], n], here.values[n, size + own]
            if np.isfinite(slopes).all() and np.isfinite(values).all():
                states[n, settled[own]] -= (step := np.linalg.lstsq(slopes, values)[0])
                moved = max(moved, np.abs(step).max() / (np.abs(states[n, settled[own]]).max() + 1e-300))
        if moved < 1e-8:
            break
    return states
