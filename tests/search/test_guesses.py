"""A guess about the data must beat the reading without it, is listed, and is carried into forecasts rightly."""

import numpy as np
import pytest
from helpers import codes, discover, fit, message, noisy, solved, starts, terms, values, without
from scipy.integrate import solve_ivp

import odr_pyomo as odr

EMBEDDED = {"solver": "embedded"}


def record(t, x, std, names="x", seed=0, **more):
    return odr.Trajectory(t, x + std * np.random.default_rng(seed).normal(size=np.shape(x)), list(names), **more)


def adjustments(result):
    return {(each["kind"], each["column"]): each["matters"] for each in result["adjustments"]}


def dosed(t, times, amount, rate=0.4):
    return sum(amount * np.exp(-rate * (t - at)) * (t >= at) for at in times)


def test_a_plain_record_has_no_adjustment():
    t = np.linspace(0, 8, 80)
    result = discover(record(t, 5 * np.exp(-0.4 * t), 0.05), degree=2)
    assert result["adjustments"] == [] and "depends" not in result["verdict"]


@pytest.mark.parametrize("amount", [6.0, 350.0], ids=["radians", "degrees"])
@pytest.mark.slow
def test_doses_of_about_a_turn_are_no_wraps(amount):
    t = np.arange(0, 40, 0.2)
    data = record(t, dosed(t, [0, 10, 20, 30], amount), amount / 50)
    result = discover(data, degree=2)
    assert terms(result) == pytest.approx({("x", "x"): -0.4}, rel=0.03)
    assert adjustments(result) == {("jump", "x"): True} and "angles" not in result
    assert "between times 9.8 and 10" in message(result, "unlisted_event") and "jumps in x" in result["verdict"]
    with without("dose_or_reset"):
        assert "angles" in discover(data, degree=2)


@pytest.mark.slow
def test_a_reset_by_exactly_a_turn_is_no_wrap():
    """A leaky integrator that fires at 2π has the range and the leaps of an angle, but no periodic law."""
    t, period = np.arange(0, 25, 0.1), -np.log(1 - 2 * np.pi / 8) / 0.25
    result = discover(record(t, 8 * -np.expm1(-0.25 * (t % period)), 0.04))
    assert terms(result) == pytest.approx({("x", "1"): 2, ("x", "x"): -0.25}, rel=0.03)


@pytest.mark.slow
def test_many_doses_share_their_amount():
    t = np.arange(0, 150, 0.25)
    result = discover(record(t, dosed(t, np.arange(0, 150, 6), 2.0), 0.02), degree=1)
    assert terms(result) == pytest.approx({("x", "x"): -0.4}, rel=0.02)
    assert values(result) == pytest.approx({"jump_x": 2}, rel=0.02)


@pytest.mark.slow
def test_a_true_angle_wins_and_is_listed():
    t = np.arange(0, 12, 0.04)
    swing = solved(lambda _, s: [s[1], -6 * np.sin(s[0]) - 0.15 * s[1]], [0, 7.5], t)[:, 0]
    wrapped = (record(t, swing, 0.02).x + np.pi) % (2 * np.pi) - np.pi
    result = discover(odr.Trajectory(t, wrapped, ["x"]))
    assert terms(result) == pytest.approx({("x_dot", "sin(x)"): -6, ("x_dot", "x_dot"): -0.15}, rel=0.02)
    assert adjustments(result) == {("angle", "x"): True} and "x as an angle" in result["verdict"]


@pytest.mark.parametrize(("law", "wraps"), [("a - b*sin(x)", True), ("a - b*x", False)])
def test_only_periodic_equations_allow_an_angle(law, wraps):
    t = np.arange(0, 12, 0.05)
    phase = record(t, solved(lambda _, s: [2 - 0.5 * np.sin(s[0])], [0], t), 0.01).x % (2 * np.pi)
    with without("dose_or_reset"):
        result = fit(odr.Trajectory(t, phase, ["x"]), equations={"x": law}, parameters=starts(a=1, b=0.1))
    assert ("angles" in result) == wraps == (("angle", "x") in adjustments(result))


