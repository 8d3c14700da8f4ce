"""Delayed inputs and states, against closed forms and a plain fixed-step integration."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import odr_pyomo as odr

EMBEDDED = {"solver": "embedded"}
T = np.arange(0, 100, 0.5)
LEVELS = np.random.default_rng(3).normal(size=22)


def noisy(values, std, seed=0):
    return values + std * np.random.default_rng(seed).normal(size=np.shape(values))


def starts(**values):
    return {name: {"start": value} for name, value in values.items()}


def estimates(result):
    return np.array([[entry["value"], entry["std"]] for entry in result.to_dict()["parameters"].values()]).T


def plant(a, b, d, first=0.0, earlier=0.0):
    """y' = -a·y + b·u(t - d), where u takes a new level every 5, and was `earlier` before 0."""
    since = np.maximum(T[:, None] - d - 5.0 * np.arange(20), 0)
    steps = np.diff(LEVELS[:20], prepend=earlier)
    return first * np.exp(-a * T) + b / a * (earlier * (1 - np.exp(-a * T)) + (1 - np.exp(-a * since)) @ steps)


def driven(y):
    return odr.Trajectory(T, np.column_stack([y, LEVELS[(T // 5).astype(int)]]), ["y", "u"])


@pytest.mark.parametrize(
    ("lag", "solver"),
    [
        pytest.param(3.0, "embedded", marks=pytest.mark.slow),
        (2.2, "embedded"),
        pytest.param(2.2, "ipopt", marks=pytest.mark.slow),
    ],
)
def test_a_dead_time_has_the_right_interval(lag, solver):
    y = noisy(plant(0.2, 0.5, lag), 0.03)
    given = {"equations": {"y": "-a*y + b*delay(u, d)"}, "history": {"u": 0}, "noise": {"dynamics": 0}}
    result = odr.fit(driven(y), inputs=["u"], parameters=starts(a=1, b=1, d=1), solver=solver, **given)
    best = least_squares(lambda p: plant(*p) - y, [0.2, 0.5, lag + 0.001, 0])
    std = result.to_dict()["noise"]["y"] * np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())[:3]
    value, error = estimates(result)
    assert (value - best.x[:3]) / std == pytest.approx(0, abs=0.3)
    assert error == pytest.approx(std, rel=0.15)
    forecast = result.simulate(times=T, start=[0], samples=50)
    assert forecast.x[:, 0] == pytest.approx(plant(*value), abs=1e-6)
    assert f"delay(u, {value[2]})" in result.to_dict()["equations"]["y"]


def test_an_unknown_earlier_input_does_no_harm_to_a_search():
    y = noisy(plant(0.2, 0.5, 3.1, earlier=3), 0.003)
    result = odr.discover(driven(y), inputs=["u"], degree=2, terms=["delay(u, 3.1)"], **EMBEDDED).to_dict()
    terms = {term["term"]: term["coefficient"] for term in result["terms"]}
    assert terms == pytest.approx({"y": -0.2, "delay(u, 3.1)": 0.5}, rel=0.003)
    assert result["free_run"]["y"]["rmse"] < 0.004
    assert not result["warnings"]


@pytest.mark.parametrize("interpolation", ["smooth", "linear"])
def test_the_lag_of_a_smooth_input(interpolation):
    y = noisy(np.imag(sum(np.exp(1j * w * (T - 1.7)) / (0.5 + 1j * w) for w in (0.13, 0.31))), 0.03)
    data = odr.Trajectory(T, np.column_stack([y, np.sin(0.13 * T) + np.sin(0.31 * T)]), ["y", "u"])
    given = {"equations": {"y": "-a*y + delay(u, d)"}, "parameters": starts(a=1, d=0.5), "interpolation": interpolation}
    value, error = estimates(odr.fit(data, inputs=["u"], **given, **EMBEDDED))
    assert np.all(np.abs(value - [0.5, 1.7]) < 3 * error)
    assert error[1] < 0.02


def hutchinson(times, rate, lag, first=0.3):
    """x' = rate·x·(1 - x(t - lag)) from a constant history, by the trapezoid rule on log x."""
    h = lag / 400
    x = [first] * 401
    for n in range(int(times[-1] / h) + 2):
        x.append(x[-1] * np.exp(h * rate * (1 - (x[n] + x[n + 1]) / 2)))
    return np.interp(times, h * np.arange(-400, len(x) - 400), x)


LOGISTIC = {"equations": {"x": "r*x*(1 - delay(x, tau))"}, "parameters": starts(r=1, tau=1.5)}


@pytest.mark.parametrize("solver", ["embedded", pytest.param("ipopt", marks=pytest.mark.slow)])
def test_a_delayed_state_with_a_declared_history_has_the_right_interval(solver):
    t = np.arange(0, 15, 0.15)
    x = noisy(hutchinson(t, 1.4, 1.23), 0.03)
    result = odr.fit(odr.Trajectory(t, x, ["x"]), history={"x": "x"}, noise={"dynamics": 0}, solver=solver, **LOGISTIC)
    best = least_squares(lambda p: hutchinson(t, *p) - x, [1.4, 1.23, 0.3], diff_step=1e-4)
    std = result.to_dict()["noise"]["x"] * np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())[:2]
    value, error = estimates(result)
    assert (value - best.x[:2]) / std == pytest.approx(0, abs=0.3)
    assert error == pytest.approx(std, rel=0.1)
    assert result.simulate(times=t, start=[0.3], samples=0).x[:, 0] == pytest.approx(hutchinson(t, *value), abs=2e-4)


def test_a_delayed_state_with_an_unknown_history_is_saved_and_forecast(tmp_path):
    t = np.arange(7, 32, 0.1)
    clean = hutchinson(t, 1.4, 1.23)
    odr.fit(odr.Trajectory(t[:200], noisy(clean[:200], 0.03, 1), ["x"]), **LOGISTIC, **EMBEDDED).save(
        tmp_path / "r.json"
    )
    result = odr.load(tmp_path / "r.json")
    value, error = estimates(result)
    assert np.all(np.abs(value - [1.4, 1.23]) < 3 * error)
    assert not result.to_dict()["warnings"]
    forecast = result.simulate(times=t[200:], samples=100)
    assert forecast.x[:, 0] == pytest.approx(clean[200:], abs=0.04)
    assert np.mean((forecast.low[:, 0] < clean[200:]) & (clean[200:] < forecast.high[:, 0])) > 0.6
    with pytest.raises(odr.InputError, match="depend on the past"):
        result.to_function()(0.0, [1.0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"equations": {"y": "delay(u, y)"}}, "holds y"),
        ({"equations": {"y": "delay(u, -1)"}}, "cannot be negative"),
        ({"equations": {"y": "delay(u)"}}, "and the lag"),
        ({"equations": {"y": "u"}, "history": {"u": 0}}, "no equation or candidate delays it"),
        ({"equations": {"y": "delay(u, 1)"}, "history": {"u": "y"}}, "holds y"),
    ],
)
def test_a_bad_delay_is_explained(given, message):
    with pytest.raises(odr.InputError, match=message):
        odr.fit(driven(T), inputs=["u"], **given)


def dosed_feedback(t, rate, lag, doses=(4.0, 14.0)):
    """x' = −rate·x(t − lag), from rest, with 3 added at each dose: the method of steps in closed form."""
    since = t[:, None, None] - np.array(doses)[:, None] - lag * np.arange(30)
    powers = (-rate * np.maximum(since, 0)) ** np.arange(30) / np.cumprod(np.append(1.0, np.arange(1, 30)))
    return 3 * (powers * (since >= 0)).sum(axis=(1, 2))


DOSED = {"initial": {"x": 0}, "history": {"x": 0}, "events": [{"time": [4, 14], "add": {"x": 3}, "measured": "after"}]}


@pytest.mark.parametrize(
    "solver", ["embedded", pytest.param("ipopt", marks=[pytest.mark.slow, pytest.mark.solver("ipopt")])]
)
def test_a_delay_with_doses_ends_where_shooting_does(solver):
    t = np.arange(0, 24, 0.5)
    x = noisy(dosed_feedback(t, 0.7, 1.43), 0.03)
    best = least_squares(lambda p: dosed_feedback(t, *p) - x, [0.5, 1.1])
    std = 0.03 * np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    data, equations = odr.Trajectory(t, x, ["x"]), {"x": "-a*delay(x, tau)"}
    result = odr.fit(data, equations=equations, parameters=starts(a=0.5, tau=1.1), solver=solver, **DOSED)
    value, error = estimates(result)
    assert (value - best.x) / std == pytest.approx(0, abs=0.5) and not result.warnings
    assert error == pytest.approx(std, rel=0.3)
    exact = dosed_feedback(t, *value)
    assert result.simulate(times=t, start=[0], samples=0).x[:, 0] == pytest.approx(exact, abs=3e-3)
    later = result.simulate(times=t[t >= 14.5], start_time=14.5, samples=50)
    assert later.x[:, 0] == pytest.approx(exact[t >= 14.5], abs=0.01) and np.max(later.high - later.low) < 0.2


def test_a_known_lag_that_rounds_into_a_dose():
    t = np.round(np.arange(0, 24, 0.1), 1)
    data = odr.Trajectory(t, noisy(dosed_feedback(t, 0.6, 1.1), 0.002), ["x"])
    result = odr.fit(data, equations={"x": "-a*delay(x, 1.1)"}, parameters=starts(a=0.5), **DOSED, **EMBEDDED)
    assert result.parameters["a"] == pytest.approx(0.6, abs=3e-4) and not result.warnings


@pytest.mark.slow
def test_nicholsons_blowflies_are_fitted_as_shooting_fits_them(shared_data):
    parameters = {name: {"start": start, "scale": "log"} for name, start in {"P": 5, "N0": 500, "delta": 0.2}.items()}
    result = odr.fit(
        shared_data / "records" / "blowfly.csv",
        equations={"N": "P*delay(N, tau)*exp(-delay(N, tau)/N0) - delta*N"},
        parameters={**parameters, "tau": {"start": 14, "min": 8, "max": 20}},
        noise={"N": {"kind": "constant"}, "dynamics": 0},
        **EMBEDDED,
    )
    value, error = estimates(result)
    assert (value - [4.85, 603, 0.178, 14.5]) / error == pytest.approx(0, abs=2)
    assert result.free_run["N"]["r2"] > 0.6
