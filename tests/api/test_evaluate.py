"""`evaluate`, against closed forms."""

import numpy as np
import pytest
from helpers import fit, starts, values
from scipy import stats

import odr_pyomo as odr

T = np.arange(1, 13) / 2
SHAPE = np.exp(-0.4 * T)
Y = np.random.default_rng(0).poisson(60 * np.exp(-0.5 * T)) + 1.0
DECAY = {"equations": {"x": "-k*x"}, "parameters": starts(k=0.4), "evaluate": True}
KNOWN = {**DECAY, "initial": {"time": 0, "x": 50}}
DATA = odr.Trajectory(T, Y, ["x"])


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (2.0, stats.norm.logpdf(Y, 50 * SHAPE, 2)),
        ({}, stats.norm.logpdf(Y, 50 * SHAPE, rms(Y - 50 * SHAPE))),
        ({"relative": 0.3}, stats.norm.logpdf(Y, 50 * SHAPE, 15 * SHAPE)),
        ({"kind": "poisson"}, stats.poisson.logpmf(Y, 50 * SHAPE)),
        ({"kind": "lognormal"}, stats.lognorm.logpdf(Y, rms(np.log(Y / 50 / SHAPE)), scale=50 * SHAPE)),
    ],
)
def test_the_likelihood_at_the_starts(noise, expected):
    result = fit(DATA, noise={"x": noise}, **KNOWN)
    assert values(result) == {"k": 0.4}
    assert result["log_likelihood"] == pytest.approx(expected.sum(), abs=1e-5)


def test_a_free_first_state_is_estimated_and_the_parameter_is_not():
    result = fit(DATA, noise=3.0, **DECAY)
    best = SHAPE * (SHAPE @ Y) / (SHAPE @ SHAPE)
    assert values(result) == {"k": pytest.approx(0.4, rel=1e-9)}
    assert result["log_likelihood"] == pytest.approx(stats.norm.logpdf(Y, best, 3).sum(), abs=0.01)


def test_what_cannot_be_evaluated():
    with pytest.raises(odr.InputError, match="Use it with `fit`"):
        odr.discover(DATA, evaluate=True)
    with pytest.raises(odr.InputError, match="k has none"):
        fit(DATA, **KNOWN | {"parameters": {"k": {}}})
    with pytest.raises(odr.ConvergenceError, match=r"beyond time 0\.05"):
        fit(DATA, **KNOWN | {"equations": {"x": "k*x**2"}})
