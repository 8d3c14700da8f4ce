"""Forecasts and scores, against closed forms and `solve_ivp`."""

import logging

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import odr_pyomo as odr
from odr_pyomo.simulation.batch import Batch
from odr_pyomo.simulation.budget import Allowance

RNG = np.random.default_rng


def fit(data, **options):
    return odr.fit(data, solver="embedded", **options)


def value(result, name):
    return result.to_dict()["parameters"][name]["value"]


def noisy(t, x, std, names="x", seed=0, **options):
    return odr.Trajectory(t, x + std * RNG(seed).normal(size=np.shape(x)), names, **options)


@pytest.fixture(scope="module")
def line():
    t = np.linspace(0, 10, 41)
    data = noisy(t, 3 + 0.5 * t, 0.3)
    return data, fit(data, equations={"x": "c"}, parameters={"c": {}}, noise={"x": 0.3, "dynamics": 0})


@pytest.fixture(scope="module")
def spring():
    """Second order, and seen only through a function of the state."""
    t = np.linspace(0, 10, 101)
    return fit(
        noisy(t, 2 * np.cos(1.5 * t) + 1, 0.03, "signal"),
        states=[],
        hidden=["x"],
        order={"x": 2},
        equations={"x": "-k*x"},
        observations={"signal": "2*x + 1"},
        parameters={"k": {"start": 2}},
    )


def step_response(t, x0=0.0):
    return x0 * np.exp(-t) + np.where(t > 2, 1 - np.exp(2 - t), 0) - np.where(t > 7, 1 - np.exp(7 - t), 0)


def driven_run(x0, seed):
    t = np.arange(101) / 10
    x = step_response(t, x0) + 0.01 * RNG(seed).normal(size=101)
    return odr.Trajectory(t, np.column_stack([x, (t >= 2) & (t < 7)]), ["x", "u"])


@pytest.fixture(scope="module")
def driven():
    return fit(driven_run(2, 0), inputs=["u"], equations={"x": "k*(u - x)"}, parameters={"k": {}}, holdout=0.4)


def decay_run(name, k, dose, x0, seed):
    t = np.linspace(0, 3, 31)
    return noisy(t, dose + (x0 - dose) * np.exp(-k * t), 0.01, name=name, seed=seed)


@pytest.fixture(scope="module")
def two_runs():
    runs = [decay_run("slow", 0.5, 1, 4, 0), decay_run("fast", 1.5, 2, 5, 1)]
    return fit(runs, equations={"x": "k*(dose - x)"}, parameters={"k": {"per_run": True}, "dose": {"value": [1, 2]}})


def test_band_is_that_of_linear_regression(line):
    data, result = line
    forecast = result.simulate(20, samples=20_000)
    polynomial, covariance = np.polyfit(data.t, data.x[:, 0], 1, w=np.full(41, 1 / 0.3), cov="unscaled")
    design = np.vander(forecast.t, 2)
    half = 1.96 * np.sqrt(np.einsum("ni,ij,nj->n", design, covariance, design))
    assert (forecast.t[0], forecast.t[-1], forecast.complete) == (10, 20, True)
    np.testing.assert_allclose(forecast.x[:, 0], design @ polynomial, atol=2e-3)
    np.testing.assert_allclose((forecast.high - forecast.low)[:, 0] / 2, half, rtol=0.03)


