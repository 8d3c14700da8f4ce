"""What else could explain a misfit, before noise does: a term, a drift, an order, a delay, a hidden state."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from helpers import codes, discover, fit, lorenz, message, noisy, runs, solved, starts, terms, values, without

import odr_pyomo as odr
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.search.proposers import delay


def pendulum():
    return noisy(lambda _, s: [s[1], -np.sin(s[0]) - 0.1 * s[1]], [2.5, 0], np.linspace(0, 25, 200), ["x", "y"])


def position(slope, start, length, count=250):
    data = noisy(slope, start, np.linspace(0, length, count), ["x", "v"])
    return odr.Trajectory(data.t, data.x[:, 0], ["x"])


def test_a_fixed_library_is_told_which_term_it_lacks():
    text = message(discover(pendulum(), degree=2), "library_inadequate")
    assert int(re.search(r"adding sin\(x\) to y' gains (\d+) nats", text)[1]) > 10


def test_complete_equations_are_told_too():
    result = fit(pendulum(), equations={"x": "y", "y": "-a*x - b*y"}, parameters=starts(a=1, b=0.1))
    assert "sin(x) to y'" in message(result, "library_inadequate")
    assert not result["terms"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_true_process_noise_raises_no_alarm_and_grows_nothing(seed):
    rng, x = np.random.default_rng(seed), [0.0]
    for kick in rng.normal(size=799):
        x.append(np.exp(-0.1) * x[-1] + np.sqrt((1 - np.exp(-0.2)) / 2) * kick)
    result = discover(odr.Trajectory(np.arange(800) * 0.1, x + 0.03 * rng.normal(size=800), ["x"]))
    assert terms(result) == pytest.approx({("x", "x"): -1}, abs=0.4)
    assert result["process_noise"]["x"] == pytest.approx(1, rel=0.15)
    assert not {"library_inadequate", "sensor_drift"} & set(codes(result))


@pytest.mark.parametrize("slope", [0.0, 0.01])
def test_a_drifting_sensor_is_named_and_allowed_for(slope):
    data = noisy(lambda _, s: [s[1], -2 * s[0] - 0.1 * s[1]], [2, 0], np.linspace(0, 20, 200), ["x", "y"])
    result = discover(odr.Trajectory(data.t, data.x + np.outer(data.t, [0, slope]), data.names), degree=2)
    assert terms(result) == pytest.approx({("x", "y"): 1, ("y", "x"): -2, ("y", "y"): -0.1}, rel=0.03)
    named = re.findall(r"sensor of y seems to drift by ([\d.]+) ", message(result, "sensor_drift"))
    assert [float(number) for number in named] == pytest.approx([slope] * bool(slope), rel=0.15)


@pytest.mark.slow
def test_the_order_is_found_from_one_channel():
    result = discover(position(lambda _, s: [s[1], (1 - s[0] ** 2) * s[1] - s[0]], [0.3, 0], 20))
    assert terms(result) == pytest.approx(
        {("x_dot", "x"): -1, ("x_dot", "x_dot"): 1, ("x_dot", "x**2*x_dot"): -1}, rel=0.05
    )


def test_the_order_is_chosen_in_a_fixed_library_only_on_request():
    data = position(lambda _, s: [s[1], -2 * s[0] - 0.3 * s[1]], [1, 0], 15, 150)
    assert discover(data, degree=1)["states"] == ["x"]
    assert terms(discover(data, degree=1, order="auto")) == pytest.approx(
        {("x_dot", "x"): -2, ("x_dot", "x_dot"): -0.3}, rel=0.05
    )


def test_one_number_gives_the_order_of_every_state_that_is_no_derivative():
    data = noisy(lambda _, s: [s[1], -2 * s[0] - 0.3 * s[1]], [1, 0], np.linspace(0, 15, 150), ["x", "x_dot"])
    result = discover(data, degree=1, order=2)
    assert result["states"] == ["x", "x_dot"]
    assert terms(result) == pytest.approx({("x_dot", "x"): -2, ("x_dot", "x_dot"): -0.3}, rel=0.05)
    with pytest.raises(odr.InputError, match="from 1 to 4, not 5"):
        discover(data, order=5)


@pytest.mark.slow
def test_a_hidden_state_may_be_the_spring_of_an_oscillator():
    """The Shimizu-Morioka system, from x alone. The hidden state is 1 − z."""
    times = np.arange(500) * 0.1
    data = noisy(
        lambda _, s: [s[1], s[0] - 0.8 * s[1] - s[0] * s[2], s[0] ** 2 - 0.45 * s[2]], [1, 0.1, 1.2], times, [*"xyz"]
    )
    result = discover(odr.Trajectory(times, data.x[:, 0], ["x"]))
    assert terms(result) == pytest.approx(
        {("x_spring", "1"): 0.45, ("x_spring", "x_spring"): -0.45, ("x_spring", "x**2"): -1}, rel=0.05
    )
    assert values(result)["c"] == pytest.approx(-0.8, rel=0.05)


@pytest.mark.parametrize("lasting", [True, False])
def test_a_jump_becomes_an_event_and_an_outlier_does_not(lasting):
    t = np.linspace(0, 20, 101)
    jump = 2 * np.exp(-0.3 * (t - 9.2)) * (t > 9.1) * (lasting | (t < 9.3))
    result = discover(
        odr.Trajectory(t, 3 * np.exp(-0.3 * t) + jump + np.random.default_rng(0).normal(0, 0.03, 101), "x")
    )
    assert terms(result) == pytest.approx({("x", "x"): -0.3}, rel=0.03)
    assert values(result) == pytest.approx({"jump_x": 2} if lasting else {}, rel=0.03)
    assert ("x between times 9 and 9.2" in message(result, "unlisted_event")) == lasting


@pytest.mark.slow
def test_a_dead_time_beside_a_second_input():
    rng = np.random.default_rng(5)
    rng.normal(size=402)
    current, room, y = np.repeat(rng.uniform(0, 2, 15), 20), np.repeat(rng.uniform(15, 25, 10), 30), [20.0]
    for k in range(299):
        y.append(y[-1] * np.exp(-0.05) - np.expm1(-0.05) * (room[k] + 8 * current[max(k - 7, 0)] ** 2))
    table = np.column_stack([y + 0.1 * rng.normal(size=300), current, room])
    with without("for_simulation"):
        result = discover(odr.Trajectory(np.arange(300) * 0.5, table, ["T", "I", "Ta"]), inputs=["I", "Ta"])
    true = {("T", "T"): -0.1, ("T", "Ta"): 0.1, ("T", "delay(I, lag_I)**2"): 0.8}
    assert terms(result) == pytest.approx(true, rel=0.02)


def test_a_first_order_law_stays_of_first_order():
    assert discover(runs(lambda _, x: x - 0.2 * x**2, [[0.1]], 10, ["x"]))["states"] == ["x"]


@pytest.mark.slow
def test_a_dead_time_is_found_with_its_error():
    def u(t):
        return np.sin(0.3 * t) + np.sin(0.83 * t + 1) + 0.5 * np.sin(1.7 * t)

    data = noisy(lambda t, y: -0.6 * y + 2 * u(t - 1.7), [0], np.linspace(0, 50, 250), ["y"])
    result = discover(odr.Trajectory(data.t, np.column_stack([data.x, u(data.t)]), ["y", "u"]), inputs=["u"])
    assert terms(result) == pytest.approx({("y", "y"): -0.6, ("y", "delay(u, lag_u)"): 2}, rel=0.05)
    assert abs(values(result)["lag_u"] - 1.7) < 4 * result["parameters"]["lag_u"]["std"] < 0.1


@pytest.mark.slow
def test_a_state_delay_wins_where_an_order_cannot_explain():
    """Hutchinson's x' = 1.7 x (1 − x(t − 1)) from a constant history, by the method of steps on a fine grid."""
    x = np.full(1001, 0.4)
    for _ in range(18):
        past = x[-1001:]
        x = np.append(x, x[-1] * np.exp(1.7 * np.cumsum(2 - past[1:] - past[:-1]) / 2000))
    measured = x[1000::60] + 0.01 * np.random.default_rng(0).normal(size=301)
    result = discover(odr.Trajectory(np.arange(301) * 0.06, measured, ["x"]))
    assert terms(result) == pytest.approx({("x", "x"): 1.7, ("x", "x*delay(x, lag_x)"): -1.7}, rel=0.02)
    assert values(result) == pytest.approx({"lag_x": 1}, abs=0.01)


@pytest.mark.slow
def test_a_hidden_state_needs_no_pin():
    data = lorenz(700, noise=0.02)
    result = discover(odr.Trajectory(data.t, data.x[:, [0, 2]], ["x", "z"]), hidden=["y"], degree=2)
    # With y := x', Lorenz's system becomes this.
    true = {
        ("y", "x"): 270,
        ("y", "y"): -11,
        ("y", "x*z"): -10,
        ("z", "x**2"): 1,
        ("z", "x*y"): 0.1,
        ("z", "z"): -8 / 3,
    }
    assert terms(result) == pytest.approx(true, rel=0.05)
    assert "x' = y" in message(result, "hidden_convention")


@pytest.mark.slow
def test_a_hidden_state_may_be_a_rate_per_head():
    times = np.linspace(0, 30, 150)
    infected = solved(lambda _, s: [-0.8 * s[0] * s[1], 0.8 * s[0] * s[1] - 0.25 * s[1]], [0.99, 0.01], times)[:, 1]
    data = odr.Trajectory(times, infected * (1 + 0.01 * np.random.default_rng(0).normal(size=150)), ["I"])
    result = discover(data, hidden=["r"], degree=2)
    # With r := I'/I = 0.8 S − 0.25, r' = −0.8 I (r + 0.25).
    assert result["equations"]["I"] == "I*r"
    assert terms(result) == pytest.approx({("r", "I"): -0.2, ("r", "I*r"): -0.8}, rel=0.1)


def test_a_fixed_library_is_told_of_a_missing_state():
    result = discover(position(lambda _, s: [s[1], -2 * s[0] - 0.3 * s[1]], [1, 0], 15, 150), degree=1)
    assert "order 2 for x gains" in message(result, "library_inadequate")


@pytest.mark.slow
def test_a_change_of_regime_is_found_with_its_time():
    data = noisy(lambda t, x: 1 - (0.3 + 0.4 * (t > 11.3)) * x, [0], np.linspace(0, 25, 200), ["x"], noise=0.01)
    result = discover(data)
    true = {("x", "1"): 1, ("x", "x"): -0.3, ("x", "x*step(t - t_switch)"): -0.4}
    assert terms(result) == pytest.approx(true, rel=0.03)
    assert values(result)["t_switch"] == pytest.approx(11.3, abs=0.05)


@pytest.mark.slow
def test_a_real_rig_gets_a_model_that_simulates(shared_data):
    result = discover(shared_data / "rigs" / "heaters.csv", inputs=["Q1", "Q2"])
    assert max(column["rmse"] for column in result["free_run"].values()) < 0.4
    assert len(result["terms"]) <= 12
    assert "fitted_for_simulation" in codes(result)


@pytest.mark.slow
def test_a_model_for_simulation_keeps_the_terms_that_approximate_a_rig(shared_data):
    with without("hidden_limit"):
        result = odr.discover(shared_data / "rigs" / "tanks_train.csv", inputs=["u"], solver="embedded")
    assert "fitted_for_simulation" in codes(result.to_dict())
    score = result.score(shared_data / "rigs" / "tanks_test.csv", continues=False, warmup=50, samples=0)
    assert score["columns"]["y"]["rmse"] < 0.7


def test_rounding_does_not_move_the_lag_that_is_tried(monkeypatch):
    """The scan projects out the model's terms, a constant and each state. Here the model has those too."""
    seen, scan = [], delay._gains
    monkeypatch.setattr(delay, "_gains", lambda *arguments: seen.append(scan(*arguments)) or np.zeros_like(seen[-1]))
    times = np.linspace(0, 30, 100)
    y = noisy(lambda t, y: 3 - 1.5 * y + 2 * np.sin(t - 0.2) * np.sin(0.3 * t - 0.06), [0], times, ["y"]).x
    table, firsts = np.column_stack([y, np.sin(times) * np.sin(0.3 * times)]), []
    for factor in (1, 1 + 1e-12):
        seen.clear()
        with without("grow", "higher_order", "hidden_state", "for_simulation"):
            discover(odr.Trajectory(times, factor * table, ["y", "u"]), inputs=["u"], degree=1, grow=True)
        firsts.append(seen[0])
    assert firsts[0].max() > 10
    assert firsts[1] == pytest.approx(firsts[0], rel=1e-5, abs=1e-5)


