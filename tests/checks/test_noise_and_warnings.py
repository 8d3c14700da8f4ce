"""Noise as instruments make it, sparse sampling, units, and saying when unsure."""

import itertools
from dataclasses import replace

import helpers
import numpy as np
import pytest
from helpers import (
    LORENZ,
    codes,
    fit,
    lorenz,
    lorenz_slope,
    message,
    noisy,
    oscillator,
    solved,
    starts,
    terms,
)

import odr_pyomo as odr
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.volume import volume_correction
from odr_pyomo.search.terms.landscape import Landscape

CLEAN = lorenz(noise=0)


def discover(data, **options):
    """These tests are of the noise and the warnings, so the library stays fixed."""
    return helpers.discover(data, **{"grow": False, **options})


def with_values(data, values, rows=slice(None)):
    return odr.Trajectory(data.t[rows], values[rows], data.names)


def ornstein_uhlenbeck(count, noise, seed=0):
    """x' = −x with process noise of intensity 1, sampled exactly every 0.05."""
    rng, decay, x = np.random.default_rng(seed), np.exp(-0.05), [0.0]
    for kick in rng.normal(0, np.sqrt((1 - decay**2) / 2), count - 1):
        x.append(decay * x[-1] + kick)
    return odr.Trajectory(np.arange(count) * 0.05, x + rng.normal(0, noise, count), ["x"])


def correlated(shape, seed):
    errors = np.random.default_rng(seed).normal(size=shape)
    for row in range(1, shape[0]):
        errors[row] = 0.9 * errors[row - 1] + np.sqrt(1 - 0.81) * errors[row]
    return errors


