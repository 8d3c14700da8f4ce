"""Random laws, from the default call and from a declared diffusion, and what a result does with one."""

import json
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from random_laws import double_well, measured, sampled

import odr_pyomo as odr
from odr_pyomo.declarations.specification import specify
from odr_pyomo.estimate.fitter import Fitter, from_point
from odr_pyomo.estimate.noise.tuning import tune
from odr_pyomo.results import diffusion
from odr_pyomo.search.diffusion import signs, terms
from odr_pyomo.search.diffusion.rival import RandomRival
from odr_pyomo.search.schedule import Schedule
from odr_pyomo.solvers.embedded import Embedded

pytestmark = pytest.mark.slow
X = sp.Symbol("x")


def squares(result, state="x"):
    return {str(term): float(value) for term, value in result.diffusion[state].as_coefficients_dict().items()}


def logistic(rows=3000, seed=2):
    return measured(sampled(lambda x: (x - x * x / 4,), lambda x: (0.16 * x * x,), [4.0], 0.1, rows, seed), 0.1, 0.05)


@pytest.fixture(scope="module")
def well():
    return odr.discover(double_well())


@pytest.fixture(scope="module")
def growth():
    parameters = {"r": {"start": 0.5}, "K": {"start": 3}, "s": {"min": 0}}
    return odr.fit(logistic(), equations={"x": "r*x*(1 - x/K)"}, diffusion={"x": "s**2*x**2"}, parameters=parameters)


def test_the_default_call_finds_the_drift_and_the_diffusion(well):
    assert well.coefficients["x"] == pytest.approx({"x": 1, "x**3": -1}, rel=0.2)
    assert squares(well) == pytest.approx({"1": 0.2, "x**2": 0.3}, rel=0.2)
    answer = json.loads(json.dumps(well.to_dict(), allow_nan=False))
    along = sp.lambdify(X, sp.sympify(answer["diffusion"]["x"]))(double_well().x)
    assert answer["process_noise"]["x"] == pytest.approx(np.sqrt(along.mean()), rel=0.01)
    assert answer["grade"] == "within_noise"
    assert "Itô" in str(well) and "Itô" in well.to_latex() and "diffusion[x, x**2]" in well.estimates.index


def test_units_change_only_the_numbers(well):
    data = double_well()
    other = odr.discover(odr.Trajectory(data.t * 1e3, data.x * 1e-4, ["x"]))
    own = well.coefficients["x"]
    assert other.coefficients["x"] == pytest.approx({"x": own["x"] / 1e3, "x**3": own["x**3"] * 1e5}, rel=0.01)
    assert squares(other) == pytest.approx(
        {"1": squares(well)["1"] * 1e-11, "x**2": squares(well)["x**2"] / 1e3}, rel=0.02
    )


def test_a_short_record_gets_its_diffusion_after_the_queue():
    result = odr.discover(double_well(700, 0.02, 0.15, seed=3), degree=3)
    assert (result.coefficients["x"].keys(), squares(result).keys()) == ({"x", "x**3"}, {"1", "x**2"})


def test_noise_in_a_growth_rate_favours_a_drift_per_capita(monkeypatch):
    data = logistic(1500, seed=5)
    result = odr.discover(data)
    assert (result.coefficients["x"].keys(), squares(result).keys()) == ({"x", "x**2"}, {"x**2"})
    monkeypatch.setattr(terms, "NOT_PER_CAPITA", 0.0)
    assert odr.discover(data).to_dict()["weight"] < result.to_dict()["weight"] - 0.1


def test_constant_noise_stays_constant_even_under_errors_as_large_as_the_signal():
    path = sampled(lambda x: (-x,), lambda x: (2.0,), [0.0], 0.1, 4000, 4, parts=10)
    result = odr.discover(measured(path, 0.1, 1.2))
    assert result.coefficients["x"] == pytest.approx({"x": -1}, rel=0.25)
    assert squares(result) == pytest.approx({"1": 2}, rel=0.25)
    assert result.noise["x"] == pytest.approx(1.2, rel=0.05)
    assert result.profile()["coefficient[x, x]"][1] < 0


