"""Small errors with a structure: a loose integrator's, rounding, and interpolation."""

import numpy as np
import pytest
from helpers import LORENZ, codes, discover, fit, lorenz_slope, message, solved, starts, terms, values, without
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

import odr_pyomo as odr
from odr_pyomo.declarations.laboratory.resolution import knots, last_digit

CAUSES = {"smooth_errors", "rounded_values", "interpolated_values"}


def loosely(slope, start, times, names, method="RK45"):
    return odr.Trajectory(times, solve_ivp(slope, times[[0, -1]], start, method, times).y.T, names)


def van_der_pol(_, s):
    return [s[1], 1.5 * (1 - s[0] ** 2) * s[1] - s[0]]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["RK45", "RK23", "LSODA"])
def test_a_loose_integrator_s_errors_buy_no_terms(method):
    data = loosely(van_der_pol, [0.5, 0], np.linspace(0, 20, 400), ["x", "y"], method)
    result = discover(data)
    true = {("x", "y"): 1, ("y", "x"): -1, ("y", "y"): 1.5, ("y", "x**2*y"): -1.5}
    assert terms(result) == pytest.approx(true, rel=0.02)
    assert "tolerance" in message(result, "smooth_errors") and "library_inadequate" not in codes(result)


@pytest.mark.slow
def test_without_the_blur_they_do():
    data = loosely(lambda _, x: x - 0.1 * x**2, [0.1], np.linspace(0, 10, 100), ["x"])
    assert terms(discover(data, degree=3)) == pytest.approx({("x", "x"): 1, ("x", "x**2"): -0.1}, rel=0.01)
    with without("nearly_exact"):
        assert "smooth_errors" not in codes(plain := discover(data, degree=3)) and len(codes(plain)) > 0


@pytest.mark.slow
def test_an_integrator_s_own_damping_is_no_term():
    data = loosely(lambda _, s: [(1.5 - s[1]) * s[0], (s[0] - 3) * s[1]], [10, 5], np.linspace(0, 15, 300), ["x", "y"])
    assert len(terms(discover(data, degree=2))) == 4
    with without("faint_terms"):
        assert len(terms(discover(data, degree=2))) > 4


@pytest.mark.slow
def test_nor_is_the_chance_by_which_it_strays_along_a_limit_cycle():
    data = loosely(lambda _, s: [s[1], (1 - s[0] ** 2) * s[1] - s[0]], [2, 0], np.linspace(0, 20, 150), ["x", "y"])
    assert terms(discover(data)).keys() == {("x", "y"), ("y", "x"), ("y", "y"), ("y", "x**2*y")}


@pytest.mark.slow
def test_a_lone_state_keeps_its_order_under_the_blur():
    times = np.linspace(0, 12, 200)
    data = [loosely(lambda _, x: -2.5 * x / (0.6 + x + 0.4 * x**2), [x], times, ["x"]) for x in (1, 4, 7)]
    assert discover(data)["states"] == ["x"]


@pytest.mark.slow
def test_an_instrument_s_precise_record_is_not_blurred(shared_data):
    table = np.loadtxt(shared_data / "pendulum.csv", delimiter=",", skiprows=1)[:1500]
    assert "smooth_errors" not in codes(discover(odr.Trajectory(*table.T, ["a"]), order=2, terms=["sin(a)", "a_dot"]))


@pytest.mark.slow
def test_a_faint_state_in_clean_data_is_not_put_down_to_the_integrator():
    t = np.linspace(0, 10, 200)
    result = discover(
        odr.Trajectory(t, np.exp(-0.3 * t) + 0.02 * np.exp(-t) * np.cos(3 * t), ["x"]), degree=1, order="auto"
    )
    assert "smooth_errors" not in codes(result) and len(result["states"]) > 1


@pytest.mark.slow
def test_nor_on_a_chaotic_record_with_a_fixed_library():
    data = loosely(lorenz_slope, [-8, 8, 27], np.arange(500) * 0.01, [*"xyz"])
    assert terms(discover(data, degree=2)) == pytest.approx(LORENZ, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-5])
