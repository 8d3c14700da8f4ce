"""The evidence and the standard errors of both routes, against dense algebra, closed forms and a Kalman filter."""

from dataclasses import replace

import numpy as np
import pytest
from cases import CASES, NOISE, by_hand, case, fitted, noisy_prey, solved
from dense import Dense
from scipy.stats import multivariate_normal

import odr_pyomo as odr
from odr_pyomo.algebraic.workspace import Workspace
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.reporting import assess


def both_routes(solution, hessian="gauss-newton"):
    """The evidence and the covariance from the banded linearisation, and from the Pyomo model."""
    model = Workspace().solved(solution.problem, solution.point)
    banded, own = assess(solution, hessian == "full"), odr.from_model(model, hessian=hessian)._analysis.findings
    assert odr.evidence(model, hessian) == own.evidence
    return [(findings.evidence, findings.covariance) for findings in (banded, own)]


def assert_agree(solution, evidence, covariance, accuracy, hessian="gauss-newton"):
    std = np.sqrt(covariance.diagonal().clip(1e-12))
    for found, spread in both_routes(solution, hessian):
        assert found == pytest.approx(evidence, abs=accuracy)
        np.testing.assert_allclose(spread / std / std[:, None], covariance / std / std[:, None], atol=accuracy)


@pytest.mark.parametrize("name", CASES)
def test_gauss_newton_evidence_and_errors_match_dense_algebra(name):
    solution = solved(name)
    dense = Dense(solution.problem)
    assert_agree(solution, *dense.laplace(dense.pack(solution.point)), 2e-3 if name == "hidden" else 2e-5)


@pytest.mark.parametrize(
    "name", ["central", "gap", "known start", "parameter by run", "correlated observation", "hard", "process noise"]
)
def test_full_hessian_matches_finite_differences_of_the_profiled_loss(name):
    solution = solved(name)
    dense = Dense(solution.problem)
    evidence, covariance = dense.laplace(dense.pack(solution.point), full=True)
    assert abs(evidence - solution.evidence) > 2e-4, "this case cannot tell the two Hessians apart"
    assert_agree(solution, evidence, covariance, 2e-5, "full")


@pytest.mark.parametrize("hessian", ["gauss-newton", "full"])
@pytest.mark.parametrize("q", [0.0, 0.3])
def test_a_linear_model_has_its_closed_form(q, hessian):
    """x' = a + b·t from x(0) = 1, with process noise: the data are jointly Gaussian."""
    t = np.sort(np.random.default_rng(0).uniform(0.1, 3, 14))
    y = 1 + 0.5 * t - 0.2 * t**2 + NOISE * np.random.default_rng(1).normal(size=len(t))
    run = odr.Trajectory(t, y, names=["x"])
    declared = {"terms": ["1", "t"], "initial": {"time": 0.0, "x": 1.0}}
    problem, start = by_hand([run], [np.ones((15, 1))], dynamics=0.0, process=q, prior=2.0, **declared)
    solution = fitted(replace(problem, active=np.ones(2, dtype=bool)), start)

    design, noise = np.column_stack([t, t**2 / 2]), NOISE**2 * np.eye(len(t)) + q**2 * np.minimum.outer(t, t)
    evidence = -multivariate_normal(np.ones(len(t)), noise + 4 * design @ design.T).logpdf(y)
    covariance = np.linalg.inv(design.T @ np.linalg.solve(noise, design) + np.eye(2) / 4)
    np.testing.assert_allclose(solution.point.theta, covariance @ design.T @ np.linalg.solve(noise, y - 1), rtol=1e-7)
    assert_agree(solution, evidence, covariance, 1e-7, hessian)