def test_an_epidemic_seen_in_one_channel_gets_a_hidden_growth_rate():
    """With r = βS − γ, the SIR model is I' = I·r and r' = −βγ·I − β·I·r."""
    data = position(lambda _, s: [0.9 * s[1] * s[0] - 0.25 * s[0], -0.9 * s[1] * s[0]], [0.005, 0.99], 40, 200)
    result = discover(data)
    assert result["equations"]["x"] == "x*x_rate"
    assert terms(result) == pytest.approx({("x_rate", "x"): -0.225, ("x_rate", "x*x_rate"): -0.9}, rel=0.03)
    assert "hidden_convention" in codes(result)


def test_a_plant_with_a_zero_gets_a_hidden_state_in_place_of_the_input_s_derivative():
    def u(t):
        return np.sin(np.multiply.outer(t, [0.11, 0.29, 0.53, 0.97, 1.51]) + np.arange(5)).sum(axis=-1)

    times = np.linspace(0, 60, 300)
    y = noisy(lambda t, s: [s[1] - 0.7 * u(t), -0.5 * s[0] - 0.4 * s[1] + 0.6 * u(t)], [0, 0], times, ["y", "v"])
    result = discover(odr.Trajectory(times, np.column_stack([y.x[:, 0], u(times)]), ["y", "u"]), inputs=["u"])
    true = {("y_rate", "y"): -0.5, ("y_rate", "y_rate"): -0.4, ("y_rate", "u"): 0.6}
    assert terms(result) == pytest.approx(true, rel=0.02)
    assert values(result) == pytest.approx({"k_u": -0.7}, rel=0.02)


