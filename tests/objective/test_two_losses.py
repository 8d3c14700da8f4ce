"""For every feature, the NumPy loss and the Pyomo loss have one value, one gradient and one evidence."""

from dataclasses import replace

import combined
import numpy as np
import pyomo.environ as pyo
import pytest
import sympy as sp
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, norm, poisson

import odr_pyomo as odr
from odr_pyomo.algebraic.builder import state_variables, theta_variables
from odr_pyomo.algebraic.workspace import Workspace
from odr_pyomo.objective.blocks import BLOCKS, Block, blocks_of
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.objective.loss import Loss, weighted_at
from odr_pyomo.problem.problem import Point

#: Features that meet within one term of the loss.
TOGETHER = [
    *((f"{a}{b} delay", "doses") for a in ("", "estimated ") for b in ("input", "state")),
    ("estimated state delay", "estimated dose time"),
    ("estimated state delay", "process noise"),
    ("state delay", "stiff rule"),
    ("state delay", "map"),
    ("population", "map"),
    ("population", "first value by formula"),
    ("counts", "drift"),
    ("censoring", "drift"),
    ("correlated errors", "drift"),
]
CASES = [*((name,) for name in combined.FEATURES if name not in ("full Hessian", "diffusion")), *TOGETHER]
each_case = pytest.mark.parametrize("features", CASES, ids=" and ".join)


def off_the_optimum(features, rng):
    """The fitted problem with slack in every row, and a point some standard errors from its optimum."""
    findings = combined.fitted(*features)._analysis.findings
    steps = findings.problem.record.steps[:, None]
    problem = replace(findings.problem, dynamics_std=5 + findings.problem.state_std / np.where(steps > 0, steps, 0.1))
    shift = problem.state_std * rng.normal(size=findings.point.states.shape) * np.isnan(problem.record.known)
    point = Point(
        findings.point.states + shift, findings.point.theta + findings.std * rng.normal(size=problem.system.size)
    )
    return weighted_at(problem, point, problem.working.scale) if problem.working else problem, point


def numpy_loss(problem, point):
    """The loss, and its gradient in X and in θ from the slopes that the embedded solver steps by."""
    here, index = Linearisation(loss := Loss(problem), point), np.flatnonzero(problem.active)
    pull = here.rows / np.where(loss.variance > 0, loss.variance, np.inf)
    value = loss.misfit(point.states) + np.vdot(pull, here.rows) / 2 + loss.prior(point.theta)
    by_states = here.band.transpose_apply(here.blocks, pull[..., None])[..., 0] + here._divergence_by_state()
    by_states += loss.precision * (point.states - loss.mean)
    by_theta = ((point.theta - problem.prior_mean) / problem.prior_std**2)[index] + here.divergence_by_theta(index)
    by_theta += pull.ravel() @ loss.jacobian(here.evaluation, index)
    return value + loss.divergence(here.evaluation), by_states[~loss.known], by_theta


def pyomo_loss(model):
    """The objective once each residual meets its constraint."""
    for units, constraints, stds in (
        (model.residual, model.dynamics, model.dynamics_std),
        (model.misfit, model.observation, model.measurement_std),
    ):
        for index, unit in units.items():
            unit.value = 0.0
            unit.value = pyo.value(constraints[index].body) / stds[index].value
    return pyo.value(model.objective)


def pyomo_slope(model, variables, direction):
    start, ends = np.array([variable.value for variable in variables]), []
    for step in (1e-6, -1e-6, 0):
        for variable, value in zip(variables, start + step * direction, strict=True):
            variable.set_value(value, skip_validation=True)
        ends += [pyomo_loss(model)] if step else []
    return (ends[0] - ends[1]) / 2e-6


@each_case
def test_the_values_and_the_gradients_are_equal(features):
    rng = np.random.default_rng(0)
    problem, point = off_the_optimum(features, rng)
    value, by_states, by_theta = numpy_loss(problem, point)
    model = Workspace().load(problem, point)
    assert pyomo_loss(model) == pytest.approx(value, rel=1e-9)
    free = [variable for variable in state_variables(model) if not variable.fixed]
    direction = rng.normal(size=len(free)) * np.abs([variable.value for variable in free])
    size = np.linalg.norm(by_states * direction)
    assert pyomo_slope(model, free, direction) == pytest.approx(by_states @ direction, abs=1e-6 * size)
    for variable, slope in zip((v for v in theta_variables(model) if not v.fixed), by_theta, strict=True):
        assert pyomo_slope(model, [variable], np.ones(1)) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("name", BLOCKS)
def test_each_block_has_the_same_rows_in_both_losses(name):
    cases = [features for features in CASES if name in blocks_of(combined.fitted(*features)._analysis.findings.problem)]
    assert cases, "Add a feature that has this block to combined.py."
    problem, point = off_the_optimum(cases[0], np.random.default_rng(0))
    block, own = blocks_of(problem)[name], Workspace().load(problem, point).component(name)
    evaluate = Loss(problem).evaluate(point)
    rows = np.transpose([evaluate(formula) for formula in block.formulas])[block.points]
    if block.covariance is None:
        assert [pyo.value(c.body) for c in own.values()] == pytest.approx(rows[block.held[block.points]])
    else:
        assert pyo.value(own) == pytest.approx(np.vdot(rows @ np.linalg.inv(block.covariance), rows) / 2)