def kalman(t, y, rate, q, std):
    """−log p(y) of x' = −rate·x + noise, under a flat prior on the first state."""
    mean, variance, total = y[0], std**2, 0.0
    for step, value in zip(np.diff(t), y[1:], strict=True):
        decay = np.exp(-rate * step)
        mean, variance = decay * mean, decay**2 * variance + q**2 * (1 - decay**2) / (2 * rate)
        if not np.isnan(value):
            spread = variance + std**2
            total += ((value - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
            mean, variance = mean + variance / spread * (value - mean), variance * std**2 / spread
    return total


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("rate", "q", "std"), [(1.0, 0.5, 0.1), (2.0, 0.2, 0.3)])
def test_the_marginal_matches_a_kalman_filter(rate, q, std, gaps):
    rng, t, x = np.random.default_rng(3), 0.02 * np.arange(300), [1.0]
    for _ in t[1:]:
        x.append(np.exp(-0.02 * rate) * x[-1] + q * np.sqrt(-np.expm1(-0.04 * rate) / (2 * rate)) * rng.normal())
    y = x + std * rng.normal(size=len(t))
    if gaps:
        y[40:90] = y[151:250:2] = np.nan
    declared = {"equations": {"x": f"-{rate}*x"}, "std": std, "dynamics": 0.0, "process": q}
    problem, _ = by_hand([odr.Trajectory(t, y, names=["x"])], [np.zeros((np.isfinite(y).sum(), 1))], **declared)
    # The mesh keeps every time, measured or not.
    record = replace(problem.record, runs=(replace(problem.record.runs[0], mesh=t),))
    problem = replace(problem, record=record, dynamics_std=np.full((len(t), 1), q / np.sqrt(0.02)))
    for evidence, _ in both_routes(fitted(problem, Point(np.zeros((len(t), 1)), np.zeros(0)))):
        assert evidence == pytest.approx(kalman(t, y, rate, q, std), abs=0.1)


def unit(dense, size, **weights):
    row = np.zeros(size)
    for term, weight in weights.items():
        row[dense.place(f"coefficient[x, {term.replace('_', '*')}]")] = weight
    return row


@pytest.mark.parametrize(
    ("relation", "weights", "offset"),
    [
        ("coefficient[x, x] == -coefficient[x, x*y]", {"x": 1, "x_y": 1}, 0.0),
        ("2*coefficient[x, x] + 3*coefficient[x, x*y] == -1.05", {"x": 2, "x_y": 3}, 1.05),
        ("coefficient[x, x] <= 0.9", {"x": 1}, -0.9),
        ("coefficient[x, x] + coefficient[x, x*y] >= 0.1", {"x": 1, "x_y": 1}, -0.1),
    ],
)
def test_ties_and_active_bounds_on_coefficients_match_dense_algebra(relation, weights, offset):
    solution = fitted(*by_hand([noisy_prey()], relations=[relation]))
    dense = Dense(solution.problem)
    z = dense.pack(solution.point)
    row = unit(dense, len(z), **weights)
    np.testing.assert_allclose(z, dense.minimum(z, lambda z: row @ z + offset), atol=1e-6)
    assert_agree(solution, *dense.laplace(z, row, given="==" in relation), 1e-5)


def test_a_bound_that_is_not_reached_changes_nothing():
    solution = fitted(*by_hand([noisy_prey()], relations=["coefficient[x, x] <= 5"], nonnegative=["x", "y"]))
    dense = Dense(case("plain")[0])
    assert_agree(solution, *dense.laplace(dense.pack(solved("plain").point)), 1e-5)


def test_an_active_bound_on_a_state_matches_dense_algebra(solver):
    solution = fitted(*by_hand([noisy_prey()], relations=["x <= 2.5", "y >= 0.55"]), solver)
    dense = Dense(solution.problem)
    z = dense.pack(solution.point)
    bounds = np.append(np.tile([2.5, 0.55], 25), np.full(4, np.nan))
    resting = np.flatnonzero(np.abs(z - bounds) < 1e-5)
    assert {*resting % 2} == {0, 1}

    def held(z):
        return (z - bounds)[resting]

    exact = dense.minimum(z, held)
    np.testing.assert_allclose(z, exact, atol=1e-5)
    assert (dense.step(exact, held)[1] * np.where(resting % 2, -1, 1) > 0).all(), "each bound must push inwards"
    evidence, covariance = dense.laplace(exact, np.eye(len(z))[resting])
    assert solution.evidence == pytest.approx(evidence, abs=1e-4)
    assert_agree(solution, evidence, covariance, 1e-4)


def test_the_minimised_divergence_leaves_out_a_jump():
    equations = {"x": "-a*x - b*sign(x - 1)", "y": "-0.8*y + 0.6*x*y"}
    parameters = {"a": {"start": 0.7}, "b": {"start": 0.3}}
    problem, point = by_hand([noisy_prey()], process=0.1, equations=equations, parameters=parameters)
    problem = replace(problem, process_noise=np.array([0.1, 0.0]))
    loss = loss_of(problem)
    assert np.ptp(np.sign(point.states[:, 0] - 1)) == 2
    assert loss.divergence(loss.evaluate(point)) == pytest.approx(-0.7 * 6 / 2)
    assert Workspace().load(problem, point).divergence() == pytest.approx(-0.7 * 6 / 2)
    (banded, _), (own, _) = both_routes(fitted(problem, point))
    assert banded == pytest.approx(own, abs=1e-3)
