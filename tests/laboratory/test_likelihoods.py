"""Counts, log-normal noise and censored values, against SciPy's densities and its optimiser."""

import numpy as np
import pytest
from helpers import codes, discover, fit, message, solved, terms, values
from scipy import optimize, stats

import odr_pyomo as odr
from odr_pyomo.errors import InputError
from odr_pyomo.objective.likelihood import expansion
from odr_pyomo.problem import likelihoods

T = np.linspace(0.5, 10, 24)
DECAY = {"equations": {"x": "-k*x"}, "parameters": {"k": {"start": 0.3}}}
DENSITIES = {
    "normal": lambda mean, scale: stats.norm(mean, scale),
    "lognormal": lambda mean, scale: stats.lognorm(scale, scale=mean),
    "poisson": lambda mean, scale: stats.poisson(mean),
    "negative_binomial": lambda mean, scale: stats.nbinom(scale**-2, 1 / (1 + mean * scale**2)),
}
#: Each kind's declared noise, its likelihood and scale, and its lower limit.
KINDS = {
    "poisson": ({"kind": "poisson"}, "poisson", 1.0, None),
    "negative_binomial": ({"kind": "negative_binomial", "size": 16}, "negative_binomial", 0.25, None),
    "lognormal": ({"kind": "lognormal", "sigma": 0.2}, "lognormal", 0.2, None),
    "censored": ({"std": 3.0, "lower_limit": 8}, "normal", 3.0, 8),
    "censored lognormal": ({"kind": "lognormal", "std": 0.2, "lower_limit": 8}, "lognormal", 0.2, 8),
}


def log_density(name, y, mean, scale, limit=None):
    law = DENSITIES[name](mean, scale)
    plain = law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)
    return plain if limit is None else np.where(y <= limit, law.logcdf(limit), plain)


def decay(kind, seed=0):
    noise, name, scale, _ = KINDS[kind]
    y = DENSITIES[name](80 * np.exp(-0.45 * T), scale).rvs(random_state=seed).astype(float)
    return odr.Trajectory(T, y, ["x"]), {"x": noise, "dynamics": 0}


@pytest.mark.parametrize("name", DENSITIES)
def test_a_likelihood_is_its_density_and_its_working_data_have_its_slope(name):
    likelihood, rng = likelihoods.named(name), np.random.default_rng(0)
    mean, scale, plain = np.full(40_000, 6.0), np.full(40_000, 0.4), np.zeros(40_000, dtype=int)
    y = likelihood.sample(rng, mean, scale)
    cost, value, variance = expansion(likelihood, y, plain, mean, scale)
    np.testing.assert_allclose(cost, -log_density(name, y, mean, scale), rtol=1e-10, atol=1e-12)
    slope = (log_density(name, y, mean - 1e-5, scale) - log_density(name, y, mean + 1e-5, scale)) / 2e-5
    np.testing.assert_allclose((mean - value) / variance, slope, atol=1e-6)
    assert abs(slope.mean()) < 0.02 * slope.std(), "the samples follow the density"
    assert slope.var() * variance[0] == pytest.approx(1, rel=0.04), "the variance is the inverse of the information"


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_is_the_maximum_likelihood_estimate(kind):
    (data, noise), (_, name, scale, limit) = decay(kind), KINDS[kind]

    def cost(p):
        return -log_density(name, data.x[:, 0], np.exp(p[0] - p[1] * T), scale, limit).sum()

    best, result = (
        optimize.minimize(cost, [4.4, 0.45], method="Nelder-Mead", tol=1e-10),
        fit(data, noise=noise, **DECAY),
    )
    assert values(result)["k"] == pytest.approx(best.x[1], abs=0.02 * result["parameters"]["k"]["std"])
    assert result["log_likelihood"] == pytest.approx(-best.fun, abs=0.01)


@pytest.mark.parametrize("kind", ["poisson", "lognormal", "censored"])
def test_the_evidence_is_the_integral_of_the_likelihood(kind):
    (data, noise), (_, name, scale, limit) = decay(kind), KINDS[kind]
    prior = {"k": {"start": 0.4, "prior_mean": 0.4, "prior_std": 0.1}}
    result = fit(data, equations=DECAY["equations"], parameters=prior, noise=noise, rule="radau")
    first, k = np.linspace(35, 110, 150)[:, None, None], np.linspace(0.3, 0.65, 150)[:, None]
    logs = log_density(name, data.x[:, 0], first * np.exp(-k * (T - T[0])), scale, limit).sum(axis=2)
    integral = np.sum(np.exp(logs) * stats.norm(0.4, 0.1).pdf(k[:, 0])) * (75 / 149) * (0.35 / 149)
    assert result["neg_log_evidence"] == pytest.approx(-np.log(integral), abs=0.1)