def test_a_precise_record_keeps_a_term_far_below_the_blur(noise):
    t = np.linspace(0, 12, 300)
    x = solved(lambda _, s: [s[1], -s[0] - 0.3 * s[1] - 0.004 * s[1] * abs(s[1])], [2, 0], t)
    result = discover(odr.Trajectory(t, x + noise * np.random.default_rng(0).normal(size=x.shape), ["x", "y"]))
    true = {("x", "y"): 1, ("y", "x"): -1, ("y", "y"): -0.3, ("y", "y*Abs(y)"): -0.004}
    assert terms(result) == pytest.approx(true, rel=0.01)
    assert not CAUSES & set(codes(result))


@pytest.mark.slow
def test_a_term_that_a_fixed_library_lacks_is_not_put_down_to_the_integrator():
    t = np.linspace(0, 12, 300)
    data = odr.Trajectory(t, solved(lambda _, s: [s[1], -np.sin(s[0]) - 0.2 * s[1]], [0.6, 0], t), ["x", "y"])
    result = discover(data, degree=1)
    assert "smooth_errors" not in codes(result) and "library_inadequate" in codes(result)


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [3, 4])
def test_few_digits_do_not_hide_the_integrator(decimals):
    data = loosely(van_der_pol, [2, 0], np.linspace(0, 20, 300), ["x", "y"])
    result = discover(odr.Trajectory(data.t, np.round(data.x, decimals), data.names))
    assert terms(result).keys() == {("x", "y"), ("y", "x"), ("y", "y"), ("y", "x**2*y")}
    assert codes(result) == ["smooth_errors"]


@pytest.mark.slow
def test_terms_that_only_bring_its_errors_down_to_a_near_last_digit_are_no_law():
    data = loosely(lambda _, x: -2 * x / (1.5 + x), [8], np.linspace(0, 8, 300), ["x"])
    result = discover(odr.Trajectory(data.t, np.round(data.x, 4), ["x"]))
    assert terms(result) == pytest.approx({("x", "x/(K_x + x)"): -2}, rel=0.01)


@pytest.mark.parametrize("noise", [0, 0.3, 0.5, 1])
def test_a_sensor_whose_noise_is_about_its_last_digit_is_no_integrator(noise):
    t = np.linspace(0, 10, 200)
    x = 10 / (1 + 99 * np.exp(-t)) + 1e-3 * noise * np.random.default_rng(0).normal(size=200)
    result = discover(odr.Trajectory(t, np.round(x, 3), ["x"]), degree=2)
    assert terms(result) == pytest.approx({("x", "x"): 1, ("x", "x**2"): -0.1}, rel=1e-3) and not codes(result)


def rounded_growth(unit, count, noise=0.0):
    t = np.linspace(0, 8, count)
    x = 3 * -np.expm1(-0.5 * t) + noise * np.random.default_rng(0).normal(size=count)
    return odr.Trajectory(t, unit * np.round(x / 0.25), ["x"])


@pytest.mark.parametrize(("unit", "count"), [(0.25, 200), (2.5e-7, 1000)])
def test_a_staircase_is_rounding_and_no_series_of_jumps(unit, count):
    result = discover(rounded_growth(unit, count))
    assert terms(result) == pytest.approx({("x", "1"): 6 * unit, ("x", "x"): -0.5}, rel=0.05)
    assert f"steps of {unit:.3g}" in message(result, "rounded_values") and not result["adjustments"]


def test_more_rows_of_one_staircase_do_not_narrow_an_error_bar():
    model = {"equations": {"x": "k*(c - x)"}, "parameters": starts(k=1, c=1)}
    few, many = (fit(rounded_growth(0.25, count), **model)["parameters"]["k"] for count in (100, 1600))
    assert many["std"] == pytest.approx(few["std"], rel=0.15) and abs(many["value"] - 0.5) < 2 * many["std"]


