"""One bad cell never ruins a record, and a value that is merely surprising is kept."""

import numpy as np
import pytest
from helpers import discover, fit, noisy, solved, terms, values, write_csv

import odr_pyomo as odr
from odr_pyomo.declarations.laboratory.cells import absurd
from odr_pyomo.errors import InputError

LOGISTIC = {"equations": {"x": "r*x*(1 - x/K)"}, "parameters": {"r": {"start": 0.5}, "K": {"start": 5}}}


def growth(count, row=None, value=None, seed=0, noise=0.02):
    data = noisy(lambda _, s: [0.8 * s[0] - 0.2 * s[0] ** 2], [0.3], np.linspace(0, 10, count), ["x"], noise, seed)
    x = data.x.copy()
    if row is not None:
        x[row] = value
    return odr.Trajectory(data.t, x, data.names)


@pytest.mark.parametrize(
    ("count", "row", "value", "noise"),
    [(10, 6, 38.0, 0.02), (16, 15, 0.4, 0.02), (30, 0, -999.0, 1e-4), (30, 12, 9.9e37, 0.02), (80, 79, 2000.0, 0.02)],
)
def test_the_truth_is_found_and_the_cell_is_named(count, row, value, noise, tmp_path):
    result = discover(write_csv(tmp_path / "plate.csv", growth(count, row, value, noise=noise)), degree=2)
    assert terms(result) == pytest.approx({("x", "x"): 0.8, ("x", "x**2"): -0.2}, rel=0.08)
    (cell,) = result["outliers"]
    assert (cell["value"], cell["row"], cell["place"]) == (value, row + 2, f"plate.csv, line {row + 2}, column x")


def test_a_bad_count_is_set_aside():
    t, rng = np.linspace(0, 10, 25), np.random.default_rng(0)
    counts = rng.negative_binomial(50, 50 / (50 + 300 * np.exp(-0.4 * t))).astype(float)
    counts[15] = 2800
    declared = {"equations": {"x": "-k*x"}, "parameters": {"k": {}}, "noise": {"x": {"kind": "negative_binomial"}}}
    result = fit(odr.Trajectory(t, counts, ["x"]), **declared)
    assert [cell["value"] for cell in result["outliers"]] == [2800]
    assert values(result)["k"] == pytest.approx(0.4, rel=0.1)


def test_short_clean_records_lose_no_value():
    assert not any(fit(growth(count, seed=count), **LOGISTIC)["outliers"] for count in range(6, 16, 2))


def test_a_true_peak_that_one_sample_shows_is_kept():
    from odr_pyomo.estimate.noise.outliers import suspects
    from odr_pyomo.estimate.noise.smoothing import Series

    t = np.arange(14.0)
    clean = solved(lambda t, s: [60 * np.exp(-8 * (t - 5.6) ** 2) - 3 * s[0]], [0.0], t)[:, 0]
    y = clean + 0.05 * np.random.default_rng(0).normal(size=len(t))
    assert suspects(Series(np.zeros(14, dtype=int), t, y))[6] > 0, "only the model can tell that it is no typo"
    parameters = {"a": {"start": 40}, "k": {"start": 2}}
    result = fit(odr.Trajectory(t, y, ["x"]), equations={"x": "a*exp(-8*(t - 5.6)**2) - k*x"}, parameters=parameters)
    assert not result["outliers"]
    assert values(result) == pytest.approx({"a": 60, "k": 3}, rel=0.1)


def test_exact_dynamics_fit_every_value():
    from scipy.optimize import curve_fit

    def curve(t, r, capacity, first):
        return capacity / (1 + (capacity / first - 1) * np.exp(-r * t))

    data = growth(60, 30, 4.5)
    result = fit(data, noise={"x": {"kind": "constant"}, "dynamics": 0}, **LOGISTIC)
    assert not result["outliers"] and fit(data, **LOGISTIC)["outliers"]
    assert list(values(result).values()) == pytest.approx(
        curve_fit(curve, data.t, data.x[:, 0], [1, 4, 0.3])[0][:2], 1e-3
    )
    with pytest.raises(InputError, match="row 31, column x is 1e\\+30"):
        fit(growth(60, 30, 1e30), noise={"dynamics": 0}, **LOGISTIC)


def test_exact_dynamics_adopt_no_correlated_errors():
    from scipy.signal import lfilter

    clean = growth(300, noise=0)
    data = odr.Trajectory(
        clean.t, clean.x[:, 0] + lfilter([0.02], [1, -0.8], np.random.default_rng(0).normal(size=300))
    )
    declared = {**LOGISTIC, "equations": {"x0": "r*x0*(1 - x0/K)"}}
    assert fit(data, **declared)["noise_form"]["x0"]["correlation"] > 0.5
    assert fit(data, noise={"dynamics": 0}, **declared)["noise_form"]["x0"]["correlation"] == 0


def test_only_a_code_is_absurd():
    ordinary = np.array([1.0, 1.4, 2.2, 3.1, 2.5, 1.9, 1.1, 0.7, np.nan, 0.5])
    assert absurd(np.append(ordinary, [9.9e37, -9.9e37])).tolist() == [False] * 10 + [True] * 2
    for signal in (1e4 ** np.arange(8.0), np.array([0, 0, 0, 5e6, 0, 0.0]), np.append(ordinary, 500)):
        assert not absurd(signal).any()