class TestNoise:
    def test_process_noise_is_found_and_leaves_no_bias(self):
        from scipy.optimize import minimize

        data = ornstein_uhlenbeck(3000, 0.05)

        def kalman(p):
            decay, (mean, variance, total) = np.exp(p[0] * 0.05), (data.x[0, 0], p[2] ** 2, 0.0)
            for y in data.x[1:, 0].tolist():
                mean, variance = decay * mean, decay**2 * variance + p[1] ** 2 * (decay**2 - 1) / (2 * p[0])
                spread = variance + p[2] ** 2
                total += (np.log(spread) + (y - mean) ** 2 / spread) / 2
                mean, variance = mean + variance / spread * (y - mean), variance * p[2] ** 2 / spread
            return total

        rate, intensity, _ = minimize(kalman, [-1, 1, 0.05], method="Nelder-Mead", options={"xatol": 1e-3}).x
        result = discover(data)
        assert terms(result) == pytest.approx({("x", "x"): rate}, abs=0.5 * result["terms"][0]["std"])
        assert result["process_noise"] == pytest.approx({"x": intensity}, rel=0.05)
        assert set(codes(result)) <= {"ambiguous_model"}  # a constant term is a fair rival

    @pytest.mark.parametrize(("seed", "noise"), [(0, 0.0), (1, 0.1), (2, 0.01)])
    def test_two_states_that_only_noise_drives(self, seed, noise):
        rng, drift, x, rows = np.random.default_rng(seed), np.array([[-1, 0], [1.5, -1]]), np.zeros(2), []
        for kick in 0.1 * rng.normal(size=(10_000, 2)):
            rows.append(x := x + 0.01 * drift @ x + kick)
        values = rows[::10] + noise * rng.normal(size=(1000, 2))
        result = discover(odr.Trajectory(np.arange(1000) * 0.1, values, ["x", "y"]))
        assert terms(result) == pytest.approx({("x", "x"): -1, ("y", "x"): 1.5, ("y", "y"): -1}, abs=0.45)
        assert result["process_noise"] == pytest.approx({"x": 1, "y": 1}, abs=0.15)

    def test_exact_dynamics_get_no_process_noise(self):
        assert not any(discover(lorenz(500))["process_noise"].values())

    def test_a_level_for_each_state(self):
        values = CLEAN.x + np.random.default_rng(0).normal(size=CLEAN.x.shape) * [0.01, 1, 3]
        assert discover(with_values(CLEAN, values))["noise"] == pytest.approx({"x": 0.01, "y": 1, "z": 3}, rel=0.07)

    def test_a_level_for_each_run(self):
        precise, rough = oscillator(noise=0.002), oscillator(noise=0.2, seed=1)
        alone, both = discover(precise), discover([precise, rough])
        assert [t["std"] for t in both["terms"]] == pytest.approx([t["std"] for t in alone["terms"]], rel=0.1)
        assert (both["outliers"], codes(both)) == ([], [])

    @pytest.mark.parametrize("noise", [None, {"x": {"relative": 0.05}}, {"x": {"kind": "proportional"}}])
    def test_noise_that_grows_with_the_signal(self, noise):
        times = np.arange(300) * 0.02
        values = np.exp(-0.7 * times) * (1 + 0.05 * np.random.default_rng(0).normal(size=300))
        result = discover(odr.Trajectory(times, values, ["x"]), noise=noise)
        assert result["noise_form"]["x"]["proportional"] > 0.99
        # The error of a straight line through the logarithms.
        assert result["terms"][0]["std"] == pytest.approx(0.05 / times.std() / np.sqrt(300), rel=0.15)
        assert terms(result) == pytest.approx({("x", "x"): -0.7}, abs=3 * result["terms"][0]["std"])

    def test_wild_values_are_listed_and_do_no_harm(self):
        rng = np.random.default_rng(0)
        values, outlier_size = CLEAN.x + rng.normal(0, 1.27, CLEAN.x.shape), rng.random(CLEAN.x.shape) < 0.02
        values[outlier_size] += rng.choice([-1, 1], outlier_size.sum()) * rng.uniform(12, 200, outlier_size.sum())
        result = discover(with_values(CLEAN, values))
        assert terms(result) == pytest.approx(LORENZ, rel=0.1)
        listed = {(outlier["time"], outlier["column"]) for outlier in result["outliers"]}
        assert {(CLEAN.t[i], "xyz"[d]) for i, d in np.argwhere(outlier_size)} <= listed
        assert len(listed) <= outlier_size.sum() + 2
        assert result["noise"] == pytest.approx(dict.fromkeys("xyz", 1.27), rel=0.06)

    def test_heavy_tails(self):
        values = CLEAN.x + np.random.default_rng(0).standard_t(1.5, CLEAN.x.shape) * 0.5
        assert terms(discover(with_values(CLEAN, values))) == pytest.approx(LORENZ, rel=0.1)

    def test_correlated_errors_widen_the_error_bars_as_least_squares_says(self):
        times = np.arange(600) * 0.01
        clean = 3 * np.exp(-0.5 * times)
        data = odr.Trajectory(times, clean + 0.05 * correlated((600,), 0), ["x"])
        slopes = np.column_stack([clean / 3, -times * clean])
        covariance = 0.05**2 * 0.9 ** np.abs(np.subtract.outer(np.arange(600), np.arange(600)))
        expected = np.sqrt(np.linalg.inv(slopes.T @ np.linalg.solve(covariance, slopes))[1, 1])
        model = {"equations": {"x": "-k*x"}, "parameters": starts(k=1)}
        declared = fit(data, noise={"x": {"std": 0.05, "correlation": 0.9}}, **model)
        assert declared["parameters"]["k"]["std"] == pytest.approx(expected, rel=0.03)
        assert codes(declared) == []
        found = fit(data, **model)
        assert found["noise_form"]["x"]["correlation"] == pytest.approx(0.9, abs=0.04)
        assert found["parameters"]["k"]["std"] == pytest.approx(expected, rel=0.35)

    def test_a_short_record_does_not_understate_the_correlation(self):
        times, model = np.arange(200) * 0.03, {"equations": {"x": "-k*x"}, "parameters": starts(k=1)}
        records = (3 * np.exp(-0.5 * times) + 0.05 * correlated((200,), seed) for seed in range(24))
        # Exactly zero would ask for classical estimation, which adopts no correlation.
        found = [fit(odr.Trajectory(times, x, ["x"]), noise={"dynamics": 1e-6}, **model) for x in records]
        assert 0.89 < np.median([result["noise_form"]["x"]["correlation"] for result in found]) < 0.93

    @pytest.mark.parametrize("seed", range(3))
    def test_correlated_errors_on_chaos_are_not_taken_for_process_noise(self, seed):
        result = discover(with_values(CLEAN, CLEAN.x + 0.6 * correlated(CLEAN.x.shape, seed)))
        assert terms(result) == pytest.approx(LORENZ, rel=0.2)
        assert [form["correlation"] for form in result["noise_form"].values()] == pytest.approx([0.9] * 3, abs=0.05)
        assert not any(result["process_noise"].values())


