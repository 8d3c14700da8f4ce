"""The stiff rule against calculus, dense algebra and a Kalman filter."""

from dataclasses import replace

import numpy as np
import pytest
from cases import by_hand, case, fitted
from scipy.linalg import solve_continuous_lyapunov

import odr_pyomo as odr
from odr_pyomo.algebraic.workspace import Workspace
from odr_pyomo.discretisation import elements
from odr_pyomo.discretisation.rules import operators
from odr_pyomo.objective.linalg.banded import Cholesky
from odr_pyomo.objective.linalg.orthogonal import factorise
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.problem import Point, Signal


def on_elements(t, y, equations, parts=1, q=0.0, **declared):
    """The problem of these equations under the stiff rule, with each step between samples in that many elements."""
    names = [f"x{d}" for d in range(y.shape[1])]
    run = odr.Trajectory(t, y, names=names)
    declared |= {"equations": dict(zip(names, equations, strict=True)), "dynamics": 0.0, "process": q}
    problem, start = by_hand([run], [np.ones((len(t) + (t[0] > 0 and "initial" in declared), len(names)))], **declared)
    record = elements.collocated(elements.divided(problem.record, np.full(len(problem.record.times), parts)))
    std = np.zeros(len(names)) + q / np.sqrt(np.where(record.steps > 0, record.steps, np.inf))[:, None]
    states = np.where(np.isnan(record.known), 1.0, record.known)
    return replace(problem, record=record, dynamics_std=std), Point(states, start.theta)


def logistic(count):
    t = np.linspace(0, 4, count + 1)
    x = 1 / (1 + 9 * np.exp(-2 * t))
    solution = fitted(*on_elements(t, x[:, None], ["2*x0*(1 - x0)"], initial={"x0": 0.1}, std=1.0))
    return solution, solution.point.states[::3, 0] - x


def test_it_is_of_fifth_order_at_its_knots():
    coarse, fine = (np.abs(logistic(count)[1]).max() for count in (8, 16))
    assert 4.5 < np.log2(coarse / fine) < 6


def test_the_estimate_of_its_error_errs_high_but_not_by_much():
    solution, errors = logistic(8)
    assert 1 < np.sqrt(linearise(solution.problem, solution.point).truncation()[1]) / np.linalg.norm(errors) < 30


def test_refining_cuts_only_the_elements_that_hold_the_error():
    t = np.arange(11.0)
    problem, start = on_elements(t, t[:, None], ["exp(-20*(t - 6.4)**2) + 0.1"], initial={"x0": 0.0}, std=1e-3)
    here = linearise(problem, fitted(problem, start).point)
    error, size = here.truncation()
    knots = elements.knots(elements.refined(problem.record, here.truncation_shares(error), size, 1000)).times
    assert np.isin(t, knots).all() and len(added := np.setdiff1d(knots, t)) > 2
    assert ((added > 5) & (added < 8)).all()


def test_a_held_input_is_integrated_exactly_across_its_jumps():
    t, u = np.arange(6.0), np.array([1.0, -2, -2, 3, 0, 1])
    record = on_elements(t, t[:, None], ["1"])[0].record
    run = replace(record.runs[0], mesh=t, signals=(Signal(t, u),))
    record = elements.collocated(replace(record, runs=(run,)))
    x, rule = np.interp(record.times, t, np.cumsum([0, *u[:-1]])), operators(record)
    np.testing.assert_allclose((rule.derivative @ x - rule.average @ record.inputs[0]) * record.steps, 0, atol=1e-12)
    np.testing.assert_array_equal(elements.knots(record).times, t)


@pytest.mark.parametrize("name", ["two runs", "correlated observation", "hidden", "hard"])
def test_the_orthogonal_factor_is_the_cholesky_factor(name):
    here = linearise(*case(name))
    parts, columns = (here.blocks, here.loss.covariance, here.loss.variance), here.rows.reshape(-1, 1)
    plain, orthogonal = Cholesky(here.loss.band.assemble(*parts)), factorise(here.loss.band, *parts)
    assert orthogonal.half_log_det == pytest.approx(plain.half_log_det, abs=1e-6)
    np.testing.assert_allclose(orthogonal.whiten(columns), plain.whiten(columns), atol=1e-6)


def exchange(fast):
    """x0 ⇌ x1 at the rate `fast`, and x1 → x2 → nothing at rates near one."""
    matrix = np.array([[-fast, 2 * fast, 0], [fast, -2 * fast - 1.5, 0], [0, 1.5, -0.2]])
    return matrix, [f"-{fast}*x0 + {2 * fast}*x1", f"{fast}*x0 - {2 * fast}*x1 - 1.5*x1", "1.5*x1 - 0.2*x2"]


def transition(matrix, q, step):
    values, vectors = np.linalg.eig(matrix)
    flow = ((vectors * np.exp(values * step)) @ np.linalg.inv(vectors)).real
    stationary = solve_continuous_lyapunov(matrix, -np.diag(np.square(q)))
    return flow, stationary - flow @ stationary @ flow.T


def kalman(t, y, matrix, q, std):
    """−log p(y) under a flat prior on the first state."""
    noise = std**2 * np.eye(len(matrix))
    mean, variance, total = y[0], noise, 0.0
    for step, value in zip(np.diff(t), y[1:], strict=True):
        flow, added = transition(matrix, q, step)
        mean, variance = flow @ mean, flow @ variance @ flow.T + added
        inverse = np.linalg.inv(variance + noise)
        total += ((value - mean) @ inverse @ (value - mean) - np.linalg.slogdet(inverse / 2 / np.pi)[1]) / 2
        mean, variance = mean + variance @ inverse @ (value - mean), noise @ inverse @ variance
    return total


@pytest.mark.parametrize("q", [0.0, 0.05])
@pytest.mark.parametrize(("fast", "spacing"), [(1e3, "even"), (1e9, "even"), (1e5, "log"), (1e9, "log")])
def test_the_marginal_matches_a_kalman_filter_at_any_stiffness(fast, spacing, q):
    t = np.linspace(0, 10, 41) if spacing == "even" else np.append(0, np.geomspace(0.1 / fast, 10, 40))
    (matrix, equations), rng, x, noise = exchange(fast), np.random.default_rng(0), [np.eye(3)[0]], [q, 0, q]
    for step in np.diff(t):
        flow, added = transition(matrix, noise, step)
        x.append(rng.multivariate_normal(flow @ x[-1], added, check_valid="ignore"))
    y = x + 0.02 * rng.normal(size=(len(t), 3))
    solution = fitted(*on_elements(t, y, equations, parts=2, q=np.array(noise), std=0.02))
    assert solution.evidence == pytest.approx(kalman(t, y, matrix, noise, 0.02), abs=0.1)
    assert solution.score == solution.evidence
    if fast < 1e9 or not q:
        model = Workspace().solved(solution.problem, solution.point)
        assert odr.evidence(model) == pytest.approx(solution.evidence, abs=1e-3)
