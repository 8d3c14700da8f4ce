"""Hidden states, observations, second order, rational equations, assays, and rival models."""

import json
from typing import ClassVar

import numpy as np
import pytest
import sympy as sp
from helpers import MODELS, codes, discover, fit, message, noisy, oscillator, solved, starts, terms, values

import odr_pyomo as odr
from odr_pyomo.cli import main

TIMES = np.arange(120) * 0.05
FLU = """
[data]
files = ["{path}"]
hidden = ["S", "I"]
[parameters]
beta = {{ start = 3.3, min = 0 }}
gamma = {{ start = 0.2, min = 0 }}
N = {{ value = 763 }}
[equations]
S = "-beta*S*I/N"
I = "beta*S*I/N - gamma*I"
[observations]
in_bed = "I"
[initial]
time = -1
S = "N - 1"
I = 1
[noise]
dynamics = 0
"""


def test_influenza(shared_data, tmp_path, capsys, solver):
    (tmp_path / "flu.toml").write_text(FLU.format(path=(shared_data / "flu_1978.csv").as_posix()))
    assert main(["fit", str(tmp_path / "flu.toml"), "--json", "--solver", solver]) == 0
    assert values(json.loads(capsys.readouterr().out)) == pytest.approx({"beta": 1.669, "gamma": 0.4435}, rel=2e-3)


@pytest.mark.parametrize("degree", [2, 3])
def test_the_pendulum_from_its_angle(shared_data, degree):
    result = odr.discover(
        shared_data / "pendulum.csv", order={"theta": 2}, degree=degree, terms=["sin(theta)"], solver="embedded"
    )
    found = terms(result.to_dict())
    assert found.pop(("theta_dot", "sin(theta)")) == pytest.approx(64.07, rel=0.01)
    assert found.pop(("theta_dot", "theta_dot")) == pytest.approx(-0.057, rel=0.2)
    rest = sum(c * sp.S(term) for (_, term), c in found.items())
    assert abs(sp.S(rest).subs({"theta": np.pi, "theta_dot": 10})) < 0.01 * 64
    assert "\ntheta'' = " in str(result)


class TestModelFiles:
    def test_lorenz_without_y(self):
        result = odr.fit(MODELS / "lorenz_hidden.toml", solver="embedded")
        assert values(result.to_dict()) == pytest.approx({"sigma": 10, "rho": 28, "beta": 8 / 3}, rel=0.01)
        assert codes(result.to_dict()) == []

    def test_two_absorbances(self):
        true = {("A", "A"): -0.8, ("B", "A"): 0.8, ("B", "B"): -0.3, ("C", "B"): 0.3}
        assert terms(discover(MODELS / "absorbance.toml")) == pytest.approx(true, rel=0.03)

    def test_michaelis_menten(self):
        result = odr.discover(MODELS / "michaelis_menten.toml", solver="embedded")
        above, below = (sp.Poly(side, sp.Symbol("s")).all_coeffs() for side in sp.fraction(result.equations["s"]))
        assert [float(c / below[0]) for c in (*above, *below)] == pytest.approx([-1.5, 0, 1, 0.7], rel=0.1)


def test_second_order_on_each_solver(solver):
    data = oscillator(80)
    result = discover(odr.Trajectory(data.t, data.x[:, 0], ["x"]), order={"x": 2}, degree=1, solver=solver)
    assert terms(result) == pytest.approx({("x_dot", "x"): -1, ("x_dot", "x_dot"): -0.2}, rel=0.03)
    assert result["equations"]["x"] == "x_dot"


def test_a_rational_equation_on_each_solver(solver):
    runs = [noisy(lambda _, s: [-2 * s[0] / (1 + s[0] ** 2)], [x], TIMES[::3], ["x"], 0.01, x) for x in (1, 4)]
    result = discover(runs, degree=1, denominator={"degree": 2}, solver=solver)
    assert terms(result) == pytest.approx({("x", "x/(b2_x*x**2 + 1)"): -2}, rel=0.05)
    assert values(result) == pytest.approx({"b2_x": 1}, rel=0.05)


@pytest.mark.parametrize("initial", [{}, {"z": {"guess": 5}}, {"z": 2}], ids=["free", "guessed", "known"])
def test_a_hidden_state_beside_terms_to_discover(initial):
    data = noisy(lambda _, s: [s[1] - 0.5 * s[0] ** 2, -s[1]], [0.1, 2], TIMES, ["x", "z"], 0.01)
    result = odr.discover(
        odr.Trajectory(TIMES, data.x[:, 0], ["x"]),
        hidden=["z"],
        equations={"x": "z + ...", "z": "-z"},
        terms=["polynomial(x, 2)"],
        initial=initial,
        solver="embedded",
    )
    assert terms(result.to_dict()) == pytest.approx({("x", "x**2"): -0.5}, rel=0.03)
    assert result.denoised().x[:, 1] == pytest.approx(2 * np.exp(-result.denoised().t), abs=0.03)


