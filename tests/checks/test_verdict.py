"""The free run, the verdict, `uninformative`, and the figures that other programs report too."""

from pathlib import Path

import numpy as np
import pytest
from helpers import codes, discover, fit, lorenz, message, noisy, oscillator, solved
from scipy.stats import multivariate_normal, norm

import odr_pyomo as odr
from odr_pyomo.declarations.specification import specify

RNG = np.random.default_rng


def ornstein_uhlenbeck(count, seed, step=0.1, q=0.5):
    rng, x = RNG(seed), np.zeros(count)
    for k in range(count - 1):
        x[k + 1] = x[k] * np.exp(-step) + q * np.sqrt((1 - np.exp(-2 * step)) / 2) * rng.normal()
    return odr.Trajectory(step * np.arange(count), x + 0.05 * rng.normal(size=count), "x")


def test_the_figures_are_those_of_linear_regression():
    t = np.linspace(2, 10, 41)
    y = 3 + 0.5 * t + RNG(0).normal(0, 0.3, 41)
    line = {"equations": {"x": "c"}, "parameters": {"c": {}}}
    result = fit(odr.Trajectory(t, y, "x"), **line, noise={"x": 0.3, "dynamics": 0})
    best, covariance = np.polyfit(t - 2, y, 1, w=np.full(41, 1 / 0.3), cov="unscaled")
    errors = y - np.polyval(best, t - 2)
    expected = norm.logpdf(errors, scale=0.3).sum()
    assert result["log_likelihood"] == pytest.approx(expected, abs=1e-3)
    assert result["sum_of_squares"] == pytest.approx(errors @ errors, rel=1e-4)
    assert (result["aic"], result["bic"]) == pytest.approx((4 - 2 * expected, 2 * np.log(41) - 2 * expected), abs=2e-3)
    (first,) = result["initial"]
    assert (first["time"], first["value"], first["std"]) == pytest.approx(
        (2, best[1], covariance[1, 1] ** 0.5), rel=2e-3
    )
    assert result["free_run"]["x"]["r2"] == pytest.approx(1 - errors.var() / y.var(), rel=1e-4)
    assert result["free_run"]["x"]["horizon"] == 8 and "to within the noise." in result["verdict"]
    other = fit(odr.Trajectory(t, y, "x"), **line, initial={"x": 4.0})
    assert other["log_likelihood"] == pytest.approx(
        norm.logpdf(0, scale=(other["sum_of_squares"] / 41) ** 0.5) * 41 - 20.5
    )
    assert other["counts"] == {"measurements": 41, "unknowns": 2} and other["initial"] == []


def test_each_run_has_its_own_initial_error():
    t = np.linspace(0, 1, 36)
    runs = [odr.Trajectory(t[:n], 1 + t[:n] + RNG(n).normal(0, 0.1, n), "x") for n in (9, 36)]
    result = fit(runs, equations={"x": "1"}, noise={"x": 0.1, "dynamics": 0})
    assert [entry["std"] for entry in result["initial"]] == pytest.approx([0.1 / 3, 0.1 / 6], rel=1e-3)


def test_with_process_noise_the_likelihood_is_over_the_states():
    data = ornstein_uhlenbeck(60, 0)
    result = fit(data, equations={"x": "-x"}, noise={"x": 0.05, "dynamics": 0.5})
    t = data.t
    covariance = 0.125 * (np.exp(-np.abs(t - t[:, None])) - np.exp(-(t + t[:, None]))) + 0.05**2 * np.eye(60)
    expected = multivariate_normal.logpdf(data.x[:, 0], result["initial"][0]["value"] * np.exp(-t), covariance)
    assert result["log_likelihood"] == pytest.approx(expected, abs=0.2)


def test_the_free_run_of_a_wrong_model_is_that_of_solve_ivp():
    t = np.linspace(0, 15, 150)
    data = noisy(lambda _, s: [s[1], -np.sin(s[0]) - 0.1 * s[1]], [1.5, 0], t, ["x", "y"], 0.01)
    result = odr.fit(data, equations={"x": "y", "y": "-k*x - 0.1*y"}, parameters={"k": {}}, solver="embedded")
    errors = data.x - solved(result.to_function(), result.denoised().x[0], t)
    found = result.to_dict()
    assert [found["free_run"][name]["rmse"] for name in "xy"] == pytest.approx(
        np.sqrt(np.mean(errors**2, axis=0)), 1e-3
    )
    assert "% of the motion" in found["verdict"] and "dynamics=0" in found["advice"]
    assert " ".join(str(result).split()).startswith(found["verdict"])
    assert found["verdict"] in result._repr_html_()


