"""Known physics and parameterized libraries."""

import numpy as np
import pytest
import sympy as sp
from helpers import MODELS, OSCILLATOR, discover, fit, noisy, oscillator, solved, starts, terms, values

import odr_pyomo as odr

TIMES = np.arange(200) * 0.05


class TestPublished:
    def test_gas_oil(self, shared_data):
        result = odr.fit(
            shared_data / "gasoil.csv",
            parameters=starts(k1=1, k2=1, k3=1),
            equations={"oil": "-(k1 + k3)*oil**2", "gas": "k1*oil**2 - k2*gas"},
            initial={"oil": 1, "gas": 0},
            noise={"dynamics": 0},
            shared_noise=True,
        ).to_dict()
        assert values(result) == pytest.approx({"k1": 11.847, "k2": 8.3445, "k3": 1.0014}, rel=2e-3)
        assert result["noise"]["oil"] == result["noise"]["gas"] == pytest.approx(np.sqrt(5.2366e-3 / 39), rel=0.02)

    def test_pinene(self, shared_data):
        equations = {
            "pinene": "-(k1 + k2)*pinene",
            "dipentene": "k1*pinene",
            "alloocimene": "k2*pinene - (k3 + k4)*alloocimene + k5*dimer",
            "pyronene": "k3*alloocimene",
            "dimer": "k4*alloocimene - k5*dimer",
        }
        published = {"k1": 5.926e-5, "k2": 2.963e-5, "k3": 2.047e-5, "k4": 2.745e-4, "k5": 3.998e-5}
        result = odr.fit(
            shared_data / "pinene.csv",
            parameters={name: {"start": 2 * value} for name, value in published.items()},
            equations=equations,
            initial={"time": 0, **dict.fromkeys(equations, 0), "pinene": 100},
            noise={"dynamics": 0},
            shared_noise=True,
        ).to_dict()
        assert values(result) == pytest.approx(published, rel=2e-3)


class TestModelFiles:
    def test_chemostat(self):
        result = discover(MODELS / "chemostat.toml")
        assert terms(result) == pytest.approx({("s", "s*x/(K + s)"): -2, ("x", "s*x/(K + s)"): 1}, rel=0.1)
        assert values(result) == pytest.approx({"K": 0.8}, rel=0.1)
        feeds = [sp.S(run["equations"]["s"]).subs({"s": 0, "x": 0}) for run in result["runs"]]
        assert feeds == pytest.approx([0.3 * 1.5, 0.3 * 3, 0.3 * 6])

    def test_duffing(self):
        result = discover(MODELS / "duffing.toml")
        true = {("x", "v"): 1, ("v", "x"): 1, ("v", "v"): -0.3, ("v", "x**3"): -1, ("v", "cos(t*w)"): 0.5}
        assert terms(result) == pytest.approx(true, rel=0.1)
        assert values(result) == pytest.approx({"w": 1.2}, rel=0.01)

    def test_everything_at_once_on_each_solver(self, solver):
        result = discover(MODELS / "reactor.toml", solver=solver)
        true = {("a", "u"): 1, ("a", "a/(K + a)"): -1.5, ("b", "b"): -0.4, ("b", "a/(K + a)"): 1.5}
        assert result["solver"] == {"name": solver, "status": "optimal"}
        assert terms(result) == pytest.approx(true, rel=0.1)
        assert values(result) == pytest.approx({"K": 0.5}, rel=0.1)


