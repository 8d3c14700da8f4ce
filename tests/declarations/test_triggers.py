"""Events that a state triggers, and friction that sticks, against closed forms."""

import numpy as np
import pytest

import odr_pyomo as odr


def starts(**values):
    return {name: {"start": value} for name, value in values.items()}


G, KEPT = 9.81, 0.85
BALL = {
    "equations": {"h": "-g"},
    "order": 2,
    "parameters": starts(g=5, kept=0.6),
    "events": [{"when": "h < 0", "set": {"h_dot": "-kept*h_dot"}}],
}


def height(t, first=2.0, g=G, kept=KEPT):
    """Dropped from rest. It lies still once the bounces have run together."""
    fall = np.sqrt(2 * first / g)
    flights = 2 * fall * kept ** np.arange(1, 400)
    begins = fall + np.cumsum(flights) - flights
    n = np.maximum(np.searchsorted(begins, t) - 1, 0)
    return np.where(
        t < fall, first - g * t**2 / 2, np.maximum(g / 2 * (t - begins[n]) * (begins[n] + flights[n] - t), 0)
    )


def ball(seed=0):
    t = np.linspace(0, 4, 161)
    return odr.Trajectory(t, height(t) + np.random.default_rng(seed).normal(0, 0.01, len(t)), ["h"])


def near(result, true, share):
    for name, value in true.items():
        own = result.to_dict()["parameters"][name]
        assert abs(own["value"] - value) < 4 * own["std"] < share * abs(value), name
    assert not result.to_dict()["warnings"]


@pytest.fixture(scope="module")
def bouncing():
    return odr.fit(ball(), **BALL, workers=1)


@pytest.mark.solver("ipopt")
def test_a_bounce_is_fitted_in_the_pyomo_model(bouncing, tmp_path):
    near(bouncing, {"g": G, "kept": KEPT}, 0.01)
    assert bouncing.to_dict()["solver"] == {"name": "ipopt", "status": "optimal"}
    assert "when h falls to 0 (4 in the data)" in str(bouncing)
    bouncing.save(tmp_path / "ball.json")
    assert str(odr.load(tmp_path / "ball.json")) == str(bouncing)


def test_a_forecast_bounces_at_its_own_times_and_comes_to_rest(bouncing):
    t, own = np.linspace(0, 7, 71), {k: v["value"] for k, v in bouncing.to_dict()["parameters"].items()}
    forecast = bouncing.simulate(times=t, start={"h": 0.7, "h_dot": 0}).to_frame()
    errors = np.abs(forecast["h"] - height(t, 0.7, **own))
    assert errors[t < 4].max() < 1e-5 and errors.max() < 1e-3
    assert forecast["h_low"].min() > -1e-6 and (forecast["h_high"] - forecast["h_low"]).max() > 1e-3


def test_a_reset_and_its_threshold_are_fitted():
    t, period = np.linspace(0, 10, 201), np.log((2 + 0.5) / (2 - 1.4)) / 0.8
    v = 2 - 2.5 * np.exp(-0.8 * (t % period)) + np.random.default_rng(0).normal(0, 0.02, len(t))
    result = odr.fit(
        odr.Trajectory(t, 1000 * v, ["v"]),
        equations={"v": "k*(rest - v)"},
        parameters=starts(k=0.5, rest=3000, top=1000, low=-100),
        events={"when": "v > top", "set": {"v": "low"}},
        solver="embedded",
    )
    near(result, {"k": 0.8, "rest": 2000, "top": 1400, "low": -500}, 0.4)
    assert result.to_dict()["grade"] == "within_noise"


