"""The full Hessian of the loss in θ, from the NumPy callbacks.

Gauss-Newton leaves out Σ λ·∇²e, the curvature of the rows e weighted by their multipliers, and that of
½∫div f dt. Either may be indefinite, so the states are minimised out by a sparse LU and not by the banded Cholesky.
Under a likelihood, Fisher scoring also leaves out how far the curvature of −log p is from its expectation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from odr_pyomo.discretisation.formulas import earlier_values
from odr_pyomo.objective.likelihood import excess_curvature
from odr_pyomo.objective.linalg.quadratic import Quadratic
from odr_pyomo.objective.linalg.saddle import Saddle
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.problem.arrays import Floats


@np.errstate(all="ignore")
def with_full_hessian(here: Linearisation) -> Quadratic:
    """The quadratic in the active entries of θ, with the full Hessian in place of the Gauss-Newton one."""
    loss, excess = here.loss, np.zeros(here.loss.variance.size)
    if here.problem.working is not None:
        fitted = here.problem.record.value - loss.errors(here.point)
        excess = np.bincount(loss.place, excess_curvature(here.problem, fitted), len(excess)).astype(float)
    return replace(here.quadratic(), gram=_full_gram(here, here.step.multipliers, excess.reshape(loss.count, -1)))


@np.errstate(all="ignore")
def _full_gram(here: Linearisation, multipliers: Floats, excess: Floats) -> Floats:
    """`excess` is the curvature beyond that of the squares, as points × (the states, then the observed rows)."""
    loss, system, evaluation = here.loss, here.problem.system, here.evaluation
    weights = loss.output_weights(multipliers)

    def along_mesh(derivative: Callable[..., Iterable[tuple[int, Any]]], *by: Any) -> Floats:
        """A second derivative of λ·e + ½∫div f dt, point by point."""
        total = sum((weights[:, output] * value for output, value in derivative(*by)), np.zeros(loss.count))
        for d in loss.noisy.tolist():
            total += loss.divergence_weights(evaluation, d) * sum(value for _, value in derivative(*by, of=d))
        return total

    # f is a function of these at each point, and each is linear in X. The slope of f by a lag holds the last kind.
    earlier = earlier_values(system, here.problem.record, evaluation.active, evaluation, slopes=True)
    variables, index, free = [*system.states, *earlier], here.quadratic().index, np.flatnonzero(~loss.known)
    inner = np.array([[along_mesh(evaluation.by_names, a, b) for b in variables] for a in variables]).transpose(2, 0, 1)
    inner[:, range(loss.states), range(loss.states)] += excess[:, : loss.states]
    for part in loss.correlated:
        inner[np.ix_(part.points, part.states, part.states)] += part.matrix
    hessian = sparse.bsr_array((inner, np.arange(loss.count), np.arange(loss.count + 1))).tocsr()
    mixed = np.array([[along_mesh(evaluation.by_theta, k, v) for v in variables] for k in index])
    mixed = mixed.reshape(len(index), len(variables), loss.count).transpose(2, 1, 0).reshape(hessian.shape[0], -1)
    if earlier:
        own = np.arange(loss.known.size).reshape(loss.known.shape)
        order = np.hstack([own, own.size + np.arange(len(earlier) * loss.count).reshape(-1, loss.count).T]).ravel()
        chain = sparse.vstack([sparse.eye_array(own.size), *earlier.values()], format="csr")[order]
        hessian, mixed = (chain.T @ hessian @ chain).tocsr(), chain.T @ mixed
    outer = np.zeros((len(index), len(index)))
    for j in np.flatnonzero(index >= len(system.coefficients)):
        parameter = system.parameter(index[j])
        share = True if parameter.run is None else here.problem.record.run_of == parameter.run
        outer[j] = outer[:, j] = [np.sum(share * along_mesh(evaluation.by_theta, k, parameter.symbol)) for k in index]

    rows, slopes = here.band.matrix(here.blocks)[:, free], loss.jacobian(evaluation, index)
    hessian, mixed = hessian[free][:, free] + sparse.diags_array(1 / loss.covariance.ravel()[free]), mixed[free]
    if excess[:, loss.states :].any():
        more = sparse.diags_array((excess * (np.arange(excess.shape[1]) >= loss.states)).ravel())
        hessian, mixed = hessian + rows.T @ more @ rows, mixed + rows.T @ (more @ slopes)
        outer += slopes.T @ (more @ slopes)
    unit = np.sqrt(loss.reference.ravel()[free])
    saddle = Saddle(hessian, rows, unit, loss.variance.ravel(), loss.operators.scheme.stiff)
    gram = outer - np.vstack([mixed, slopes]).T @ saddle.solve(mixed, slopes)
    return (gram + gram.T) / 2


def missing_curvature(here: Linearisation) -> Floats:
    """What the full Hessian in θ adds to the Gauss-Newton one, but never so little that the sum loses its minimum."""
    quadratic = here.quadratic()
    gram, _, precision = quadratic.scaled
    factor, unit = np.linalg.cholesky(gram + np.diag(precision)), quadratic.scale * quadratic.scale[:, None]
    multipliers = here.states_after(0 * quadratic.theta)[1]
    extra = (_full_gram(here, multipliers, 0 * multipliers) - quadratic.gram) * unit
    values, vectors = np.linalg.eigh(np.linalg.solve(factor, np.linalg.solve(factor, extra).T))
    return (factor @ vectors * np.maximum(values, -0.5)) @ (factor @ vectors).T / unit


def earlier_curvature(here: Linearisation) -> Floats:
    """For each entry of X, about how much λ·η bends upward in it through the terms that read it at later points."""
    loss, total = here.loss, np.zeros(here.loss.known.size)
    weights = loss.output_weights(here.step.multipliers)
    for variable, matrix in here.evaluation.earlier.items():
        for output, bend in here.evaluation.by_names(variable, variable):
            total += matrix.T @ (weights[:, output] * bend)
    return np.maximum(np.nan_to_num(total, posinf=0.0), 0.0).reshape(loss.known.shape) * ~loss.known
