"""Each test fails without the part of the code for fields that its name or its comment gives."""

import numpy as np
import pandas as pd
import pytest
from field_cases import burgers, cooling, drifting, table, terms

import odr_pyomo as odr
from odr_pyomo.declarations.fields.specification import specify_field
from odr_pyomo.estimate.fields.gridded import Gridded
from odr_pyomo.estimate.fields.priors import beliefs
from odr_pyomo.solvers.runtime.workers import Workers

DRIFT = {"u_x": -0.8, "u_xx": 0.1}


def found(data, **keywords):
    return odr.discover(data, space=["x"], **{"grow": False, **keywords})


def fitted(data, equation, *names):
    return odr.fit(data, space=["x"], equations={"u": equation}, parameters={name: {} for name in names}).to_dict()


def test_noise_does_not_bias_a_cube():
    def bistable(t, x):
        first = drifting(0, x) / 2
        return first * np.exp(t) / np.sqrt(1 + first**2 * np.expm1(2 * t))

    own = fitted(
        table(bistable, 0.5, t=np.linspace(0, 3, 150), x=np.arange(192) * np.pi / 96), "a*u - b*u**3", "a", "b"
    )
    assert [own["parameters"][name]["value"] for name in "ab"] == pytest.approx([1, 1], abs=0.1)
    assert own["misfit"]["chi_square"] == pytest.approx(own["misfit"]["expected"], rel=0.08)  # with products of errors


def test_errors_widen_where_the_columns_hold_noise():
    """The Gram matrix alone gives 0.010. Over 100 seeds the estimates scatter by 0.013."""
    assert fitted(table(drifting, 1.0), "D*u_xx - c*u_x", "D", "c")["parameters"]["D"]["std"] > 0.011


def test_a_wide_hole_is_not_filled_in():
    data = table(drifting, 0.1)
    result = found(data[~(data.t.between(1, 2) & data.x.between(2, 4))], degree=1)
    assert (terms(result), result.grade) == (pytest.approx(DRIFT, rel=0.03), "within_noise")


def test_noise_that_grows_with_the_field_is_weighed():
    data = table(lambda t, x: np.exp(drifting(0, x - 0.8 * t)))
    data["u"] *= 1 + 0.15 * np.random.default_rng(0).normal(size=len(data))
    speed = fitted(data, "-c*u_x", "c")["parameters"]["c"]
    assert abs(speed["value"] - 0.8) < 3 * speed["std"] < 0.009  # under one level of noise the last is 0.013


def test_a_small_smooth_misfit_draws_no_terms_and_widens_the_errors():
    result = found(table(lambda t, x: drifting(t, x) + 0.02 * np.sin(x * t) * np.cos(3 * x), 0.003), degree=2)
    assert terms(result) == pytest.approx(DRIFT, rel=0.02)
    assert all(abs(own["coefficient"] - DRIFT[own["term"]]) < own["std"] for own in result.to_dict()["terms"])


def test_terms_may_cancel_beside_a_field_far_from_zero():
    result = found(table(lambda t, x: 3000 + drifting(t, x) * np.exp(-t / 2), 0.05), degree=1)
    assert terms(result) == pytest.approx({**DRIFT, "u": -0.5, "1": 1500}, rel=0.03)


def test_another_spelling_of_a_law_is_no_rival():
    assert found(table(drifting, 0.1), terms=["u_xx", "u_x", "u_xx + u_x"]).to_dict()["weight"] > 0.99


def test_parameters_start_from_the_smoothed_rates():
    axes = {"t": np.linspace(0, 3000, 50), "x": np.arange(64) * np.pi / 32}
    data = table(lambda t, x: drifting(t / 1000, x) * np.exp(-t / 4000), 0.02, **axes)
    own = fitted(data, "D*u_xx - c*u_x - u/tau", "D", "c", "tau")["parameters"]
    assert own["tau"]["value"] == pytest.approx(4000, rel=0.02)


def test_the_noise_of_four_profiles_is_neither_smoothed_away_nor_taken_from_their_detail():
    """The first needs `checked_noise` and a prior on roughness that is idle inside, and the second `refined`."""
    result = found(table(drifting, 0.03, t=np.linspace(0, 2, 4), x=np.linspace(0, 6, 30)), degree=1)
    assert (result.grade, result.noise["u"]) == ("within_noise", pytest.approx(0.024, rel=0.15))