def test_a_shared_gain_and_an_offset_for_each_run():
    runs = []
    for start, offset in ((1, 0.3), (2, -0.1)):
        amount = solved(lambda _, s: [-0.7 * s[0] ** 2], [start], TIMES)[:, 0]
        runs.append(
            odr.Trajectory(TIMES, 2.5 * amount + offset + np.random.default_rng(start).normal(0, 0.01, 120), ["signal"])
        )
    result = discover(
        runs,
        hidden=["A"],
        observations={"signal": "gain*A + offset"},
        parameters={"gain": {"start": 5}, "offset": {"start": 0, "per_run": True}},
        initial={"A": [1, 2]},
    )
    assert terms(result) == pytest.approx({("A", "A**2"): -0.7}, rel=0.03)
    assert values(result) == pytest.approx({"gain": 2.5, "offset_run1": 0.3, "offset_run2": -0.1}, abs=0.02)


def test_an_assay_is_weighted_least_squares():
    rng, times = np.random.default_rng(0), np.repeat([1.0, 2, 4, 8], 3)
    bars = rng.uniform(0.1, 1, 12)
    assay = 2 * times + bars * rng.normal(size=12)
    result = fit(
        odr.Trajectory(times, np.column_stack([assay, bars]), ["P", "P sd"]),
        errors={"P": "P sd"},
        equations={"P": "v"},
        parameters=starts(v=1),
        initial={"time": 0, "P": 0},
        noise={"dynamics": 0},
    )
    information = np.sum((times / bars) ** 2)
    expected = {"value": np.sum(times * assay / bars**2) / information, "std": information**-0.5}
    assert result["parameters"]["v"] == pytest.approx(expected, rel=1e-4)


class TestIdentifiability:
    DECAY = noisy(lambda _, s: [-0.6 * s[0]], [2], TIMES, ["x"], 0.002)
    GAIN: ClassVar = {"hidden": ["A"], "observations": {"x": "gain*A"}, "equations": {"A": "-k*A"}}

    def test_a_product_of_two_parameters(self):
        result = odr.fit(self.DECAY, equations={"x": "-a*b*x"}, parameters=starts(a=1, b=2), solver="embedded")
        summary = result.to_dict()
        assert summary["parameters"] == {name: {"value": None, "std": None} for name in "ab"}
        assert "cannot fix a, b" in message(summary, "unidentifiable")
        assert "a = not identifiable" in str(result)
        assert float(result.equations["x"].coeff("x")) == pytest.approx(-0.6, rel=0.01)

    @pytest.mark.parametrize("seed", range(5))
    def test_a_gain_and_the_scale_of_a_hidden_state(self, seed):
        data = noisy(lambda _, s: [-0.6 * s[0]], [2], TIMES, ["x"], 0.002, seed)
        result = odr.fit(data, parameters=starts(gain=1, k=1), solver="embedded", **self.GAIN)
        summary, direct = result.to_dict(), fit(data, equations={"x": "-k*x"}, parameters=starts(k=1))
        assert "cannot fix gain, the hidden state A" in message(summary, "unidentifiable")
        assert values(summary)["gain"] is None
        assert summary["parameters"]["k"] == pytest.approx(direct["parameters"]["k"], rel=0.02)
        assert result.profile("gain") == {"gain": (-np.inf, np.inf)}

    @pytest.mark.parametrize(
        ("more", "gain"),
        [
            ({"initial": {"A": 4}}, 0.5),
            ({"parameters": {"gain": {"prior_mean": 3, "prior_std": 0.1}, "k": {}}}, 3),
            ({"relations": ["gain == 2*k"]}, 1.2),
            ({"equations": {"A": "-0.6*A + k*A**2"}}, None),
        ],
    )
    def test_what_fixes_that_scale(self, more, gain):
        result = fit(self.DECAY, **{"parameters": starts(gain=1, k=1), **self.GAIN, **more})
        assert values(result)["gain"] == (gain and pytest.approx(gain, rel=0.01))
        assert ("unidentifiable" in codes(result)) == (gain is None)

    def test_a_gain_for_each_run_is_fixed_only_where_the_start_is_known(self):
        runs = [odr.Trajectory(TIMES, size * self.DECAY.x, ["x"], name=name) for name, size in (("a", 1), ("b", 1.5))]
        parameters = {"gain": {"per_run": True}, "k": {}}
        result = fit(runs, parameters=parameters, initial={"A": [4, {"guess": 1}]}, **self.GAIN)
        assert values(result) == {"gain_a": pytest.approx(0.5, 0.01), "gain_b": None, "k": pytest.approx(0.6, 0.01)}

    def test_a_hidden_pool_whose_inflow_and_effect_are_both_unknown(self):
        data = noisy(lambda _, s: [-2 * s[1], 0.5 * s[0] - 0.4 * s[1]], [1, 0], TIMES, ["x", "z"], 0.01)
        seen, equations = odr.Trajectory(TIMES, data.x[:, 0], ["x"]), {"x": "-a*z", "z": "b*x - c*z"}
        result = fit(seen, hidden=["z"], equations=equations, parameters=starts(a=1, b=1, c=1), initial={"z": 0})
        assert values(result) == {"a": None, "b": None, "c": pytest.approx(0.4, rel=0.03)}

    def test_a_profile_interval_is_where_the_sum_of_squares_rises(self):
        from scipy.optimize import brentq, minimize_scalar

        times = np.arange(1, 7.0)
        data = np.exp(-0.8 * times) + np.random.default_rng(0).normal(0, 0.08, 6)

        def loss(k):
            return np.sum((np.exp(-k * times) - data) ** 2) / (2 * 0.08**2)

        best = minimize_scalar(loss, (0.3, 1))
        expected = [brentq(lambda k: loss(k) - best.fun - 1.9207, *ends) for ends in ((0.1, best.x), (best.x, 5))]
        result = odr.fit(
            odr.Trajectory(times, data, ["x"]),
            equations={"x": "-k*x"},
            parameters=starts(k=1),
            initial={"time": 0, "x": 1},
            noise={"x": 0.08, "dynamics": 0},
            solver="embedded",
        )
        assert result.profile()["k"] == pytest.approx(expected, rel=3e-3)

    def test_a_profile_may_be_open_at_one_end(self):
        low, high = odr.fit(MODELS / "haldane.toml", solver="embedded").profile("Ki")["Ki"]
        assert 20 < low < 1000
        assert high == np.inf


