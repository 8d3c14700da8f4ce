"""The scikit-learn style estimator."""

import io
import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import interp1d
from sklearn import config_context
from sklearn.base import clone
from sklearn.metrics import mean_absolute_error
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


def test_the_rest_of_pysindys_surface():
    clean = spiral(T)
    with pytest.warns(UserWarning, match="`x_dot` is not used"):
        model = odr.Estimator(degree=2, solver="embedded").fit(noisy(clean), T, clean @ MATRIX.T, None, ["p", "q"])
    assert (model.complexity, model.n_output_features_, model.n_control_features_) == (4, 6, 0)
    assert model.feature_names == ["p", "q"] and model.get_params()["feature_names"] is None
    model.print(precision=1, file=(text := io.StringIO()))
    model.print(["a", "b"], 1, file=text, end=";")
    assert text.getvalue() == "(p)' = -0.2*p + 2.0*q\n(q)' = -2.0*p - 0.2*q\na = -0.2*p + 2.0*q;b = -2.0*p - 0.2*q;"
    shifted = model.score(clean, T, clean @ MATRIX.T + [1, 3], metric=mean_absolute_error, multioutput="raw_values")
    np.testing.assert_allclose(shifted, [1, 3], atol=0.01)
    faster = spiral(fine := np.arange(800) / 100 * 2)  # its derivatives are twice the model's
    error = model.score([faster, faster], fine / 2, metric=mean_absolute_error)
    assert error == pytest.approx(np.abs(faster @ MATRIX.T).mean(), rel=0.02)


def test_scipys_integrators_and_an_interpolator():
    response = (np.sin(T) - np.cos(T) + 3 * np.exp(-T)) / 2
    model = fitted(noisy(response), T, u=np.sin(T))
    for integrator in ("odeint", "solve_ivp"):
        np.testing.assert_allclose(model.simulate([1], T, np.sin, integrator)[:, 0], response, atol=0.01)
        back = model.simulate(response[5:6], T[5::-1], np.sin, integrator)
        np.testing.assert_allclose(back[:, 0], response[5::-1], atol=0.01)
    held = model.simulate([0], [0, 1, 2], [1, 0, 0], interpolator=interp1d, interpolator_kws={"kind": "previous"})
    np.testing.assert_allclose(held[:, 0], [0, 1 - np.exp(-1), np.exp(-1) - np.exp(-2)], atol=0.01)

    def falls(t, x):
        return x[0] - 0.5

    falls.terminal = True
    stopped = model.simulate([1], T, 0 * T, integrator_kws={"events": falls})
    assert np.isfinite(stopped[:, 0]).tolist() == (np.log(2) > T).tolist()
    with pytest.raises(odr.InputError, match="odeint"):
        model.simulate([1], T, np.sin, "euler")


def test_a_map_runs_for_a_number_of_rows():
    x = 4 * 0.9 ** np.arange(40)
    model = odr.Estimator(degree=1, solver="embedded", options={"discrete": True}).fit(noisy(x), 1)
    np.testing.assert_allclose(model.simulate([4], 10)[:, 0], x[:10], atol=0.02)
    assert len(model.simulate([4], 30, stop_condition=lambda state: state[0] < 2)) == 8
    assert model.score(x, 1, metric=mean_absolute_error) < 0.005


@pytest.mark.parametrize("form", [pd.Index, np.array, pd.Series])
def test_names_may_come_in_any_array(form):
    frame = pd.DataFrame({"t": T, **dict(zip("pq", noisy(spiral(T)).T, strict=True)), "u": np.cos(3 * T)})
    model = odr.Estimator(terms=form(["p", "q"]), solver="embedded")
    model.fit(frame[["p", "q"]].to_numpy(), T, u=frame.u.to_numpy(), feature_names=form(["p", "q", "u"]))
    np.testing.assert_allclose(model.coefficients(), MATRIX, atol=0.015)
    names = {"states": ["p", "q"], "inputs": ["u"], "terms": ["p", "q", "u"], "exclude": ["u"], "angles": []}
    given = {key: form(value) for key, value in names.items()}
    result = odr.discover(frame, **given, require={"p": form(["p", "q"])}, solver="embedded")
    np.testing.assert_allclose([[result.coefficients[a][b] for b in "pq"] for a in "pq"], MATRIX, atol=0.015)