def test_a_deterministic_record_is_not_given_to_the_filter():
    path = sampled(lambda x, y: (y, (1 - x * x) * y - x), lambda x, y: (0, 0), [2.0, 0.0], 0.02, 1200, 0)
    assert not signs.is_rough(specify([measured(path, 0.02, 0.2, "xy")], {}))
    assert signs.is_rough(specify([double_well(1200)], {}))


def test_a_large_library_is_not_fitted_whole_to_judge_roughness(monkeypatch):
    walks = odr.Trajectory(np.arange(1000.0), np.random.default_rng(0).normal(size=(1000, 12)).cumsum(axis=0))
    monkeypatch.setattr(signs, "_step", lambda *_: pytest.fail("it was fitted"))
    assert not signs.is_rough(specify([walks], {}))


def test_an_unmeasured_velocity_is_found():
    path = sampled(lambda x, v: (v, x - x**3 - 0.5 * v), lambda x, v: (0, 0.3), [1.0, 0.0], 0.2, 2000, 1, parts=40)
    result = odr.discover(measured(path, 0.2, 0.03))
    assert result.coefficients["x_dot"] == pytest.approx({"x": 1, "x**3": -1, "x_dot": -0.5}, rel=0.2)
    assert squares(result, "x_dot") == pytest.approx({"1": 0.3}, rel=0.15)


def test_a_correlation_between_noises_is_found_and_exported():
    mixing = np.linalg.cholesky([[1, -0.6], [-0.6, 1]])
    path = sampled(lambda x, y: (-x, x - y), lambda x, y: (1.0, 4.0), [0.0, 0.0], 0.1, 2000, 1, 10, mixing)
    result = odr.discover(measured(path, 0.1, 0.05, "xy"))
    (own,) = result.to_dict()["random_law"]["correlations"]
    assert own["value"] == pytest.approx(-0.6, abs=3 * own["std"]) and own["std"] < 0.03
    g = result.to_function().diffusion(0.0, [0.3, 0.1])
    np.testing.assert_allclose(g @ g.T, [[1, -1.2], [-1.2, 4]], rtol=0.15)


def test_bad_cells_are_set_aside(well):
    data = double_well()
    values = data.x.copy()
    values[[400, 1700]] += [[4.0], [-3.0]]
    result = odr.discover(odr.Trajectory(data.t, values, ["x"]))
    assert [own["time"] for own in result.to_dict()["outliers"]] == pytest.approx([40, 170])
    assert result.coefficients["x"] == pytest.approx(well.coefficients["x"], rel=0.03)


def test_a_declared_diffusion_is_fitted(growth):
    rows = growth.estimates.loc[["r", "K", "s"]]
    assert (np.abs(rows["value"] - [1, 4, 0.4]) < 3 * rows["std"]).all() and rows["std"]["s"] < 0.02
    assert squares(growth) == pytest.approx({"x**2": growth.parameters["s"] ** 2})


def test_a_declared_diffusion_may_leave_terms_to_find_and_needs_no_start():
    data = double_well(1500)
    data = odr.Trajectory(data.t, 1e3 * data.x, ["x"])
    result = odr.discover(data, diffusion={"x": "q + ..."}, parameters={"q": {"min": 0}})
    assert squares(result) == pytest.approx({"1": 2e5, "x**2": 0.3}, rel=0.25)


@pytest.mark.parametrize(
    ("declared", "words"),
    [
        ({"diffusion": {"z": "1"}}, "state"),
        ({"diffusion": {"x": -1}}, "variance"),
        ({"diffusion": {"x": "x*..."}}, "must be added"),
        ({"diffusion": {"x": "1"}, "noise": {"dynamics": 0}}, "both"),
        ({"diffusion": {"x": "1"}, "terms": ["delay(x, 1)"]}, "a delay"),
        ({"diffusion": {"x": "1"}, "events": [{"time": 1, "add": {"x": 1}}]}, "events"),
        ({"diffusion": {"x": "1"}, "method": "paper"}, "diffusion"),
    ],
)
def test_what_a_diffusion_cannot_be_is_refused(declared, words):
    with pytest.raises(odr.InputError, match=words):
        odr.discover(double_well(60), **declared)


