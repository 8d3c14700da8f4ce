"""A parameter that follows a random walk, against the Kalman smoother and against a known path."""

import numpy as np
import pytest

import odr_pyomo as odr

T = 0.1 * np.arange(200)


def fouling(pace, seed=0):
    """x' = 2 − k·x, where log k is a random walk."""
    rng, x = np.random.default_rng(seed), [2.0]
    k = np.exp(np.cumsum(rng.normal(0, pace * 0.1**0.5, len(T))))
    for rate in (k[1:] + k[:-1]) / 2:
        x.append(2 / rate + (x[-1] - 2 / rate) * np.exp(-0.1 * rate))
    return odr.Trajectory(T, x + rng.normal(0, 0.03, len(T)), ["x"]), k


def fitted(data, **entry):
    parameters = {"k": {"start": 1, "wanders": True, **entry}}
    return odr.fit(data, equations={"x": "2 - k*x"}, parameters=parameters, solver="embedded")


@pytest.mark.slow
def test_the_band_holds_the_path_and_a_forecast_carries_it_on(tmp_path):
    data, k = fouling(0.15)
    fitted(data, scale="log").save(tmp_path / "plant.json")
    result = odr.load(tmp_path / "plant.json")
    path, pace = result.wandering, result.to_dict()["wandering"]["k"]["pace"]
    assert np.mean((path["low"] < k) & (k < path["high"])) > 0.85 and np.median(path["high"] / path["low"]) < 1.3
    assert pace == pytest.approx(0.15, rel=0.3) and "k wanders between" in str(result)
    assert not result.warnings
    ahead = result.simulate(until=T[-1] + 9, samples=2000).to_frame().iloc[-1]
    now = np.log(path["high"].iloc[-1] / path["low"].iloc[-1]) / 3.92
    assert ahead["k"] == pytest.approx(path["value"].iloc[-1])
    assert np.log(ahead["k_high"] / ahead["k_low"]) / 3.92 == pytest.approx(np.hypot(3 * pace, now), rel=0.07)


def test_a_slope_that_wanders_has_the_band_of_dense_algebra():
    """x' = b. The slope is b0 + pace·W, and x its integral, so their covariances are closed forms."""
    t, rng = 0.5 * np.arange(30), np.random.default_rng(1)
    x = np.cumsum(np.cumsum(rng.normal(0, 0.1, 30))) + rng.normal(0, 0.5, 30)
    declared = {"parameters": {"b": {"start": 1, "wanders": 0.3}}, "noise": {"x": {"std": 0.5, "outliers": False}}}
    path = odr.fit(odr.Trajectory(t, x, ["x"]), equations={"x": "b"}, solver="embedded", **declared).wandering
    early, late, wide = np.minimum.outer(t, t), np.maximum.outer(t, t), 1e6
    values = wide * (1 + np.outer(t, t)) + 0.09 * early**2 * (3 * late - early) / 6 + 0.25 * np.eye(30)
    link = wide * t + 0.09 * early * (t - early / 2)
    std = np.sqrt(wide + 0.09 * t - np.einsum("ij,ji->i", link, np.linalg.solve(values, link.T)))
    np.testing.assert_allclose(path["value"], link @ np.linalg.solve(values, x), atol=0.03)
    np.testing.assert_allclose((path["high"] - path["low"]) / 3.92, std, rtol=0.03)


@pytest.mark.slow
def test_a_constant_rate_is_not_made_to_wander():
    result = fitted(fouling(0.0)[0], min=0)
    assert "k shows no wandering" in str(result)
    np.testing.assert_allclose(result.wandering["value"], 1, rtol=0.01)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"per_run": True}, "both"),
        ({"wanders": -1}, "above zero"),
        ({"min": 2}, "bounds"),
        ({"wanders": "yes"}, "number"),
    ],
)
def test_a_walk_that_makes_no_sense_is_refused(entry, words):
    with pytest.raises(odr.InputError, match=words):
        fitted(fouling(0.1)[0], **entry)