class TestStructure:
    def test_a_complete_equation_gets_no_candidate(self):
        result = odr.discover(oscillator(), equations={"x": "y", "y": "-x + ..."}, solver="embedded")
        assert terms(result.to_dict()) == pytest.approx({("y", "y"): -0.2}, rel=0.03)
        assert {state for state, _ in result.model.coefficient} == {"y"}
        assert result.equations["x"] == sp.Symbol("y")

    def test_a_term_with_a_named_factor_is_not_offered_twice(self):
        result = discover(oscillator(), equations={"y": "-k*y + ..."}, parameters=starts(k=1))
        assert terms(result).keys() == {("x", "y"), ("y", "x")}
        assert values(result) == pytest.approx({"k": 0.2}, rel=0.03)

    def test_terms_forced_in_and_out(self):
        found = terms(discover(oscillator(), require={"x": ["x*y", "sin(y)"]}, exclude={"y": ["y"]}))
        assert {("x", "x*y"), ("x", "sin(y)")} <= found.keys()
        assert ("y", "y") not in found

    def test_fit_estimates_required_terms(self):
        result = fit(oscillator(), equations={"x": "y", "y": "0"}, require={"y": ["x", "y"]})
        assert terms(result) == pytest.approx({("y", "x"): -1, ("y", "y"): -0.2}, rel=0.03)

    def test_a_library_for_each_equation(self):
        model = odr.discover(oscillator(), degree=1, libraries={"x": {"terms": ["y", "y**3"]}}, solver="embedded").model
        assert list(model.coefficient) == [("x", "y"), ("x", "y**3"), ("y", "1"), ("y", "x"), ("y", "y")]

    def test_names_that_sympy_and_python_claim(self):
        def slope(_, s):
            return [-0.8 * s[0] * s[2], 0.8 * s[0] * s[2] - 0.5 * s[1], 0.5 * s[1] - 0.3 * s[2]]

        data = noisy(slope, [0.95, 0.02, 0.03], np.arange(100) * 0.5, ["S", "E", "I"])
        result = odr.fit(
            data,
            parameters={**starts(beta=1.6, gamma=0.15), "lambda": {"start": 1}, "N": {"value": 1}},
            definitions={"flow": "force*S", "force": "beta*I/N"},
            equations={"S": "-flow", "E": "flow - lambda*E", "I": "lambda*E - gamma*I"},
            solver="embedded",
        )
        assert values(result.to_dict()) == pytest.approx({"beta": 0.8, "gamma": 0.3, "lambda_": 0.5}, rel=0.03)
        assert result.equations["I"].free_symbols == set(sp.symbols("E I"))