@pytest.mark.parametrize("before", [1, 2, 6])
def test_a_bolus_is_named_in_a_fit_with_an_input(before):
    t = np.arange(0, 100, 2.0)
    x = 90 + dosed(t, [t[before]], 260, 0.05)
    data = record(t, np.column_stack([x, 10 + dosed(t, [t[before]], 80, 0.1)]), 2.0, ["x", "u"])
    result = fit(data, inputs=["u"], equations={"x": "-k*(x - 90) + 0.001*u"}, parameters=starts(k=0.02))
    assert values(result)["k"] == pytest.approx(0.05, rel=0.05) and "angles" not in result
    assert f"between times {t[before - 1]:g} and {t[before]:g}" in message(result, "unlisted_event")


def test_a_jump_that_was_found_stays_in_its_run(tmp_path):
    t = np.linspace(0, 20, 101)
    found = odr.discover(record(t, dosed(t, [0, 8], 4, 0.2), 0.02), degree=1, **EMBEDDED)
    found.save(tmp_path / "result.json")
    for result in (found, odr.load(tmp_path / "result.json")):
        assert result.simulate(times=t, start=[3], samples=0).x[:, 0] == pytest.approx(3 * np.exp(-0.2 * t), abs=0.02)
        assert result.score(record(t, 3 * np.exp(-0.2 * t), 0.02), samples=0)["columns"]["x"]["rmse"] < 0.03
        again = result.simulate(times=t, start_time=0, samples=0)
        assert again.x[:, 0] == pytest.approx(dosed(t, [0, 8], 4, 0.2), abs=0.03)


def drifting(t, start=(2, 0), zero=0.0, seed=0):
    clean = solved(lambda _, s: [s[1], -2 * s[0] - 0.1 * s[1]], start, t - zero)
    return record(t, clean + np.outer(t - zero, [0, 0.02]), 0.02, "xy", seed), clean


@pytest.mark.parametrize("zero", [0.0, 2000.0])
@pytest.mark.slow
def test_a_drift_is_estimated_with_the_rest_and_forecast(zero, tmp_path):
    t = zero + np.linspace(0, 30, 301)
    data, clean = drifting(t, zero=zero)
    odr.discover(data.take(t <= zero + 20), degree=2, **EMBEDDED).save(tmp_path / "result.json")
    result = odr.load(tmp_path / "result.json")
    entry = result.to_dict()
    assert terms(entry) == pytest.approx({("x", "y"): 1, ("y", "x"): -2, ("y", "y"): -0.1}, rel=0.02)
    slope = entry["parameters"]["drift_y"]
    assert abs(slope["value"] - 0.02) < 3 * slope["std"] < 0.001
    assert adjustments(entry) == {("drift", "y"): True} and list(entry["observations"]) == ["y"]
    forecast = result.simulate(times=t[-50:], samples=0).to_frame()
    assert forecast["y_without_drift"].to_numpy() == pytest.approx(clean[-50:, 1], abs=0.02)
    assert forecast["y"].to_numpy() == pytest.approx(clean[-50:, 1] + 0.02 * (t[-50:] - zero), abs=0.02)
    for new in (data.take(t > zero + 20), drifting(t, (0, 1.5), zero, seed=1)[0]):
        assert result.score(new, samples=0)["columns"]["y"]["rmse"] < 0.03


def test_a_drift_can_be_declared_or_ruled_out():
    data = drifting(np.linspace(0, 20, 150))[0]
    model = {"equations": {"x": "y", "y": "-a*x - 0.1*y"}, "parameters": starts(a=1.5)}
    assert values(known := fit(data, noise={"y": {"drift": 0.02}}, **model)) == pytest.approx({"a": 2}, rel=0.005)
    assert not known["warnings"] and not known["adjustments"]
    assert "drift_y" in values(fit(data, **model))
    assert "drift_y" not in values(fit(data, noise={"y": {"drift": 0}}, **model))
    with pytest.raises(odr.InputError, match="is a slope"):
        fit(data, noise={"y": {"drift": "x"}}, **model)


