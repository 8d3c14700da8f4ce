"""Records on which the search goes wrong without one of its heuristics."""

import numpy as np
import pytest
from helpers import LORENZ, discover, fit, lorenz, noisy, oscillator, runs, starts, terms, values, without

import odr_pyomo as odr

pytestmark = pytest.mark.slow


def test_a_model_of_lower_degree_gets_a_try():
    def slope(_, s):
        return [10 * (s[1] - s[0]), s[0] * (16 - s[2]), s[0] * s[1] - 8 / 3 * s[2]]

    data = noisy(slope, [-3.04, -1.98, 14.66], np.arange(500) * 0.01393, ["x", "y", "z"], noise=0.2, seed=6)
    true = {("x", "x"), ("x", "y"), ("y", "x"), ("y", "x*z"), ("z", "x*y"), ("z", "z")}
    assert terms(discover(data, degree=3)).keys() == true
    with without("lower_degree"):
        assert terms(discover(data, degree=3)).keys() != true


def test_two_shapes_enter_together_where_neither_helps_alone():
    """Gravity, and the centrifugal force that nearly cancels it."""
    data = runs(lambda _, s: [s[1], 1 / s[0] ** 3 - 1 / s[0] ** 2], [[0.7, 0], [1, 0.5], [1.8, -0.1]], 20, ["r", "v"])
    found = terms(discover(data))
    assert len(found) == 3 and ("v", "r**(-3)") in found
    with without("pairs"):
        assert len(terms(discover(data))) > 3


def test_each_term_is_weighed_against_the_best_model_that_lacks_it():
    def doubt():
        return 1 - min(term["inclusion"] for term in discover(oscillator(60, noise=0.2), degree=2)["terms"])

    assert 1e-8 < doubt() < 1e-4
    with without("without_each"):
        assert doubt() < 1e-12


@pytest.mark.parametrize("start", [1, 18])
def test_a_kick_is_found_many_swings_from_its_start(start):
    t = np.linspace(0, 20, 101)
    since = np.maximum(t - 11.3, 0)
    x = np.exp(-0.1 * t) * np.cos(2 * t) + np.exp(-0.1 * since) * np.sin(2 * since)
    result = fit(
        odr.Trajectory(t, x + 0.03 * np.random.default_rng(0).normal(size=101), ["x"]),
        order=2,
        equations={"x": "-k*x - c*x_dot"},
        events=[{"time": "when", "add": {"x_dot": "kick"}}],
        parameters=starts(k=3, c=0.1, kick=1, when=start),
    )
    assert values(result) == pytest.approx({"k": 4.01, "c": 0.2, "kick": 2, "when": 11.3}, abs=0.1)


def test_the_rest_of_a_record_finds_the_model_that_bridges_a_gap():
    data = lorenz(noise=0.1)
    measured = data.x.copy()
    measured[300:700, :2] = np.nan
    assert terms(discover(odr.Trajectory(data.t, measured, data.names), degree=2)).keys() == LORENZ.keys()


@pytest.mark.parametrize("seed", [200, 205])
def test_a_model_is_not_kept_for_the_states_that_it_put_into_a_gap(seed):
    def slope(_, s):
        return [s[1], 1.5 * (1 - s[0] ** 2) * s[1] - s[0]]

    whole = noisy(slope, [0.5, 0], np.linspace(0, 15, 150), ["x", "y"], 0.15, seed)
    measured = whole.x.copy()
    measured[50:100, 0] = np.nan
    data, true = odr.Trajectory(whole.t, measured, whole.names), {("x", "y"), ("y", "x"), ("y", "y"), ("y", "x**2*y")}
    assert terms(discover(data, degree=3)).keys() == true
    with without("afresh"):
        assert terms(discover(data, degree=3)).keys() != true


def test_process_noise_competes_with_a_shape_that_barely_wins():
    rng, x = np.random.default_rng(4), [0.5]
    for kick in rng.normal(size=1500):
        x.append(x[-1] + 0.01 * x[-1] * (1 - x[-1] / 10) + 0.015 * kick)
    data = odr.Trajectory(np.arange(150) * 0.1, x[:-1:10] + 0.2 * rng.normal(size=150), ["x"])
    assert terms(discover(data)).keys() == {("x", "x"), ("x", "x**2")}


def test_a_cubic_law_under_heavy_noise_is_found_without_doubt():
    times = np.arange(600) * 0.02
    data = noisy(lambda _, s: [s[1], 0.5 * (1 - s[0] ** 2) * s[1] - s[0]], [-2, 1], times, ["x", "y"], 0.3, seed=2)
    result = discover(data)
    assert terms(result).keys() == {("x", "y"), ("y", "x"), ("y", "y"), ("y", "x**2*y")}
    assert not result["warnings"]


def test_a_power_is_found_beside_the_decay_that_it_needs():
    """Bertalanffy's growth."""
    result = discover(runs(lambda _, m: 1.5 * m ** (2 / 3) - 0.5 * m, [[0.2], [4], [60]], 20, ["m"], count=200))
    assert values(result) == pytest.approx({"p_m": 2 / 3}, abs=0.03)


