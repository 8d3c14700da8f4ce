"""Parameters and coefficients that vary between runs."""

import numpy as np
import pytest
from helpers import codes, discover, fit, solved, terms
from scipy import optimize, stats

import odr_pyomo as odr
from odr_pyomo.errors import InputError

T = np.linspace(0.5, 4, 6)
#: x = slope·t, with each run's own slope, is a linear mixed model, whose marginal has a closed form.
RAMP = {
    "equations": {"x": "slope"},
    "parameters": {"slope": {"start": 1.5, "varies": True}},
    "initial": {"time": 0, "x": 0},
    "noise": {"dynamics": 0},
}


def ramps(count=8):
    rng = np.random.default_rng(0)
    y = np.outer(2 + 0.5 * rng.normal(size=count), T) + 0.4 * rng.normal(size=(count, len(T)))
    return y, [odr.Trajectory(T, row, ["x"], name=f"s{r}") for r, row in enumerate(y)]


@pytest.fixture(scope="module")
def result():
    return odr.fit(ramps()[1], solver="embedded", **RAMP)


def test_a_linear_mixed_model_has_its_closed_form(result):
    y, entry = ramps()[0], result.to_dict()
    slope, noise = entry["parameters"]["slope"], entry["noise"]["x"]

    def covariance(spread):
        return spread**2 * np.outer(T, T) + noise**2 * np.eye(len(T))

    def restricted(spread):
        weights = np.linalg.solve(covariance(spread), T)
        mean = np.mean(y @ weights) / (weights @ T)
        return np.log(weights @ T) / 2 - stats.multivariate_normal(mean * T, covariance(spread)).logpdf(y).sum()

    assert slope["spread"] == pytest.approx(optimize.minimize_scalar(restricted, bounds=(0.01, 3)).x, rel=2e-3)
    weights = np.linalg.solve(covariance(slope["spread"]), T)
    assert slope["value"] == pytest.approx(np.mean(y @ weights) / (weights @ T), rel=1e-4)
    assert slope["std"] == pytest.approx((len(y) * weights @ T) ** -0.5, rel=1e-3)
    marginal = stats.multivariate_normal(slope["value"] * T, covariance(slope["spread"])).logpdf(y).sum()
    assert entry["log_likelihood"] == pytest.approx(marginal, abs=1e-3)
    own = slope["value"] + slope["spread"] ** 2 * (y - slope["value"] * T) @ weights
    assert [run["parameters"]["slope"]["value"] for run in entry["runs"]] == pytest.approx(own, rel=1e-4)
    assert [float(run["equations"]["x"]) for run in entry["runs"]] == pytest.approx(own, rel=1e-4)
    assert entry["states"] == ["x"] and "deviation" not in str(result) and not codes(entry)


def test_forecasts_for_a_known_run_and_for_a_new_one(result):
    entry = result.to_dict()
    own, typical = entry["runs"][3]["parameters"]["slope"], entry["parameters"]["slope"]
    for run, mean, std in (
        ("s3", own["value"], own["std"]),
        ("new", typical["value"], np.hypot(typical["std"], typical["spread"])),
    ):
        forecast = result.simulate(times=[10.0], run=run, samples=4000)
        assert forecast.x[0, 0] == pytest.approx(10 * mean, rel=1e-4)
        assert forecast.high[0, 0] - forecast.low[0, 0] == pytest.approx(2 * 1.96 * 10 * std, rel=0.06)
    assert result.to_function(run="s3")(0.0, [1.0]) == pytest.approx([own["value"]])


def test_a_new_subject_is_scored_from_its_first_samples_and_a_result_is_saved(result, tmp_path):
    t = np.linspace(0.5, 8, 20)
    score = result.score(odr.Trajectory(t, 3 * t + 0.4 * np.random.default_rng(1).normal(size=20), ["x"]), warmup=0.5)
    assert score["columns"]["x"]["rmse"] < 1.5, "the typical slope would miss by 7"
    result.save(tmp_path / "result.json")
    assert odr.load(tmp_path / "result.json").to_dict() == result.to_dict()


