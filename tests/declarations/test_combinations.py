"""Declarations in combination: none is ignored or read as another."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from helpers import discover, fit, noisy, oscillator, recipe, solved, starts, terms, values, without, write_csv

import odr_pyomo as odr
from odr_pyomo.declarations.specification import specify
from odr_pyomo.io.generate import generate

BOTH = oscillator(80)
POSITION = odr.Trajectory(BOTH.t, BOTH.x[:, 0], ["x"])
SECOND = {"order": {"x": 2}, "degree": 1}
SPRING = {("x_dot", "x"): -1, ("x_dot", "x_dot"): -0.2}
TIMES = np.linspace(0, 6, 40)


def decay(rate, seed=0, **more):
    return noisy(lambda _, x: -rate * x, [1], TIMES, ["x"], seed=seed, **more)


def test_a_primed_initial_value_is_the_velocity():
    (run,) = specify([POSITION], {**SECOND, "initial": {"x": 2, "x'": 0}}).record.runs
    assert run.initial.tolist() == [2, 0]


@pytest.mark.parametrize("key", ["x", "x''", "x″", "x_dot", "x_dot'"])
def test_every_key_of_a_second_order_equation(key):
    equations = {"x'": "x_dot", key: "-x"}
    system = specify([POSITION], {"order": {"x": 2}, "equations": equations}, complete=True).system
    assert list(map(str, system.known)) == ["x_dot", "-x"]


@pytest.mark.parametrize(("given", "expected"), [({"x": 0.1}, [0, 0.1]), ({"x": 0.2, "x_dot": 0.1}, [0.2, 0.1])])
def test_noise_and_priors_of_a_second_order_state_reach_its_equation(given, expected):
    noise = specify([POSITION], {**SECOND, "noise": {"dynamics": given}, "coefficient_std": {"x": 7}}).noise
    assert noise.process.tolist() == expected
    assert noise.prior_std.tolist() == [7, 7, 7]


def test_a_measured_velocity_serves_a_second_order_equation():
    result = discover(odr.Trajectory(BOTH.t, BOTH.x[:, ::-1], ["x_dot", "x"]), **SECOND)
    assert terms(result) == pytest.approx(SPRING, rel=0.03)
    assert result["equations"]["x"] == "x_dot"
    assert set(result["noise"]) == {"x", "x_dot"}


def test_a_velocity_may_be_listed_as_hidden():
    assert terms(discover(POSITION, hidden=["x_dot"], **SECOND)) == pytest.approx(SPRING, rel=0.03)


def test_a_required_term_may_carry_a_factor():
    assert ("x", "x") in terms(discover(BOTH, degree=1, require={"x": ["-x"]}))


def test_a_known_term_is_still_offered_over_a_denominator():
    runs = [noisy(lambda _, s: -0.3 * s - 2 * s / (1 + 2 * s), [s], TIMES, ["s"], 0.005, s) for s in (2, 8)]
    model = {"terms": ["s"], "denominator": {"degree": 1}, "equations": {"s": "-k*s + ..."}, "parameters": starts(k=1)}
    assert values(discover(runs, **model)) == pytest.approx({"k": 0.3, "b1_s": 2}, rel=0.15)
    with without("denominator"):
        assert "b1_s" not in values(discover(runs, **model))


@pytest.mark.parametrize("loss", [0, 0.4])
def test_a_known_term_is_still_offered_where_another_equation_fixes_its_factor(loss):
    data = noisy(lambda _, v: [-(0.3 + loss) * v[0], 0.3 * v[0] - v[1]], [2, 0], TIMES, ["s", "z"])
    result = discover(data, degree=1, equations={"s": "-k*s + ...", "z": "k*s - z"}, parameters=starts(k=1))
    assert values(result) == pytest.approx({"k": 0.3}, rel=0.03)
    assert terms(result) == pytest.approx({("s", "s"): -loss} if loss else {}, rel=0.03)


def test_a_relation_may_name_the_parameter_of_one_run():
    result = fit(
        [decay(0.5, name="a"), decay(1, 1, name="b")],
        equations={"x": "-k*x"},
        parameters={"k": {"per_run": True}},
        relations=["k_a <= 0.49"],
    )
    assert values(result)["k_a"] == pytest.approx(0.49, rel=1e-5)
    assert values(result)["k_b"] == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("date", ["2024-01-09", '"2024-01-09"', "2024-01-09T00:00:00"])
def test_the_initial_time_may_be_a_date(tmp_path, date):
    days = np.arange(1, 11)
    dates = [datetime.date(2024, 1, 9 + day) for day in days]
    measured = np.exp(-0.3 * days) + np.random.default_rng(0).normal(0, 0.003, 10)
    pd.DataFrame({"date": dates, "x": measured}).to_csv(tmp_path / "run.csv", index=False)
    (tmp_path / "model.toml").write_text(
        f'data.files = ["run.csv"]\nparameters.k = {{}}\nequations.x = "-k*x"\n[initial]\ntime = {date}\nx = 1\n'
    )
    assert values(fit(tmp_path / "model.toml")) == pytest.approx({"k": 0.3}, rel=0.02)


@pytest.mark.parametrize("hessian", ["gauss-newton", "full"])
def test_an_assay_with_everything_at_once(tmp_path, hessian):
    rng, times, runs = np.random.default_rng(0), np.arange(1, 31) * 0.5, []
    for k in (0.4, 0.8):
        clean = solved(lambda t, v, k=k: [1 + np.sin(t) - k * v[0], k * v[0] - 0.5 * v[1]], [2, 0], times)
        s, z = np.repeat(clean, 2, axis=0).T
        bars = rng.uniform(0.01, 0.03, 60)
        s = np.where(rng.random(60) < 0.2, np.nan, rng.normal(s, bars))
        columns = np.column_stack([s, bars, rng.normal(3 * z, 0.02)])
        runs.append(odr.Trajectory(np.repeat(times, 2), columns, ["S (g/L)", "sd", "lambda"]))
    result = odr.discover(
        runs,
        solver="embedded",
        hessian=hessian,
        inputs={"u": "1 + sin(t)"},
        hidden=["z"],
        errors={"S (g/L)": "sd"},
        observations={"lambda": "3*z"},
        parameters={"k": {"per_run": True, "min": 0}},
        equations={"S (g/L)": "-k*S_g_L + ...", "z": "k*S_g_L + ..."},
        degree=1,
        initial={"time": 0, "z": 0, "S (g/L)": 2},
        relations=["coefficient[z, z] <= 0"],
    )
    found = result.to_dict()
    assert terms(found) == pytest.approx({("S_g_L", "sin(t) + 1"): 1, ("z", "z"): -0.5}, rel=0.01)
    assert values(found) == pytest.approx({"k_run1": 0.4, "k_run2": 0.8}, rel=0.01)
    assert odr.evidence(result.model) == pytest.approx(found["neg_log_evidence"], abs=1e-3)
    result.save(tmp_path / "result.json")
    assert odr.load(tmp_path / "result.json").to_dict() == found


@pytest.mark.parametrize(
    ("declared", "said"),
    [
        ({"equations": {"x''": "-x"}}, "declare `order = { x = 2 }`"),
        ({"order": {"x": 2}, "equations": {"x'": "-x"}}, "the equation of x is of order 2"),
        ({"order": {"x": 2}, "equations": {"x": "-x", "x_dot": "x"}}, "'x' and 'x_dot' mean the same"),
        ({"order": {"x": 2}, "require": {"x": ["x"], "x_dot": ["1"]}}, "mean the same"),
        ({"order": {"x": 2}, "initial": {"x'": 1, "x_dot": 2}}, "mean the same"),
        ({"initial": {"x'": 0}}, "Unknown state"),
        ({"noise": {"x'": 1}}, "Unknown measured column"),
        ({"require": {"x": ["-x"]}, "exclude": {"x": ["x"]}}, "both required and excluded"),
        ({"initial": {"time": datetime.date(2024, 1, 1)}}, "the data have no dates"),
        ({"initial": {"x": 10**400}}, "must be a number"),
        ({"equations": {"x": "-x"}, "terms": ["x/(K + x)"], "parameters": starts(K=1)}, "ends in '+ ...'"),
        ({"parameters": starts(k=10**400)}, "must be finite"),
        ({"dynamics_std": True}, "must be a number"),
        ({"day_first": "false"}, "true or false"),
        ({"time_unit": 60}, "a name in quotes"),
    ],
)
def test_mistakes(tmp_path, declared, said):
    with pytest.raises(odr.InputError, match=re.escape(said)):
        discover(write_csv(tmp_path / "run.csv", POSITION), **declared)


@pytest.mark.parametrize(("name", "table"), [("time", "initial"), ("dynamics", "noise")])
def test_a_column_named_like_a_key_is_not_guessed_at(name, table):
    with pytest.raises(odr.InputError, match="could mean"):
        discover(odr.Trajectory(BOTH.t, BOTH.x, ["x", name]), **{table: {name: 0}})


def test_fit_names_a_second_order_state_as_declared():
    with pytest.raises(odr.InputError, match=r"complete equations.*: x\."):
        fit(POSITION, order={"x": 3})


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"constants": {"x": 1}}, "'x' names two"),
        ({"columns": {"a": "log(x)"}}, "log(x) is undefined at time"),
        ({"gaps": 20}, "must be below 1"),
    ],
)
def test_mistakes_in_a_recipe(change, said):
    with pytest.raises(odr.InputError, match=re.escape(said)):
        generate({**recipe("van_der_pol"), **change})
