"""The units in which a general solver should see a stiff model, and whether it starts at the optimum."""

from __future__ import annotations

import numpy as np

from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Point, Problem

#: A state that is far below its noise may still grow to matter, so it is sized by this share of itself, down to
#: the other share of that noise.
SHARE, LEAST = 0.1, 1e-6
#: In nats.
SOLVED = 3e-3


@np.errstate(all="ignore")
def stiff_sizes(problem: Problem, point: Point) -> tuple[Floats, Floats, Floats]:
    """The sizes of X, of θ, and of the live rows of η. Raises `LinAlgError` where the model is undefined.

    An entry of θ gets its standard error with all others held, and a row the size of its largest part.
    """
    here = linearise(problem, point)
    states = np.clip(SHARE * np.abs(point.states), LEAST * problem.state_std, problem.state_std)
    quadratic, theta = here.unconstrained, problem.prior_std.copy()
    theta[quadratic.index] = (quadratic.gram.diagonal() + quadratic.prior_std**-2) ** -0.5
    rows = np.sqrt(here.band.matrix(here.blocks).power(2) @ states.ravel() ** 2 + here.loss.variance.ravel())
    return states, theta, rows.reshape(len(states), -1)[here.loss.operators.live, : states.shape[1]]


@np.errstate(all="ignore")
def stiff_and_solved(problem: Problem, point: Point) -> bool:
    """Whether `problem` is under a stiff rule, and a Gauss-Newton step from `point` would gain next to nothing."""
    if not scheme_of(problem.record).stiff:
        return False
    try:
        here = linearise(problem, point)
        return here.unconstrained.value + here.loss.prior(point.theta) - here.step.minimum.loss < SOLVED
    except np.linalg.LinAlgError:
        return False