def tank(real, seed=0):
    """x' = u − x/2, whose level, or else only its sensor, stops at 3."""
    t = np.arange(0, 40, 0.1)
    u = np.select([t < 8, t < 14, t < 24, t < 30], [2.2, 0.4, 2.6, 0.8], 1.2)

    def slope(time, s):
        rate = u[min(int(time / 0.1 + 1e-9), len(t) - 1)] - s[0] / 2
        return [min(rate, 0) if real and s[0] >= 3 else rate]

    x = solve_ivp(slope, (0, t[-1]), [0.0], t_eval=t, max_step=0.01).y[0]
    seen = np.where(x >= 3, 3, np.minimum(record(t, x, 0.03, seed=seed).x[:, 0], 3))
    return odr.Trajectory(t, np.column_stack([seen, u]), ["x", "u"])


@pytest.mark.parametrize("real", [False, True], ids=["the sensor clips", "the tank overflows"])
@pytest.mark.slow
def test_a_flat_top_is_weighed_both_ways(real):
    result = odr.discover(tank(real), inputs=["u"], **EMBEDDED)
    entry = result.to_dict()
    assert terms(entry) == pytest.approx({("x", "u"): 1, ("x", "x"): -0.5}, rel=0.03)
    assert adjustments(entry) == ({} if real else {("clipping", "x"): True}) and "possible_limit" not in codes(entry)
    assert result.simulate(80, inputs={"u": 2.5}, samples=0).x[-1, 0] == pytest.approx(3 if real else 5, rel=0.03)


@pytest.mark.parametrize("side", [1, -1])
def test_a_flat_top_that_the_record_ends_on_is_doubted(side):
    t = np.linspace(0, 12, 120)
    data = odr.Trajectory(t, side * np.minimum(record(t, -10 * np.expm1(-0.3 * t), 0.05).x, 7), ["x"])
    result = odr.discover(data, degree=2, **EMBEDDED)
    assert "possible_limit" in codes(result.to_dict()) and "real limit" in result.verdict
    forecast = result.simulate(30, samples=100)
    near, far = sorted(side * np.append(forecast.low[-1], forecast.high[-1]))
    assert near == pytest.approx(7, abs=0.4) and 10 <= far < 12
    declared = discover(data, degree=2, noise={"x": {"upper_limit" if side > 0 else "lower_limit": 7 * side}})
    assert not declared["adjustments"] and "possible_limit" not in codes(declared)


def test_the_peak_of_gauses_prey_is_kept(shared_data):
    assert not discover(shared_data / "records" / "didinium.csv")["outliers"]
    with without("kept_values"):
        assert [cell["value"] for cell in discover(shared_data / "records" / "didinium.csv")["outliers"]] == [55.4]


@pytest.mark.parametrize(("count", "size", "matters"), [(25, 2.0, True), (2000, 0.14, False)])
def test_a_bad_cell_is_listed_and_the_verdict_says_if_it_matters(count, size, matters):
    data = noisy(lambda _, s: [-0.3 * s[0]], [4], np.linspace(0, 10, count), ["x"])
    data = odr.Trajectory(data.t, data.x[:, 0] + size * (np.arange(count) == count // 2), ["x"])
    result = discover(data, degree=1)
    assert adjustments(result) == {("outlier", "x"): matters} and ("aside" in result["verdict"]) == matters


def test_a_drift_and_a_found_jump_in_the_exports():
    import pyomo.environ as pyo

    t = np.linspace(0, 20, 101)
    knocked = odr.discover(record(t, dosed(t, [0, 8], 4, 0.2), 0.02), degree=1, **EMBEDDED)
    assert list(knocked.to_pyomo(time=(0, 20)).states) == ["x"], "a declared event there would be refused"
    model = {"equations": {"x": "y", "y": "-2*x - 0.1*y"}, "noise": {"y": {"drift": 0.02}}}
    result = odr.fit(drifting(t)[0], **model, **EMBEDDED)
    m = result.to_pyomo(time=(0, 10))
    assert pyo.value(m.output["y", 10] - m.state["y", 10]) == pytest.approx(0.2)
    assert "y_as_read = 0.02*t + y" in str(result)

    runner = pytest.importorskip("roadrunner").RoadRunner(result.to_sbml())
    read = runner.simulate(0, 20, 101, ["y_as_read"])[:, 0]
    assert read == pytest.approx(result.simulate(times=t, start_time=0, samples=0).x[:, 1], abs=1e-3)
