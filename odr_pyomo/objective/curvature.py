"""The full Hessian of the loss in θ, from the NumPy callbacks.

Gauss-Newton leaves out Σ λ·∇²e, the curvature of the rows e weighted by their multipliers, and that of
½∫div f dt. Either may be indefinite, so the states are minimised out by a sparse LU and not by the banded Cholesky.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from odr_pyomo.objective.linalg.quadratic import Quadratic
from odr_pyomo.objective.linalg.saddle import Saddle
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.problem.arrays import Floats


@np.errstate(all="ignore")
def with_full_hessian(here: Linearisation, multipliers: Floats | None = None) -> Quadratic:
    """The quadratic in the active entries of θ, with the full Hessian in place of the Gauss-Newton one."""
    loss, system, evaluation = here.loss, here.problem.system, here.evaluation
    quadratic, names = here.quadratic(), system.states
    multipliers = here.step.multipliers if multipliers is None else multipliers
    # The weight that λ·e gives to each output of f and h at each point.
    weights = multipliers * loss.measured
    weights[:, : loss.states] = -(loss.operators.average.T @ multipliers[:, : loss.states])
    for group in loss.band.groups[1:]:
        weights[:, group.rows] = (group.operators[0].T @ multipliers[:, group.rows]) * loss.measured[:, group.rows]

    def along_mesh(derivative: Callable[..., Iterable[tuple[int, Any]]], *by: Any) -> Floats:
        """A second derivative of λ·e + ½∫div f dt, point by point."""
        total = sum((weights[:, output] * value for output, value in derivative(*by)), np.zeros(loss.count))
        for d in loss.noisy.tolist():
            total += loss.divergence_weights(evaluation, d) * sum(value for _, value in derivative(*by, of=d))
        return total

    index, free = quadratic.index, np.flatnonzero(~loss.known)
    inner = np.array([[along_mesh(evaluation.by_names, a, b) for b in names] for a in names]).transpose(2, 0, 1)
    mixed = np.array([[along_mesh(evaluation.by_theta, k, name) for name in names] for k in index])
    mixed = mixed.reshape(len(index), loss.states, loss.count).transpose(2, 1, 0).reshape(loss.known.size, -1)[free]
    outer = np.zeros((len(index), len(index)))
    for j in np.flatnonzero(index >= len(system.coefficients)):
        parameter = system.parameter(index[j])
        share = True if parameter.run is None else here.problem.record.run_of == parameter.run
        outer[j] = outer[:, j] = [np.sum(share * along_mesh(evaluation.by_theta, k, parameter.symbol)) for k in index]

    blocks = sparse.bsr_array((inner, np.arange(loss.count), np.arange(loss.count + 1))).tocsr()
    hessian = blocks[free][:, free] + sparse.diags_array(1 / loss.covariance.ravel()[free])
    unit = np.sqrt(loss.reference.ravel()[free])
    saddle = Saddle(
        hessian, here.band.matrix(here.blocks)[:, free], unit, loss.variance.ravel(), loss.operators.scheme.stiff
    )
    slopes = loss.jacobian(evaluation, index)
    gram = outer - np.vstack([mixed, slopes]).T @ saddle.solve(mixed, slopes)
    return replace(quadratic, gram=(gram + gram.T) / 2)


def missing_curvature(here: Linearisation) -> Floats:
    """What the full Hessian in θ adds to the Gauss-Newton one, but never so little that the sum loses its minimum."""
    quadratic = here.quadratic()
    gram, _, precision = quadratic.scaled
    factor, unit = np.linalg.cholesky(gram + np.diag(precision)), quadratic.scale * quadratic.scale[:, None]
    extra = (with_full_hessian(here, here.states_after(0 * quadratic.theta)[1]).gram - quadratic.gram) * unit
    values, vectors = np.linalg.eigh(np.linalg.solve(factor, np.linalg.solve(factor, extra).T))
    return (factor @ vectors * np.maximum(values, -0.5)) @ (factor @ vectors).T / unit