def test_a_misfit_that_has_become_the_noise_level_is_not_within_the_noise():
    t = np.linspace(0, 10, 100)
    data = odr.Trajectory(t, t + np.sin(2 * t) + RNG(0).normal(0, 0.01, 100), "x")
    result = fit(data, equations={"x": "c"}, parameters={"c": {}}, noise={"dynamics": 0})
    assert result["noise"]["x"] > 0.6 and "roughly (5." in result["verdict"]


def test_chaos_is_run_for_a_few_lyapunov_times():
    equations = {"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"}
    result = fit(lorenz(2000), equations=equations, parameters={"r": {"start": 27}})
    free = result["free_run"]["x"]
    assert free["limit"] == "chaos" and 1 < free["horizon"] < 6 and free["whole_rmse"] > 3 * free["rmse"]
    assert free["rmse"] < 1.15 * result["noise"]["x"] and result["advice"] is None


def test_process_noise_is_run_for_as_long_as_the_model_remembers():
    result = fit(ornstein_uhlenbeck(800, 1), equations={"x": "-a*x"}, parameters={"a": {}})
    free = result["free_run"]["x"]
    assert free["limit"] == "process noise" and 0.1 <= free["horizon"] < 1 and free["r2"] > 0.7
    assert free["whole_rmse"] > 0.3 and not result["warnings"] and result["advice"] is None


def test_equations_that_ignore_the_drive_are_called_useless():
    t = np.arange(200) * 0.1
    u = np.sign(np.sin(t))
    x = solved(lambda t, x: np.sign(np.sin(t)) - 0.1 * x, [0], t)[:, 0] + RNG(0).normal(0, 0.01, 200)
    data = odr.Trajectory(t, np.column_stack([x, u]), ["x", "u"])
    result = fit(data, inputs=["u"], equations={"x": "-0.1*x"}, noise={"x": 0.01, "dynamics": 0.3})
    assert result["free_run"]["x"]["horizon"] == t[-1] and "do not reproduce the data" in result["verdict"]
    assert "no equation holds u" in message(result, "library_inadequate")


@pytest.mark.slow
def test_a_missing_state_is_named_and_the_advice_helps(shared_data):
    """Only the lower of two tanks is measured."""
    tanks, known = shared_data / "rigs" / "tanks_train.csv", {"inputs": ["u"], "degree": 2}
    first = discover(tanks, **known)
    assert "order 2 for y" in message(first, "library_inadequate") and "do not reproduce" in first["verdict"]
    assert discover(tanks, **known, order={"y": 2})["free_run"]["y"]["rmse"] < 0.6 * first["free_run"]["y"]["rmse"]


def uninformative(data, **options):
    result = discover(data, degree=2, **options)
    assert ("uninformative" in codes(result)) == ("too little" in result["verdict"])
    return message(result, "uninformative")


def test_nothing_to_find():
    t, x = np.arange(100.0), [0.3]
    assert "Nothing moves" in uninformative(odr.Trajectory(t, RNG(0).normal(5, 0.1, 100), "x"))
    for _ in t[1:]:
        x.append(1 - 1.9 * x[-1] ** 2)
    assert "discrete" in uninformative(odr.Trajectory(t, x, "x"))
    assert "`order` 2" in uninformative(odr.Trajectory(t, np.sin(2 * t) + RNG(0).normal(0, 0.01, 100), "x"))
    assert not uninformative(oscillator())


def test_columns_that_never_overlap_but_not_those_that_alternate():
    data = oscillator(120)
    apart, alternating = data.x.copy(), data.x.copy()
    apart[60:, 0] = apart[:60, 1] = alternating[::2, 0] = alternating[1::2, 1] = np.nan
    linear = {"degree": 1}
    assert "never measured together" in message(
        discover(odr.Trajectory(data.t, apart, data.names), **linear), "uninformative"
    )
    assert "uninformative" not in codes(discover(odr.Trajectory(data.t, alternating, data.names), **linear))
    assert [specify([odr.Trajectory(data.t, x, data.names)], {}).search.grow for x in (apart, alternating)] == [0, 1]


def test_as_many_unknowns_as_measurements():
    data = odr.Trajectory([0, 1, 2], [1.0, 0.5, 0.3], "x")
    result = fit(data, equations={"x": "b - a*x"}, parameters={"a": {}, "b": {}}, noise=0.01)
    assert "3 measurements for 3 unknowns" in message(result, "uninformative")


def test_a_result_of_the_release_gets_them_all():
    result = odr.load(Path(__file__).parents[1] / "data" / "result_v1.json")
    found = result.to_dict()
    assert np.isfinite(found["log_likelihood"]) and all(c["rmse"] > 0 for c in found["free_run"].values())
    assert "Free run:" in str(result)
