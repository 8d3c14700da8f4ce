"""Other units, another zero of the clock and a column that plays no part change only the numbers in a law."""

import numpy as np
import pytest
from helpers import (
    OSCILLATOR,
    codes,
    discover,
    lorenz_slope,
    message,
    noisy,
    oscillator,
    runs,
    solved,
    terms,
    values,
    without,
)
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import odr_pyomo as odr
from odr_pyomo.declarations.specification import specify
from odr_pyomo.search.growth import screen
from odr_pyomo.search.growth.forms import forms_of
from odr_pyomo.search.growth.ranges import Variable
from odr_pyomo.search.growth.shapes import SHAPES

RNG = np.random.default_rng


def changed(data, factors=1.0, pace=1.0, zero=0.0):
    return [odr.Trajectory(pace * run.t + zero, run.x * factors, run.names) for run in data]


def beside(run, column):
    return odr.Trajectory(run.t, np.column_stack([run.x, column]), [*run.names, "z"])


def white(*data, **declared):
    return specify(data, declared).idle


def decay(count=120):
    return noisy(lambda _, x: -0.5 * x, [3], np.linspace(0, 8, count), ["x"])


@pytest.mark.parametrize("unit", [1e-3, 400.0])
def test_a_sine_is_found_in_any_unit_over_half_a_period(unit):
    data = runs(lambda _, p: -np.sin(p), [[2.9], [1.5], [-0.4]], 7, ["p"], noise=0.003)
    result = discover(changed(data, unit, pace=60.0))
    assert terms(result) == pytest.approx({("p", "sin(j_p*p)"): -unit / 60}, rel=0.02)
    assert values(result) == pytest.approx({"j_p": 1 / unit}, rel=0.01)


def test_a_shape_with_a_fitted_scale_costs_the_same_in_any_unit():
    def costs(unit):
        forms = forms_of(SHAPES, [Variable("x", unit * np.linspace(-1, 2, 20))])
        return {form.key: form.cost for form in forms if form.inner}

    assert costs(1e-3) == costs(1e4)


@pytest.mark.slow
def test_coupled_phases_may_be_in_degrees():
    def slope(_, s):
        return [2 + 0.9 * np.sin(s[1] - s[0]), 1.5]

    result = discover(changed(runs(slope, [[0, 2.6], [1, -1.8]], 6, ["a", "b"], noise=0.003), 180 / np.pi))
    assert terms(result).keys() == {("a", "1"), ("a", "sin(j_a_b*(a - b))"), ("b", "1")}
    assert values(result) == pytest.approx({"j_a_b": np.pi / 180}, rel=0.02)


@pytest.mark.slow
def test_a_variable_that_soon_comes_to_rest_is_not_far_from_zero():
    t = np.linspace(0, 30, 200)
    u = 3 - 2.5 * np.exp(-t)
    run = noisy(lambda t, y: 4 / (1 + (3 - 2.5 * np.exp(-t)) ** 2) - 0.3 * y, [0], t, ["y"], noise=1e-4)
    assert u.mean() > 5 * u.std()
    result = discover(beside(run, u), inputs=["z"], interpolation="smooth", order=1)
    assert terms(result) == pytest.approx({("y", "y"): -0.3, ("y", "1/(Ki_z**2 + z**2)"): 4}, rel=0.02)


@pytest.mark.slow
def test_an_exact_record_gives_its_shape_wherever_the_grid_lies():
    def slope(_, s):
        return [0.35 * (2.5 - s[0]), 2 * np.tanh(s[0] / 0.9) - 0.12 * s[1]]

    data = noisy(slope, [0.5, 0], np.linspace(0, 30, 150), ["u", "y"], noise=0)
    true = {("u", "1"), ("u", "u"), ("y", "y"), ("y", "tanh(g_u*u)")}
    assert terms(discover(data)).keys() == true
    with without("nearly_exact"):
        assert terms(discover(data)).keys() == true
    with without("between_grid_points", "nearly_exact", "composing"):
        assert terms(discover(data)).keys() != true


def test_the_zero_of_the_clock_sets_no_phase():
    data = runs(lambda t, v: -0.4 * v + np.cos(1.7 * t), [[2], [-1]], 15, ["v"])
    with without("state_delay"):  # for speed
        plain, late = (discover(changed(data, zero=zero), order=1) for zero in (0.0, 1.7e9))
    assert [term for _, term in terms(late)] == ["v", "cos(omega*(t - 1700000000))"]
    assert list(terms(late).values()) == pytest.approx(list(terms(plain).values()), rel=1e-3)
    assert late["neg_log_evidence"] == pytest.approx(plain["neg_log_evidence"], abs=0.01)


