"""Structure that no column shows: a limit on a hidden state, hysteresis, and the shape of a sensor."""

from functools import cache

import numpy as np
import pytest
from helpers import discover, solved, terms, values, without
from scipy.integrate import odeint

import odr_pyomo as odr
from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.declarations.specification import specify
from odr_pyomo.estimate.budget import Budget
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.problem.problem import Record, Run
from odr_pyomo.search import queue
from odr_pyomo.search.proposers import followers, hysteresis, limit, sensor
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.schedule import Schedule
from odr_pyomo.solvers.embedded import Embedded

pytestmark = pytest.mark.slow
T = np.arange(300) * 0.25


def drive(t, phase=0.0):
    return np.sin(np.multiply.outer(t, [0.13, 0.31, 0.59, 0.97, 1.61]) + phase * np.arange(1, 6)).sum(axis=-1) / 1.6


def record(slope, count, shape=lambda x: x, phase=1.0, noise=0.02, units=(1, 1, 1), names=("y", "u")):
    y = shape(odeint(lambda s, t: slope(s, drive(t, phase)), np.zeros(count), T, mxstep=10_000)[:, 0])
    y = y + noise * y.std() * np.random.default_rng(0).normal(size=len(T))
    return odr.Trajectory(units[0] * T, np.column_stack([y, drive(T, phase)]) * units[1:], names)


def tanks(s, u):
    """The upper one is full at 0.3, and half of what spills reaches the lower."""
    spill = 200 * max(s[1] - 0.3, 0)
    return [0.4 * (s[1] - s[0]) + spill / 2, (u - s[1]) / 3 - spill]


def actuator(s, u):
    return [0.4 * (s[1] - s[0]), (u - s[1]) / 3 - 200 * (s[1] - np.clip(s[1], -0.5, 0.3))]


def spring(gamma, cubic=0.0):
    def slope(s, u):
        x, v, z = s
        return [v, u - 0.5 * x - cubic * x**3 - 0.2 * v - z, v - 1.5 * abs(v) * z - gamma * v * abs(z)]

    return slope


def resonance(s, u):
    return [s[1], 1.2 * (u - s[0]) - 0.5 * s[1]]


PLANTS = {"limit": (tanks, 2), "hysteresis": (spring(-0.9), 3), "sensor": (resonance, 2, np.abs)}


@cache
def found(kind):
    return odr.discover(record(*PLANTS[kind]), inputs=["u"], solver="embedded")


def test_a_tank_upstream_overflows():
    result = found("limit").to_dict()
    assert values(result) == pytest.approx({"T": 3, "x_max": 0.3}, rel=0.05)
    assert {term["term"] for term in result["terms"] if term["inclusion"] > 0.5} == {"y", "x", "max(x - x_max, 0)"}
    assert result["grade"] == "within_noise"


def test_an_actuator_has_two_stops_in_any_units_and_under_names_that_are_taken():
    data = record(actuator, 2, units=(60, 1e-3, 200), names=("x", "T"))
    result = discover(data, inputs=["T"])
    assert values(result) == pytest.approx({"T_2": 180, "x_2_max": 60, "x_2_min": -100}, rel=0.05)
    assert terms(result).keys() == {("x", "x"), ("x", "x_2")}
    with without("sharper_limit", "grow"):
        assert len(terms(discover(data, inputs=["T"]))) > 2


def test_a_spring_remembers_its_path():
    result = found("hysteresis").to_dict()
    assert values(result) == pytest.approx({"beta": 1.5, "gamma": -0.9}, rel=0.1)
    true = {"y": -0.5, "y_dot": -0.2, "z": -1, "u": 1}
    assert terms(result) == pytest.approx({("y_dot", term): weight for term, weight in true.items()}, rel=0.1)


def test_dahls_friction_gets_no_gamma_and_keeps_a_cubic_spring():
    result = discover(record(spring(0.0, 0.1), 3, units=(1e-2, 1e-3, 50)), inputs=["u"])
    assert values(result) == pytest.approx({"beta": 1500}, rel=0.1)
    assert {term for _, term in terms(result)} == {"y", "y**3", "y_dot", "z", "u"}


def test_a_gamma_that_only_the_sketch_has_asked_for_is_dropped(monkeypatch):
    monkeypatch.setattr(hysteresis, "_sketched", lambda *_: [1.5, 0.2])
    assert values(discover(record(spring(0.0), 3), inputs=["u"])) == pytest.approx({"beta": 1.5}, rel=0.1)


def test_the_course_of_hysteresis_solves_its_equation():
    t, none = np.linspace(0, 20, 2000), np.empty(0)
    mesh = Record((Run("", t, none, none, none, none, none),))

    def slope(t, z):
        return np.cos(t) * (1 - 0.8 * np.sign(np.cos(t)) * z + 1.1 * abs(z))

    np.testing.assert_allclose(
        hysteresis.remembered(mesh, np.sin(t), 0.8, -1.1), solved(slope, [0], t)[:, 0], atol=2e-3
    )