@pytest.mark.solver("ipopt")
def test_the_pyomo_model_agrees(result):
    edited = odr.fit(ramps()[1], solver="ipopt", edit=lambda model: None, **RAMP).to_dict()
    for key in ("value", "std", "spread"):
        assert edited["parameters"]["slope"][key] == pytest.approx(result.to_dict()["parameters"]["slope"][key], 2e-3)
    assert edited["neg_log_evidence"] == pytest.approx(result.to_dict()["neg_log_evidence"], abs=5e-3)


@pytest.mark.slow
def test_theophylline_as_nlme_has_it(shared_data):
    result = fit(
        shared_data / "theophylline.csv",
        run="Subject",
        hidden=["gut"],
        doses={"gut": "amt"},
        equations={"gut": "-ka*gut", "conc": "ka*ke*gut/Cl - ke*conc"},
        parameters={
            "ke": {"start": 0.1, "scale": "log"},
            "ka": {"start": 1.0, "scale": "log", "varies": True},
            "Cl": {"start": 0.05, "scale": "log", "varies": True},
        },
        initial={"conc": 0},
        noise={"conc": {"kind": "constant"}},
    )
    found = result["parameters"]
    for name, (value, std) in {"ke": (-2.455, 0.052), "ka": (0.466, 0.199), "Cl": (-3.227, 0.060)}.items():
        assert np.log(found[name]["value"]) == pytest.approx(value, abs=std / 5)
    assert [found["ka"]["spread"], found["Cl"]["spread"], result["noise"]["conc"]] == pytest.approx(
        [0.644, 0.167, 0.709], 0.1
    )
    assert result["log_likelihood"] == pytest.approx(-177.02, abs=0.3)


@pytest.mark.slow
def test_discovery_finds_one_structure_with_a_coefficient_that_varies():
    t, rng = np.linspace(0, 10, 25), np.random.default_rng(0)
    rates = np.exp(0.25 * rng.normal(size=8))
    clean = [solved(lambda _, s, r=r: [r * s[0] - 0.2 * s[0] ** 2], [rng.uniform(0.2, 1)], t) for r in rates]
    runs = [odr.Trajectory(t, x + 0.05 * rng.normal(size=x.shape), ["x"]) for x in clean]
    result = discover(runs, degree=3, varies={"x": ["x"]})
    assert terms(result) == pytest.approx({("x", "x"): stats.gmean(rates), ("x", "x**2"): -0.2}, rel=0.03)
    assert result["terms"][0]["spread"] == pytest.approx(np.log(rates).std(ddof=1), rel=0.05)
    assert [run["parameters"]["coefficient[x, x]"]["value"] for run in result["runs"]] == pytest.approx(rates, rel=0.03)
    assert not codes(result)


def test_a_population_under_noise_that_spans_decades():
    t, rng = np.linspace(0, 8, 15), np.random.default_rng(0)
    rates = np.exp(0.3 * rng.normal(size=5))
    runs = [odr.Trajectory(t, np.exp(-k * t + 0.05 * rng.normal(size=15)), ["x"]) for k in rates]
    declared = {"equations": {"x": "-k*x"}, "parameters": {"k": {"scale": "log", "varies": True}}}
    found = fit(runs, noise={"x": {"kind": "lognormal"}}, **declared)["parameters"]["k"]
    assert found["std"] == pytest.approx(stats.gmean(rates) * stats.sem(np.log(rates)), rel=0.05)


def test_mistakes():
    with pytest.raises(InputError, match="cannot be estimated from 2"):
        fit(ramps(2)[1], **RAMP)
    with pytest.raises(InputError, match="both `varies` and `per_run`"):
        fit(ramps()[1], **{**RAMP, "parameters": {"slope": {"varies": True, "per_run": True}}})
    with pytest.raises(InputError, match="Unknown candidate of x"):
        discover(ramps()[1], degree=1, varies={"x": ["x**2"]})


#: x = base + slope·t, with each run's own pair.
LINES = {
    **RAMP,
    "parameters": {"base": {"start": 1, "varies": True}, "slope": {"start": 1.5, "varies": True}},
    "initial": {"time": 0, "x": "base"},
    "noise": {"x": {"kind": "constant"}, "dynamics": 0},
    "correlated": [["base", "slope"]],
}
DESIGN = np.column_stack([np.ones(len(T)), T])