@pytest.mark.solver("ipopt")
@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_pyomo_model_holds_the_same_loss_and_has_the_same_minimum(kind, observed):
    import pyomo.environ as pyo

    from odr_pyomo.algebraic.workspace import Workspace
    from odr_pyomo.objective.likelihood import about
    from odr_pyomo.objective.loss import Loss
    from odr_pyomo.problem.problem import Point

    data, noise = decay(kind)
    declared = (
        {**DECAY, "hidden": ["z"], "observations": {"x": "2*z"}, "equations": {"z": "-k*z"}} if observed else DECAY
    )
    result = odr.fit(data, noise=noise, solver="embedded", **declared)
    findings, model = result._analysis.findings, result.model
    for variable in [model.parameter["k"], *model.state.values()]:
        variable.value *= 1.2
    assert pyo.check_optimal_termination(pyo.SolverFactory("ipopt").solve(model))
    assert model.parameter["k"].value == pytest.approx(findings.point.theta[0], rel=1e-5)
    assert odr.evidence(model) == pytest.approx(findings.evidence, abs=1e-3)

    # Far from the fit too, where some means are negative.
    states = findings.point.states + np.random.default_rng(1).normal(0, 4, findings.point.states.shape)
    model = Workspace().load(findings.problem, point := Point(states, findings.point.theta))
    fitted = findings.problem.record.value - Loss(findings.problem).errors(point)
    working = about(findings.problem, fitted).working
    loss = np.sum(((working.value - fitted) / working.std) ** 2) / 2 + working.offset
    assert (fitted < 0).any()
    assert pyo.value(model.measurement_loss) == pytest.approx(loss, rel=1e-8)


def test_influenza_as_counts(shared_data):
    counts = np.loadtxt(shared_data / "flu_1978.csv", delimiter=",", skiprows=1, usecols=1)
    declared = {
        "hidden": ["S"],
        "equations": {"S": "-b*S*I/763", "I": "b*S*I/763 - g*I"},
        "parameters": {"b": {"start": 1}, "g": {"start": 1}},
        "initial": {"time": 0, "S": 762, "I": 1},
    }
    data = odr.Trajectory(np.arange(1.0, 15), counts, ["I"])
    for kind, expected in (("poisson", [1.689, 0.4761, -76.289]), ("negative_binomial", [1.727, 0.5410, -60.835])):
        result = fit(data, noise={"I": {"kind": kind}, "dynamics": 0}, **declared)
        assert [*values(result).values(), result["log_likelihood"]] == pytest.approx(expected, rel=1e-3)
    assert result["noise_form"]["I"]["size"] == pytest.approx(11.97, rel=5e-3)
    assert "whole_numbers" in codes(fit(data, noise={"dynamics": 0}, **declared))


def suggests_counts(t, values):
    """Under a model that is too poor for any of these records."""
    declared = {"equations": {"x": "a - k*x"}, "parameters": {"a": {"start": 1}, "k": {"start": 0.5}}}
    return "whole_numbers" in codes(fit(odr.Trajectory(t, values, ["x"]), noise={"dynamics": 0}, **declared))


@pytest.mark.slow
@pytest.mark.parametrize("floor", [3, 60])
def test_counts_are_told_from_rounded_readings_whatever_the_misfit(floor):
    t, rng = np.linspace(0, 10, 300), np.random.default_rng(0)
    mean = floor + 250 * np.exp(-0.3 * t) * np.cos(t) ** 2
    assert suggests_counts(t, rng.poisson(mean))
    assert not suggests_counts(t, np.round(rng.normal(mean, 0.7)))


@pytest.mark.slow
def test_glucose_and_girth_are_no_counts(shared_data):
    found = odr.discover(shared_data / "records" / "glucose.csv", degree=1, angles=[], solver="embedded")
    assert "whole_numbers" not in codes(found.to_dict())
    law = {"circumference": "r*circumference*(1 - circumference/K)"}
    growth = {"equations": law, "parameters": {"r": {"start": 0.003}, "K": {"start": 200}}}
    assert "whole_numbers" not in codes(fit(shared_data / "records" / "orange.csv", time="age", run="Tree", **growth))


def test_the_readings_of_a_converter_draw_no_suggestion_of_counts():
    readings = np.round(4000 * np.exp(-0.45 * T) + np.random.default_rng(0).normal(0, 2, len(T)))
    assert not codes(fit(odr.Trajectory(T, readings, ["x"]), **DECAY))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["poisson", "lognormal"])
def test_discovery_forecast_and_saving(kind, tmp_path):
    t, rng = np.linspace(0, 20, 80), np.random.default_rng(0)
    clean = solved(lambda _, s: [s[0] - 0.02 * s[0] * s[1], -0.8 * s[1] + 0.01 * s[0] * s[1]], [200, 10], t)
    y = rng.poisson(clean) if kind == "poisson" else clean * np.exp(0.15 * rng.normal(size=clean.shape))
    noise = {name: {"kind": kind} for name in "xy"}
    result = odr.discover(odr.Trajectory(t, y, ["x", "y"]), noise=noise, degree=2, holdout=0.25, solver="embedded")
    entry = result.to_dict()
    assert set(terms(entry)) == {("x", "x"), ("x", "x*y"), ("y", "y"), ("y", "x*y")}
    assert all(column["coverage"] >= 0.85 for column in entry["holdout"]["columns"].values())
    result.save(tmp_path / "result.json")
    assert odr.load(tmp_path / "result.json").to_dict() == entry


