"""The units in which a general solver should see a stiff model."""

from __future__ import annotations

import numpy as np

from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Point, Problem


@np.errstate(all="ignore")
def stiff_sizes(problem: Problem, point: Point) -> tuple[Floats, Floats, Floats]:
    """The sizes of X, of θ, and of the live rows of η. Raises `LinAlgError` where the model is undefined.

    An entry of θ gets its standard error with all others held, and a row the size of its largest part.
    """
    here = linearise(problem, point)
    states = np.broadcast_to(problem.state_std, point.states.shape)
    quadratic, theta = here.unconstrained, problem.prior_std.copy()
    theta[quadratic.index] = (quadratic.gram.diagonal() + quadratic.prior_std**-2) ** -0.5
    rows = np.sqrt(here.band.matrix(here.blocks).power(2) @ states.ravel() ** 2 + here.loss.variance.ravel())
    return states, theta, rows.reshape(len(states), -1)[here.loss.operators.live, : states.shape[1]]
