"""Other units, another zero of the clock and a column that plays no part change only the numbers in a law."""

import numpy as np
import pytest
from helpers import discover, noisy, runs, terms, values, without

import odr_pyomo as odr


def changed(data, factors=1.0, pace=1.0, zero=0.0):
    return [odr.Trajectory(pace * run.t + zero, run.x * factors, run.names) for run in data]


def beside(run, column):
    return odr.Trajectory(run.t, np.column_stack([run.x, column]), [*run.names, "z"])


@pytest.mark.parametrize("unit", [1e-3, 400.0])
def test_a_sine_is_found_in_any_unit_over_half_a_period(unit):
    data = runs(lambda _, p: -np.sin(p), [[2.9], [1.5], [-0.4]], 7, ["p"], noise=0.003)
    result = discover(changed(data, unit, pace=60.0))
    assert terms(result) == pytest.approx({("p", "sin(j_p*p)"): -unit / 60}, rel=0.02)
    assert values(result) == pytest.approx({"j_p": 1 / unit}, rel=0.01)


def test_a_fitted_sine_has_the_same_odds_in_any_unit():
    data = runs(lambda _, p: -np.sin(p), [[2.9], [1.5], [-0.4]], 7, ["p"])
    small, large = (discover(changed(data, unit), shapes=["sin"]) for unit in (1e-3, 1e4))
    assert terms(small).keys() == terms(large).keys() == {("p", "sin(j_p*p)")}
    assert np.log1p(-small["weight"]) == pytest.approx(np.log1p(-large["weight"]), abs=0.1)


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