def test_a_switch_moves_with_the_clock():
    data = runs(lambda t, x: (t > 4.3) - 0.6 * x, [[2], [-1]], 10, ["x"], count=80)
    with without("state_delay", "jump"):
        plain, late = (discover(changed(data, zero=zero), order=1) for zero in (0.0, 1e6))
    assert terms(late) == pytest.approx(terms(plain), rel=1e-3)
    assert values(late)["t_switch"] - 1e6 == pytest.approx(values(plain)["t_switch"], abs=1e-3)
    assert late["neg_log_evidence"] == pytest.approx(plain["neg_log_evidence"], abs=0.05)


def test_a_record_that_begins_near_zero_keeps_its_clock():
    data = noisy(lambda t, v: -0.4 * v + np.cos(1.7 * t), [2], np.arange(1, 121) / 8, ["v"])
    with without("state_delay"):
        assert ("v", "cos(omega*t)") in terms(discover(data, order=1))


@pytest.mark.parametrize("seed", [0, 1])
def test_a_season_of_any_phase_modulates_a_decay(seed):
    """Little is left after one period, so its peak in the spectrum is too broad to stand out."""
    run = noisy(lambda t, n: n * (0.9 * np.sin(t + 0.8) - 0.4), [4], np.linspace(0, 24, 100), ["n"], 0.01, seed)
    result = discover(changed([run], zero=1950.0))
    assert terms(result) == pytest.approx({("n", "n"): -0.4, ("n", "n*sin(omega*(t - 1950) + phase)"): 0.9}, rel=0.05)
    assert values(result) == pytest.approx({"omega": 1, "phase": 0.8}, rel=0.05)


@pytest.mark.parametrize("noise", [RNG(1).normal(7, 30, 150), RNG(2).standard_t(1.5, 150)], ids=["normal", "spiky"])
def test_a_column_of_noise_changes_nothing_else(noise):
    alone, both = discover(oscillator()), discover(beside(oscillator(), noise))
    assert terms(both) == pytest.approx(terms(alone), rel=1e-3) and both["equations"]["z"] == "0"
    assert both["verdict"] == alone["verdict"] and both["weight"] == pytest.approx(alone["weight"], abs=0.01)
    assert codes(both) == ["idle_column"] and " z," in message(both, "idle_column") and not both["adjustments"]


def test_a_column_of_noise_enters_no_shape_and_takes_no_process_noise(monkeypatch):
    offered, build = set(), screen.Dictionary

    def noting(variables, *rest):
        offered.update(v.name for v in variables)
        return build(variables, *rest)

    monkeypatch.setattr(screen, "Dictionary", noting)
    data = [beside(decay(60), RNG(seed).normal(size=60)) for seed in (1, 2)]
    assert terms(discover(data)).keys() == {("x", "x")} and offered == {"x"}
    assert specify(data, {"noise": {"dynamics": 0.1}}).noise.process.tolist() == [0.1, 0]


def test_noise_is_nearly_always_recognised():
    assert sum(white(beside(decay(), RNG(seed).normal(size=120))) == ("z",) for seed in range(1, 41)) >= 39


def _logistic_map(count):
    values = [0.3]
    while len(values) < count:
        values.append(4 * values[-1] * (1 - values[-1]))
    return np.array(values)


K, ERRORS = np.arange(120), RNG(3).normal(size=120)
MOVING = {
    "a faint and fast wave": 0.9 * np.sin(1.6 * K + 0.4) + ERRORS,
    "a map": _logistic_map(120),
    "a decay within one step": 9.0 * (K == 0) + ERRORS,
    "a ringing that is too fast to follow": ERRORS * (1.2 + np.sin(0.1 * K)),
    "a brief pulse": 8.0 * (np.abs(K - 70) <= 1) + ERRORS,
}


@pytest.mark.parametrize("name", MOVING)
def test_a_faint_or_fast_motion_is_no_noise(name):
    other = odr.Trajectory(K, np.sin(0.1 * K) + RNG(6).normal(0, 0.1, 120), ["x"])
    assert white(beside(other, ERRORS)) and not white(beside(other, MOVING[name]))


def test_a_random_signal_that_drives_the_system_is_no_noise():
    response = odr.Trajectory(0.1 * K, lfilter([0, 0.1], [1, -0.9], ERRORS) + RNG(4).normal(0, 0.02, 120), ["x"])
    assert not white(beside(response, ERRORS))


def test_chaos_that_is_sampled_coarsely_is_no_noise():
    t = 0.7 * np.arange(1, 101)
    assert not white(odr.Trajectory(t, solved(lorenz_slope, [-8, 8, 27], t), ["x", "y", "z"]))


@pytest.mark.parametrize(
    "declared",
    [
        {"equations": {"z": "..."}},
        {"degree": 2, "exclude": ["z**2"]},
        {"equations": {"x": "-0.5*x"}, "grow": True},
        {"noise": 0.02},
        {"order": 2},
        {"rule": "central"},
        {"discrete": True},
    ],
    ids=str,
)
def test_what_the_user_says_of_a_column_stands(declared):
    assert not white(beside(decay(), ERRORS), **declared)