class TestCompare:
    def test_monod_data(self, capsys):
        assert main(["compare", str(MODELS / "haldane.toml"), str(MODELS / "monod.toml"), "--json"]) == 0
        ranking = json.loads(capsys.readouterr().out)["ranking"]
        assert [entry["model"] for entry in ranking] == ["monod", "haldane"]
        assert ranking[0]["weight"] + ranking[1]["weight"] == pytest.approx(1)

    def test_haldane_data_on_one_mesh(self, tmp_path):
        for law in ("monod", "haldane"):
            text = (MODELS / f"{law}.toml").read_text().replace("(1 + s)", "(1 + s + s**2/4)").replace("0.6*", "1.2*")
            (tmp_path / f"{law}.toml").write_text(text.replace("step = 0.05", "step = 0.4"))
        comparison = odr.compare(sorted(tmp_path.iterdir(), reverse=True), solver="embedded")
        assert list(comparison.results) == ["haldane", "monod"]
        assert comparison.weights["haldane"] > 0.95
        assert list(comparison.results["haldane"].model.time) == list(comparison.results["monod"].model.time)

    @pytest.mark.parametrize("unit", [1e-4, 1e4])
    def test_units_do_not_decide_between_different_hidden_states(self, unit):
        def gap(scale):
            one = {"equations": {"x": "-k*x"}, "parameters": starts(k=1)}
            two = {"hidden": ["z"], "equations": {"x": "z - k*x", "z": "-3*z"}, "parameters": starts(k=1)}
            data = odr.Trajectory(TIMES, TestIdentifiability.DECAY.x * scale, ["x"])
            evidence = odr.compare({"one": one, "two": two}, data, solver="embedded").neg_log_evidence
            return evidence["two"] - evidence["one"]

        assert gap(unit) == pytest.approx(gap(1), abs=0.2)

    def test_different_data_are_refused(self, tmp_path):
        (tmp_path / "other.toml").write_text((MODELS / "haldane.toml").read_text().replace("seed = 0", "seed = 1"))
        with pytest.raises(odr.InputError, match="other and monod are models of different data: column s differs"):
            odr.compare([MODELS / "monod.toml", tmp_path / "other.toml"])
