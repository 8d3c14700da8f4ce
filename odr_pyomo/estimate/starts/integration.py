"""A first trajectory that obeys the equations: integrated from the first states, on a mesh that resolves it."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from odr_pyomo.objective.first_values import first_states
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.simulation.budget import Allowance
from odr_pyomo.simulation.stretch import first_points, followed, own_equations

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
    record, states, first = problem.record, guess.states.copy(), first_states(problem, guess)
    states[record.edges[:-1]] = np.where(np.isfinite(first), first, states[record.edges[:-1]])
    guess = Point(states.copy(), guess.theta)
    for span in map(slice, first_points(problem), record.edges[1:]):
        if (path := _path(problem, guess, span)) is None:
            return None
        states[span][1:] = path[1:]
    return states


@np.errstate(all="ignore")
def through_gaps(problem: Problem, point: Point, gapped: Mask) -> Point:
    """`point` with the model's own trajectory in each stretch of `gapped` steps that has no sample inside.

    A fit that holds the equations loosely there takes the shortest way across, and misses whole cycles.
    """
    if problem.system.delays():  # the path would depend on more than its first states
        return point
    record, states = problem.record, point.states.copy()
    samples = np.unique(record.point)
    for first, last in pairwise(samples.tolist()):
        inside = last > first + FEWEST_STEPS and gapped[first:last].all()
        if inside and (path := _path(problem, Point(states, point.theta), slice(first, last))) is not None:
            states[first:last] = path
    return Point(states, point.theta)


class _Guess(NamedTuple):
    problem: Problem
    point: Point


def _path(problem: Problem, guess: Point, span: slice) -> Floats | None:
    """The states at the mesh points `span` of one run, integrated from the first of them."""
    times, x = problem.record.times[span], guess.states[span.start]
    equations = own_equations(_Guess(problem, guess), int(problem.record.run_of[span.start]))
    rough = Allowance(float(times[-1]), MOST_EVALUATIONS + 100 * len(times), 5000), TOLERANCE
    # Most steps of a graded mesh are far shorter than any pulse.
    path, _ = followed(equations, x, times, SMALLEST * equations.scale, rough=rough, usual_gap=np.max)
    return path if len(path) == len(times) and np.isfinite(path).all() else None