class TestParameters:
    def saturating(self, rate):
        return [noisy(lambda _, s: [-rate(s[0])], [start], TIMES, ["s"], seed=n) for n, start in enumerate((1, 3, 8))]

    @pytest.mark.parametrize(
        ("rate", "expected", "parameters"),
        [
            (lambda s: 2 * s / (0.8 + s), "s/(K_s + s)", {"K_s": 0.8}),
            (lambda s: 4 * s / (0.8 + s + s**2 / 3), "s/(K_s + s + s**2/Ki_s)", {"K_s": 0.8, "Ki_s": 3}),
        ],
    )
    def test_alternatives(self, rate, expected, parameters):
        options = ["monod(s)", "haldane(s)"]
        result = discover(self.saturating(rate), degree=1, terms=options, alternatives=[options])
        assert list(terms(result)) == [("s", expected)]
        assert values(result) == pytest.approx(parameters, rel=0.15)

    def test_alternatives_hold_where_both_would_fit_better(self):
        found = terms(discover(oscillator(), degree=1, alternatives=[["x", "y"]]))
        assert len({term for _, term in found} & {"x", "y"}) <= 1

    def test_hill(self):
        result = discover(self.saturating(lambda s: 2 * s**3 / (1.5**3 + s**3)), degree=1, terms=["hill(s)"])
        assert len(result["terms"]) == 1
        assert values(result) == pytest.approx({"Kh_s": 1.5, "n_s": 3}, rel=0.1)

    def test_an_exponent(self):
        result = discover(
            self.saturating(lambda s: 0.5 * s**1.5), degree=1, terms=["s**n"], parameters=starts(n=3), nonnegative=["s"]
        )
        assert terms(result) == pytest.approx({("s", "s**n"): -0.5}, rel=0.05)
        assert values(result) == pytest.approx({"n": 1.5}, rel=0.05)

    @pytest.mark.parametrize(
        ("declared", "name"),
        [
            ({"terms": ["arrhenius(T)*mass_action(A)"]}, "E_T"),
            ({"terms": ["A*exp(-E/T)", "A"], "parameters": starts(E=12000)}, "E"),
        ],
    )
    def test_arrhenius(self, declared, name):
        heat = 300 + 6 * TIMES
        data = noisy(lambda t, s: [-2e7 * np.exp(-6000 / (300 + 6 * t)) * s[0]], [1], TIMES, ["A"], 0.01)
        result = discover(odr.Trajectory(TIMES, np.column_stack([data.x, heat]), ["A", "T"]), inputs=["T"], **declared)
        assert list(terms(result)) == [("A", f"A*exp(-{name}/T)")]
        assert values(result) == pytest.approx({name: 6000}, rel=0.05)

    def test_abs_and_sign(self):
        def slope(_, s):
            return [s[1], -s[0] - 0.3 * s[1] * abs(s[1])]

        data = noisy(slope, [3, 0], np.arange(300) * 0.1, ["x", "v"])
        found = terms(discover(data, degree=1, terms=["v*abs(v)", "sign(v)"]))
        assert found == pytest.approx({("x", "v"): 1, ("v", "x"): -1, ("v", "v*Abs(v)"): -0.3}, rel=0.05)

    def test_dry_friction(self):
        data = noisy(lambda _, s: [s[1], -s[0] - 0.1 * np.tanh(1e4 * s[1])], [3, 0], np.arange(300) * 0.1, ["x", "v"])
        found = terms(discover(data, degree=1, terms=["v*abs(v)", "sign(v)"]))
        assert found == pytest.approx({("x", "v"): 1, ("v", "x"): -1, ("v", "sign(v)"): -0.1}, rel=0.05)

    @pytest.mark.parametrize(
        "declared",
        [
            {"families": {"soft": lambda parameter, x: [sp.tanh(x / parameter("W", start=x, min=0))]}},
            {"families": {"soft(v)": ["tanh(v/W_s)"]}, "parameters": starts(W_s=1)},
        ],
    )
    def test_a_family_of_ones_own(self, declared):
        result = discover(self.saturating(lambda s: np.tanh(s / 2)), degree=1, terms=["soft(s)"], **declared)
        assert terms(result) == pytest.approx({("s", "tanh(s/W_s)"): -1}, rel=0.05)
        assert values(result) == pytest.approx({"W_s": 2}, rel=0.05)

    def test_an_unused_parameter_is_not_in_the_evidence(self):
        plain = discover(oscillator(), degree=1)
        extra = discover(oscillator(), degree=1, terms=["sin(w*t)"], parameters=starts(w=5))
        assert extra["parameters"] == {}
        assert extra["neg_log_evidence"] == pytest.approx(plain["neg_log_evidence"], abs=0.02)

    def test_a_prior_combines_with_the_data_as_gaussians_do(self):
        common = {"equations": {"x": "y", "y": "-x - k*y"}, "noise": {"x": 0.02, "y": 0.02, "dynamics": 0}}
        alone = fit(oscillator(), parameters=starts(k=1), **common)["parameters"]["k"]
        prior = {"prior_mean": alone["value"] + 2 * alone["std"], "prior_std": alone["std"]}
        both = fit(oscillator(), parameters={"k": prior}, **common)["parameters"]["k"]
        assert both["value"] == pytest.approx(alone["value"] + alone["std"], abs=0.02 * alone["std"])
        assert both["std"] == pytest.approx(alone["std"] / np.sqrt(2), rel=0.02)

    def test_a_start_far_off_does_not_pull(self):
        data = noisy(lambda _, s: [-4000 * s[0]], [1], TIMES / 1e4, ["x"])
        result = fit(data, equations={"x": "-k*x"}, parameters={"k": {}})["parameters"]["k"]
        assert result["value"] == pytest.approx(4000, abs=3 * result["std"])