def test_a_new_block_needs_only_to_be_listed(monkeypatch):
    """A correlated prior on the first values of two constant states makes the data one normal vector."""
    t, std, omega = np.arange(8.0), 0.5, np.array([[0.3, -0.2], [-0.2, 0.4]])
    y = 1 + std * np.random.default_rng(0).normal(size=(len(t), 2))

    def prior(problem):
        held = np.outer(problem.record.times == 0, [True, True])
        return Block("a prior", sp.symbols("x y"), np.arange(2), held, omega)

    monkeypatch.setitem(BLOCKS, "first_prior", prior)
    declared = {"equations": {"x": "0", "y": "0"}, "noise": {"x": std, "y": std, "dynamics": 0}}
    result = odr.fit(odr.Trajectory(t, y, ["x", "y"]), solver="embedded", **declared)
    exact = -multivariate_normal.logpdf(y.ravel(), cov=np.kron(np.ones((8, 8)), omega) + std**2 * np.eye(16))
    assert [result.to_dict()["neg_log_evidence"], odr.evidence(result.model)] == pytest.approx([exact] * 2, abs=1e-3)


@each_case
@pytest.mark.parametrize("hessian", ["gauss-newton", pytest.param("full", marks=pytest.mark.slow)])
def test_the_evidence_and_the_errors_are_equal(features, hessian):
    result = combined.fitted(*features, *["full Hessian"] * (hessian == "full"))
    banded, own = (each._analysis.findings for each in (result, odr.from_model(result.model, hessian=hessian)))
    assert own.evidence == pytest.approx(banded.evidence, abs=1e-4)
    assert own.std == pytest.approx(banded.std, rel=1e-4)


@pytest.mark.slow
@pytest.mark.solver("ipopt")
@pytest.mark.parametrize("feature", ["state delay", "estimated state delay"])
def test_the_evidence_of_a_delayed_state_is_the_same_whoever_solves(feature):
    """An edit makes IPOPT's evidence come from the Pyomo model."""
    edited = odr.fit(combined.data({feature}), solver="ipopt", edit=lambda _: None, **combined.declarations({feature}))
    expected = combined.fitted(feature).to_dict()["neg_log_evidence"]
    assert edited.to_dict()["neg_log_evidence"] == pytest.approx(expected, abs=1e-3)


def test_the_evidence_of_a_delayed_state_has_its_closed_form():
    """x' = −1.2·x(t − 1) from a constant history is linear in x(0), on which the prior is flat."""
    t, std = np.arange(0, 3, 0.125), 0.3
    shape = sum((-1.2 * np.maximum(t - n + 1, 0)) ** n / np.prod(np.arange(1, n + 1)) for n in range(4))
    exact = -norm.logpdf(0 * t, 0, std).sum() + np.log(shape @ shape / std**2 / (2 * np.pi)) / 2
    declared = {"equations": {"x": "-1.2*delay(x, 1)"}, "history": {"x": "x"}, "noise": {"x": std, "dynamics": 0}}
    result = odr.fit(odr.Trajectory(t, shape, ["x"]), solver="embedded", **declared)
    assert [result.to_dict()["neg_log_evidence"], odr.evidence(result.model)] == pytest.approx([exact] * 2, abs=2e-3)


def observed_errors(negative_log, start):
    """The standard errors from second differences of −log p at its minimum."""
    best = minimize(negative_log, start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}).x
    steps, signs = 1e-3 * np.diag(best), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    rises = [[sum(i * j * negative_log(best + i * a + j * b) for i, j in signs) for b in steps] for a in steps]
    return np.sqrt(np.linalg.inv(rises).diagonal()) * 2e-3 * np.abs(best)


def errors_by_each_hessian(t, y, **declared):
    results = (
        odr.fit(odr.Trajectory(t, y, ["x"]), solver="embedded", hessian=hessian, **declared)
        for hessian in ("gauss-newton", "full")
    )
    return [[entry["std"] for entry in result.to_dict()["parameters"].values()] for result in results]


def test_the_full_hessian_of_a_delayed_state_is_the_observed_information():
    t, std = np.arange(0, 5, 0.05), 0.4

    def course(rate, lag):
        return sum((-rate * np.maximum(t - (n - 1) * lag, 0)) ** n / np.prod(np.arange(1, n + 1)) for n in range(12))

    y = course(1.2, 0.9) + std * np.random.default_rng(2).normal(size=len(t))
    plain, full = errors_by_each_hessian(
        t,
        y,
        equations={"x": "-a*delay(x, tau)"},
        parameters={"a": {"start": 1.2}, "tau": {"start": 0.9}},
        initial={"x": 1},
        history={"x": "x"},
        noise={"x": std, "dynamics": 0},
    )
    exact = observed_errors(lambda p: -norm.logpdf(y, course(*p), std).sum(), [1.2, 0.9])
    assert full == pytest.approx(exact, rel=0.005) and np.abs(plain / exact - 1).max() > 0.015


@pytest.mark.parametrize("observed", [False, True])
def test_the_full_hessian_of_counts_is_the_observed_information(observed):
    t = np.arange(1.0, 9)
    y = np.array([9, 2, 8, 3, 12, 5, 16, 9.0])
    plain, full = errors_by_each_hessian(
        t,
        y,
        equations={"z": "a/2"} if observed else {"x": "a"},
        parameters={"a": {"start": 1}},
        initial={"time": 0, "z" if observed else "x": 0.5 if observed else 1},
        noise={"x": {"kind": "poisson"}, "dynamics": 0},
        **({"hidden": ["z"], "observations": {"x": "2*z"}} if observed else {}),
    )
    exact = observed_errors(lambda p: -poisson.logpmf(y, 1 + p[0] * t).sum(), [1.0])
    assert full == pytest.approx(exact, rel=0.002) and np.abs(plain / exact - 1).max() > 0.006
