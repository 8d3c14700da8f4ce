"""Doses, resets and switches in time, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit, least_squares

import odr_pyomo as odr
from odr_pyomo.declarations.specification import specify
from odr_pyomo.discretisation.landing import with_events_at
from odr_pyomo.io.generate import generate

KA, KE = 1.5, 0.2
ORAL = {
    "hidden": ["gut"],
    "equations": {"gut": "-ka*gut", "C": "ka*gut - ke*C"},
    "initial": {"C": 0},
    "noise": {"dynamics": 0},
}


def oral(t, doses, ka=KA, ke=KE):
    since = [(np.maximum(t - time, 0), amount) for time, amount in doses]
    return sum(amount * ka / (ka - ke) * (np.exp(-ke * s) - np.exp(-ka * s)) for s, amount in since)


def noisy(values, std, seed=0):
    return values + std * np.random.default_rng(seed).normal(size=np.shape(values))


def starts(**values):
    return {name: {"start": value, "min": 0} for name, value in values.items()}


def estimates(result):
    found = result.to_dict()["parameters"]
    return np.array([[entry["value"], entry["std"]] for entry in found.values()]).T


def assert_like_least_squares(result, model, y, truth, within=0.25):
    """The same estimates and errors as SciPy finds from the closed form."""
    best = least_squares(lambda p: model(*p) - y, truth)
    noise = next(iter(result.to_dict()["noise"].values()))
    std = noise * np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    value, error = estimates(result)
    assert np.abs(value - best.x[: len(value)]) / std[: len(value)] == pytest.approx(0, abs=within)
    assert error == pytest.approx(std[: len(value)], rel=0.4 * within)


@pytest.fixture(scope="module")
def dosed():
    t = np.arange(0, 36.1, 0.75)
    data = pd.DataFrame({"t": t, "C": noisy(oral(t, [(0, 8), (12, 4), (24, 8)]), 0.05), "amt": np.nan})
    data.loc[data.t.isin([0, 12, 24]), "amt"] = [10, 5, 10]
    events = [{"column": "amt", "add": {"gut": "F*amt"}}]
    return data, odr.fit(data, events=events, parameters=starts(ka=1, ke=0.1, F=1), solver="embedded", **ORAL)


def test_doses_from_a_column_with_an_estimated_share(dosed):
    data, result = dosed

    def model(ka, ke, share):
        return oral(data.t, [(0, 10 * share), (12, 5 * share), (24, 10 * share)], ka, ke)

    assert_like_least_squares(result, model, data.C, [KA, KE, 0.8])
    assert result.to_dict()["free_run"]["C"]["rmse"] < 0.06


def test_a_saved_result_forecasts_its_own_doses_and_new_ones(dosed, tmp_path):
    dosed[1].save(tmp_path / "result.json")
    result, t = odr.load(tmp_path / "result.json"), np.linspace(0, 60, 41)
    ka, ke, share = estimates(result)[0]
    past = [(0, 10 * share), (12, 5 * share), (24, 10 * share)]
    own = result.simulate(times=t, start={"C": 0, "gut": 0}, samples=0)
    assert own.x[:, 0] == pytest.approx(oral(t, past, ka, ke), abs=1e-6)
    expected = oral(t[25:], [*past, (40, 20 * share)], ka, ke)
    listed = result.simulate(times=t[25:], inputs=pd.DataFrame({"t": [40.0, 41.0], "amt": [20, np.nan]}), samples=0)
    given = result.simulate(times=t[25:], events=[{"time": 40, "add": {"gut": "20*F"}}], samples=100)
    assert listed.x[:, 0] == pytest.approx(expected, abs=2e-3)
    assert given.x[:, 0] == pytest.approx(expected, abs=2e-3)
    assert 0 < (given.high - given.low)[:, 0].max() < 0.5


def test_a_new_run_is_scored_with_its_own_doses(dosed):
    t = np.arange(0, 30.0)
    new = pd.DataFrame({"t": t, "C": noisy(oral(t, [(0, 4), (15, 16)]), 0.05, 1), "amt": np.nan})
    new.loc[[0, 15], "amt"] = [5, 20]
    assert dosed[1].score(new, samples=0, warmup=0.3)["columns"]["C"]["rmse"] < 0.1
    with pytest.raises(odr.InputError, match="lacks the column 'amt'"):
        dosed[1].score(new[["t", "C"]], samples=0)


@pytest.mark.parametrize("solver", ["embedded", pytest.param(None, marks=pytest.mark.slow)])
def test_a_lag_of_the_doses_is_estimated(solver):
    t = np.arange(0, 24.1, 0.4)
    y = noisy(oral(t, [(1.9, 10), (13.9, 10)]), 0.05)
    events = [{"time": [0, 12], "lag": "lag", "add": {"gut": 10}}]
    parameters = starts(ka=1, ke=0.1, lag=0.3)
    result = odr.fit(odr.Trajectory(t, y, ["C"]), events=events, parameters=parameters, solver=solver, **ORAL)
    assert_like_least_squares(result, lambda a, e, lag: oral(t, [(lag, 10), (12 + lag, 10)], a, e), y, [KA, KE, 1.9])
    assert not result.to_dict()["warnings"]


def harvested(t, time, kept):
    def grown(x, s):
        return 10 / (1 + (10 / x - 1) * np.exp(-0.8 * s))

    return np.where(t < time, grown(1, t), grown(kept * grown(1, time), np.maximum(t - time, 0)))


@pytest.mark.parametrize("side", ["before", "after"])
def test_a_law_is_discovered_across_a_withdrawal_on_a_sample(side):
    t = np.linspace(0, 14, 71)
    x = noisy(harvested(t, 7 + (1e-9 if side == "before" else -1e-9), 0.2), 0.05)
    events = [{"time": 7, "set": {"x": "kept*x"}}]
    result = odr.discover(
        odr.Trajectory(t, x, ["x"]), events=events, parameters=starts(kept=0.5), degree=2, solver="embedded"
    )
    terms = {term["term"]: term["coefficient"] for term in result.to_dict()["terms"]}
    assert terms == pytest.approx({"x": 0.8, "x**2": -0.08}, rel=0.02)
    assert estimates(result)[0] == pytest.approx([0.2], rel=0.03)
    assert not result.to_dict()["warnings"]


def test_the_time_of_a_jump_in_a_measured_state_is_found_from_afar():
    t = np.linspace(0, 14, 71)
    data = odr.Trajectory(t, noisy(harvested(t, 7.13, 0.2), 0.02), ["x"])
    events, equations = [{"time": "when", "set": {"x": "0.2*x"}}], {"x": "r*x*(1 - x/10)"}
    result = odr.fit(data, events=events, equations=equations, parameters=starts(r=1, when=3), solver="embedded")
    (_, when), (_, std) = estimates(result)
    assert abs(when - 7.13) < 3 * std < 0.05


@pytest.mark.parametrize("pulse", ["step(t - 3.3) - step(t - 3.3 - w)", "where((t - 3.3 - w/2)**2 < w**2/4, 1, 0)"])
def test_a_pulse_is_met_however_short(pulse):
    t = np.arange(0.0, 12)
    x = noisy(np.exp(-0.3 * t) + 2 * np.exp(-0.3 * (t - 3.3)) * (t > 3.3), 0.005)
    parameters = {**starts(k=1), "w": {"value": 1e-6}}
    result = odr.fit(
        odr.Trajectory(t, x, ["x"]), equations={"x": f"-k*x + 2*({pulse})/w"}, parameters=parameters, solver="embedded"
    )
    assert estimates(result)[0] == pytest.approx([0.3], rel=0.01)
    k, forecast = estimates(result)[0, 0], result.simulate(times=[0, 10], start=[0], samples=0)
    assert forecast.x[-1, 0] == pytest.approx(2 * np.exp(-k * 6.7), rel=1e-4)


@pytest.mark.parametrize(("formula", "time"), [("a*step(ts - t) - k*x", 7.135), ("where(t < ts, a, 0) - k*x", 6.4)])
def test_a_switching_time_has_the_right_interval(formula, time):
    def model(a, k, ts, first):
        return first * np.exp(-k * t) + a / k * (np.exp(-k * np.maximum(t - ts, 0)) - np.exp(-k * t))

    t = np.linspace(0, 16, 81)
    x = noisy(model(2, 0.5, time, 0), 0.04)
    given = {"equations": {"x": formula}, "parameters": starts(a=1, k=1, ts=3), "noise": {"dynamics": 0}}
    assert_like_least_squares(
        odr.fit(odr.Trajectory(t, x, ["x"]), solver="embedded", **given), model, x, [2, 0.5, time, 0]
    )


@pytest.mark.slow
def test_a_threshold_has_the_right_interval():
    def model(k, level, first):
        crossing = np.log(first / level) / k
        return np.where(t < crossing, first * np.exp(-k * t), level * np.exp(-4 * k * (t - crossing)))

    t = np.linspace(0, 12, 61)
    x = noisy(model(0.1, 5.2, 10), 0.03)
    given = {"equations": {"x": "-k*x*where(x > level, 1, 4)"}, "parameters": starts(k=0.2, level=3)}
    result = odr.fit(odr.Trajectory(t, x, ["x"]), solver="embedded", noise={"dynamics": 0}, **given)
    assert_like_least_squares(result, model, x, [0.1, 5.2, 10], within=0.5)


def test_a_known_threshold_needs_no_process_noise():
    t = np.arange(0, 15, 0.1)
    relay = solve_ivp(lambda _, s: [s[1], -s[0] + (-1 if s[0] > 0.3 else 0.5)], (0, 15), [3, 0], t_eval=t, rtol=1e-9)
    given = {"equations": {"x": "v", "v": "-x + where(x > 0.3, -a, b)"}, "parameters": starts(a=2, b=1)}
    result = odr.fit(odr.Trajectory(t, noisy(relay.y.T, 0.01), ["x", "v"]), solver="embedded", **given)
    value, error = estimates(result)
    assert np.all(np.abs(value - [1, 0.5]) < 3 * error)
    assert not any(result.to_dict()["process_noise"].values())


def test_an_amount_that_rests_just_under_a_threshold_is_not_half_above_it():
    t = np.arange(0, 10, 0.2)
    given = {
        "equations": {"drug": "-drug", "x": "where(drug > 0.001, k, 0)"},
        "initial": {"drug": 0},
        "hidden": ["drug"],
    }
    data, events = odr.Trajectory(t, noisy(np.maximum(t - 5.1, 0), 0.02), ["x"]), [{"time": 5.1, "add": {"drug": 1}}]
    result = odr.fit(data, events=events, parameters=starts(k=2), noise={"dynamics": 0}, solver="embedded", **given)
    assert estimates(result)[0] == pytest.approx([1], abs=0.01)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"time": 1}, "must `add`"),
        ({"add": {"x": 1}}, "either a `time`"),
        ({"time": "x", "add": {"x": 1}}, "cannot depend on x"),
        ({"time": 1, "add": {"y": 1}}, "Unknown state"),
        ({"time": 1, "add": {"x": 1}, "set": {"x": 0}}, "both adds"),
        ({"time": 1, "every": 0, "until": 5, "add": {"x": 1}}, "above zero"),
        ({"time": 1, "add": {"x": 1}, "runs": ["other"]}, "Unknown run"),
        ({"time": -5, "add": {"x": 1}}, "before the initial time"),
        ({"column": "amount", "add": {"x": 1}}, "Unknown column"),
    ],
)
def test_a_bad_event_is_explained(event, message):
    data = odr.Trajectory(np.arange(9), np.arange(9) ** 2, ["x"])
    with pytest.raises(odr.InputError, match=message):
        odr.fit(data, equations={"x": "-x"}, events=[event], initial={"time": 0})


@pytest.mark.slow
def test_the_evidence_across_events_is_a_kalman_filters():
    t, k, q, sigma = np.linspace(0, 6, 121), 0.4, 0.2, 0.1
    y = noisy(np.exp(-k * t) + 2 * (t > 2.02) * np.exp(-k * (t - 2.02)) - (t > 4.03), sigma)
    changes = {2.02: (1.0, 2.0), 4.03: (0.5, 0.1)}
    mean, variance, expected, now = 1.0, 0.0, 0.0, 0.0
    for time in np.union1d(t, list(changes)):
        decay, now = np.exp(-k * (time - now)), time
        mean, variance = decay * mean, decay**2 * variance + q**2 * (1 - decay**2) / (2 * k)
        if time in changes:
            mean, variance = changes[time][0] * mean + changes[time][1], changes[time][0] ** 2 * variance
            continue
        miss, total = y[t == time][0] - mean, variance + sigma**2
        expected += (np.log(2 * np.pi * total) + miss**2 / total) / 2
        mean, variance = mean + variance / total * miss, variance * sigma**2 / total
    events = [{"time": time, "set": {"x": f"{a}*x + {b}"}} for time, (a, b) in changes.items()]
    given = {"equations": {"x": f"-{k}*x"}, "initial": {"x": 1}, "noise": {"x": sigma, "dynamics": q}}
    result = odr.fit(odr.Trajectory(t, y, ["x"]), events=events, solver="embedded", **given)
    assert result.to_dict()["neg_log_evidence"] == pytest.approx(expected, abs=0.3)


@pytest.mark.slow
def test_an_estimated_time_that_the_mesh_cannot_follow_is_warned_of():
    t = np.arange(0, 24.1, 0.4)
    data, events = odr.Trajectory(t, noisy(oral(t, [(2.9, 10)]), 0.05), ["C"]), [{"time": "when", "add": {"gut": 10}}]
    given = {**ORAL, "initial": {"C": 0, "gut": 0}, "rule": {"name": "central", "order": 2}}
    result = odr.fit(data, events=events, parameters=starts(ka=1, ke=0.1, when=2.3), solver="embedded", **given)
    assert any("only approximate" in warning["message"] for warning in result.to_dict()["warnings"])


def test_an_event_that_leaves_the_start_of_its_run_leaves_no_points_behind():
    data = odr.Trajectory(t := np.arange(9.0), np.exp(-t), ["x"])
    declared = {"events": [{"time": "when", "add": {"x": 1}}], "equations": {"x": "-x"}, "parameters": starts(when=2.5)}
    specification = specify([data], declared)
    record = specification.record
    for when in (-1.0, 2.5):
        record = with_events_at(specification.system, record, np.array([when]), 0.0)
    assert record.times[record.times < 2].tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "start"), [(1, 0.3), (2, 1.2)])
def test_an_absorption_lag_in_a_sparse_record_has_the_right_interval(seed, start):
    def model(ka, ke, volume, lag):
        since = np.maximum(t - lag, 0)
        return 100 / volume * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))

    t = np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])
    x = model(1.5, 0.2, 10, 0.4) + 0.1 * np.random.default_rng(seed).normal(size=14)
    result = odr.fit(
        odr.Trajectory(t, x, ["C"]),
        hidden=["gut"],
        equations={"gut": "-ka*gut", "C": "ka*gut/V - ke*C"},
        initial={"C": 0, "gut": 0},
        events=[{"time": "lag", "add": {"gut": 100}}],
        parameters={"ka": {}, "ke": {}, "V": {}, "lag": {"start": start, "min": 0}},
        solver="embedded",
    )
    best, covariance = curve_fit(lambda _, *p: model(*p), t, x, [1.5, 0.2, 10, 0.4])
    lag = result.to_dict()["parameters"]["lag"]
    assert lag["value"] == pytest.approx(best[3], abs=0.002)
    assert lag["std"] == pytest.approx(covariance[3, 3] ** 0.5, rel=0.2)


def test_generated_data_hold_their_pulses_and_events():
    recipe = {
        "equations": {"x": "-x + 1e4*(step(t - 1.5) - step(t - 1.5001))"},
        "start": {"x": 0},
        "step": 1,
        "until": 4,
    }
    (run,) = generate({**recipe, "events": [{"time": 3, "add": {"x": 2}}]}).runs
    assert run.x[:, 0] == pytest.approx([0, np.exp(-0.5), np.exp(-1.5) + 2, np.exp(-2.5) + 2 / np.e], rel=1e-4)


def test_an_event_may_have_a_date():
    days = np.arange(20.0)
    x = noisy(np.exp(-0.1 * days) + np.exp(-0.1 * (days - 10.5)) * (days > 10.5), 0.01)
    data, events = (
        pd.DataFrame({"day": pd.date_range("2024-10-01", periods=20), "x": x}),
        [{"time": "2024-10-11 12:00", "add": {"x": 1}}],
    )
    result = odr.fit(data, equations={"x": "-k*x"}, parameters=starts(k=1), events=events, solver="embedded")
    assert estimates(result)[0] == pytest.approx([0.1], abs=0.003)


def test_a_branch_that_ends_at_its_threshold_is_fitted():
    """A tank drains as h = (2 − t/4)² until it is empty."""
    times = np.linspace(0, 7, 60)
    level = (2 - times / 4) ** 2 + np.random.default_rng(0).normal(0, 0.01, 60)
    equations = {"h": "where(h > 0, -k*sqrt(h), 0)"}
    result = fit(odr.Trajectory(times, level, ["h"]), equations=equations, parameters=starts(k=1))
    assert result["parameters"]["k"]["value"] == pytest.approx(0.5, rel=0.01)