class TestConstraints:
    def test_a_bound_holds(self):
        result = fit(oscillator(), equations={"x": "y", "y": "-x - k*y"}, parameters={"k": {"start": 0.1, "max": 0.19}})
        assert result["parameters"]["k"] == pytest.approx({"value": 0.19, "std": 0}, abs=1e-12)

    def test_a_sign_keeps_a_term_out(self):
        found = terms(discover(oscillator(), degree=1, relations=["coefficient[y, y] >= 0"]))
        assert found.get(("y", "y"), 0) >= 0

    def test_a_tie_holds_and_saves_a_direction(self):
        free, tied = (discover(oscillator(), relations=r) for r in ([], ["coefficient[x, y] == -coefficient[y, x]"]))
        assert terms(tied) == pytest.approx(OSCILLATOR, rel=0.03)
        assert terms(tied)["x", "y"] == pytest.approx(-terms(tied)["y", "x"], rel=1e-12)
        assert tied["neg_log_evidence"] < free["neg_log_evidence"] - 3

    def test_a_conserved_sum(self):
        def slope(_, s):
            return [-2 * s[0] * s[1], 2 * s[0] * s[1] - 0.5 * s[1], 0.5 * s[1]]

        data = [
            noisy(slope, start, TIMES, list("SIR"), 0.05, n) for n, start in enumerate(([1, 0.05, 0], [1.5, 0.1, 0.4]))
        ]
        result = odr.discover(data, conserved=["S + I + R"], solver="embedded")
        true = {("S", "I*S"): -2, ("I", "I*S"): 2, ("I", "I"): -0.5, ("R", "I"): 0.5}
        assert terms(result.to_dict()) == pytest.approx(true, rel=0.03)
        assert max(map(abs, sum(result.equations.values()).as_coefficients_dict().values())) < 1e-12

    def test_a_conserved_energy(self):
        data = noisy(lambda _, s: [s[1], -4 * s[0]], [1, 0], TIMES, ["x", "v"])
        found = terms(discover(data, conserved=["v**2/2 + 2*x**2"]))
        assert found.keys() == {("x", "v"), ("v", "x")}
        assert found["v", "x"] == pytest.approx(-4 * found["x", "v"], rel=1e-12)

    def test_nonnegative_states(self):
        data = noisy(lambda _, s: [-2 * s[0]], [1], TIMES, ["x"], 0.1)
        declared = {"equations": {"x": "-k*x"}, "parameters": starts(k=1), "dynamics_std": 0.5, "solver": "embedded"}
        assert odr.fit(data, **declared).denoised().x.min() < -1e-3
        assert odr.fit(data, nonnegative=["x"], **declared).denoised().x.min() >= 0