def test_rounding_under_noise_or_a_declared_level_needs_no_care():
    assert "rounded_values" not in codes(noisy := discover(rounded_growth(0.25, 200, noise=0.3), degree=1))
    assert noisy["noise"]["x"] == pytest.approx(0.31, rel=0.15)
    assert discover(rounded_growth(0.25, 200), degree=1, noise=0.2)["noise"] == {"x": 0.2}


def sparse_decay(uneven=False):
    rng = np.random.default_rng(1)
    t = np.arange(25) * 0.4 + uneven * np.pad(rng.uniform(-0.08, 0.08, 23), 1)
    return t, 5 * np.exp(-0.3 * t) + 0.05 * rng.normal(size=25)


@pytest.mark.parametrize("digits", [6, 17])
@pytest.mark.parametrize(("kind", "words"), [("previous", "held"), ("linear", "straight"), ("cubic", "spline")])
def test_interpolated_rows_count_as_the_measurements_behind_them(kind, words, digits):
    t, x = sparse_decay(uneven=kind == "linear")
    fine, constant = np.linspace(0, t[-1], 230), {"x": {"kind": "constant"}}
    filled = [float(f"{value:.{digits}g}") for value in interp1d(t, x, kind)(fine)]
    result, original = (discover(odr.Trajectory(*pair, ["x"]), noise=constant) for pair in ((fine, filled), (t, x)))
    assert terms(result) == pytest.approx(terms(original), rel=0.02) and terms(result).keys() == {("x", "x")}
    assert result["terms"][0]["std"] == pytest.approx(original["terms"][0]["std"], rel=0.3)
    assert words in message(result, "interpolated_values")
    assert [a["kind"] for a in result["adjustments"]] == ["interpolation"]


def test_a_declared_noise_keeps_every_interpolated_row():
    t, x = sparse_decay()
    fine = np.linspace(0, t[-1], 230)
    result = fit(
        odr.Trajectory(fine, np.interp(fine, t, x), ["x"]), equations={"x": "-k*x"}, parameters=starts(k=1), noise=0.1
    )
    assert not result["adjustments"] and values(result) == pytest.approx({"k": 0.3}, rel=0.03)


T = np.arange(300) * 0.1
TRUE_MOTIONS = {
    "smooth": np.sin(T) * np.exp(-0.1 * T),
    "noisy": np.sin(T) + 0.01 * np.random.default_rng(0).normal(size=300),
    "triangle": np.abs(T % 3 - 1.5),
    "sawtooth with random refills": np.cumsum(np.random.default_rng(0).uniform(1, 4, 300) * (T % 3 < 0.05)) - T,
    "doses": sum(np.exp(-0.3 * (T - at)) * (at <= T) for at in range(0, 30, 3)),
    "bounces": (T % 2.9) * (2.9 - T % 2.9),
    "counts": np.cumsum(np.random.default_rng(0).poisson(0.2, 300)).astype(float),
    "loose integrator": loosely(van_der_pol, [0.5, 0], T, ["x", "y"]).x[:, 0],
}


@pytest.mark.parametrize("name", TRUE_MOTIONS)
@pytest.mark.parametrize("decimals", [3, 15])
def test_no_true_motion_is_taken_for_interpolation(name, decimals):
    assert knots(T, np.round(TRUE_MOTIONS[name], decimals)) is None


def test_straight_pieces_that_an_input_explains_are_kept():
    u = np.repeat(np.random.default_rng(0).normal(size=15), 20)
    data = odr.Trajectory(T, np.column_stack([0.2 * np.cumsum(np.append(0, u[:-1])), u]), ["x", "u"])
    assert knots(T, data.x[:, 0]) is not None
    result = discover(data, inputs=["u"], degree=1)
    assert terms(result) == pytest.approx({("x", "u"): 2}) and not result["adjustments"]


def test_the_last_digit_follows_how_the_numbers_were_written():
    assert last_digit(np.array([12.345, 0.002, 7.1])) == pytest.approx([1e-3] * 3)
    assert last_digit(np.array([12.3, 0.00456, 789.0])) == pytest.approx([0.1, 1e-5, 1])