@pytest.mark.parametrize("pin", ["10*(y - x)", "0.01*y + 3", "1000*y - 4*x"])
def test_equivalent_pins_of_a_hidden_state_give_the_same_system(pin):
    """The trace of the Jacobian, −σ − 1 − β, survives any linear change of the states."""
    whole = lorenz(600, noise=0.02)
    data = odr.Trajectory(whole.t, whole.x[:, [0, 2]], ["x", "z"])
    result = odr.discover(data, hidden=["y"], equations={"x": pin}, degree=2, solver="embedded")
    trace = sum(side.diff(state) for state, side in result.equations.items())
    assert float(trace.subs(dict.fromkeys("xyz", 0))) == pytest.approx(-41 / 3, rel=0.03)
    assert not any(result.to_dict()["process_noise"].values())


def test_a_drift_does_not_stand_in_for_a_missing_shape():
    """Two phases that both advance: within the polynomials, a drift of one takes up most of the misfit."""

    def slope(_, s):
        return [1 + 0.6 * np.sin(s[1] - s[0]), 0.3 + 0.4 * np.sin(s[0] - s[1])]

    result = discover(runs(slope, [[0, 2.8], [1, -1.6], [-2, 0.5]], 8, ["a", "b"], count=200))
    assert set(terms(result)) == {(state, term) for state in "ab" for term in ("1", "sin(a - b)")}
    assert "sensor_drift" not in codes(result)