class TestRunsAndInputs:
    def test_constants_parameters_and_starts_by_run(self):
        runs = [
            noisy(lambda _, s, a=a, k=k: [a - k * s[0]], [x], TIMES[10:n], ["x"], seed=n, name=name)
            for name, a, k, x, n in (("cold", 1, 0.5, 0, 200), ("warm", 3, 1.5, 4, 90))
        ]
        result = fit(
            runs,
            equations={"x": "a - k*x"},
            parameters={"a": {"value": [1, 3]}, "k": {"start": 1, "per_run": True}},
            initial={"time": 0, "x": [0, 4]},
        )
        assert values(result) == pytest.approx({"k_cold": 0.5, "k_warm": 1.5}, rel=0.01)

    @pytest.mark.parametrize("hold", [1, 8])
    def test_a_held_input(self, hold):
        levels, x = np.repeat(np.random.default_rng(0).normal(size=120 // hold), hold), [0.0]
        for u in levels[:-1]:  # x' = -2x + 3u, solved exactly over each step
            x.append(1.5 * u + (x[-1] - 1.5 * u) * np.exp(-2 * 0.2))
        data = odr.Trajectory(
            np.arange(120) * 0.2,
            np.column_stack([x + np.random.default_rng(1).normal(0, 1e-3, 120), levels]),
            ["x", "u"],
        )
        # One that changes at every sample must be declared held. A set point shows by itself.
        result = discover(data, inputs=["u"], interpolation="hold" if hold == 1 else None)
        assert terms(result) == pytest.approx({("x", "x"): -2, ("x", "u"): 3}, rel=2e-3)

    @pytest.mark.parametrize("interpolation", ["smooth", "linear"])
    def test_an_input_on_its_own_clock(self, interpolation):
        data = noisy(lambda t, s: [np.sin(t) - s[0]], [2], TIMES, ["x"])
        table = np.column_stack([data.x, np.sin(TIMES)])
        table[1::2, 0] = table[2:-1:2, 1] = np.nan
        result = discover(odr.Trajectory(TIMES, table, ["x", "u"]), inputs=["u"], interpolation=interpolation)
        assert terms(result) == pytest.approx({("x", "x"): -1, ("x", "u"): 1}, rel=0.02)

    def test_a_formula_input_and_explicit_time(self):
        data = noisy(lambda t, s: [np.sin(2 * t) - s[0] + 0.1 * t], [2], TIMES, ["x"])
        result = discover(data, inputs={"u": "sin(2*t)"}, degree=2, terms=["t"])
        assert terms(result) == pytest.approx({("x", "x"): -1, ("x", "sin(2*t)"): 1, ("x", "t"): 0.1}, rel=0.03)

    def test_states_on_different_clocks_with_a_long_gap(self):
        times = np.sort(np.concatenate([np.arange(100) * 0.2, 0.013 + np.arange(66) * 0.3]))
        table = np.array(noisy(lambda _, s: [s[1], -s[0] - 0.2 * s[1]], [2, 0], times, ["x", "y"]).x)
        first = np.isin(times, np.arange(100) * 0.2)
        table[~first, 0] = table[first, 1] = table[(times > 6) & (times < 10)] = np.nan
        assert terms(discover(odr.Trajectory(times, table, ["x", "y"]))) == pytest.approx(OSCILLATOR, rel=0.04)


def test_hard_dynamics_are_classical_least_squares():
    """On a mesh far too coarse for the rule, so that it must be refined."""
    from scipy.optimize import least_squares

    def simulate(p):
        return solved(lambda _, s: [p[0] * s[0] - p[1] * s[0] * s[1], p[1] * s[0] * s[1] - p[2] * s[1]], [3, 1], times)

    times = np.arange(1, 13) * 0.9
    table = simulate([1.0, 0.5, 0.8]) + np.random.default_rng(0).normal(0, 0.02, (12, 2))
    classical = least_squares(lambda p: (simulate(p) - table).ravel() / 0.02, [1.0, 0.5, 0.8], xtol=1e-12)
    covariance = np.linalg.inv(classical.jac.T @ classical.jac)
    std = np.sqrt(covariance.diagonal())
    result = fit(
        odr.Trajectory(times, table, ["x", "y"]),
        equations={"x": "a*x - b*x*y", "y": "b*x*y - c*y"},
        parameters=starts(a=2, b=0.25, c=1.6),
        initial={"time": 0, "x": 3, "y": 1},
        noise={"x": 0.02, "y": 0.02, "dynamics": 0},
    )
    assert np.abs((list(values(result).values()) - classical.x) / std).max() < 0.1
    assert [entry["std"] for entry in result["parameters"].values()] == pytest.approx(std, rel=0.01)
    assert result["correlations"]["matrix"] == pytest.approx(covariance / std / std[:, None], abs=0.01)