def test_a_given_start_is_exact_and_the_seed_fixes_the_band(line):
    result = line[1]
    forecast = result.simulate(times=[-2, 0, 2], start=[7], samples=20_000)
    c = result.to_dict()["parameters"]["c"]
    np.testing.assert_allclose(forecast.x[:, 0], 7 + c["value"] * np.array([0, 2, 4]))
    np.testing.assert_allclose((forecast.high - forecast.x)[:, 0], 1.96 * c["std"] * np.array([0, 2, 4]), rtol=0.04)
    first, again, other = (result.simulate(11, seed=seed).low for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_process_noise_gives_the_variance_of_ornstein_and_uhlenbeck():
    rng, x = RNG(0), np.zeros(100)
    for k in range(99):
        x[k + 1] = x[k] * np.exp(-0.1) + 0.5 * np.sqrt((1 - np.exp(-0.2)) / 2) * rng.normal()
    result = fit(noisy(np.arange(100) / 10, x, 0.02, seed=1), equations={"x": "-x"}, noise={"x": 0.02, "dynamics": 0.5})
    forecast = result.simulate(times=[0, 0.5, 6], start=[1], samples=20_000)
    np.testing.assert_allclose(forecast.x[:, 0], np.exp(-forecast.t), rtol=1e-7)
    std = 0.5 * np.sqrt((1 - np.exp(-2 * forecast.t)) / 2)
    np.testing.assert_allclose((forecast.high - forecast.low)[:, 0] / 2, 1.96 * std, rtol=0.04)


def test_hidden_states_and_observations(spring):
    forecast = spring.simulate(14)
    t = forecast.t
    truth = np.column_stack([np.cos(1.5 * t), -1.5 * np.sin(1.5 * t), 2 * np.cos(1.5 * t) + 1])
    assert list(forecast.to_frame())[:5] == ["t", "x", "x_low", "x_high", "x_dot"]
    assert forecast.names == ("x", "x_dot", "signal")
    np.testing.assert_allclose(forecast.x, truth, atol=0.03)
    assert (forecast.high - forecast.low).min() > 0 and (forecast.high - forecast.low).max() < 0.08
    inside = spring.simulate(times=[3.33], start_time=2.05, start={"x_dot": 0.0}, samples=0)
    assert inside.x[0, 0] == pytest.approx(np.cos(1.5 * 2.05) * np.cos(1.5 * 1.28), abs=0.01)


def test_each_run_has_its_own_parameters_and_constants(two_runs):
    for run, name, dose in ((None, "slow", 1), ("fast", "fast", 2), (1, "fast", 2)):
        forecast, k = two_runs.simulate(4, run=run), value(two_runs, f"k_{name}")
        end = two_runs.denoised(run).x[-1, 0]
        np.testing.assert_allclose(forecast.x[:, 0], dose + (end - dose) * np.exp(-k * (forecast.t - 3)), rtol=1e-8)
        assert two_runs.to_function(run=run)(0, [0]) == pytest.approx(k * dose)
    assert two_runs.simulate(60, inputs={"dose": 9}).x[-1, 0] == pytest.approx(9)


@pytest.mark.parametrize(
    "inputs",
    [
        {"u": lambda t: 1.0 if t >= 11 else 0.0},
        {"u": "(1 + sign(t - 11))/2"},
        {"u": ([10, 11, 13], [0, 1, 1])},
        pd.DataFrame({"t": [11, 12, 13], "u": [1, 1, 1]}),
    ],
    ids=["function", "formula", "pair", "table"],
)
def test_inputs_in_every_form(driven, inputs):
    forecast = driven.simulate(13, start=[0], start_time=10, inputs=inputs, samples=40)
    expected = 1 - np.exp(-value(driven, "k") * np.maximum(forecast.t - 11, 0))
    np.testing.assert_allclose(forecast.x[:, 0], expected, atol=1e-6)


def test_an_input_is_not_guessed(driven):
    forecast = driven.simulate(10)  # through the rows kept back, whose input is known
    np.testing.assert_allclose(forecast.x[:, 0], step_response(forecast.t, 2), atol=0.01)
    with pytest.raises(odr.InputError, match="u is known from time 0 to 10, but is needed at 12"):
        driven.simulate(12)
    with pytest.raises(odr.InputError, match="u is known"):
        driven.to_function()(12, [0])


def test_rational_terms_and_explicit_time_match_solve_ivp():
    t = np.linspace(0, 8, 81)
    clean = solve_ivp(lambda t, x: 1 + np.sin(t) - 3 * x / (2 + x), (0, 8), [4], t_eval=t, rtol=1e-9).y[0]
    parameters = {"v": {"start": 2}, "K": {"min": 0}}
    result = fit(noisy(t, clean, 0.02), equations={"x": "1 + sin(t) - v*x/(K + x)"}, parameters=parameters)
    v, K, forecast = value(result, "v"), value(result, "K"), result.simulate(15)
    for function in (lambda t, x: 1 + np.sin(t) - v * x / (K + x), result.to_function()):
        solved = solve_ivp(function, (8, 15), result.denoised().x[-1], t_eval=forecast.t, rtol=1e-11, atol=1e-12)
        np.testing.assert_allclose(forecast.x, solved.y.T, rtol=1e-7)


def test_a_blow_up_gives_a_message_and_the_part_before(caplog, capsys):
    t = np.linspace(0, 0.7, 36)
    result = fit(noisy(t, 1 / (1 - t), 0.01), equations={"x": "a*x**2"}, parameters={"a": {}})
    with caplog.at_level(logging.WARNING, "odr_pyomo"):
        forecast = result.simulate(2, step=0.07)
    assert not forecast.complete and "blows up" in forecast.messages[0] and "blows up" in caplog.text
    np.testing.assert_allclose(forecast.x[:, 0], 1 / (1 - np.array([0.7, 0.77, 0.84, 0.91, 0.98])), rtol=0.1)
    score = result.score(odr.Trajectory([0.8, 1.5], [5.0, 9.0], "x"))
    assert (score["columns"]["x"]["rmse"], score["columns"]["x"]["coverage"]) == (None, 0.5)
    assert capsys.readouterr().out == ""


def test_a_stiff_ensemble_takes_few_steps_and_a_runaway_harms_no_other():
    def slope(t, x):
        return np.array([-1e7 * (x[0] - np.cos(t)) - np.sin(t), np.array([-1, 1, -2]) * x[1] ** 2])

    integrator = Batch(slope, np.ones((2, 3)), np.ones(2), Allowance(5, 10_000, 1000))
    assert (
        len(next(integrator.advance(np.array([0.0, 5]), np.array([5.0])))) == 1 and np.isnan(integrator.x[:, 1]).all()
    )
    np.testing.assert_allclose(integrator.x[:, [0, 2]], [[np.cos(5)] * 2, [1 / 6, 1 / 11]], rtol=1e-5)


def test_draws_respect_bounds():
    t = np.linspace(0, 5, 21)
    data, parameters = noisy(t, 1 + 0.02 * t, 0.2, seed=3), {"c": {"min": 0}}
    result = fit(data, equations={"x": "c"}, parameters=parameters, noise={"x": 0.2, "dynamics": 0})
    c = result.to_dict()["parameters"]["c"]
    assert 0 < c["value"] < 1.5 * c["std"]
    assert result.simulate(times=[0, 1], start=[0]).low[1, 0] >= 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"until": 5}, "starts at time 10"),
        ({}, "Give `until`"),
        ({"until": np.nan}, "must be a number"),
        ({"until": "2024-01-01"}, "no dates"),
        ({"until": 20, "step": 1e-9}, "rows"),
        ({"times": [12, 11]}, "must rise"),
        ({"until": 20, "start": [1, 2]}, "one for each of x"),
        ({"until": 20, "start": {"y": 1}}, "Unknown state"),
        ({"until": 20, "start_time": -1}, "estimated from time 0"),
        ({"until": 20, "run": "other"}, "Unknown run"),
        ({"until": 20, "inputs": {"u": 1}}, "no sampled inputs"),
        ({"until": 20, "samples": 5}, "40"),
    ],
)
def test_bad_forecasts_are_refused(line, arguments, message):
    with pytest.raises(odr.InputError, match=message):
        line[1].simulate(**arguments)