@pytest.mark.slow
def test_a_short_delay_does_not_stand_in_for_an_order():
    def slope(t, s):
        return [s[1], s[0] - s[0] ** 3 - 0.3 * s[1] + 0.5 * np.cos(1.2 * t)]

    result = discover(position(slope, [1, 0], 50, 1000))
    assert set(terms(result)) == {("x_dot", term) for term in ("x", "x**3", "x_dot", "cos(omega*t)")}


def disturbed_plant(seed=0):
    """x' = u − x, with process noise."""
    rng, u, x = np.random.default_rng(seed), np.repeat([0.0, 1, -1, 2, 0.5, -2], 50), [0.0]
    for level, kick in zip(u[:-1], rng.normal(size=299), strict=True):
        x.append(level + (x[-1] - level) * np.exp(-0.1) + 0.06 * kick)
    return odr.Trajectory(np.arange(300) * 0.1, np.column_stack([x + 0.02 * rng.normal(size=300), u]), ["x", "u"])


@pytest.mark.slow
def test_a_true_disturbance_on_a_rig_stays_process_noise():
    result = discover(disturbed_plant(), inputs=["u"])
    assert terms(result) == pytest.approx({("x", "x"): -1, ("x", "u"): 1}, rel=0.15)
    assert result["process_noise"]["x"] > 0 and "fitted_for_simulation" not in codes(result)


