"""The loss exists three times here: in Pyomo, in banded NumPy, and in the dense reference."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import CASES, case, jolted, solved
from dense import Dense

from odr_pyomo.algebraic.builder import read_point
from odr_pyomo.algebraic.workspace import Workspace
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.loss import Loss

pytestmark = pytest.mark.parametrize("name", CASES)


def numpy_loss(problem, point):
    loss = Loss(problem)
    evaluation = loss.evaluate(point)
    rows, soft = loss.rows(point, evaluation), loss.variance > 0
    squares = np.sum(rows[soft] ** 2 / loss.variance[soft])
    return loss.misfit(point.states) + squares / 2 + loss.prior(point.theta) + loss.divergence(evaluation), rows[~soft]


def pyomo_loss(model):
    """The objective once each residual meets its constraint, and the η of the rows that have no slack."""
    hard = {}
    for index, residual in model.residual.items():
        residual.value = 0.0
        eta, std = pyo.value(model.dynamics[index].body), model.dynamics_std[index].value
        if std:
            residual.value = eta / std
        else:
            hard[index[1:], index[0]] = eta
    assert all(abs(pyo.value(constraint.body)) < 1e-12 for constraint in model.observation.values())
    return pyo.value(model.objective), [hard[key] for key in sorted(hard)]


def test_the_three_losses_are_equal_at_random_points(name):
    workspace = Workspace()
    for seed in range(4):
        problem, point = jolted(*case(name), seed)
        dense, model = Dense(problem), workspace.load(problem, point)
        z = dense.pack(point)
        for loss, hard in (numpy_loss(problem, point), pyomo_loss(model)):
            assert loss == pytest.approx(dense.loss(z), rel=1e-11)
            np.testing.assert_allclose(hard, dense.hard(z), atol=1e-11)
        np.testing.assert_array_equal(dense.pack(read_point(model)), z)


def test_the_banded_step_is_the_dense_gauss_newton_step(name):
    problem, point = jolted(*case(name), seed=5)
    dense = Dense(problem)
    z = dense.pack(point)
    # An entry without a direct measurement has a wide but finite variance in the banded step.
    accuracy = 1e-9 if (Loss(problem).precision > 0).all() else 5e-4
    np.testing.assert_allclose(dense.pack(linearise(problem, point).step.point), z + dense.step(z)[0], atol=accuracy)


def test_the_embedded_solver_ends_at_the_minimum(name):
    solution = solved(name)
    dense = Dense(solution.problem)
    z = dense.pack(solution.point)
    np.testing.assert_allclose(z, dense.minimum(z), atol=1e-6)
    assert solution.laplace.minimum.loss == pytest.approx(dense.loss(z), abs=1e-5)