@pytest.mark.parametrize("offset", [30, 1000])
def test_a_state_far_from_zero(offset):
    data = oscillator(300)
    found = terms(discover(with_values(data, data.x + np.array([offset, 0]))))
    assert found == pytest.approx({("x", "y"): 1, ("y", "1"): offset, ("y", "x"): -1, ("y", "y"): -0.2}, rel=0.03)


def test_a_trend_in_calendar_years():
    age = np.linspace(0, 30, 150)
    values = 5 * np.exp(-0.2 * age) + 0.1 * age + np.random.default_rng(0).normal(0, 0.03, 150)
    found = terms(discover(odr.Trajectory(1990 + age, values, ["x"]), degree=1, terms=["t"]))
    assert found == pytest.approx({("x", "1"): -39.7, ("x", "x"): -0.2, ("x", "t"): 0.02}, rel=0.03)


@pytest.mark.parametrize("rows", [slice(9, None, 10), np.random.default_rng(0).choice(1000, 300, replace=False)])
def test_sparse_sampling(rows):
    data = lorenz()
    assert terms(discover(with_values(data, data.x, rows))) == pytest.approx(LORENZ, rel=0.15)


@pytest.mark.parametrize("seed", range(6))
def test_units_and_order_do_not_matter(seed):
    rng, data = np.random.default_rng(seed), lorenz(400, 0.1, seed)
    plain, order = discover(data), rng.permutation(3)
    scale, pace = rng.choice([1e-6, 1, 1e6], 3), [1e-6, 1e6][seed % 2]
    times = (data.t + rng.uniform(-1e3, 1e3)) * pace
    other = discover(odr.Trajectory(times, (data.x * scale)[:, order], np.array(data.names)[order]))
    unit = dict(zip(data.names, scale, strict=True)) | {"1": 1}
    back = {(s, t): c * pace * np.prod([unit[n] for n in t.split("*")]) / unit[s] for (s, t), c in terms(other).items()}
    assert back == pytest.approx(terms(plain), rel=1e-3)
    assert other["weight"] == pytest.approx(plain["weight"], abs=0.01)