def test_a_trigger_that_is_passed_fires_once_each_time():
    """A clock's escapement adds 0.5 to the speed at each upward crossing, so the swing has that much more."""
    t = np.linspace(0, 14, 141)
    x = -np.cos(t) * (1 + 0.5 * np.floor((t + 1.5 * np.pi) / (2 * np.pi)))
    data = odr.Trajectory(t, x + np.random.default_rng(0).normal(0, 0.01, len(t)), ["x"])
    events = {"when": "x > 0", "add": {"x_dot": "kick"}}
    result = odr.fit(
        data, equations={"x": "-k*x"}, order=2, parameters=starts(k=2, kick=0.1), events=events, solver="embedded"
    )
    near(result, {"k": 1, "kick": 0.5}, 0.05)
    assert np.abs(result.simulate(times=t, start={"x": -1, "x_dot": 0}).to_frame()["x"] - x).max() < 0.02


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"when": "h"}, "one comparison"),
        ({"when": "0 < h < 1"}, "one comparison"),
        ({"when": "h_dot > 0"}, "measured states"),
        ({"when": "t > 1"}, "measured states"),
        ({"time": 1}, "takes no `time`"),
    ],
)
def test_a_bad_trigger_is_refused(change, message):
    with pytest.raises(odr.InputError, match=message):
        odr.fit(ball(), **{**BALL, "events": [BALL["events"][0] | change]})


RESET = {"events": [{"when": "v > 1", "set": {"v": 0}}], "solver": "embedded"}


def neuron(a, lag=0.0, seed=0):
    """v' = a − v(t − lag)/2, back to zero at one, by small Euler steps."""
    v = [0.0] * (1 + round(lag / 1e-4))
    for n in range(80_000):
        v.append(new if (new := v[-1] + 1e-4 * (a - v[n] / 2)) < 1 else 0.0)
    noise = np.random.default_rng(seed).normal(0, 0.01, 81)
    return odr.Trajectory(np.arange(81) / 10, np.array(v[-80_001::1000]) + noise, ["v"])


def test_a_trigger_goes_with_a_delayed_state():
    declared = {"equations": {"v": "a - k*delay(v, 0.3)"}, "history": {"v": 0}, "parameters": starts(a=0.7, k=0.4)}
    result = odr.fit(neuron(0.8, 0.3), **declared, **RESET)
    near(result, {"a": 0.8, "k": 0.5}, 0.1)
    assert odr.evidence(result.model) == pytest.approx(result.to_dict()["neg_log_evidence"], abs=1e-3)


def test_a_trigger_goes_with_a_population():
    parameters = {"a": {"start": 0.8, "varies": True, "scale": "log"}, "k": {"start": 0.4}}
    runs = [neuron(a, seed=n) for n, a in enumerate((0.7, 0.8, 0.9))]
    result = odr.fit(runs, equations={"v": "a - k*v"}, parameters=parameters, **RESET)
    near(result, {"k": 0.5}, 0.1)
    assert result.score(neuron(0.95, seed=5), samples=0, warmup=40)["columns"]["v"]["rmse"] < 0.02


def test_it_needs_complete_equations():
    with pytest.raises(odr.InputError, match="still to be found"):
        odr.discover(ball(), **{**BALL, "equations": {"h": "-g + ..."}})


@pytest.mark.slow
def test_a_mass_stops_short_of_the_middle_and_stays():
    """Each half swing loses 2μ/k, from 2.7 down to 0.3, where the spring is too weak to move it."""
    t = np.linspace(0, 9, 181)
    half = np.minimum(2 * t // np.pi, 3)
    x = np.where(half < 3, (2.3 - 0.8 * half) * np.cos(2 * t) + 0.4 * (-1) ** half, -0.3)
    data = odr.Trajectory(t, x + np.random.default_rng(0).normal(0, 0.01, len(t)), ["x"])
    result = odr.fit(data, equations={"x": "-k*x - friction(x_dot, -k*x, mu)"}, order=2, parameters=starts(k=3, mu=1))
    near(result, {"k": 4, "mu": 1.6}, 0.02)
    assert result.simulate(times=[50.0]).to_frame()["x"][0] == pytest.approx(-0.3, abs=0.005)


def test_a_model_for_optimisation_cannot_hold_it(bouncing):
    with pytest.raises(odr.InputError, match=r"cannot jump.*`result.model`"):
        bouncing.to_pyomo(time=(0, 1))
