"""A band allows for terms that the data cannot rule out, and for the errors that the equations have made."""

import numpy as np
from helpers import noisy

import odr_pyomo as odr


def test_a_growth_that_was_seen_only_at_its_start_may_level_off():
    data = noisy(lambda _, x: x * (1 - x / 60), [0.1], np.linspace(0, 3.5, 30), ["x"], 0.06)
    found = odr.discover(data, solver="embedded")
    declared = odr.fit(data, equations={"x": "r*x"}, parameters={"r": {}}, solver="embedded")
    truth = 60 / (1 + 599 * np.exp(-8))
    assert list(found.coefficients["x"]) == ["x"]
    assert found.simulate(times=[8]).low[0, 0] < truth < declared.simulate(times=[8]).low[0, 0]


def test_a_band_holds_what_the_equations_are_known_to_miss():
    t = np.arange(600) * 0.1
    u = np.sin(t) + np.sin(0.37 * t)
    x = noisy(lambda t, x: np.sin(t) + np.sin(0.37 * t) - x - 0.5 * x**3, [0], t, ["x"], 0.0).x
    model = {"equations": {"x": "b*u - k*x"}, "parameters": {"b": {}, "k": {}}, "noise": {"dynamics": 0}}
    data = odr.Trajectory(t, np.column_stack([x + np.random.default_rng(0).normal(0, 0.005, x.shape), u]), ["x", "u"])
    result = odr.fit(data.take(t < 40), inputs=["u"], solver="embedded", **model)
    forecast = result.simulate(times=t[400:], inputs={"u": "sin(t) + sin(0.37*t)"})
    assert np.mean((forecast.low <= x[400:]) & (x[400:] <= forecast.high)) > 0.9
    assert np.mean(forecast.high - forecast.low) < 8 * np.std(forecast.x - x[400:])