@pytest.mark.slow
def test_under_exact_dynamics_no_terms_follow_a_disturbance():
    def found():
        keywords = {"inputs": ["u"], "order": {"x": 1}, "noise": {"dynamics": 0}, "shapes": ["drag"]}
        return terms(discover(disturbed_plant(), **keywords)).keys()

    with without("undisturbed"):
        assert found() == {("x", "x"), ("x", "u")}
    for heuristic in ("wider_noise", "wider_again"):
        with without(heuristic, "undisturbed"):
            assert len(found()) > 2


@pytest.mark.slow
def test_nor_do_terms_that_hide_how_slow_the_disturbance_is():
    keywords = {"inputs": ["u"], "order": {"x": 1}, "noise": {"dynamics": 0}, "shapes": ["power"]}
    result = discover(disturbed_plant(seed=3), **keywords)
    assert terms(result).keys() == {("x", "x"), ("x", "u")} and result["process_noise"] == {"x": 0}
    with without("undisturbed"):
        assert len(terms(discover(disturbed_plant(seed=3), **keywords))) > 2


def test_a_rival_that_never_converges_is_given_up(monkeypatch):
    slacks, solve = set(), Fitter.fit

    def failing_with_two_states(fitter, problem, *rest, **more):
        solution = solve(fitter, problem, *rest, **more)
        if len(problem.system.states) == 1:
            return solution
        slacks.add(problem.dynamics_std.max())
        return dataclasses.replace(solution, outcome=Outcome("iteration_limit", 1))

    def stages():
        slacks.clear()
        data = position(lambda _, s: [s[1], -2 * s[0] - 0.3 * s[1]], [1, 0], 15, 100)
        assert discover(data, degree=1, order="auto")["states"] == ["x"]
        return len(slacks)

    monkeypatch.setattr(Fitter, "fit", failing_with_two_states)
    with without("giving_up"):
        patient = stages()
    assert 0 < stages() < patient


def test_a_constant_acceleration_is_a_law_beside_process_noise():
    rng, times = np.random.default_rng(0), np.arange(60) / 20
    height = 50 + np.cumsum(np.cumsum(-9.8 / 20 + 0.3 * rng.normal(size=60))) / 20 + 0.01 * rng.normal(size=60)
    result = discover(odr.Trajectory(times, height, ["h"]), order=2, terms=["1"])
    assert result["process_noise"]["h_dot"] > 0 and "uninformative" not in codes(result)


@pytest.mark.slow
def test_a_filtered_record_gets_its_noise_level_and_its_hidden_state(shared_data):
    """An electronic Lorenz circuit. The published model of it scores 0.068."""
    result = odr.discover(shared_data / "records" / "circuit_train.csv", hidden=["y"], solver="embedded")
    assert min(result.noise.values()) > 0.005 and "x*z" in result.coefficients["y"]
    tests = pd.read_csv(shared_data / "records" / "circuit_test.csv").query("run < 6").groupby("run")
    scores = (result.score(run.drop(columns="run"), continues=False, warmup=10, samples=0) for _, run in tests)
    assert np.median([score["columns"]["x"]["rmse"] or np.inf for score in scores]) < 0.1
