"""Maps, and angles that wrap."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odr_pyomo as odr
from odr_pyomo.declarations.dynamics.angles import unwrapped

EMBEDDED = {"solver": "embedded"}


def noisy(values, std, seed=0):
    return values + std * np.random.default_rng(seed).normal(size=np.shape(values))


def terms(result):
    return {(term["state"], term["term"]): term["coefficient"] for term in result.to_dict()["terms"]}


def orbit(step, start, count):
    rows = [start]
    for k in range(count - 1):
        rows.append(step(k, *rows[-1]))
    return np.array(rows)


HENON = orbit(lambda _, x, y: (1 - 1.4 * x**2 + y, 0.3 * x), (0.3, 0.1), 200)


def test_a_chaotic_map_is_found_with_missing_steps_on_any_clock(tmp_path):
    keep = np.arange(200) % 23 != 7
    data = odr.Trajectory(2000 + 0.25 * np.arange(200)[keep], noisy(HENON, 0.02 * HENON.std(axis=0))[keep], ["x", "y"])
    odr.discover(data, discrete=True, degree=2, **EMBEDDED).save(tmp_path / "result.json")
    result = odr.load(tmp_path / "result.json")
    truth = {("x", "1"): 1, ("x", "y"): 1, ("x", "x**2"): -1.4, ("y", "x"): 0.3}
    assert terms(result) == pytest.approx(truth, rel=0.02)
    assert "x[k+1] =" in str(result)
    forecast = result.simulate(2001, start=HENON[0], start_time=2000, samples=50)
    assert forecast.t.tolist() == [2000, 2000.25, 2000.5, 2000.75, 2001]
    assert forecast.x == pytest.approx(HENON[:5], abs=0.03)


@pytest.mark.parametrize("library", [{"degree": 2, "terms": ["delay(x, 1)"]}, pytest.param({}, marks=pytest.mark.slow)])
def test_a_map_may_look_further_back(library):
    data = odr.Trajectory(np.arange(200), noisy(HENON[:, 0], 0.01), ["x"])
    result = odr.discover(data, discrete=True, **library, **EMBEDDED)
    assert terms(result) == pytest.approx({("x", "1"): 1, ("x", "x**2"): -1.4, ("x", "delay(x, 1)"): 0.3}, rel=0.02)
    later = orbit(lambda _, x, y: (1 - 1.4 * x**2 + y, 0.3 * x), HENON[-1], 3)[:, 0]
    assert result.simulate(201, samples=0).x[:, 0] == pytest.approx(later, abs=0.1)


@pytest.mark.parametrize("solver", ["embedded", pytest.param(None, marks=pytest.mark.slow)])
def test_the_evidence_of_a_driven_map_is_a_kalman_filters(solver):
    rng, a, q, sigma = np.random.default_rng(1), 0.8, 0.3, 0.2
    u, kicks = rng.normal(size=(2, 60))
    y = noisy(orbit(lambda k, x: (a * x + u[k] + q * kicks[k],), (1.0,), 60)[:, 0], sigma)
    mean, variance, expected = 1.0, 0.0, 0.0
    for k, value in enumerate(y):
        total = variance + sigma**2
        expected += (np.log(2 * np.pi * total) + (value - mean) ** 2 / total) / 2
        mean, variance = (
            a * (mean + variance / total * (value - mean)) + u[k],
            a**2 * variance * sigma**2 / total + q**2,
        )
    given = {"equations": {"x": "0.8*x + u"}, "initial": {"x": 1}, "noise": {"x": sigma, "dynamics": q}}
    data = odr.Trajectory(np.arange(60), np.column_stack([y, u]), ["x", "u"])
    result = odr.fit(data, inputs=["u"], discrete=True, solver=solver, **given)
    assert result.to_dict()["neg_log_evidence"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("times", "given", "message"),
    [
        (np.arange(20) ** 1.2, {}, "whole steps apart"),
        (np.arange(20), {"order": {"x": 2}}, r"delay\(x, 1\)"),
        (np.arange(20), {"terms": ["delay(x, 1.5)"]}, "multiple of the step"),
    ],
)
def test_what_is_no_map_is_refused(times, given, message):
    with pytest.raises(odr.InputError, match=message):
        odr.discover(odr.Trajectory(times, HENON[:20, 0], ["x"]), discrete=True, **given)


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_two_phases_that_wrap_are_found_and_scored(turn):
    t = np.arange(0, 40, 0.1)
    phases = solve_ivp(lambda _, p: [2 + 0.3 * np.sin(p[1] - p[0]), 1.1], (0, 40), [0, 1], t_eval=t, rtol=1e-9).y.T
    data = odr.Trajectory(t, noisy(phases, 0.02) % (2 * np.pi) * turn / (2 * np.pi), ["a", "b"])
    result = odr.discover(data, degree=2, holdout=0.2, **EMBEDDED)
    assert sorted(np.abs(list(terms(result).values())) * 2 * np.pi / turn) == pytest.approx([0.3, 1.1, 2], rel=0.02)
    assert result.to_dict()["holdout"]["columns"]["a"]["rmse"] < 0.01 * turn


def test_a_sawtooth_that_is_no_turn_is_left_alone():
    t = np.arange(0, 30, 0.1)
    data = odr.Trajectory(t, noisy(t % 5.2, 0.02), ["x"])
    assert "angles" not in odr.fit(data, equations={"x": "1"}, noise=1.0, **EMBEDDED).to_dict()


def test_unwrapping_survives_a_bad_value_and_a_gap():
    t = np.r_[0:10:0.1, 16:25:0.1]
    true = noisy(3 * t, 0.02)
    measured = (true + np.pi * (np.arange(len(t)) == 40) + np.pi) % (2 * np.pi) - np.pi
    assert np.delete(unwrapped(t, measured, 2 * np.pi) - true, 40) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("keep", [1, 2], ids=["every step", "every other step"])
def test_a_new_run_of_a_map_is_scored_at_its_noise(keep):
    def run(seed):
        u = np.random.default_rng(seed).normal(size=120)
        y = noisy(orbit(lambda k, y: (0.6 * y - 1.3 * u[k],), (2.0,), 120)[:, 0], 0.04, seed + 10)
        y[np.arange(120) % (keep if seed else 1) > 0] = np.nan
        return odr.Trajectory(0.5 * np.arange(120), np.column_stack([y, u]), ["y", "u"])

    result = odr.discover(run(0), discrete=True, inputs=["u"], degree=1, **EMBEDDED)
    assert result.score(run(1), samples=0)["columns"]["y"]["rmse"] == pytest.approx(0.04, rel=0.25)
    with pytest.raises(odr.InputError, match=r"The step is 0\.5, but data1 goes from 0 to 0\.75"):
        result.score(odr.Trajectory(1.5 * run(1).t, run(1).x, ["y", "u"]))


def test_a_map_conserves_a_sum():
    x = [np.array([9.0, 1.0])]
    for _ in range(30):
        x.append(np.array([[0.9, 0.05], [0.1, 0.95]]) @ x[-1])
    declared = {"equations": {"a": "p*a + 0.05*b", "b": "q*a + 0.95*b"}, "parameters": {"p": {}, "q": {}}}
    data = odr.Trajectory(np.arange(31), noisy(np.array(x), 0.05), ["a", "b"])
    found = odr.fit(data, discrete=True, conserved=["a + b"], **declared, **EMBEDDED).parameters
    assert found["p"] + found["q"] == pytest.approx(1, abs=1e-9) and found["q"] == pytest.approx(0.1, rel=0.02)
    with pytest.raises(odr.InputError, match="weighted sum"):
        odr.fit(data, discrete=True, conserved=["a*b"], **declared, **EMBEDDED)
