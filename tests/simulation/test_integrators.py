"""The integrators, through `simulate`, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odr_pyomo as odr
from odr_pyomo.problem.problem import Signal
from odr_pyomo.simulation import signals, single
from odr_pyomo.simulation.budget import Allowance


def model(equations, curve=lambda t: 1 + np.exp(-t), **options):
    """A result that holds these equations. The data only give it a scale."""
    t, names = np.linspace(0, 1, 12), [*equations, *options.get("inputs", ())]
    x = curve(t)[:, None] + 0.1 * np.random.default_rng(0).normal(size=(12, len(names)))
    return odr.fit(odr.Trajectory(t, x, names), equations=equations, noise=0.3, solver="embedded", **options)


@pytest.fixture
def work(monkeypatch):
    spent, spend = [], Allowance.spend
    monkeypatch.setattr(Allowance, "spend", lambda self, n, now: spent.append(n) or spend(self, n, now))
    return spent


@pytest.mark.parametrize("interpolation", ["hold", "linear", "smooth"])
def test_a_signal_on_floats_is_the_same_function(interpolation):
    rng = np.random.default_rng(0)
    signal = Signal(np.sort(rng.uniform(0, 5, 20)), rng.normal(size=20), interpolation)
    t = np.append(rng.uniform(-1, 6, 200), signal.times)
    np.testing.assert_allclose(list(map(signals.on_floats(signal), t.tolist())), signal(t), atol=1e-11)


def test_rows_between_steps_are_as_exact_as_the_steps():
    t = np.linspace(0, 20, 5001)
    forecast = model({"x": "y", "y": "-x"}).simulate(times=t, start=[0, 1], samples=0)
    np.testing.assert_allclose(forecast.x, np.column_stack([np.sin(t), np.cos(t)]), atol=2e-8)


def test_a_stiff_forecast_takes_little_work(work):
    result = model({"x": "-k*(x - cos(t)) - sin(t)"}, inputs=["k"])
    t = np.linspace(0, 10, 21)
    work.clear()
    forecast = result.simulate(times=t, start=[1], inputs={"k": 1e8}, samples=0)
    np.testing.assert_allclose(forecast.x[:, 0], np.cos(t), atol=1e-7)
    assert sum(work) < 10_000


def test_a_driven_record_matches_solve_ivp_step_by_step():
    t, u = np.arange(60) * 0.3, np.random.default_rng(1).normal(size=60)
    result = model({"x": "u - x**3"}, inputs=["u"], interpolation="hold")
    expected = [0.5]
    for value in u[:-1]:
        step = solve_ivp(lambda _, x, value=value: value - x**3, (0, 0.3), expected[-1:], rtol=1e-11, atol=1e-13)
        expected.append(step.y[0, -1])
    forecast = result.simulate(times=t, start=[0.5], inputs={"u": (t, u)}, samples=0)
    np.testing.assert_allclose(forecast.x[:, 0], expected, atol=1e-8)


def test_a_tank_that_runs_empty_stays_empty():
    t = np.linspace(0, 5, 26)
    forecast = model({"x": "-sqrt(x)"}).simulate(times=t, start=[1], samples=40)
    assert forecast.complete and not forecast.messages
    np.testing.assert_allclose(forecast.x[:, 0], np.maximum(1 - t / 2, 0) ** 2, atol=1e-5)
    pumped = model({"x": "-0.5 - sqrt(x)"}).simulate(times=t, start=[1], samples=0)
    assert not pumped.complete and "defined" in pumped.messages[0]


def test_dry_friction_sticks(work):
    """Each half swing loses twice the friction, until the spring is too weak to move the mass."""
    result = model({"x": "y", "y": "-x - 0.3*sign(y)"})
    work.clear()
    forecast = result.simulate(times=[0, np.pi, 2 * np.pi, 12], start=[1.3, 0], samples=0)
    np.testing.assert_allclose(forecast.x[:, 0], [1.3, -0.7, 0.1, 0.1], atol=5e-3)
    assert forecast.complete and sum(work) < 500_000


def test_the_branch_not_taken_may_be_undefined():
    forecast = model({"x": "where(t < 2, sqrt(2 - t), 0)"}).simulate(times=[0, 3], start=[0], samples=0)
    assert forecast.x[-1, 0] == pytest.approx(2**2.5 / 3, abs=1e-6)


def test_a_brief_pulse_in_a_formula_is_not_stepped_over():
    result = model({"x": "exp(-100*(t - 70)**2)"})
    forecast = result.simulate(times=np.linspace(0, 100, 1001), start=[0], samples=0)
    assert forecast.x[-1, 0] == pytest.approx(np.sqrt(np.pi) / 10, rel=1e-6)


@pytest.mark.parametrize("samples", [0, pytest.param(40, marks=pytest.mark.slow)])
def test_a_model_at_rest_reaches_any_time(samples):
    forecast = model({"x": "x*(1 - x)"}).simulate(1e300, samples=samples)
    assert forecast.complete and not forecast.messages and forecast.t[-1] == 1e300
    np.testing.assert_allclose([forecast.low[-1], forecast.x[-1], forecast.high[-1]], 1, rtol=1e-6)


def test_an_endless_forecast_stops_at_once_and_says_why(work):
    result = model({"x": "y", "y": "(1 - x**2)*y - x"})
    work.clear()
    forecast = result.simulate(1e300)
    assert not forecast.complete and "too many steps" in forecast.messages[0] and "blow" not in forecast.messages[0]
    assert sum(work) < 300_000


def test_lsoda_hands_back_the_rows_before_a_blow_up(monkeypatch):
    monkeypatch.setattr(single, "LONG", 1)
    t = np.linspace(0, 1.9, 20) + 0.05
    forecast = model({"x": "x**2"}).simulate(times=t, start=[1], start_time=0, samples=0)
    assert not forecast.complete and "stops at time 1:" in forecast.messages[0]
    np.testing.assert_allclose(forecast.x[:, 0], 1 / (1 - t[:10]), rtol=1e-6)