class TestWarnings:
    def test_close_rivals(self):
        times = np.linspace(0, 1, 30)  # too short a stretch to tell growth from a constant rate
        result = discover(odr.Trajectory(times, 10 + times + np.random.default_rng(0).normal(0, 0.05, 30), ["x"]))
        assert "ambiguous_model" in codes(result)
        assert {"x": ["1"]} in [result["path"][-1]["terms"], *(rival["terms"] for rival in result["rivals"])]
        assert result["terms"][0]["inclusion"] < 0.9
        assert result["weight"] + sum(rival["weight"] for rival in result["rivals"]) == pytest.approx(1, abs=0.01)

    def test_a_large_swing_with_a_quadratic_library(self):
        data = noisy(lambda _, s: [s[1], -4 * np.sin(s[0]) - 0.05 * s[1]], [3, 0], np.arange(500) * 0.03, ["a", "w"])
        assert "residuals of w'" in message(discover(data, degree=2), "library_inadequate")
        assert codes(discover(data, degree=2, terms=["sin(a)"])) == []

    def test_a_declared_noise_that_is_too_small(self):
        result = discover(oscillator(), degree=1, noise={"x": 0.004, "y": 0.004, "dynamics": 0})
        assert "library_inadequate" in codes(result)

    def test_a_conserved_sum_is_named(self):
        def slope(_, s):
            return [-2 * s[0] * s[1], 2 * s[0] * s[1] - 0.5 * s[1], 0.5 * s[1]]

        result = discover(noisy(slope, [0.98, 0.02, 0], np.arange(200) * 0.06, list("SIR")))
        named = message(result, "unidentifiable").partition("candidates ")[2].partition(" are")[0]
        assert set(named.split(", ")) == {"1", "S", "I", "R"}

    def test_a_relation_is_named_on_clean_data_too(self):
        times = np.linspace(0, 10, 500)
        result = discover(odr.Trajectory(times, np.exp(-0.1 * times)[:, None] * [-0.1, -0.2] + [0.4, 0.25], ["x", "y"]))
        assert "1, x, y are collinear" in message(result, "unidentifiable").replace("y, x", "x, y")

    def test_correlated_residuals_under_a_declared_noise(self):
        clean = oscillator(400, noise=0)
        result = discover(
            with_values(clean, clean.x + 0.02 * correlated((400, 2), 0)), noise={"x": 0.02, "y": 0.02, "dynamics": 0}
        )
        assert "too narrow" in message(result, "correlated_residuals")

    def test_an_integrators_error_adds_no_terms(self):
        from scipy.integrate import solve_ivp

        rough = solve_ivp(lorenz_slope, (0, 10), [-8, 8, 27], t_eval=CLEAN.t).y.T
        assert terms(discover(with_values(CLEAN, rough))) == pytest.approx(LORENZ, rel=0.05)

    @pytest.mark.parametrize("seed", range(8))
    def test_pure_noise_gives_no_confident_term(self, seed):
        values = np.random.default_rng(seed).normal(5 * (seed % 2), 1, (200, 2))
        assert all(term["inclusion"] < 0.95 for term in discover(odr.Trajectory(np.arange(200), values))["terms"])


class TestRanking:
    @pytest.fixture
    def findings(self):
        return odr.discover(oscillator(40, noise=0.3), degree=1, solver="embedded")._analysis.findings

    def test_inclusion_matches_all_models_enumerated(self, findings):
        system = findings.problem.system
        landscape = Landscape(system, linearise(findings.problem, findings.point).quadratic(np.arange(6)))
        models = np.array(list(itertools.product([False, True], repeat=6)))
        scores = np.array([landscape.predict(model).score for model in models])
        weights = np.exp(scores.min() - scores)
        assert findings.inclusion == pytest.approx(weights @ models / weights.sum(), abs=0.03)

    def test_closed_forms_match_the_models_solved_one_by_one(self, findings):
        system = replace(findings.problem.system, widths_declared=True)
        landscape = Landscape(system, linearise(findings.problem, findings.point).quadratic(np.arange(6)))
        here = landscape.predict(findings.problem.active)
        inside, outside, changes = landscape._closed_forms(here, -1)
        for j, k in list(np.ndindex(changes.shape))[:-1]:
            other = here.active ^ np.isin(np.arange(6), [*inside[j : j + 1], *outside[k : k + 1]])
            assert changes[j, k] == pytest.approx(landscape.predict(other).score - here.score, abs=1e-6)

    def test_the_volume_term_is_the_determinant(self):
        times = np.arange(40) * 0.05
        runs = [
            odr.Trajectory(times, solved(lorenz_slope, start, times) + 0.3 * np.cos(7e3 * times)[:, None], list("xyz"))
            for start in ([1, 2, 3], [9, 2, 30])
        ]
        findings = odr.discover(runs, solver="embedded")._analysis.findings
        here, record = linearise(findings.problem, findings.point), findings.problem.record
        rows, columns = np.repeat(record.steps > 0, 3), np.repeat(np.roll(record.steps, 1) > 0, 3)
        square = here.loss.band.matrix(here.blocks).toarray()[rows][:, columns] * np.repeat(record.steps, 3)[rows, None]
        expected = -np.linalg.slogdet(square)[1] - here.evaluation.divergence(here.loss.half_weights)
        assert volume_correction(findings.problem, findings.point) == pytest.approx(expected, abs=1e-7)
