"""The next experiment, against closed forms and against carrying it out."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import solved, terms

import odr_pyomo as odr
from odr_pyomo.cli import main
from odr_pyomo.results.design import choice, criteria
from odr_pyomo.results.design.choice import Choice
from odr_pyomo.results.design.ranges import ranges_of
from odr_pyomo.results.design.rivals import Rivals, rivals_of

NOISE = 0.05


def record(slope, start, times, seed=0, names=("x",), **columns):
    states = solved(slope, start, times)
    values = states + NOISE * np.random.default_rng(seed).normal(size=states.shape)
    return odr.Trajectory(times, np.column_stack([values, *columns.values()]), [*names, *columns])


def decay(t, x):
    return -0.5 * x


def cubic(t, x):
    return -0.3 * x - 0.1 * x**3


DECAY = {"equations": {"x": "-k*x"}, "parameters": {"k": {"start": 0.4}}, "solver": "embedded"}
EXACT = {"noise": {"x": NOISE, "dynamics": 0}}
FIRST = record(decay, [1.0], np.linspace(0, 4, 30))
SMALL = record(cubic, [1.2], np.linspace(0, 4, 40), seed=3)


@cache
def sure():
    return odr.fit(FIRST, **DECAY, **EXACT)


@cache
def unsure():
    return odr.discover(SMALL, degree=3, solver="embedded")


def test_the_information_is_that_of_the_closed_form():
    """x = x₀·exp(−kt), with x₀ unknown."""
    analysis, t = sure()._analysis, np.linspace(0, 6, 25)
    options = {"start": {"x": 3.0}, "until": 6, "samples": 25, "inputs": None, "levels": None}
    (path,) = Choice(rivals_of(analysis), ranges_of(analysis, 0, options)).information(np.zeros((1, 0)), t)
    slopes = np.exp(-analysis.findings.point.theta[0] * t) * np.array([-3 * t, 1 + 0 * t]) / NOISE
    assert path.of_theta(path.total(np.ones(25))).item() == pytest.approx(
        1 / np.linalg.inv(slopes @ slopes.T)[0, 0], 2e-3
    )


def test_the_chance_of_error_is_that_of_two_normal_densities():
    """Two even rivals whose predictions lie two standard deviations apart are confused with probability Φ(−1)."""
    nothing = np.zeros((2, 1, 1))
    rivals = Rivals(None, None, np.array([0.5, 0.5]), np.array([[0.0], [1.0]]), np.array([0]), nothing, nothing[0])
    information = np.array([[4.0]])
    assert criteria.chance_of_error(rivals, information, np.random.default_rng(0)) == pytest.approx(0.1587, abs=0.01)
    bound = np.exp(criteria.cost(rivals, information[None])).item() - criteria.NEGLIGIBLE_DOUBT
    assert bound == pytest.approx(0.5 * np.exp(-4 / 8))


def test_the_expected_errors_are_those_after_the_experiment():
    advice = sure().advise(start={"x": (0, 5)}, until=40, samples=50)
    assert (advice.start, advice.goal, advice.doubt) == ({"x": 5.0}, "tighten", (0, 0))
    assert len(advice.times) == 50 and (np.diff(advice.times) > 0).all() and advice.times[[0, -1]].tolist() == [0, 40]
    assert np.count_nonzero(advice.times < 8) > 25, "after that there is only noise to see"

    def after(times):
        both = odr.fit([FIRST, record(decay, [5.0], times, seed=1)], **DECAY, **EXACT)
        return both.to_dict()["parameters"]["k"]["std"]

    assert advice.errors["k"][1] == pytest.approx(after(advice.times), rel=0.1)
    assert after(advice.times) < 0.7 * after(np.linspace(0, 40, 50))


def test_the_advised_run_settles_the_terms_where_a_repeat_does_not():
    truth, advice = {("x", "x"), ("x", "x**3")}, unsure().advise(start={"x": (0.5, 5)}, until=4, samples=40)
    assert advice.goal == "separate" and advice.doubt[1] < advice.doubt[0] / 2 and "should fall from" in str(advice)

    def found(start, times):
        return set(terms(odr.discover([SMALL, record(cubic, [start], times)], degree=3, solver="embedded").to_dict()))

    assert found(advice.start["x"], advice.times) == truth != found(1.2, SMALL.t)


def test_ranges_in_which_the_rivals_agree_are_said_to_be_so():
    assert "predict much the same" in unsure().advise(start={"x": (0.9, 1.0)}, until=0.2, samples=5).summary


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_an_input_is_chosen_within_its_range_and_does_what_is_expected(interpolation):
    declared = {"inputs": ["u"], "interpolation": interpolation, "solver": "embedded", **EXACT}
    declared |= {"equations": {"x": "b*u - k*x"}, "parameters": {"k": {"start": 1.0}, "b": {"start": 1.0}}}
    t = np.linspace(0, 10, 41)
    first = record(lambda t, x: 2 * (1 + t / 50) - x, [1.0], t, u=1 + t / 50)
    advice = (result := odr.fit(first, **declared)).advise({"x": 0}, inputs={"u": (-1, 1)}, until=12, samples=61)
    t, u = advice.times, advice.inputs["u"]
    assert (u.min(), u.max()) == (-1, 1) and list(advice.to_frame()) == ["t", "u", "x"]
    between = (
        (lambda s: u[np.searchsorted(t, s, "right") - 1]) if interpolation == "hold" else lambda s: np.interp(s, t, u)
    )
    both = odr.fit([first, record(lambda s, x: 2 * between(s) - x, [0.0], t, u=u)], **declared).to_dict()
    for name, (_, expected) in advice.errors.items():
        assert both["parameters"][name]["std"] == pytest.approx(expected, rel=0.15)
    assert not result.advise({"x": (0, 1)}, inputs={"u": "sin(t)"}).inputs


def test_a_start_from_which_the_model_blows_up_is_not_advised():
    data = record(lambda t, x: 0.5 * x**2, [0.5], np.linspace(0, 2, 30))
    result = odr.fit(data, equations={"x": "k*x**2"}, parameters={"k": {"start": 0.4}}, solver="embedded", **EXACT)
    assert 0.5 < result.advise({"x": (0, 10)}, until=2).start["x"] < 1 / (2 * result.equations["x"].args[0])
    with pytest.raises(odr.InputError, match="blows up"):
        result.advise({"x": (5, 10)}, until=2)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"start": {"q": (0, 1)}}, "Unknown state 'q'"),
        ({"start": {"x": (2, 1)}}, r"range \(low, high\)"),
        ({"start": {"x": (0, np.inf)}}, "start"),
        ({"start": [0, 5]}, "start"),
        ({"until": -1}, "must be later"),
        ({"samples": 1}, "samples"),
        ({"inputs": {"u": (0, 1)}}, "no sampled inputs"),
    ],
)
def test_bad_ranges_are_named(keywords, words):
    with pytest.raises(odr.InputError, match=words):
        sure().advise(**keywords)


@pytest.mark.slow
def test_the_command_gives_the_same_advice_with_its_table_and_plot(tmp_path, capsys):
    unsure().save(tmp_path / "result.json")
    command = ["advise", str(tmp_path / "result.json"), "--start", "x=-1:5", "--until", "4", "--samples", "20"]
    files = ["--table", str(tmp_path / "run.csv"), "--plot", str(tmp_path / "rivals.png")]
    assert main([*command, *files, "--json"]) == 0
    advice = unsure().advise({"x": (-1, 5)}, until=4, samples=20)
    assert json.loads(capsys.readouterr().out)["start"] == pytest.approx(advice.start)
    sheet = pd.read_csv(tmp_path / "run.csv")
    assert sheet["t"].tolist() == pytest.approx(advice.times) and sheet["x"].isna().all()
    assert (tmp_path / "rivals.png").read_bytes().startswith(b"\x89PNG")
    assert sum("with" in line.get_label() for line in advice.plot().axes[0].lines) >= 1
    assert main([*command, *files]) == 2 and "--force" in capsys.readouterr().err


def test_a_record_that_spans_decades_keeps_its_spacing():
    first = record(decay, [1.0], np.append(0, np.geomspace(0.01, 1000, 29)))
    advice = odr.fit(first, **DECAY, **EXACT).advise({"x": 1.0})
    assert advice.errors["k"][1] < 0.75 * advice.errors["k"][0] and advice.times[-1] == 1000


def test_a_delayed_input_gives_no_information_that_is_not_there():
    t = np.arange(120) / 2
    u = np.repeat(np.random.default_rng(0).uniform(0, 2, 6), 20)

    def response(t, u):
        rises = np.diff(u, prepend=u[0])
        return 2.5 * (u[0] - np.expm1(-0.2 * np.maximum(t[:, None] - t - 3.1, 0)) @ rises)

    def run(t, u, seed):
        y = response(t, u) + NOISE * np.random.default_rng(seed).normal(size=len(t))
        return odr.Trajectory(t, np.column_stack([y, u]), ["x", "u"])

    declared = {"equations": {"x": "b*delay(u, lag) - k*x"}, "inputs": ["u"], "interpolation": "hold", **EXACT}
    parameters = {"k": {"start": 0.2}, "b": {"start": 0.5}, "lag": {"start": 3.0}}
    advice = odr.fit(run(t, u, 1), **declared, parameters=parameters, solver="embedded").advise({"x": 0}, until=200)
    assert all(0.1 * now < expected < now for now, expected in advice.errors.values())


def test_a_hidden_rate_is_not_set_and_the_advice_does_what_is_expected():
    def swing(start, times, seed):
        x = solved(lambda _, s: [s[1], -s[0] - 0.2 * s[1]], start, times)[:, 0]
        return odr.Trajectory(times, x + NOISE * np.random.default_rng(seed).normal(size=len(x)), ["x"])

    declared = {"equations": {"x''": "-k*x - c*x'"}, "parameters": {"k": {}, "c": {"start": 0.2}}, "order": 2, **EXACT}
    result = odr.fit(first := swing([0, 2], np.linspace(0, 12, 60), 0), **declared, solver="embedded")
    advice = result.advise()
    assert list(advice.start) == ["x"] and advice.assumed == {"x_dot": 0} and "from rest at x = " in advice.summary
    both = odr.fit([first, swing([advice.start["x"], 0], advice.times, 1)], **declared, solver="embedded")
    for name, (_, expected) in advice.errors.items():
        assert both.estimates["std"][name] == pytest.approx(expected, rel=0.2)
    assert result.advise({"x": 0, "x_dot": (0, 3)}).start == {"x": 0, "x_dot": 3}


def test_a_driven_run_is_steered_by_its_input_alone(monkeypatch):
    t = np.linspace(0, 10, 41)
    states = solved(lambda t, s: [s[1] - s[0], t / 5 - 0.5 * s[1]], [1.0, 2.0], t)
    x = states[:, 0] + NOISE * np.random.default_rng(0).normal(size=41)
    declared = {"equations": {"x": "z - x", "z": "u - k*z"}, "parameters": {"k": {}}, "hidden": ["z"], **EXACT}
    result = odr.fit(odr.Trajectory(t, np.column_stack([x, t / 5]), ["x", "u"]), inputs=["u"], **declared)
    advice = result.advise()
    assert advice.start == {"x": pytest.approx(1, abs=0.1)} and advice.assumed == {"z": pytest.approx(2, abs=0.2)}
    assert "z =" not in advice.summary and "as in the fitted run: z" in str(advice) and "slow" not in str(advice)
    monkeypatch.setattr(choice, "MOST_WORK", 1)
    hurried = result.advise()
    assert "slow to simulate" in hurried.notes[-1] and advice.errors["k"][1] < hurried.errors["k"][1]
