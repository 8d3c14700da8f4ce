"""How far ½∫div f dt is from the determinant that it stands for.

The marginal needs the density of the trajectory, so it holds −log |det ∂η/∂X| over all points but each run's
first. That is Σ log h + ½∫div f dt only while h·∂f/∂x is small. Beyond, the integral grows linearly and the
determinant logarithmically, so a spurious fast decay would gain evidence without limit.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from odr_pyomo.linalg.banded import STRETCH
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.problem import Point, Problem


@np.errstate(all="ignore")
def volume_correction(problem: Problem, point: Point) -> float:
    """What must be added to the full marginal to make it exact for the discrete equations."""
    loss, record = loss_of(problem), problem.record
    evaluation, size, count = loss.evaluate(point), loss.states, loss.count
    slopes = np.where(loss.known[:, None], 0.0, evaluation.by_state[:size].transpose(2, 0, 1))
    average = loss.operators.average.tocoo()
    # Row k is the step to point k + 1, so that point's column is numbered k. Rows are scaled by their step.
    free = ~np.isin(average.col, record.starts)
    rows, points = average.row[free], average.col[free]
    below, above = (size * (int(np.max(sign * (rows - points + 1), initial=1)) + 1) - 1 for sign in (1, -1))
    band = np.zeros((count, size, 2 * below + above + 1))
    weights, place = -average.data[free] * record.steps[rows], below + above + (rows - points + 1) * size
    for part in (slice(first, first + STRETCH) for first in range(0, len(points), STRETCH)):
        blocks = weights[part, None, None] * slopes[points[part]]
        for j in range(size):
            band[points[part, None] - 1, j, place[part, None] + np.arange(size) - j] = blocks[:, :, j]
    band[:, :, below + above] += 1.0
    band[:-1, :, below + above + size] -= ((record.steps[:-1] > 0) & (record.steps[1:] > 0))[:, None]
    factor, _, _ = lapack.dgbtrf(band.reshape(count * size, -1).T, below, above, overwrite_ab=1)
    divergence = np.einsum("ndd,n->", slopes, loss.half_weights)
    correction = -np.log(np.abs(factor[below + above])).sum() - divergence
    return float(correction) if np.isfinite(correction) else 0.0