def test_noise_is_not_told_from_few_values_nor_where_it_is_all():
    assert not white(beside(decay(30), ERRORS[:30]))
    assert not white(odr.Trajectory(K, RNG(5).normal(size=(120, 2)), ["x", "z"]))


@pytest.mark.parametrize("seed", [3, 5])
def test_a_random_walk_that_nothing_needs_leaves_the_verdict_alone(seed):
    alone, both = (
        discover(decay(), degree=2),
        discover(beside(decay(), np.cumsum(RNG(seed).normal(size=120))), degree=2),
    )
    assert terms(both).keys() == terms(alone).keys() and codes(both) == ["idle_column"]
    assert both["verdict"] == f"{alone['verdict']} That leaves out z, for which no law was found."


def test_what_a_smooth_column_lacks_is_not_held_against_the_others():
    wandering = lfilter([1], [1, -1.8, 0.81], RNG(2).normal(size=150))
    with without("advice"):
        result = discover(beside(oscillator(), wandering), degree=1, libraries={"z": {"terms": ["z"]}})
    assert terms(result).keys() == OSCILLATOR.keys() and codes(result) == ["idle_column"]


def smooth_curve(count, seed):
    rng = RNG(seed)
    curve = gaussian_filter1d(rng.normal(size=count), count / 25)
    return curve / curve.std() + 0.02 * rng.normal(size=count)


@pytest.mark.slow
def test_a_smooth_curve_that_nothing_needs_gets_no_law_and_leaves_the_others_alone(tmp_path):
    data = noisy(lambda _, s: [s[1], -3 * np.sin(s[0]) - 0.15 * s[1]], [2.7, 0], np.linspace(0, 20, 300), ["x", "y"])
    alone, result = discover(data), odr.discover(beside(data, smooth_curve(300, 1)), solver="embedded")
    both = result.to_dict()
    assert terms(both) == pytest.approx(terms(alone), rel=1e-3) and codes(both) == ["idle_column"]
    assert both["verdict"] == f"{alone['verdict']} That leaves out z, for which no law was found."
    assert both["considered"][0]["description"] == "no law for z"
    result.save(tmp_path / "a.json")
    assert odr.load(tmp_path / "a.json").to_dict()["verdict"] == both["verdict"]


@pytest.mark.slow
def test_a_column_that_nothing_needs_keeps_a_law_that_it_has():
    def slope(_, s):
        return [-0.4 * s[0], 3 * s[0] ** 2 / (2 + s[0] ** 2) - 0.5 * s[1] / (0.7 + s[1])]

    result = discover(runs(slope, [[5, 0.1], [2, 3], [9, 1]], 14, ["x", "z"]))
    assert "idle_column" not in codes(result) and result["grade"] == "within_noise"


def test_a_random_walk_that_an_equation_needs_does_not():
    walk = np.cumsum(ERRORS)
    response = odr.Trajectory(0.1 * K, lfilter([0.05, 0.05], [1, -0.9], walk) + RNG(4).normal(0, 0.02, 120), ["x"])
    result = discover(beside(response, walk), equations={"x": "z + ..."}, terms=["x"], exclude={"z": ["x"]})
    assert "uninformative" in codes(result) and "idle_column" not in codes(result)


def test_a_level_that_differs_from_run_to_run_is_no_pattern():
    data = runs(lambda _, x: -0.5 * x, [[3], [1], [-2]], 8, ["x"], count=60)
    result = discover([beside(run, n + RNG(9 + n).normal(0, 0.05, 60)) for n, run in enumerate(data)], degree=1)
    assert terms(result).keys() == {("x", "x")} and not codes(result)


def with_noise_column(times, x):
    return odr.Trajectory(times, np.column_stack([x, RNG(1).normal(size=len(times))]), ["x", "z"])


@pytest.mark.slow
def test_one_channel_beside_a_column_of_noise_is_still_one_channel():
    times = np.linspace(0, 40, 200)
    data = noisy(lambda _, s: [(0.9 * s[1] - 0.25) * s[0], -0.9 * s[1] * s[0]], [0.005, 0.99], times, ["x", "s"])
    assert discover(with_noise_column(times, data.x[:, 0]))["equations"]["x"] == "x*x_rate"


def test_nor_does_it_hide_a_loose_integrator():
    times = np.linspace(0, 10, 100)
    result = discover(with_noise_column(times, solve_ivp(lambda _, x: x - x**2, (0, 10), [0.01], t_eval=times).y[0]))
    assert terms(result).keys() == {("x", "x"), ("x", "x**2")} and "smooth_errors" in codes(result)
