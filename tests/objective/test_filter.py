"""The filter of a random law against a Kalman filter, a filter on a grid, quadrature and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from random_laws import double_well, sampled
from scipy import linalg, optimize, stats

import odr_pyomo as odr
from odr_pyomo.declarations.specification import specify
from odr_pyomo.estimate.diffusion.joint import joint_system
from odr_pyomo.estimate.diffusion.start import setting_of
from odr_pyomo.estimate.starts.initial import smoothed
from odr_pyomo.objective.filtering import filter as filtering
from odr_pyomo.objective.filtering.grid import FilterGrid
from odr_pyomo.objective.filtering.law import LawBatch
from odr_pyomo.objective.filtering.moments import Expectations


def prepared(data, names, longest, memory, **declared):
    """The joint system and the grid, with every value taken as it stands."""
    specification = specify([data], {"parameters": {name: {"start": 1} for name in names}, **declared})
    hyper, point, _ = smoothed(specification)
    record = specification.record
    path = np.column_stack([np.interp(record.times, hyper.record.times, own) for own in point.states.T])
    joint = joint_system(specification, record, path, np.zeros(len(specification.system.columns)))
    setting = setting_of(hyper, record, path)
    return joint, FilterGrid(specification.system, replace(setting, wild=0 * setting.wild), longest, memory)


def law_of(joint, *rows):
    """With the last entries of θ, which are the parameters, at each of `rows`."""
    thetas = np.pad(np.array(rows, dtype=float), ((0, 0), (joint.size - len(rows[0]), 0)))
    return LawBatch(joint, thetas.any(axis=0), thetas)


def kalman(data, a, q, h, noise, mean, std):
    """−log p, with each transition by Van Loan's exponential."""
    n, covariance, total = len(a), np.diag(std**2), 0.0
    for gap, row in zip(np.diff(data.t, prepend=data.t[0]), data.x, strict=True):
        block = linalg.expm(np.block([[-a, q], [0 * a, a.T]]) * gap)
        flow = block[n:, n:].T
        mean, covariance = flow @ mean, flow @ covariance @ flow.T + flow @ block[:n, n:]
        if (seen := ~np.isnan(row)).any():
            spread = h[seen] @ covariance @ h[seen].T + noise**2 * np.eye(seen.sum())
            total -= stats.multivariate_normal.logpdf(row[seen], h[seen] @ mean, spread)
            gain = covariance @ h[seen].T @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ (row[seen] - h[seen] @ mean), covariance - gain @ spread @ gain.T
    return total


@pytest.mark.parametrize("noise", [0.01, 1.5])
def test_an_unmeasured_velocity_on_an_uneven_clock_with_a_gap_has_the_kalman_likelihood(noise):
    rng = np.random.default_rng(0)
    path = sampled(lambda x, v: (v, -x - 0.5 * v), lambda x, v: (0, 1.0), [0.0, 0.0], 0.1, 1500, 0, parts=5)
    rows = np.setdiff1d(np.flatnonzero(rng.random(1500) < 0.4), np.arange(700, 760))
    data = odr.Trajectory(0.1 * rows, path[rows, 0] + noise * rng.standard_normal(len(rows)), ["x"])
    declared = {"order": 2, "equations": {"x": "-k*x - c*x_dot"}, "diffusion": {"x": "q"}, "noise": noise}
    joint, grid = prepared(data, "kcq", 0.11, 160, **declared)
    first = grid.setting.first_mean[0], grid.setting.first_std[0]
    exact = kalman(data, np.array([[0, 1], [-1.2, -0.4]]), np.diag([0, 0.8]), np.eye(2)[:1], noise, *first)
    assert len(next(filtering._batches(grid, 1))[0]) > 3  # it runs in stretches
    assert filtering.costs(law_of(joint, [1.2, 0.4, 0.8]), grid)[0] == pytest.approx(exact, abs=0.05)


def test_correlated_noises_and_a_column_that_mixes_states_have_the_kalman_likelihood():
    rng = np.random.default_rng(1)
    path = sampled(lambda x, y: (y - x, -y), lambda x, y: (1.0, 1.0), [0.0, 0.0], 0.3, 200, 1, parts=5)
    h = np.array([[1.0, 0.0], [1.0, 2.0]])
    values = np.where(rng.random((200, 2)) < 0.8, path @ h.T + 0.3 * rng.standard_normal((200, 2)), np.nan)
    data = odr.Trajectory(0.3 * np.arange(200), values, ["x", "s"])
    declared = {"hidden": ["y"], "equations": {"x": "y - x", "y": "-y"}, "observations": {"s": "x + 2*y"}}
    joint, grid = prepared(data, "ab", 0.08, 120, diffusion={"x": "a", "y": "b"}, noise=0.3, **declared)
    grid = replace(grid, setting=replace(grid.setting, first_std=np.ones((1, 2)), spread=np.ones(2)))
    q, first = np.array([[1.0, 0.6 * 2], [0.6 * 2, 4.0]]), (grid.setting.first_mean[0], np.ones(2))
    kept = ~np.isnan(values).all(axis=1)
    exact = kalman(
        odr.Trajectory(data.t[kept], values[kept], ["x", "s"]), np.array([[-1.0, 1], [0, -1]]), q, h, 0.3, *first
    )
    assert filtering.costs(law_of(joint, [0.6, 1.0, 4.0]), grid)[0] == pytest.approx(exact, abs=0.01)
    assert filtering.costs(law_of(joint, [1.1, 1.0, 4.0]), grid)[0] == np.inf


