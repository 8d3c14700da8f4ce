"""The linear model, against closed forms and finite differences."""

from functools import cache

import matplotlib
import numpy as np
import pytest
from helpers import noisy, solved, starts
from scipy.special import lambertw

import odr_pyomo as odr

matplotlib.use("agg")
T = np.arange(81) / 4
EXACT = {"solver": "embedded", "noise": {"dynamics": 0}}


def fitted(data, equations, **keywords):
    parameters = keywords.pop("parameters")
    return odr.fit(data, equations=equations, parameters=starts(**parameters), **EXACT, **keywords)


def driven(slope, start, names, unit=1.0):
    def u(t):
        return 0.75 + np.sin(0.7 * t) + 0.5 * np.sin(1.9 * t)

    x = solved(lambda t, x: slope(x, u, t), start, T)[:, : len(names)]
    x += 0.01 * np.random.default_rng(0).normal(size=x.shape)
    return odr.Trajectory(T * unit, np.column_stack([x / unit, u(T)]), [*names, "u"])


@cache
def spring():
    data = driven(lambda s, u, t: [s[1], u(t) - 0.4 * s[1] - 0.5 * s[0] - 0.25 * s[0] ** 3], [0, 0], ["x"])
    equations, parameters = {"x": "v", "v": "b*u - c*v - k*x - x**3/4"}, {"b": 1, "c": 0.4, "k": 0.5}
    return fitted(data, equations, parameters=parameters, inputs=["u"], hidden=["v"], interpolation="smooth")


@cache
def late(unit=1.0):
    data = driven(lambda x, u, t: 2 * u(max(t - 1.3, 0)) - 0.6 * x, [0], ["y"], unit)
    parameters = {"b": 2 / unit**2, "k": 0.6 / unit, "lag": 1.3 * unit}
    return fitted(data, {"y": "b*delay(u, lag) - k*y"}, parameters=parameters, inputs=["u"], interpolation="smooth")