def test_written_limits_are_censored_values_and_an_unknown_limit_is_warned_of(tmp_path):
    y = 80 * np.exp(-0.45 * T) + np.random.default_rng(0).normal(0, 3, len(T))

    def written(word, **noise):
        rows = (f"{t},{word if value < 8 else '>50' if value > 50 else value}" for t, value in zip(T, y, strict=True))
        (tmp_path / "assay.csv").write_text("\n".join(["t,x", *rows]))
        return fit(tmp_path / "assay.csv", noise={"x": noise, "dynamics": 0}, **DECAY)

    expected = fit(
        odr.Trajectory(T, y, ["x"]), noise={"x": {"lower_limit": 8, "upper_limit": 50}, "dynamics": 0}, **DECAY
    )
    assert expected["noise_form"]["x"]["below"] == {"count": (y < 8).sum(), "limits": [8]}
    for result in (written("<8"), written("BLQ", lower_limit=8)):
        assert values(result) == pytest.approx(values(expected)) and not codes(result)
    assert f"assay.csv, line {np.argmax(y < 8) + 2}, column x" in message(written("ND"), "unknown_limit")


def test_a_sensor_that_clips_is_found():
    t, rng = np.linspace(0, 20, 200), np.random.default_rng(0)
    clean = solved(lambda _, s: [s[1], -s[0] - 0.2 * s[1]], [2, 0], t)
    data = odr.Trajectory(t, np.minimum(clean + 0.03 * rng.normal(size=clean.shape), [0.8, np.inf]), ["x", "y"])
    result = discover(data, degree=2)
    assert terms(result) == pytest.approx({("x", "y"): 1, ("y", "x"): -1, ("y", "y"): -0.2}, rel=0.02)
    assert result["noise_form"]["x"]["above"]["limits"] == [0.8] and not codes(result)


def test_a_forecast_is_scored_as_the_sensor_would_show_it():
    t = np.linspace(0, 10, 40)
    y = np.minimum(np.exp(0.3 * t) + 0.05 * np.random.default_rng(0).normal(size=40), 8)
    declared = {"equations": {"x": "k*x"}, "parameters": {"k": {}}, "noise": {"x": {"upper_limit": 8}}}
    assert fit(odr.Trajectory(t, y, ["x"]), holdout=0.2, **declared)["holdout"]["columns"]["x"]["rmse"] == 0


def test_an_excerpt_of_a_long_record_keeps_its_censoring():
    from odr_pyomo.declarations.specification import specify
    from odr_pyomo.estimate.starts.excerpt import excerpt
    from odr_pyomo.estimate.starts.initial import first_hyperparameters

    t = np.linspace(0, 400, 16_500)
    data = odr.Trajectory(t, np.sin(t) + 0.05 * np.random.default_rng(0).normal(size=len(t)), ["x"])
    part = excerpt(first_hyperparameters(specify([data], {"noise": {"x": {"upper_limit": 0.8}}}), None)[0]).record
    assert np.array_equal(part.censoring, part.value == 0.8)


def test_a_level_that_a_system_rests_at_is_no_limit():
    from odr_pyomo.declarations.laboratory.cells import clipping

    t, rng = np.linspace(0, 30, 300), np.random.default_rng(0)
    rounded = np.round(5 - 5 * np.exp(-t), 3)
    late_start = np.where(t < 5, 0, 1 + t + 0.1 * rng.normal(size=300))
    assert np.isnan([clipping([rounded]), clipping([late_start])]).all()


@pytest.mark.parametrize(
    ("noise", "first", "more", "words"),
    [
        ({"kind": "poisson"}, 2.5, {}, "must be a whole number, zero or more, but row 1, column x is 2.5"),
        ({"kind": "lognormal"}, 0, {}, "declare `lower_limit`"),
        ({"kind": "poisson", "std": 1}, 2, {}, "Remove `std`"),
        ({"kind": "poisson", "lower_limit": 3}, 2, {}, "poisson likelihood cannot take"),
        ({"kind": "lognormal", "correlation": 0.5}, 2, {}, "does not go with `correlation`"),
        ({"kind": "lognormal"}, 2, {"initial": {"x": 0}}, "declared to start at zero"),
        ({"kind": "poison"}, 2, {}, "poisson"),
        ({"lower_limit": 3, "upper_limit": 2}, 2, {}, "not below its upper limit"),
        ({"lower_limit": 8}, 2, {}, "beyond a limit"),
    ],
)
def test_what_a_likelihood_cannot_take_is_refused_by_name(noise, first, more, words):
    with pytest.raises(InputError, match=words):
        fit(odr.Trajectory(np.arange(6), [first, 9, 7, 6, 4, 3], ["x"]), noise={"x": noise}, **DECAY, **more)