def test_a_forecast_reaches_the_stationary_density_of_itos_law(growth):
    """That is a gamma density, whose shape would be larger by one in Stratonovich's sense."""
    from scipy import stats

    r, k, s = (growth.parameters[name] for name in "rKs")
    forecast = growth.simulate(start={"x": 1}, times=np.linspace(0, 25, 26), samples=2000)
    exact = stats.gamma.ppf([0.025, 0.975], 2 * r / s**2 - 1, scale=k * s**2 / (2 * r))
    assert [forecast.low[12:].mean(), forecast.high[12:].mean()] == pytest.approx(exact, rel=0.04)


def test_the_verdict_sees_a_diffusion_that_is_wrong(well):
    findings = well._analysis.findings
    louder = tuple(replace(own, coefficient=4 * own.coefficient) for own in findings.random_law.terms)
    assert diffusion.graded(replace(findings, random_law=replace(findings.random_law, terms=louder)))[0] in (
        "rough",
        "poor",
    )


def test_a_saved_law_opens_whole_and_reports(growth, tmp_path):
    growth.save(tmp_path / "law.json")
    loaded = odr.load(tmp_path / "law.json")
    assert loaded.to_dict() == growth.to_dict()
    np.testing.assert_allclose(*(own.simulate(until=302, samples=100).high for own in (loaded, growth)))
    loaded.write_report(tmp_path / "law.html")
    assert "The random law against the data" in (tmp_path / "law.html").read_text(encoding="utf-8")
    assert loaded.score(logistic(200, seed=7), samples=200)["columns"]["x"]["coverage"] > 0.8


def test_exports_carry_the_diffusion_or_refuse_it(well):
    t = sp.Symbol("t")
    (equation,) = well.to_sympy()
    noise = equation.rhs.coeff(sp.Function("xi_x")(t)).subs(sp.Function("x")(t), 2)
    assert float(noise) == pytest.approx(well.to_function().diffusion(0.0, [2.0])[0, 0])
    assert float(noise**2) == pytest.approx(float(well.diffusion["x"].subs(X, 2)))
    for call in (well.to_sbml, well.to_pyomo, well.posterior, well.profile):
        with pytest.raises(odr.InputError, match=r"diffusion|SBML"):
            call()


@pytest.mark.solver("ipopt")
def test_the_pyomo_model_has_its_optimum_at_the_filters_estimate():
    solver = "ipopt"
    declared = {"equations": {"x": "a*x - b*x**3"}, "diffusion": {"x": "c + d*x**2"}}
    declared["parameters"] = {name: {"start": 0.5} for name in "abcd"}
    own, solved = (odr.fit(double_well(300), solver=name, **declared) for name in ("embedded", solver))
    assert solved.to_dict()["solver"]["name"] == solver
    assert solved.parameters == pytest.approx(own.parameters, rel=1e-3)
    assert "every σ held" in own.inspect()


def test_a_wave_that_no_term_explains_is_not_taken_for_noise():
    t = 0.1 * np.arange(1500)
    data = odr.Trajectory(t, np.sin(t) + np.random.default_rng(0).normal(0, 0.15, len(t)), ["x"])
    rival = RandomRival(specify([data], {"order": 1}), Fitter(Embedded()))
    assert not list(rival.before_the_race()) and not any(trial.credible() for trial in rival.trials)


def test_noise_that_looks_like_a_sensors_is_found_beside_an_input():
    path = sampled(
        lambda x, t: (2 - x + np.sign(np.sin(t / 3)), 1), lambda x, t: (0.1 * x * x, 0), [2, 0], 0.1, 1500, 1
    )
    t = 0.1 * np.arange(1500)
    values = np.column_stack([measured(path, 0.1, 0.02).x, np.sign(np.sin((t + 0.05) / 3))])
    result = odr.discover(odr.Trajectory(t, values, ["x", "u"]), inputs=["u"], degree=2)
    assert squares(result) == pytest.approx({"x**2": 0.1}, rel=0.15)


