"""The scikit-learn style estimator."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import odr_pyomo as odr

T = np.arange(80) / 10
MATRIX = np.array([[-0.2, 2], [-2, -0.2]])


def spiral(t, size=1.0):
    return size * np.exp(-0.2 * t)[:, None] * np.c_[np.cos(2 * t), -np.sin(2 * t)]


def noisy(x, seed=0):
    return x + 0.01 * np.random.default_rng(seed).normal(size=x.shape)


def test_a_pysindy_script(capsys):
    model = odr.Estimator(degree=1, solver="embedded")
    with pytest.raises(odr.InputError, match="Call `fit`"):
        model.predict([1, 0])
    model.fit([noisy(spiral(T)), noisy(spiral(T[:50], 2), 1)], t=0.1, feature_names=["p", "q"])
    assert model.get_feature_names() == ["1", "p", "q"] and "*q" in model.equations()[0]
    np.testing.assert_allclose(model.coefficients(), np.c_[[0, 0], MATRIX], atol=0.015)
    np.testing.assert_allclose(model.predict(spiral(T)), spiral(T) @ MATRIX.T, atol=0.015)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).simulate([3, 0], T), spiral(T, 3), atol=0.02)
    assert model.score(noisy(spiral(T, 3), 2), T) > 0.99 > model.score(noisy(spiral(1.2 * T, 3)), T)
    assert model.score(spiral(T), T, x_dot=spiral(T) @ MATRIX.T) > 0.9999
    copy = clone(model)
    assert copy.get_params() == model.get_params() and not hasattr(copy, "result_")
    with pytest.raises(odr.InputError, match="samples × 2"):
        model.predict(spiral(T).T)
    assert capsys.readouterr() == ("", "")


def test_control_inputs():
    def response(t):  # of x' = u - x to u = sin t
        return (np.sin(t) - np.cos(t) + 3 * np.exp(-t)) / 2

    model = odr.Estimator(degree=1, solver="embedded").fit(noisy(response(T)), T, u=np.sin(T))
    assert model.get_feature_names() == ["1", "x0", "u0"]
    np.testing.assert_allclose(model.predict([1, 2], u=[3, 0]), [[2], [-2]], atol=0.04)
    for u in (np.sin, np.sin(T)):
        np.testing.assert_allclose(model.simulate([1], T, u)[:, 0], response(T), atol=0.01)
    with pytest.raises(odr.InputError, match="Give `u`"):
        model.simulate([1], T)


def test_a_grid_search_finds_the_library():
    search = GridSearchCV(
        odr.Estimator(solver="embedded"), {"degree": [0, 1]}, cv=TimeSeriesSplit(2), error_score="raise"
    )
    assert search.fit(noisy(spiral(T)), T).best_params_ == {"degree": 1}