def test_a_sensor_is_blind_to_the_sign():
    """The input is as often negative as positive, so a linear model explains nothing."""
    result = found("sensor").to_dict()
    sizes = {term: abs(weight) for (_, term), weight in terms(result).items()}
    assert sizes == pytest.approx({"x": 1.2, "x_dot": 0.5, "u": 1.2}, rel=0.02)
    assert "y = offset + Abs(x)" in str(found("sensor"))


@pytest.mark.parametrize(
    ("shape", "printed"),
    [
        (lambda x: 5 + 2 * np.tanh(x), "y = gain*tanh(x) + offset"),
        (lambda x: 1 - (x + 0.4) ** 2, "y = offset - x**2"),
        (lambda x: np.maximum(x - 0.2, 0), "y = offset + max(x, 0)"),
    ],
)
def test_other_sensors_are_found_from_two_runs(shape, printed):
    runs = [record(resonance, 2, shape, phase, units=(0.01, 300, 0.1)) for phase in (1, 2)]
    result = odr.discover(runs, inputs=["u"], solver="embedded")
    assert printed in str(result) and result.grade == "within_noise"
    assert {term for _, term in terms(result.to_dict())} - {"1"} == {"x", "x_dot", "u"}


@pytest.mark.parametrize("kind", PLANTS)
def test_the_answer_is_an_ordinary_result(kind, tmp_path):
    found(kind).save(tmp_path / "result.json")
    result, other = odr.load(tmp_path / "result.json"), record(*PLANTS[kind], phase=2.5, noise=0.002)
    assert str(result) == str(found(kind))
    assert (
        result.score(other, continues=False, warmup=40, samples=0)["columns"]["y"]["rmse"] < 0.015 * other.x[:, 0].std()
    )
    assert set(result.to_pyomo().states) == set(result.to_dict()["states"])


def valve(s, u):
    return [np.tanh(1.3 * u) - 0.4 * s[0]]


def test_a_hidden_state_that_no_term_uses_is_no_answer(monkeypatch):
    """Here the sketch promises, and the reading that it leads to is the first to grow the true term."""
    monkeypatch.setattr(queue, "SIMPLER", -1.0)
    monkeypatch.setattr(followers.Misfit, "explains", lambda *_: True)
    with without("sharper_limit", "higher_order", "dead_time", "composing"):
        result = discover(record(valve, 1), inputs=["u"])
    assert result["states"] == ["y"] and len(result["terms"]) == 2


def test_a_simple_law_pays_for_no_sketch(monkeypatch):
    monkeypatch.delattr(followers.Misfit, "best")
    monkeypatch.delattr(sensor, "by_order")
    result = discover(record(lambda s, u: [s[1], u - s[0] - 0.4 * s[1] - 0.3 * s[0] ** 3], 2), inputs=["u"])
    assert {term for _, term in terms(result)} == {"y", "y**3", "y_dot", "u"}


@pytest.mark.parametrize(("slope", "order"), [(valve, 1), (lambda s, u: [s[1], u - s[0] - 0.5 * s[1] * abs(s[1])], 2)])
def test_a_valve_and_a_drag_have_no_memory(slope, order, caplog):
    with caplog.at_level("INFO", "odr_pyomo"):
        assert len(discover(record(slope, order), inputs=["u"])["terms"]) == order + 1
    assert "trying order 2" in caplog.text and "limit" not in caplog.text and "hysteresis" not in caplog.text


def test_a_few_slow_swings_are_no_sign_of_a_limit(monkeypatch):
    """A mass under a random force strays far from exact dynamics, and a sketch can follow much of that."""
    rng = np.random.default_rng(2)
    speed = np.cumsum(0.25 * drive(T - 0.25) + 0.05 * rng.normal(size=len(T)))
    y = np.cumsum(0.25 * speed) + 0.003 * rng.normal(size=len(T))
    data = odr.Trajectory(T, np.column_stack([y, drive(T)]), ["y", "u"])
    specification = specify([data], {"inputs": ["u"], "order": 2})
    stage = Schedule(specification, Fitter(Embedded())).begin().best_so_far()
    assert not list(limit.hidden_limit(specification, stage))
    monkeypatch.setattr(followers.Misfit, "is_no_accident", lambda *_: True)
    assert list(limit.hidden_limit(specification, stage))


def test_a_sensor_that_leads_does_not_end_the_line_of_the_column_s_own_equations():
    scores = {"": 0, "sensor": -200, "order 2": -100, "limit": -300}
    offers = {
        "": [Alternative("order 2", {}), Alternative("sensor", {}, recasts=True)],
        "order 2": [Alternative("limit", {})],
    }

    class Scored(queue.Hypothesis):
        def look(self):
            self.scores.append(scores[self.alternative.description])

        def altered(self, alternative):
            yield Scored(alternative=alternative, parent=self)

    proposer = queue.Proposer(
        "own", lambda base, _: offers.get(base.alternative.description, ()), (queue.Look.LIBRARY,)
    )
    assert queue.Queue(Budget(), SearchSettings(), [proposer]).run([Scored()]).description == "order 2, and limit"
