"""Stiff equations and log-spaced samples, through the public calls."""

import numpy as np
import pytest
from helpers import codes, fit, message, terms, values, without
from helpers_starts import estimates, rule, solved

import odr_pyomo as odr

ENZYME = {"S": "-kon*S*(0.01 - C) + 2e3*C", "C": "kon*S*(0.01 - C) - 2e3*C - kcat*C"}


def enzyme():
    """Binding takes a tenth of a millisecond, and the substrate lasts for hours."""
    t = np.geomspace(1e-6, 1e5, 45)

    def slope(_, s):
        binding = 5e3 * s[0] * (0.01 - s[1]) - 2e3 * s[1]
        return [-binding, binding - 0.01 * s[1]]

    x = solved(slope, [1, 0], t)
    return odr.Trajectory(t, x + [0.01, 1e-4] * np.random.default_rng(0).normal(size=x.shape), ["S", "C"])


@pytest.mark.parametrize("solver_name", ["embedded", pytest.param(None, marks=pytest.mark.slow)])
def test_rates_decades_apart_are_fitted_saved_and_loaded(solver_name, tmp_path):
    parameters = {"kon": {"start": 300, "scale": "log"}, "kcat": {"start": 0.2, "scale": "log"}}
    initial = {"time": 0, "S": 1, "C": 0}
    result = odr.fit(enzyme(), equations=ENZYME, parameters=parameters, initial=initial, solver=solver_name)
    found = result.to_dict()
    assert rule(result) == "radau" and not found["warnings"] and "note" not in found["solver"]
    for name, truth in {"kon": 5e3, "kcat": 0.01}.items():
        value, std = found["parameters"][name]["value"], found["parameters"][name]["std"]
        assert abs(value - truth) < 3 * std < 0.15 * truth
    result.save(tmp_path / "stiff.json")
    assert odr.load(tmp_path / "stiff.json").to_dict() == found


def test_an_evenly_sampled_stiff_model_changes_rule_unless_one_is_named():
    t = np.linspace(0, 10, 50)
    x = solved(lambda t, s: [-20 * (s[0] - np.cos(t))], [0], t) + 0.005 * np.random.default_rng(0).normal(size=(50, 1))
    model = {"equations": {"x": "-k*(x - cos(t))"}, "parameters": {"k": {"start": 3}}, "solver": "embedded"}
    chosen, named = (odr.fit(odr.Trajectory(t, x, ["x"]), **model, **more) for more in ({}, {"rule": "integral"}))
    assert (rule(chosen), rule(named)) == ("radau", "integral")
    assert estimates(chosen)["k"] == pytest.approx(20, rel=0.05)


def test_a_stiff_model_takes_doses_and_a_held_input():
    t, u = np.arange(41) / 4, np.repeat([0.0, 1.0, 0.0, 2.0, 0.0], [8, 8, 8, 8, 9])
    y = np.zeros(41)  # x follows u at once, and its dose passes to y at once
    for n in range(1, 41):
        y[n] = u[n - 1] / 0.5 + (y[n - 1] + 3 * (t[n - 1] == 1) - u[n - 1] / 0.5) * np.exp(-0.5 / 4)
    data = odr.Trajectory(t, np.c_[y + 0.01 * np.random.default_rng(0).normal(size=41), u], ["y", "u"])
    result = odr.fit(
        data,
        inputs=["u"],
        hidden=["x"],
        equations={"x": "u - 1e7*x", "y": "1e7*x - k*y"},
        parameters={"k": {"start": 2}},
        events=[{"time": 1, "add": {"x": 3}}],
        initial={"x": 0, "y": 0},
        solver="embedded",
    )
    assert rule(result) == "radau" and estimates(result)["k"] == pytest.approx(0.5, rel=0.005)
    assert result.to_dict()["noise"]["y"] < 0.013


@pytest.mark.slow
def test_terms_are_discovered_a_decade_at_a_time():
    t = np.append(0, np.geomspace(1e-5, 3e4, 100))
    x = solved(lambda _, s: [-3e3 * s[0], 3e3 * s[0] - 2e-4 * s[1]], [2, 0], t)
    data = odr.Trajectory(t, x + 0.02 * np.random.default_rng(0).normal(size=x.shape), ["a", "b"])
    result = odr.discover(data, degree=2, solver="embedded")
    assert terms(result.to_dict()).keys() == {("a", "a"), ("b", "a"), ("b", "b")}
    assert float(result.equations["b"].coeff("b")) == pytest.approx(-2e-4, rel=0.05)


