"""The posterior, against quadrature and by simulation-based calibration."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import lambertw

import odr_pyomo as odr
from odr_pyomo.results.posterior import sampler, table
from odr_pyomo.results.posterior.density import Density

T = np.linspace(0, 10, 15)
SHARES = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def fit(t, x, equation, parameters, noise, **more):
    data = [odr.Trajectory(t, own, ["x"]) for own in np.atleast_2d(x)]
    noise = {"dynamics": 0, **noise}
    return odr.fit(data, equations={"x": equation}, parameters=parameters, noise=noise, solver="embedded", **more)


def between(low, high, start):
    """A flat prior, as nearly as matters."""
    return {"min": low, "max": high, "start": start, "prior_mean": start, "prior_std": 1e4}


def assert_follows(draws, values, weights, ess):
    """Each quantile of `draws` has its share of the `weights` below it, to within the error of `ess` draws."""
    below = [weights[values <= quantile].sum() / weights.sum() for quantile in np.quantile(draws, SHARES)]
    assert (np.abs(below - SHARES) < 3.5 * np.sqrt(SHARES * (1 - SHARES) / ess) + 0.003).all(), below


def assert_same_density(result, points, exact, tolerance):
    """Up to a constant. A point is θ, and then the levels."""
    density = Density(result._analysis)
    density.choose_mesh(np.array(points))
    assert np.ptp([density(np.array(point)).log - exact(*point) for point in points]) < tolerance


def saturating(t, top, half):
    return half * lambertw(2 / half * np.exp((2 - top * t) / half)).real


@cache
def enzyme():
    """The substrate stays below K, so V and K lie on a long ridge, and the noise is known from 15 values only."""
    x = saturating(T, 1.0, 3.0) + 0.04 * np.random.default_rng(0).normal(size=15)
    parameters = {"V": between(0, 20, 1), "K": between(0.2, 30, 2)}
    result = fit(T, x, "-V*x/(K + x)", parameters, {}, initial={"x": 2}, derived={"ratio": "V/K"})
    half, share = np.meshgrid(np.geomspace(0.2, 30, 400), np.linspace(0.15, 0.4, 150))
    top = share * (half + 0.8)
    squares = np.sum((x - saturating(T, top[..., None], half[..., None])) ** 2, axis=-1)
    return result, result.posterior(1200), top, half, squares, half * (half + 0.8) * squares**-7.5


@pytest.mark.slow
def test_a_skewed_posterior_is_that_of_quadrature():
    result, draws, top, half, squares, weights = enzyme()
    assert list(draws.columns) == list(result.estimates.index) and len(draws) == 1200 and not draws.attrs["warnings"]
    for name, values in {"V": top, "K": half, "ratio": top / half}.items():
        assert_follows(draws[name], values, weights, draws.attrs["ess"])
    assert draws["K"].quantile(0.975) > result.parameters["K"] + 4 * result.estimates["std"]["K"], "far from Gaussian"
    below = [
        np.average(stats.chi2.sf(squares / std**2, 15), weights=weights) for std in draws["noise[x]"].quantile(SHARES)
    ]
    assert below == pytest.approx(SHARES, abs=0.06)


@pytest.mark.slow
def test_forecasts_scenarios_and_poles_take_the_draws():
    result, draws, top, half, _, weights = enzyme()
    forecast = result.simulate(times=[0, 12], start={"x": 20}, posterior=draws)
    later = half * lambertw(20 / half * np.exp((20 - 12 * top) / half)).real
    below = [weights[later <= end[1, 0]].sum() / weights.sum() for end in (forecast.low, forecast.high)]
    assert below == pytest.approx([0.025, 0.975], abs=0.02)
    high = draws[draws["K"] > draws["K"].quantile(0.9)]
    assert result.simulate(11, samples=40, posterior=high).high[0, 0] > result.simulate(11).high[0, 0]
    m = result.to_pyomo(scenarios=5, posterior=high)
    assert {(b.parameter["V"].value, b.parameter["K"].value) for b in m.scenario.values()} <= {
        *zip(high.V, high.K, strict=True)
    }
    spread = np.ptp(high["ratio"].quantile([0.16, 0.84])) / 2
    assert result.linearize(posterior=high).std["poles"].real == pytest.approx(spread, rel=0.1)
    with pytest.raises(odr.InputError, match="lacks K"):
        result.simulate(11, posterior=draws.drop(columns="K"))
    with pytest.raises(odr.InputError, match="how many with `scenarios`"):
        result.to_pyomo(posterior=draws)


@pytest.mark.slow
def test_arviz_reads_the_chains():
    arviz, draws = pytest.importorskip("arviz"), enzyme()[1]
    assert isinstance(draws, pd.DataFrame) and "worth at least" in repr(draws)
    labelled = table.Posterior(draws.assign(label="a"))
    assert list(labelled.summary().index) == list(draws.columns)
    assert float(arviz.ess(draws.to_arviz())["K"]) == pytest.approx(draws.summary()["ess"]["K"])


def test_process_noise_has_the_density_of_a_kalman_filter():
    rng, t, x = np.random.default_rng(0), np.arange(120) / 8, np.zeros(120)
    for n in range(119):
        x[n + 1] = np.exp(-1 / 8) * x[n] + np.sqrt(-np.expm1(-2 / 8) / 2) * rng.normal()
    y = x + 0.3 * rng.normal(size=120)
    data = odr.Trajectory(t, y, ["x"])
    result = odr.fit(
        data,
        equations={"x": "-k*x"},
        parameters={"k": between(0, 9, 1)},
        noise={"x": {"correlation": 0}},
        solver="embedded",
    )

    assert list(result.estimates.index) == ["k", "initial[x]", "noise[x]", "process_noise[x]"]

    def exact(k, noise, q):
        mean, variance, total = y[0], noise**2, 0.0
        for value in y[1:]:
            mean, variance = np.exp(-k / 8) * mean, np.exp(-k / 4) * variance - q**2 * np.expm1(-k / 4) / (2 * k)
            total += stats.norm.logpdf(value, mean, np.sqrt(variance + noise**2))
            gain = variance / (variance + noise**2)
            mean, variance = mean + gain * (value - mean), variance * (1 - gain)
        return total

    assert_same_density(result, [(1, 0.3, 1), (0.2, 0.35, 0.7), (2.2, 0.2, 1.3), (0.5, 0.25, 1.4)], exact, 0.3)


def test_counts_have_their_own_likelihood():
    counts = np.random.default_rng(0).negative_binomial(5, 5 / (5 + 40 * np.exp(-0.4 * T)))
    noise = {"x": {"kind": "negative_binomial"}}
    result = fit(T, counts, "-k*x", {"k": between(0, 2, 0.4)}, noise, initial={"x": 40})

    def exact(k, scale):
        return stats.nbinom.logpmf(counts, scale**-2, 1 / (1 + scale**2 * 40 * np.exp(-k * T))).sum()

    assert_same_density(result, [(0.4, 0.4), (0.3, 0.7), (0.55, 0.2), (0.45, 1.0)], exact, 0.1)


def test_a_population_has_its_deviations_integrated_out():
    rng = np.random.default_rng(0)
    x = rng.normal(2, 0.5, (5, 1)) * T + 0.8 * rng.normal(size=(5, 15))
    result = fit(T, x, "r", {"r": between(-9, 9, 2) | {"varies": True}}, {}, initial={"x": 0})

    def exact(r, spread, noise):
        covariance = spread**2 * np.outer(T, T) + noise**2 * np.eye(15)
        return stats.multivariate_normal.logpdf(x, r * T, covariance).sum() - np.log(noise)

    assert_same_density(result, [(2, 0.5, 0.8), (1.2, 1.5, 0.7), (2.2, 0.2, 1.0)], exact, 0.05)


def test_the_time_of_an_event_may_pass_a_sample():
    def course(lag):
        return np.exp(-0.8 * (T - lag)) * 0.8 * np.maximum(T - lag, 0)

    x = course(2.0) + 0.08 * np.random.default_rng(0).normal(size=15)
    result = odr.fit(
        odr.Trajectory(T, x, ["x"]),
        hidden=["gut"],
        equations={"gut": "-0.8*gut", "x": "0.8*(gut - x)"},
        events=[{"time": 0, "lag": "lag", "add": {"gut": 1}}],
        parameters={"lag": between(0.5, 4, 2)},
        initial={"x": 0, "gut": 0},
        noise={"x": 0.08, "dynamics": 0},
        solver="embedded",
    )
    lags = [(1.3,), (1.7,), (2.0,), (2.3,), (2.6,)]
    assert_same_density(result, lags, lambda lag: stats.norm.logpdf(x, course(lag), 0.08).sum(), 0.1)


@pytest.mark.slow
def test_the_truth_has_an_even_rank_among_the_draws(monkeypatch):
    """A small simulation-based calibration. benchmarks/posterior.py has the large one."""
    monkeypatch.setattr(sampler, "ROUND", 20)
    monkeypatch.setattr(table, "MOST_ATTEMPTS", 1)
    rng, t, ranks = np.random.default_rng(0), np.linspace(0, 4, 6), []
    for seed in range(30):
        x = np.exp(-(k := rng.uniform(0.1, 2)) * t) + 0.25 * rng.normal(size=6)
        result = fit(t, x, "-k*x", {"k": between(0.1, 2, 1)}, {"x": 0.25}, initial={"x": 1})
        ranks.append(np.mean(result.posterior(40, seed)["k"] < k))
    assert stats.kstest(ranks, "uniform").pvalue > 0.02 and 0.22 < np.std(ranks) < 0.36


@pytest.mark.slow
def test_draws_that_stick_do_not_look_fine(monkeypatch, caplog):
    """With no refitting, the Gaussian of the fit is a poor proposal for a ridge that bends."""
    x = 2 * np.exp(-0.5 * T) + 0.02 * np.random.default_rng(0).normal(size=15)
    result = fit(T, x, "-(a**2 + b)*x", {"a": between(-2, 2, 0.4), "b": between(-3, 1, 0.3)}, {"x": 0.02})
    monkeypatch.setattr(sampler, "MOST_ROUNDS", 1)
    monkeypatch.setattr(table, "MOST_ATTEMPTS", 1)
    monkeypatch.setattr(sampler, "_refitted", lambda rounds, _: rounds[0].proposal)
    draws = result.posterior(440)
    assert draws.attrs["ess"] < 60 and "too few effective draws" in repr(draws) and "too few" in caplog.text
    assert any("too few" in text for text in result.simulate(11, samples=40, posterior=draws).messages)


def test_an_equality_holds_in_every_draw_and_a_wide_prior_is_named():
    x = 2 * np.exp(-0.5 * T) + 0.02 * np.random.default_rng(0).normal(size=15)
    parameters = {name: {"start": 0.2} for name in "abc"}
    draws = fit(T, x, "-(a + b + c)*x", parameters, {"x": 0.02}, relations=["a == 2*b"]).posterior(41)
    np.testing.assert_allclose(draws["a"], 2 * draws["b"])
    assert len(draws) == 41 and draws[["a", "b", "c"]].sum(axis=1).between(0.47, 0.53).all()
    assert "Only the default prior holds a, b, c" in draws.attrs["warnings"][-1]


@pytest.mark.parametrize(
    ("keywords", "draws", "words"),
    [
        ({"evaluate": True}, 100, "only evaluated"),
        ({"rule": "central"}, 100, "paper's method or rules"),
        ({}, 3, "`draws`"),
    ],
)
def test_what_has_no_posterior_is_named(keywords, draws, words):
    result = fit(T, np.exp(-T), "-k*x", {"k": {"start": 1}}, {"x": 0.1}, **keywords)
    with pytest.raises(odr.InputError, match=words):
        result.posterior(draws)