def test_no_terms_are_spent_on_a_misfit_that_none_explains():
    """A faint chirp disturbs a precise record, and any wave of the catalogue takes up a little of it."""

    def u(t):
        return 0.3 * np.sin(np.multiply.outer(t, [0.31, 0.59, 0.93, 1.27, 1.71, 2.3]) + np.arange(6) ** 2).sum(axis=-1)

    times = np.arange(400) * 0.15
    x = noisy(lambda t, x: u(t) - x + 0.01 * np.sin(0.019 * t**2), [0], times, ["x"], noise=1e-3).x
    data = odr.Trajectory(times, np.column_stack([x, u(times)]), ["x", "u"])
    with without("composing"):
        assert terms(discover(data, inputs=["u"], order=1)).keys() == {("x", "x"), ("x", "u")}
    with without("composing", "lack_of_fit"):
        assert len(terms(discover(data, inputs=["u"], order=1))) > 2


def short_runs(slope, first_states, length, noise, seed):
    return runs(lambda _, s: slope(*s), first_states, length, ["x", "y"], count=60, seed=seed, noise=noise)


def enzyme_chain(seed):
    return short_runs(
        lambda x, y: [-1.5 * x / (0.5 + x), 1.5 * x / (0.5 + x) - 0.4 * y], [[5, 0.2], [2, 3]], 6, 0.06, seed
    )


@pytest.mark.parametrize("seed", [1000, 1010])
def test_a_ratio_with_terms_to_spare_is_pruned(seed):
    """Over one denominator, y' = (3x − 0.4y − 0.8xy)/(1 + 2x)."""
    ratio = {"degree": 2, "denominator": {"degree": 1}}
    result = discover(enzyme_chain(seed), **ratio)
    assert len(result["terms"]) == 4 and values(result) == pytest.approx({"b1_x": 2, "b1_y": 2}, rel=0.5)
    with without("afresh"):
        assert len(discover(enzyme_chain(seed), **ratio)["terms"]) > 4


def test_a_term_whose_parameter_starts_with_the_wrong_sign_is_fitted_before_it_is_judged():
    data = short_runs(lambda x, y: [y, 1 - np.exp(1.5 * x) - 0.2 * y], [[1, 0]], 12, 0.01, 2000)
    library = {"degree": 2, "terms": ["exp(k*x)"], "parameters": starts(k=-0.5)}
    assert values(discover(data, **library)) == pytest.approx({"k": 1.5}, abs=0.1)
    with without("idle_parameters"):
        assert values(discover(data, **library)) != pytest.approx({"k": 1.5}, abs=0.1)


def test_a_later_start_finds_the_activation_energy_that_the_first_misses():
    def slope(x, y):
        return [-20 * x * np.exp(-4 / y), 20 * x * np.exp(-4 / y) - 0.5 * (y - 1)]

    data, library = short_runs(slope, [[1, 0.9], [0.6, 1.3]], 5, 0.02, 2070), {"degree": 2, "terms": ["arrhenius(y)*x"]}
    result = discover(data, **library)
    assert len(result["terms"]) == 4 and values(result) == pytest.approx({"E_y": 4}, abs=0.2)
    with without("every_start"):
        assert len(discover(data, **library)["terms"]) > 4


def test_no_shape_wins_by_an_idle_constant_or_by_mixing_a_state_with_its_rate():
    """A gas bubble. Its powers of r are also what Hill's shapes become as their constant goes to zero."""

    def slope(_, s):
        return [s[1], (-1.5 * s[1] ** 2 + s[0] ** -3 - 1 - 0.15 * s[1] / s[0]) / s[0]]

    data = noisy(slope, [1.6, 0], np.linspace(0, 20, 300), ["r", "v"], noise=0.01)
    data = odr.Trajectory(data.t, data.x[:, 0], ["r"])
    true = {("r_dot", term) for term in ("r_dot**2/r", "r**(-4)", "1/r", "r_dot/r**2")}
    assert terms(discover(data, order=2)).keys() == true
    with without("long_sets"):
        assert terms(discover(data, order=2)).keys() != true


def test_an_equation_is_screened_on_all_the_variables_that_it_holds():
    def run(k, g):
        def slope(_, s):
            return [s[2], s[3], -(k**2) * s[0] + g * s[1], -s[1]]

        own = noisy(slope, [1, 1, 0, 0], np.linspace(0, 6, 60), [*"xyuv"], noise=0.01, seed=round(k))
        return odr.Trajectory(own.t, np.column_stack([own.x, np.tile([k, g], (60, 1))]), [*"xyuvkg"])

    data = [run(k, g) for k, g in ((1.4, 0.3), (2, 1), (2.7, 0.6), (3.5, 3), (4.2, 5))]
    assert {term for state, term in terms(discover(data, inputs=["k", "g"])) if state == "u"} == {"k**2*x", "g*y"}
