"""Springs at the bounds, against the bounds held exactly."""

import time

import numpy as np
import pytest
from cases import by_hand, case, fitted

import odr_pyomo as odr
from odr_pyomo.objective import linearisation
from odr_pyomo.solvers.contract import Job
from odr_pyomo.solvers.embedded import Embedded


def resting(dynamics):
    t = np.linspace(0, 40, 300)
    data = odr.Trajectory(t, np.exp(-t) + 0.05 * np.random.default_rng(0).normal(size=len(t)), ["x"])
    model = {"equations": {"x": "-k*x"}, "parameters": {"k": {"start": 1}}, "nonnegative": ["x"]}
    return fitted(*by_hand([data], [np.exp(-t)[:, None]], dynamics=dynamics, **model))


@pytest.mark.parametrize("dynamics", [3.0, 0.3])
def test_many_contacts_give_the_fit_and_the_score_of_exact_bounds(dynamics, monkeypatch):
    sprung = resting(dynamics)
    monkeypatch.setattr(linearisation, "MOST_HELD_EXACTLY", np.inf)
    exact = resting(dynamics)
    assert not len(sprung.laplace.quadratic.rows.slack) and len(exact.laplace.quadratic.rows.slack) > 50
    assert sprung.point.states.min() >= 0
    np.testing.assert_allclose(sprung.point.states, exact.point.states, atol=1e-5)
    assert sprung.score == pytest.approx(exact.score, abs=0.01)


def test_the_embedded_solver_stops_at_a_deadline():
    job = Job(*case("plain"), load=None)
    job.deadline = time.time() - 1
    assert Embedded().solve(job).status == "time_limit"
