"""The scikit-learn style estimator."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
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


def fitted(x, t, **more):
    return odr.Estimator(degree=1, solver="embedded").fit(x, t, **more)


@pytest.mark.parametrize(
    "form", [lambda d: d, lambda d: d.to_numpy(), lambda d: list(d.to_pydatetime()), lambda d: d.tz_localize("UTC")]
)
def test_dates_count_in_days(form):
    dates = form(pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(80) * 144, "min"))
    model = fitted(noisy(spiral(T)), dates)
    np.testing.assert_allclose(model.coefficients()[:, 1:], MATRIX, atol=0.02)
    np.testing.assert_allclose(model.simulate([1, 0], dates), spiral(T), atol=0.02)
    assert model.score(noisy(spiral(T), 1)[20:], dates[20:]) > 0.98


def test_a_mask_and_an_imaginary_part_are_kept():
    z = noisy(spiral(T)) @ [1, 1j]
    z[::3] = 5
    model = fitted(np.ma.masked_equal(z, 5), T, feature_names=["z"])
    assert model.get_feature_names() == ["1", "z_re", "z_im"]
    np.testing.assert_allclose(model.predict([1j]), [MATRIX[:, 1]], atol=0.02)
    np.testing.assert_allclose(model.predict([[0, 1]]), [MATRIX[:, 1]], atol=0.02)


def test_columns_go_by_name():
    frame = pd.DataFrame(noisy(spiral(T)), columns=["p", "q"])
    turned = frame[["q", "p"]]
    model = fitted([frame, turned], T)
    np.testing.assert_allclose(model.predict(turned), frame.to_numpy() @ MATRIX.T, atol=0.02)
    np.testing.assert_allclose(model.simulate(turned.iloc[0], T), spiral(T), atol=0.03)
    assert model.score(turned, T) > 0.99
    with pytest.raises(odr.InputError, match="the fit had p, q"):
        model.predict(frame.rename(columns={"p": "r"}))


def test_lists_as_pysindy_takes_them():
    clean = [spiral(T), spiral(T[:50] / 2, 2)]
    model = fitted([noisy(x) for x in clean], [0.1, 0.05])
    rates = [x @ MATRIX.T for x in clean]
    for predicted, true in zip(model.predict(clean), rates, strict=True):
        np.testing.assert_allclose(predicted, true, atol=0.03)
    assert model.score(clean, [0.1, 0.05], x_dot=rates) > 0.999 and model.score(clean, [0.1, 0.05]) > 0.99
    assert model.equations(precision=1) == ["-0.2*x0 + 2.0*x1", "-2.0*x0 - 0.2*x1"]


@pytest.mark.parametrize("routed", [False, True])
def test_a_grid_search_with_inputs(routed):
    x = noisy((np.sin(T) - np.cos(T) + 3 * np.exp(-T))[:, None] / 2)
    search = GridSearchCV(odr.Estimator(solver="embedded"), {"degree": [0, 1]}, cv=TimeSeriesSplit(2))
    expected = nullcontext() if routed else pytest.warns(UserWarning, match="log evidence")
    with config_context(enable_metadata_routing=routed), expected:
        search.fit(x, T, u=np.sin(T))
    assert search.best_params_ == {"degree": 1} and np.isfinite(search.cv_results_["mean_test_score"]).all()
    with pytest.raises(odr.InputError, match="Give `u`"):
        fitted(x, T, u=np.sin(T)).score(x, T)