@pytest.fixture(scope="module")
def lines():
    rng = np.random.default_rng(0)
    own = rng.multivariate_normal([3, 2], [[1, -0.3], [-0.3, 0.25]], 20)
    y = own @ DESIGN.T + 0.3 * rng.normal(size=(20, len(T)))
    return y, odr.fit([odr.Trajectory(T, row, ["x"]) for row in y], **LINES)


def test_correlated_effects_and_their_errors_match_dense_algebra(lines):
    y, result = lines

    def parts(v):
        omega = np.outer(v[:2], v[:2]) * np.array([[1, v[2]], [v[2], 1]])
        covariance = DESIGN @ omega @ DESIGN.T + v[3] ** 2 * np.eye(len(T))
        weights = np.linalg.solve(covariance, DESIGN)
        mean = np.linalg.solve(DESIGN.T @ weights, weights.T @ y.mean(axis=0))
        marginal = stats.multivariate_normal(DESIGN @ mean, covariance).logpdf(y).sum()
        return np.linalg.slogdet(DESIGN.T @ weights)[1] / 2 - marginal, marginal, (y - DESIGN @ mean) @ weights @ omega

    best = optimize.minimize(
        lambda v: parts(v)[0], [1, 0.5, 0, 0.3], bounds=[(0.1, 3)] * 2 + [(-0.99, 0.99), (0.1, 1)]
    ).x
    hessian = optimize.approx_fprime(best, lambda v: optimize.approx_fprime(v, lambda u: parts(u)[0], 1e-4), 1e-4)
    rows = result.estimates.loc[["spread[base]", "spread[slope]", "correlation[base, slope]", "noise[x]"]]
    assert rows["value"].tolist() == pytest.approx(best, rel=0.01)
    assert rows["std"].tolist() == pytest.approx(np.linalg.inv(hessian).diagonal() ** 0.5, rel=0.04)
    entry, (_, marginal, deviations) = result.to_dict(), parts(rows["value"].to_numpy())
    assert entry["log_likelihood"] == pytest.approx(marginal, abs=0.01)
    assert entry["aic"] == pytest.approx(2 * 6 - 2 * marginal, abs=0.02)
    base = entry["population"]["spreads"]["base"]
    assert base["shrinkage"] == pytest.approx(1 - deviations[:, 0].std(ddof=1) / base["value"], abs=1e-3)
    assert base["std"] == rows["std"].iloc[0]
    (pair,) = entry["population"]["correlations"]
    assert pair["between"] == ["base", "slope"] and pair["std"] == rows["std"].iloc[2]
    assert "base with slope: -0." in str(result) and "correlation of" in result.to_latex()


def test_correlations_reach_forecasts_the_pyomo_model_and_the_file(lines, tmp_path):
    result, table = lines[1], lines[1].estimates["value"]
    spreads, r = table[["spread[base]", "spread[slope]"]].to_numpy(), table["correlation[base, slope]"]
    std = np.sqrt(spreads[0] ** 2 + 4 * spreads[1] ** 2 + 4 * r * spreads.prod()) * np.sqrt(1 + 1 / 20)
    forecast = result.simulate(times=[2.0], start_time=0, run="new", samples=4000)
    assert forecast.high[0, 0] - forecast.low[0, 0] == pytest.approx(2 * 1.96 * std, rel=0.06)
    assert odr.evidence(result.model) == pytest.approx(result.to_dict()["neg_log_evidence"], abs=5e-3)
    result.save(tmp_path / "result.json")
    assert odr.load(tmp_path / "result.json").to_dict() == result.to_dict()


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([["base"]], "two parameters or more"),
        ([["base", "k"]], "Only what `varies`"),
        ([["base", "slope"]] * 2, "twice"),
    ],
)
def test_mistaken_groups(groups, message):
    with pytest.raises(InputError, match=message):
        fit(ramps()[1], **{**LINES, "correlated": groups})