def on_a_grid(data, theta, noise, mean, std):
    """−log p of the double well, by the Fokker-Planck equation in central differences."""
    (a, b, c, d), x = theta, np.linspace(-3, 3, 151)
    dx, drift, square = x[1] - x[0], a * x - b * x**3, c + d * x * x
    up, down = (np.maximum(square / (2 * dx * dx) + sign * drift / (2 * dx), 0) for sign in (1, -1))
    rates = np.diag(up[:-1], -1) + np.diag(down[1:], 1)
    flow = linalg.expm((rates - np.diag(rates.sum(axis=0))) * (data.t[1] - data.t[0]))
    density, total = stats.norm.pdf(x, mean, std) * dx, 0.0
    for likelihood in stats.norm.pdf(data.x, x, noise):
        density = density * likelihood
        total -= np.log(density.sum())
        density = flow @ density / density.sum()
    return total


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "step", "within"), [(0.1, 0.1, 0.5), (0.1, 0.3, 1.0), (0.4, 0.1, 1.5)])
def test_a_nonlinear_law_has_nearly_the_likelihood_and_the_estimates_of_a_filter_on_a_grid(noise, step, within):
    data, truth = double_well(1500, noise, step), np.array([1, 1, 0.2, 0.3])
    declared = {"equations": {"x": "a*x - b*x**3"}, "diffusion": {"x": "c + d*x**2"}, "noise": noise}
    joint, grid = prepared(data, "abcd", 0.051, 60, **declared)
    first = noise, grid.setting.first_mean[0, 0], grid.setting.first_std[0, 0]
    assert filtering.costs(law_of(joint, truth), grid)[0] == pytest.approx(
        on_a_grid(data, truth, *first), abs=0.015 * 1500
    )

    ours = odr.fit(data, parameters={name: {"start": 0.5} for name in "abcd"}, **declared).estimates.loc[list("abcd")]
    value, std = ours["value"].to_numpy(), ours["std"].to_numpy()
    best = optimize.minimize(
        lambda u: on_a_grid(data, value + std * u, *first), np.zeros(4), tol=0.05, options={"eps": 1e-4}
    )
    assert np.abs(best.x).max() < within  # in standard errors


def test_the_gradient_is_that_of_the_likelihood_with_a_wild_value():
    data = double_well(300, 0.1)
    data = odr.Trajectory(data.t, data.x[:, 0] + 1.4 * (np.arange(300) == 150), ["x"])
    declared = {"equations": {"x": "a*x - b*x**3"}, "diffusion": {"x": "c + d*x**2"}, "noise": 0.1}
    joint, grid = prepared(data, "abcd", 0.11, 20, **declared)
    grid, theta = replace(grid, setting=replace(grid.setting, wild=np.array([1e-4]))), np.array([0.7, 1.2, 0.3, 0.2])
    found = filtering.information(law_of(joint, theta, *(theta + 1e-7 * np.eye(4))), grid, np.full(4, 1e-7))
    up, down = (filtering.costs(law_of(joint, *(theta + change * np.eye(4))), grid) for change in (1e-5, -1e-5))
    np.testing.assert_allclose(found.gradient, (up - down) / 2e-5, rtol=1e-4)


def test_expectations_are_those_of_quadrature():
    x, y = sp.symbols("x y")
    formulas, mean, root = (
        [x**3 * y + 2 * (x - y) ** 2, sp.sin(x * y)],
        np.array([0.7, -1.2]),
        np.array([[0.1, 0], [0.05, 0.08]]),
    )
    system = specify([double_well(20)], {}).system
    table = Expectations(system, ("x", "y"), 2, [(k, None, formula) for k, formula in enumerate(formulas)])
    found = table(table.weights(np.zeros((1, system.size))), mean[:, None, None], (root @ root.T)[..., None, None], {})
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    points = mean[:, None] + root @ np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
    exact = [sp.lambdify((x, y), f)(*points) @ np.outer(weights, weights).ravel() / (2 * np.pi) for f in formulas]
    assert found[0, 0, 0] == pytest.approx(exact[0], rel=1e-12)
    assert found[1, 0, 0] == pytest.approx(exact[1], abs=2e-4)