def test_a_fit_ends_where_two_rates_can_swap_roles():
    """The pulse is sharper than any two rates allow, so the optimum has them equal, and no slope tells them apart."""
    t = np.linspace(0.25, 8, 32)
    y = t**1.3 * np.exp(-1.3 * t) * 1.3 + 0.002 * np.random.default_rng(0).normal(size=32)
    found = odr.fit(
        odr.Trajectory(t, y, ["y"]),
        hidden=["x"],
        equations={"x": "-a*x", "y": "c*x - b*y"},
        parameters={"a": {"start": 0.7}, "b": {"start": 1.6}, "c": {"start": 1}},
        initial={"time": 0, "x": 1, "y": 0},
        noise={"dynamics": 0, "y": 0.02},
        solver="embedded",
        starts=1,
    )
    assert found.to_dict()["solver"]["status"] == "optimal"
    a, b, _ = found._analysis.findings.point.theta
    assert a == pytest.approx(b, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "best"), [("boehm", -138.222), ("crauste", -190.964)])
def test_a_published_optimum_is_kept(shared_data, name, best):
    found = odr.fit(shared_data.parent / "cases" / f"{name}.toml", solver="embedded", starts=1).to_dict()
    assert found["solver"]["status"] == "optimal" and found["log_likelihood"] == pytest.approx(best, abs=0.01)


def michaelis_menten(rates, enzyme_total, t, substrate=10):
    def slope(_, s):
        binding = rates[0] * s[0] * (enzyme_total - s[1]) - rates[1] * s[1]
        return [-binding, binding - rates[2] * s[1], rates[2] * s[1]]

    return solved(slope, [substrate, 0, 0], t)


def product_fit(rates, factors):
    """A fit of the product alone, in which only the ratio of the two fast rates shows, and the true rms error."""
    t = np.linspace(0, 30, 31)
    errors = 0.02 * np.random.default_rng(1).normal(size=len(t))
    found = odr.fit(
        odr.Trajectory(t, michaelis_menten(rates, 0.5, t)[:, 2] + errors, ["P"]),
        hidden=["S", "C"],
        equations={"S": "k2*C - k1*S*(0.5 - C)", "C": "k1*S*(0.5 - C) - (k2 + k3)*C", "P": "k3*C"},
        initial={"S": 10, "C": 0, "P": 0},
        parameters={f"k{n + 1}": {"start": start} for n, start in enumerate(np.multiply(rates, factors))},
        noise={"dynamics": 0},
        solver="embedded",
    )
    return found.to_dict(), np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(("rates", "factors"), [((30, 1, 1), (6, 1 / 7, 6)), ((500, 20, 2), (6, 6, 6))])
@pytest.mark.slow
def test_an_enzyme_is_fitted_from_starts_far_off(rates, factors):
    found, noise = product_fit(rates, factors)
    assert found["free_run"]["P"]["whole_rmse"] < 1.02 * noise and set(codes(found)) <= {"unidentifiable"}


@pytest.mark.slow
def test_an_enzyme_whose_substrate_runs_out_within_a_step():
    t, rng = np.linspace(0, 30, 120), np.random.default_rng(406)
    clean = np.array([michaelis_menten((30, 1, 1), 1.0, t, first)[:, [0, 2]] for first in (10, 2)])
    measured = clean + 0.005 * clean.std(axis=(0, 1)) * rng.normal(size=clean.shape)
    first = np.array([30, 1, 1]) * rng.uniform(5, 8, 3) ** rng.choice([-1, 1], 3)
    model = {
        "hidden": ["C", "E"],
        "equations": {"S": "k2*C - k1*S*E", "E": "(k2 + k3)*C - k1*S*E", "C": "k1*S*E - (k2 + k3)*C", "P": "k3*C"},
        "parameters": {f"k{n + 1}": {"start": start} for n, start in enumerate(first)},
        "initial": {"S": [10, 2], "C": 0, "P": 0, "E": 1},
        "noise": {"dynamics": 0},
    }
    data = [odr.Trajectory(t, x, ["S", "P"]) for x in measured]
    result = fit(data, **model)
    assert values(result) == pytest.approx({"k1": 30, "k2": 1, "k3": 1}, rel=0.1) and not result["warnings"]


@pytest.mark.slow
def test_a_fit_that_shooting_beats_blames_neither_model_nor_data(monkeypatch):
    from odr_pyomo.search.proposers.restarts import Beginning
    from odr_pyomo.search.queue import Queue

    monkeypatch.setattr(Queue, "add", lambda *_: [])  # every restart fails
    monkeypatch.setattr(Beginning, "fit", lambda *_: None)
    for nudge in (0, 1e-11):  # rounding decides how far the shot goes along the valley of k1/k2
        found, _ = product_fit((500, 20, 2), (6 * (1 + nudge), 6, 1 / 7))
        assert "k3 = 2.00" in message(found, "local_optimum")
        assert not {"library_inadequate", "correlated_residuals", "uninformative"} & set(codes(found))
    with without("plain_shooting"):
        assert "local_optimum" not in codes(product_fit((500, 20, 2), (6, 6, 1 / 7))[0])