@pytest.mark.slow
def test_soybean_as_nlme_has_it(shared_data):
    """Without `pooled_start`, one plot strays to a step and takes the log-likelihood to -757."""
    names = ["Asym", "xmid", "scal"]
    result = odr.fit(
        shared_data / "records" / "soybean.csv",
        run="Plot",
        equations={"weight": "weight*(1 - weight/Asym)/scal"},
        parameters={name: {"start": start, "varies": True} for name, start in zip(names, (20, 50, 8), strict=True)},
        initial={"time": 0, "weight": "Asym/(1 + exp(xmid/scal))"},
        noise={"weight": {"kind": "constant"}},
        correlated=[names],
    )
    table = result.estimates
    found = table["value"][table["kind"].isin(["parameter", "spread", "correlation"])]
    assert found.tolist() == pytest.approx([19.3, 55.0, 8.4, 5.2, 4.2, 1.4, 0.72, 0.71, 0.96], rel=0.05)
    assert result.to_dict()["log_likelihood"] == pytest.approx(-740, abs=1)


@pytest.mark.slow
def test_each_subject_has_its_own_lag():
    t, rng = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 9]), np.random.default_rng(0)
    lags = np.exp(0.4 * rng.normal(size=8))

    def conc(t, lag):
        return 10 / 0.8 * (np.exp(-0.2 * np.maximum(t - lag, 0)) - np.exp(-np.maximum(t - lag, 0)))

    result = odr.fit(
        [odr.Trajectory(t, conc(t, lag) + 0.05 * rng.normal(size=len(t)), ["c"]) for lag in lags],
        hidden=["gut"],
        equations={"gut": "-ka*gut", "c": "ka*gut - 0.2*c"},
        events=[{"time": 0, "lag": "lag", "add": {"gut": 10}}],
        parameters={"ka": {"start": 2}, "lag": {"start": 0.7, "scale": "log", "varies": True}},
        initial={"c": 0},
    )
    entry = result.to_dict()
    own = [run["parameters"]["lag"]["value"] for run in entry["runs"]]
    assert own == pytest.approx(lags, abs=0.03) and not codes(entry)
    assert entry["parameters"]["lag"]["spread"] == pytest.approx(np.log(lags).std(ddof=1), rel=0.05)
    again = [{"time": 0, "lag": "lag", "add": {"gut": 10}}]
    for events in (None, again):
        forecast = result.simulate(times=t, start_time=0, run=4, events=events, samples=0).to_frame()
        assert forecast["c"].to_numpy() == pytest.approx(conc(t, lags[4]), abs=0.15)
    early = result.simulate(times=[0.9], start_time=0, run="new").to_frame()
    assert early["c_low"][0] == 0 and early["c_high"][0] > 1.5, "some have not begun to absorb, and others have"


def test_a_population_loses_a_slip_of_the_pen_and_no_mere_stray():
    y = ramps(12)[0]
    y[2, 2], y[7, 3] = 10 * y[2, 2], y[7, 3] + 2.8
    entry = fit([odr.Trajectory(T, row, ["x"]) for row in y], **{**RAMP, "noise": None})
    assert [cell["value"] for cell in entry["outliers"]] == [y[2, 2]]


@pytest.mark.slow
def test_many_subjects_raise_no_false_alarm():
    t, rng = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 16, 20, 24]), np.random.default_rng(0)
    runs = []
    for ka, v in [1.2, 8] * np.exp([0.4, 0.25] * rng.normal(size=(80, 2))):
        clean = 100 / v * ka / (ka - 0.15) * (np.exp(-0.15 * t) - np.exp(-ka * t))
        runs.append(odr.Trajectory(t, clean + 0.3 * rng.normal(size=len(t)), ["c"]))
    declared = {
        "hidden": ["gut"],
        "equations": {"gut": "-ka*gut", "c": "ka*gut/V - 0.15*c"},
        "parameters": {
            name: {"start": start, "scale": "log", "varies": True} for name, start in (("ka", 1), ("V", 10))
        },
        "initial": {"time": 0, "gut": 100, "c": 0},
    }
    assert not codes(fit(runs, **declared))