def test_the_noise_of_the_fish_falls_as_they_align(shared_data):
    import pandas as pd

    result = odr.discover(
        pd.read_csv(shared_data / "stochastic" / "fish.csv", skiprows=range(1, 15_000), nrows=4000), order=1
    )
    assert {term for own in result.coefficients.values() for term in own} <= {"1", "mx", "my"}
    square = sp.lambdify(sp.symbols("mx my"), result.diffusion["mx"])
    assert square(0, 0) == pytest.approx(0.2, rel=0.3) and max(square(1, 0), square(0, 1)) < 0.03


def test_process_noise_that_is_far_too_weak_to_drive_a_state_gets_no_filter(monkeypatch):
    path = sampled(lambda x: (-0.1 * x,), lambda x: (2e-7 * x**4,), [2], 0.1, 300, 1)
    data, tried = measured(path, 0.1, 1e-4), []
    monkeypatch.setattr(RandomRival, "_try", lambda *arguments: tried.append(arguments))
    assert (
        max(odr.discover(data, degree=1, noise={"x": 1e-4}, solver="embedded").to_dict()["process_noise"].values()) > 0
        and not tried
    )
    monkeypatch.setattr("odr_pyomo.search.diffusion.rival.FAR_BELOW", 0.0)
    odr.discover(data, degree=1, noise={"x": 1e-4}, solver="embedded")
    assert tried


def test_constant_noise_that_the_leader_s_terms_explain_gets_no_fresh_start(monkeypatch):
    data, begun = measured(sampled(lambda x: (-x,), lambda x: (0.5 + 0 * x,), [0], 0.1, 600, 2), 0.1, 0.05), []
    monkeypatch.setattr("odr_pyomo.search.diffusion.rival.is_uneven", lambda _: begun.append("leader") or True)
    monkeypatch.setattr(RandomRival, "_from_the_data", lambda _: begun.append("afresh"))
    found = odr.discover(data, degree=1, solver="embedded").to_dict()
    assert "random_law" not in found and begun == ["leader"]


def test_process_noise_is_not_tuned_down_the_slope_of_the_divergence():
    path = sampled(lambda x, v: (v, -x + v - x * x * v), lambda x, v: (0, 0.3 + 0.2 * x * x), [2, 0], 0.24, 400, 1, 40)
    declared = {"order": 2, "terms": ["x", "x_dot", "x**2*x_dot"]}
    stage = Schedule(specify([measured(path, 0.24, 0.15)], declared), Fitter(Embedded())).begin().finish()
    wide, fit = replace(stage.hyper, slack=4 * stage.hyper.slack), stage.solution
    start = from_point(wide.problem(fit.active), fit.point, fit.outcome, fit.solver)
    assert wide.noisy.any() and tune(wide, start, 12, process=wide.noisy).hyper.slack[1] <= wide.slack[1]


def test_a_sensor_s_correlated_errors_are_no_random_law_for_a_chance_term_in_the_noise(monkeypatch):
    from helpers import LORENZ, lorenz, terms
    from scipy.signal import lfilter

    clean = lorenz(noise=0)
    errors = lfilter([0.28], [1, -0.9], np.random.default_rng(0).normal(size=clean.x.shape), axis=0)
    monkeypatch.setattr("odr_pyomo.search.diffusion.trial.RandomTrial.varies", True)
    result = odr.discover(odr.Trajectory(clean.t, clean.x + errors, clean.names), degree=2, solver="embedded").to_dict()
    assert "random_law" not in result and terms(result).keys() == LORENZ.keys()


@pytest.mark.slow
def test_faint_noise_that_stands_in_for_a_missing_state_loses_to_that_state():
    from scipy.integrate import solve_ivp

    def rossler(_, s):
        return [-s[1] - s[2], s[0] + 0.2 * s[1], 0.2 + s[2] * (s[0] - 5.7)]

    t = 0.1 * np.arange(1000)
    y = solve_ivp(rossler, (0, 100), [-6, 5, 0], t_eval=t, rtol=1e-9, atol=1e-9).y[1]
    found = odr.discover(measured(y[:, None], 0.1, 0.02 * y.std(), "y"), solver="embedded").to_dict()
    assert "random_law" not in found and found["states"] == ["y", "y_dot", "y_ddot"]