def test_holdout_is_a_fit_that_has_not_seen_the_rows(driven):
    data = driven_run(2, 0)
    early, late = (odr.Trajectory(data.t[rows], data.x[rows], data.names) for rows in (slice(61), slice(61, None)))
    alone = fit(early, inputs=["u"], equations={"x": "k*(u - x)"}, parameters={"k": {}})
    assert value(alone, "k") == value(driven, "k")
    score = driven.to_dict()["holdout"]["columns"]["x"]
    assert score == alone.score(late)["columns"]["x"]
    errors = late.x[:, 0] - step_response(late.t, 2)
    assert score["count"] == 40 and score["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.1)
    assert score["r2"] == pytest.approx(1 - score["rmse"] ** 2 / late.x[:, 0].var()) and score["coverage"] > 0.85
    with pytest.raises(odr.InputError, match="between 0 and 1"):
        fit(data, holdout=20)


def test_a_new_run_is_scored_from_its_own_state(driven, spring, two_runs):
    t = np.linspace(0, 8, 81)
    right, wrong = (spring.score(noisy(t, 3 * np.sin(w * t) + 1, 0.03, "signal", 5)) for w in (1.5, 1.7))
    assert right["runs"][0]["from"] == t[15] and right["columns"]["signal"]["count"] == 65
    assert right["columns"]["signal"]["rmse"] < 0.05 and right["columns"]["signal"]["coverage"] > 0.85
    assert wrong["columns"]["signal"]["coverage"] < 0.3
    for start in (None, [-1]):
        assert driven.score(driven_run(-1, 7), start=start)["columns"]["x"]["rmse"] < 0.015
    other = decay_run("again", 1.5, 2, 0, 4)
    assert two_runs.score(other, like="fast")["columns"]["x"]["rmse"] < 0.02
    with pytest.raises(odr.InputError, match="`like`"):
        two_runs.score(other)
    with pytest.raises(odr.InputError, match="lacks the input"):
        driven.score(noisy(t, t, 0.1))
    with pytest.raises(odr.InputError, match="no value of x"):
        driven.score(noisy(t, t, 0.1, "y"))


def test_sympy_export_solves_to_the_closed_form(two_runs):
    (equation,) = two_runs.to_sympy("fast")
    x = equation.lhs.expr
    solution = sp.dsolve(equation, ics={x.subs("t", 0): 0}).rhs
    assert float(solution.subs("t", 1)) == pytest.approx(2 - 2 * np.exp(-value(two_runs, "k_fast")))
