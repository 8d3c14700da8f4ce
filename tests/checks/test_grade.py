"""The grade, the forecast of held-out rows, and the linear baseline."""

import numpy as np
import pytest
from helpers import discover, fit, lorenz, noisy, oscillator
from scipy.signal import lfilter, lsim

import odr_pyomo as odr
from odr_pyomo.declarations.specification import specify
from odr_pyomo.estimate.linear.grid import on_grid
from odr_pyomo.estimate.linear.modes import by_order

RNG = np.random.default_rng


def test_held_out_rows_are_forecast_by_a_line_through_the_others():
    t = np.arange(40.0)
    x = 1 + 0.5 * t + 0.01 * t**2 + RNG(0).normal(0, 0.1, 40)
    result = fit(odr.Trajectory(t, x, "x"), equations={"x": "c"}, parameters={"c": {}}, noise={"dynamics": 0})
    errors = x[30:] - np.polyval(np.polyfit(t[:30], x[:30], 1), t[30:])
    assert result["baseline"]["x"]["rows"] == 10
    assert result["baseline"]["x"]["model"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.01)
    assert result["free_run"]["x"]["r2"] > 0.98 and result["grade"] == "rough" and "held-out" in result["verdict"]


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_linear_law_is_within_the_noise_and_ties_with_the_baseline(unit):
    data = oscillator()
    result = discover(odr.Trajectory(data.t / unit, data.x * unit, data.names), degree=1)
    assert result["grade"] == "within_noise"
    for own in result["baseline"].values():
        assert own["linear"] == pytest.approx(own["model"], rel=0.3)


def test_a_nonlinear_law_beats_the_baseline_and_lists_its_edges():
    result = discover(lorenz(), degree=2)
    assert result["grade"] == "within_noise"
    assert all(own["linear"] > 3 * own["model"] for own in result["baseline"].values())
    edges = {edge["source"] + edge["target"]: round(edge["inclusion"]) for edge in result["edges"]}
    assert edges == {"xy": 1, "xz": 1, "yx": 1, "yz": 1, "zx": 0, "zy": 1}


def test_a_misfit_is_no_reason_to_cut_a_run():
    t = np.linspace(0, 30, 300)
    data = noisy(lambda _, s: [s[1], -np.sin(s[0])], [2.8, 0], t, ["x", "y"], 0.002)
    result = fit(data, equations={"x": "y", "y": "-x"})
    assert result["grade"] == "short_range" and result["free_run"]["x"]["limit"] is None
    assert "closely" not in result["verdict"] and "matters little" not in str(result["warnings"])


def test_a_stable_linear_map_with_a_memory_is_not_chaotic():
    x = lfilter([1], [1, -1.5, 0.7], RNG(0).normal(size=300))
    formula = {"x": "a*x + b*delay(x, 1)"}
    result = fit(
        odr.Trajectory(np.arange(300), x, "x"), discrete=True, equations=formula, parameters={"a": {}, "b": {}}
    )
    assert result["free_run"]["x"]["limit"] == "process noise" and result["grade"] == "rough"


def test_a_short_fall_is_of_second_order_and_can_be_relied_on():
    t = np.arange(45) / 15
    v = 40 / 0.5 * (1 - np.exp(-0.5 * t / 4)) / 8
    h = 47 - np.cumsum(np.append(0, v[1:] + v[:-1])) / 30 * 8 + RNG(1).normal(0, 0.05, 45)
    result = discover(odr.Trajectory(t, h, "h"))
    assert result["states"] == ["h", "h_dot"] and result["grade"] in ("within_noise", "close")


def test_modes_recover_the_poles_and_the_dead_time_of_a_plant():
    t, u = np.arange(600) * 0.2, np.repeat(RNG(0).normal(size=150), 4)
    y = lsim(([8.0], np.polymul([1, 0.5], [1, 0.4, 4])), np.append([0] * 5, u[:-5]), t, interp=False)[1]
    data = odr.Trajectory(t, np.column_stack([y + RNG(1).normal(0, 0.02, 600), u]), ["y", "u"])
    record = specify([data], {"inputs": ["u"], "interpolation": "hold"}).record
    third = next(m for m in by_order(on_grid(record, record.censoring == 0, [(450, 599)]), 0) if m.order == 3)
    assert np.sort_complex(third.poles / 0.2) == pytest.approx([-0.5, -0.2 + 1.99j], abs=0.02)
    assert third.delay in (5, 6)
