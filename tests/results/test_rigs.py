"""Driven records with a hidden state: the warm-up of `score`, and the fit by simulation error."""

import numpy as np
import pytest
from helpers import solved

import odr_pyomo as odr
from odr_pyomo.search.schedule import Schedule

TANKS = {
    "inputs": ["u"],
    "hidden": ["x"],
    "equations": {"x": "u - k*sqrt(x)", "y": "k*sqrt(x) - c*sqrt(y)"},
    "parameters": {"k": {"start": 0.6}, "c": {"start": 0.6}},
    "initial": {"x": {"guess": 2}},
    "solver": "embedded",
}


def tanks(start, seed):
    def pump(t):
        return 1 + 0.6 * np.sin(0.3 * t + seed) + 0.3 * np.sin(t)

    t = np.arange(160) * 0.25
    levels = solved(lambda t, s: [pump(t) - 0.7 * s[0] ** 0.5, 0.7 * s[0] ** 0.5 - 0.5 * s[1] ** 0.5], start, t)
    return np.column_stack([t, levels[:, 1] + np.random.default_rng(seed).normal(0, 0.02, len(t)), pump(t)])


def run(table):
    return odr.Trajectory(table[:, 0], table[:, 1:], ["y", "u"])


@pytest.fixture(scope="module")
def fitted():
    return odr.fit(run(tanks([2, 3], 0)), **TANKS)


def test_the_warm_up_counts_rows_and_the_band_may_be_left_out(fitted):
    score = fitted.score(run(tanks([4, 1], 1)), warmup=30, samples=0)
    assert score["columns"]["y"]["count"] == 130 and score["columns"]["y"]["coverage"] is None
    assert score["columns"]["y"]["rmse"] < 0.03
    with pytest.raises(odr.InputError, match="2 rows or more"):
        fitted.score(run(tanks([4, 1], 1)), warmup=2.5)


@pytest.mark.parametrize(("row", "value"), [(0, 9.9e37), (7, 0.2), (14, 40.0)])
def test_one_bad_cell_does_not_ruin_the_warm_up(fitted, row, value):
    table = tanks([4, 1], 1)
    table[row, 1] = value
    score = fitted.score(run(table), warmup=15, samples=0)
    assert score["columns"]["y"]["rmse"] < 0.04 and f"y at time {table[row, 0]:g}" in score["messages"][0]


@pytest.mark.slow
def test_the_real_tanks_need_no_guessed_noise_level(shared_data):
    result = odr.fit(
        shared_data / "rigs" / "tanks_train.csv",
        inputs=["u"],
        hidden=["x"],
        equations={
            "x": "k4*u - k1*sqrt(x) + k6*x - 0.5*max(x - 10, 0)",
            "y": "k2*sqrt(x) + k8*x - k3*sqrt(y) + k7*y + k5*max(x - 10, 0) - 0.5*max(y - 10, 0)",
        },
        parameters={f"k{n}": {"start": 0.05, "min": 0} if n < 6 else {"start": -0.001} for n in range(1, 9)},
        initial={"x": {"guess": 5}},
        noise={"dynamics": 0},
        solver="embedded",
    )
    found = result.to_dict()
    assert found["noise"]["y"] == pytest.approx(found["free_run"]["y"]["rmse"], rel=0.05)
    assert result.score(shared_data / "rigs" / "tanks_test.csv", warmup=50, samples=0)["columns"]["y"]["rmse"] < 0.28


@pytest.mark.parametrize("limit", [None, 3.2])
def test_a_failed_fit_is_made_again_from_a_wide_noise_level(monkeypatch, limit):
    """The wrong model is a straight line, so the answer is that of least squares."""
    t = np.linspace(0, 4, 60)
    x = t + 0.1 * np.sin(5 * t)
    above = np.where(x > (limit or np.inf), limit or 0, np.nan)[:, None]
    data = odr.Trajectory(t, np.where(np.isnan(above[:, 0]), x, np.nan), "x", above=above if limit else None)

    def only_from_above(schedule, dispensable, begin=Schedule.begin):
        if not schedule.settings.from_above:
            raise odr.ConvergenceError("No fit converged.")
        return begin(schedule, dispensable)

    monkeypatch.setattr(Schedule, "begin", only_from_above)
    result = odr.fit(data, equations={"x": "c"}, parameters={"c": {}}, solver="embedded")
    seen = np.isnan(above[:, 0])
    (slope, _), (squares,), *_ = np.polyfit(t[seen], x[seen], 1, full=True)
    assert result.parameters["c"] == pytest.approx(slope, abs=0.01 if limit else 1e-4)
    assert result.noise["x"] == pytest.approx(np.sqrt(squares / (seen.sum() - 2)), rel=0.03)


@pytest.mark.slow
def test_the_real_stage_keeps_its_dry_friction_under_process_noise(shared_data):
    """The published score of these four terms is 8.4 mm."""
    library = {"degree": 0, "terms": ["1", "u", "q_dot", "sign(q_dot)"], "order": {"q": 2}}
    result = odr.discover(shared_data / "rigs" / "emps_train.csv", inputs=["u"], solver="embedded", **library)
    assert len(result.to_dict()["terms"]) == 4
    assert "correlated_residuals" in [warning.code for warning in result.warnings]
    score = result.score(shared_data / "rigs" / "emps_test.csv", continues=False, warmup=20, samples=0)
    assert score["columns"]["q"]["rmse"] < 8.4e-3