def test_the_matrices_are_the_slopes_of_the_equations_at_any_point():
    plant, point = spring().linearize(state={"x": 1.3, "v": 0.2}, inputs={"u": 0.75}), np.array([1.3, 0.2, 0.75])

    def rates(z):
        return spring().to_function(inputs={"u": z[2]})(0.0, z[:2])

    slopes = np.column_stack([(rates(point + step) - rates(point - step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), slopes, atol=1e-8)
    assert (plant.C.tolist(), plant.D.tolist(), plant.steady) == ([[1, 0]], [[0]], False) and "no steady" in str(plant)
    errors = spring().estimates["std"]
    np.testing.assert_allclose(plant.std["A"], [[0, 0], [errors["k"], errors["c"]]], rtol=0.1)


def test_what_is_not_given_is_chosen_to_make_the_point_steady():
    b, c, k = spring().parameters.values()
    plant = spring().linearize(inputs={"u": 2})
    x = plant.point["x"]
    assert k * x + x**3 / 4 == pytest.approx(2 * b) and plant.point["v"] == 0 and plant.stability == "stable"
    assert plant.poles == pytest.approx(np.roots([1, c, k + 0.75 * x**2]))
    assert plant.gain.item() == pytest.approx(b / (k + 0.75 * x**2))
    assert plant.std["poles"].real == pytest.approx(spring().estimates["std"]["c"] / 2, rel=0.1)
    assert spring().linearize({"x": 1}).point["u"] == pytest.approx((k + 0.25) / b)
    assert spring().linearize().point["u"] == pytest.approx(spring()._analysis.data[0].x[:, 1].mean())
    assert "beyond the data in x" in str(spring().linearize({"x": 9})) and not plant.notes


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_dead_time_shifts_the_step_and_turns_the_phase(unit):
    (b, k, lag), plant = late(unit).parameters.values(), late(unit).linearize()
    assert [plant.A.item(), plant.B.item(), *plant.poles, plant.delays[0]["lag"]] == pytest.approx([-k, b, -k, lag])
    step = plant.step_response()
    np.testing.assert_allclose(step["value"] * k / b, -np.expm1(-k * np.maximum(step["t"] - lag, 0)), atol=1e-4)
    assert (step["high"] - step["low"]).iloc[-1] == pytest.approx(3.92 * plant.std["gain"].item(), rel=0.12)
    bode = plant.frequency_response()
    np.testing.assert_allclose(bode["gain"], b / np.hypot(k, w := bode["frequency"]))
    np.testing.assert_allclose(np.radians(bode["phase"]), -np.arctan(w / k) - w * lag)
    width = np.radians(bode["phase_high"] - bode["phase_low"]) / w
    assert width.iloc[-1] == pytest.approx(3.92 * late(unit).estimates["std"]["lag"], rel=0.15)


def test_python_control_gets_the_dead_time():
    control, (b, k, lag) = pytest.importorskip("control"), late().parameters.values()
    system = late().linearize().to_control()
    assert system(2j) == pytest.approx(b * np.exp(-2j * lag) / (2j + k), rel=1e-6) and system.input_labels == ["u"]
    assert isinstance(system, control.StateSpace) and spring().linearize().to_control().nstates == 2


def test_a_delayed_state_has_the_poles_of_lamberts_function():
    t = np.arange(41) / 10
    x = 1 - t + np.maximum(t - 1, 0) ** 2 / 2 - np.maximum(t - 2, 0) ** 3 / 6 + np.maximum(t - 3, 0) ** 4 / 24
    data = odr.Trajectory(t, x + 0.003 * np.random.default_rng(0).normal(size=41), ["x"])
    result = fitted(data, {"x": "-k*delay(x, 1)"}, parameters={"k": 1}, history={"x": "x"})
    plant = result.linearize(samples=40)
    assert plant.poles[:4] == pytest.approx([lambertw(-result.parameters["k"], n) for n in (0, -1, 1, -2)], rel=1e-6)
    with pytest.raises(odr.InputError, match="no sampled inputs"):
        plant.plot()


def test_a_map_keeps_its_step_and_its_lags():
    u, y = np.random.default_rng(0).normal(size=(2, 60))
    for n in range(2, 59):
        y[n + 1] = 1.1 * y[n] - 0.3 * y[n - 1] + 0.7 * u[n - 2]
    data = odr.Trajectory(np.arange(3, 60) / 2, np.column_stack([y + 0.01 * u[::-1], u])[3:], ["y", "u"])
    equations, parameters = {"y": "a*y - c*delay(y, 0.5) + b*delay(u, 1)"}, {"a": 1, "c": 0.3, "b": 0.7}
    result = fitted(data, equations, parameters=parameters, inputs=["u"], discrete=True)
    (a, c, b), plant = result.parameters.values(), result.linearize(inputs={"u": 1})
    assert plant.poles == pytest.approx(np.roots([1, -a, c])) and plant.point["y"] == pytest.approx(b / (1 - a + c))
    expected = [0, 0, 0, b, b + a * b, b + a * (b + a * b) - c * b]
    assert plant.step_response(2.5)["value"].tolist() == pytest.approx(expected) and plant.stability == "stable"
    z = np.exp(1j * 0.5)
    assert plant.frequency_response([1])["gain"].item() == pytest.approx(abs(b / (z - a + c / z)))
    system = pytest.importorskip("control").step_response(plant.to_control(), 2.5)
    assert system.outputs.tolist() == pytest.approx(expected) and plant.to_control().dt == 0.5


def test_every_steady_state_is_listed_with_its_stability():
    data = noisy(lambda _, s: [s[1], s[0] - s[0] ** 3 - 0.3 * s[1]], [2, 0], T, ["x", "v"])
    result = fitted(data, {"x": "v", "v": "a*x - x**3 - c*v"}, parameters={"a": 1, "c": 0.3})
    table, root = result.steady_states(), np.sqrt(result.parameters["a"])
    assert table["x"][0] == pytest.approx(root * np.sign(data.x[-1, 0])), "the well that the run ends in comes first"
    table = table.sort_values("x")
    assert table["x"].tolist() == pytest.approx([-root, 0, root]) and table["chance_stable"].tolist() == [1, 0, 1]
    assert table["stability"].tolist() == ["stable", "unstable", "stable"]
    assert table["x_std"].iloc[2] == pytest.approx(result.estimates["std"]["a"] / 2 / root, rel=0.1)


def test_a_conserved_total_picks_one_of_a_line_of_steady_states():
    data = noisy(lambda _, s: np.array([-1, 1]) * (0.3 * s[0] - 0.1 * s[1]), [4, 0], T, ["A", "B"])
    result = fitted(data, {"A": "r*B - f*A", "B": "f*A - r*B"}, parameters={"f": 0.3, "r": 0.1})
    ((_, row),) = result.steady_states().iterrows()
    assert [row["A"], row["B"]] == pytest.approx([1, 3], abs=0.02) and row["stability"] == "stable"


def test_a_model_with_no_steady_state_needs_a_point():
    result = fitted(noisy(lambda _, x: 0.3 * np.exp(-x), [0], T, "x"), {"x": "k*exp(-x)"}, parameters={"k": 0.3})
    with pytest.raises(odr.InputError, match=r"No steady state was found.*each of x"):
        result.linearize()
    assert result.steady_states().empty
    assert result.linearize([1]).A.item() == pytest.approx(-result.parameters["k"] / np.e)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"state": {"q": 1}}, "Unknown state 'q'"),
        ({"state": [1]}, "`state` has 1 values"),
        ({"state": {"v": 1}}, "No steady state was found with v = 1"),
        ({"inputs": {"u": "sin(t)"}}, "inputs.u"),
    ],
)
def test_a_bad_point_is_named(keywords, words):
    with pytest.raises(odr.InputError, match=words):
        spring().linearize(**keywords)


def test_the_plots_show_the_responses():
    import matplotlib.pyplot as plt

    plant = late().linearize(samples=40)
    assert plant.plot("step").axes[0].lines[0].get_ydata()[-1] == pytest.approx(plant.gain.item(), rel=0.01)
    assert plant.plot("frequency").axes[0].lines[0].get_ydata()[0] == pytest.approx(plant.gain.item(), rel=0.01)
    plt.close("all")