def test_a_steep_front_is_refitted_on_a_finer_mesh():
    data = table(lambda t, x: 1 - np.tanh(4 * (x - t - 1)), 0.005, t=np.linspace(0, 3, 7), x=np.linspace(0, 6, 25))
    own = fitted(data, "D*u_xx - u*u_x", "D")
    assert own["parameters"]["D"]["value"] == pytest.approx(0.125, rel=0.02)


def test_trials_that_are_cut_short_still_compete(monkeypatch):
    monkeypatch.setattr("odr_pyomo.declarations.fields.specification.TRIAL_STEPS", 0)
    assert terms(found(table(drifting, 0.1), degree=1)) == pytest.approx(DRIFT, rel=0.03)


@pytest.mark.slow
def test_a_descent_from_above_escapes_a_law_with_too_many_terms():
    generator = np.random.default_rng(0)
    t, x = generator.uniform(0, 3, 300), generator.uniform(0, 6, 300)
    data = pd.DataFrame({"t": t, "x": x, "u": burgers(t, x) + 0.05 * burgers(t, x).std() * generator.normal(size=300)})
    assert terms(found(data)) == pytest.approx({"u*u_x": -1, "u_xx": 0.1}, rel=0.05)


def test_cahn_hilliard_needs_a_regression_on_every_term_under_neutral_weights():
    x, k = np.arange(96) * np.pi / 12, np.fft.rfftfreq(96, 1 / 24)
    u = [0.3 * drifting(0, x / 2)]
    for _ in range(59 * 50):
        driven = np.fft.rfft(u[-1]) - 0.002 * k**2 * np.fft.rfft(u[-1] ** 3)
        u.append(np.fft.irfft(driven / (1 + 0.002 * (0.5 * k**4 - k**2))))
    result = found(table(lambda t, x: np.ravel(u[::50]), 0.2, 1, t=np.arange(60) / 10, x=x))
    assert terms(result) == pytest.approx({"u**2*u_xx": 3, "u*u_x**2": 6, "u_xx": -1, "u_xxxx": -0.5}, rel=0.15)


def test_rows_are_added_where_the_usual_number_would_miss_the_bulk_of_the_signal():
    axis = np.linspace(0, 6.3, 240)
    data = table(lambda t, x: sum(np.cos(k * (x - t) + k * k) for k in range(1, 28)), 0.1, t=axis, x=axis)
    speed = fitted(data, "-c*u_x", "c")["parameters"]["c"]
    assert abs(speed["value"] - 1) < 3 * speed["std"] < 1.2e-4  # 1.5e-4 with the usual number


def test_a_law_pays_for_not_running_forward_draining_a_density_high_orders_and_terms_that_cancel():
    data = table(lambda t, x: np.maximum(cooling(t, x) - 2, 0) ** 2, 0.001)
    run = odr.Trajectory(data.t, data[["x", "u"]].to_numpy(), ["x", "u"])
    specification = specify_field([run], {"space": ["x"], "terms": ["1", "u_xx", "u_x", "u_xx + u_x", "u_xxx"]})
    prior, names = beliefs(specification, Gridded(specification, Workers())), specification.system.coefficients

    def cost(law):
        theta = np.array([law.get(own.name, 0.0) for own in names])
        return prior.unphysical(theta, theta != 0) + prior.structure.cost(theta != 0, np.arange(5), theta, np.ones(5))

    assert cost({"u_xx": -1}) - cost({"u_xx": 1}) == cost({"1": -1}) - cost({"1": 1}) == pytest.approx(20)
    assert cost({"u_xxx": 1}) > cost({"u_x": 1})
    assert cost({"u_xx": 1, "u_x": 1, "u_x + u_xx": 1}) > 1000


@pytest.mark.slow
def test_a_shock_under_noise_larger_than_itself_needs_plain_terms_first(shared_data):
    arrays = np.load(shared_data / "fields" / "burgers.npz")
    data = table(lambda t, x: arrays["u"].ravel().astype(float), t=arrays["t"], x=arrays["x"])
    noise = 1.5 * np.sqrt(np.mean(data.u**2)) * np.random.default_rng(7).normal(size=len(data))
    assert terms(found(data.assign(u=data.u + noise))) == pytest.approx({"u*u_x": -1}, rel=0.1)


@pytest.mark.slow
def test_the_beam_needs_the_floor_of_unresolved_detail_and_sizes_that_ignore_a_kink(shared_data):
    result = found(shared_data / "fields" / "beam.npz", order=2, degree=1)
    assert terms(result, "v_dot") == pytest.approx({"v_xxxx": -4.3}, abs=0.3)
