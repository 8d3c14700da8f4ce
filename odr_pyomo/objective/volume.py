"""The volume term of the marginal, and how far ½∫div f dt is from it.

The marginal needs the density of the trajectory, so it holds −log |det ∂η/∂X| over all points but each run's
first. That is Σ log h + ½∫div f dt only while h·∂f/∂x is small. Beyond, the integral grows linearly and the
determinant logarithmically, so a spurious fast decay would gain evidence without limit. A stiff rule's
evidence holds the determinant itself.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.linalg.banded import STRETCH
from odr_pyomo.objective.loss import Loss, loss_of
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.problem import Point, Problem


@np.errstate(all="ignore")
def volume_term(loss: Loss, evaluation: Evaluation) -> float:
    """The term as the evidence holds it. A delayed state is no part of div f, since it is settled before its row."""
    return exact_volume(loss, evaluation) if loss.operators.scheme.stiff else evaluation.divergence(loss.half_weights)


@np.errstate(all="ignore")
def rest_of_volume(loss: Loss, evaluation: Evaluation, whole: float) -> float:
    """The part of the `volume_term` that is not minimised with the loss."""
    rest = whole - loss.divergence(evaluation)
    return rest if np.isfinite(rest) else 0.0


@np.errstate(all="ignore")
def volume_correction(problem: Problem, point: Point) -> float:
    """What must be added to the full marginal to make it exact for the discrete equations."""
    loss = loss_of(problem)
    if loss.operators.scheme.stiff:
        return 0.0
    evaluation = loss.evaluate(point)
    counted = evaluation.divergence(loss.half_weights)  # at a known start too
    correction = exact_volume(loss, evaluation) - (counted if np.isfinite(counted) else 0.0)
    return float(correction) if np.isfinite(correction) else 0.0


def _slopes(loss: Loss, evaluation: Evaluation) -> Floats:
    return np.where(loss.known[:, None], 0.0, evaluation.by_state[: loss.states].transpose(2, 0, 1))


@np.errstate(all="ignore")
def exact_volume(loss: Loss, evaluation: Evaluation) -> float:
    """−log |det ∂η/∂X| − Σ log h."""
    if (volume := _wide_volume(loss, evaluation)) is not None:
        return volume
    size, count, rule, slopes = loss.states, loss.count, loss.operators, _slopes(loss, evaluation)
    steps = np.zeros(count)
    steps[rule.live] = rule.steps

    def entries(operator: sparse.csr_array) -> tuple[Indices, Indices, Floats]:
        """Row k determines point k + 1, so that point's column is numbered k. Rows are scaled by their step."""
        found = operator.tocoo()
        free = rule.live[found.col - 1]
        return found.col[free] - 1, (found.row - found.col + 1)[free], (found.data * steps[found.row])[free]

    (columns, offsets, weights), own = entries(rule.average), entries(rule.derivative)
    below, above = (size * (int(np.max(sign * offsets, initial=1)) + 1) - 1 for sign in (1, -1))
    band, place = np.zeros((count, size, 2 * below + above + 1)), below + above + offsets * size
    for part in (slice(first, first + STRETCH) for first in range(0, len(columns), STRETCH)):
        blocks = -weights[part, None, None] * slopes[columns[part] + 1]
        for j in range(size):
            band[columns[part, None], j, place[part, None] + np.arange(size) - j] = blocks[:, :, j]
    band[own[0], :, below + above + own[1] * size] += own[2][:, None]
    band[~rule.live, :, below + above] += 1.0
    factor, _, _ = lapack.dgbtrf(band.reshape(count * size, -1).T, below, above, overwrite_ab=1)
    return float(-np.log(np.abs(factor[below + above])).sum())


def _wide_volume(loss: Loss, evaluation: Evaluation) -> float | None:
    """The same where some earlier value is within a stencil's reach, and else None.

    Further back, it lies below the diagonal and leaves the determinant alone.
    """
    if (extra := loss.band_at(evaluation).extra) is None:
        return None
    rule, size = loss.operators, loss.states
    rows = np.flatnonzero(rule.live)
    own = (rows[:, None] * loss.variance.shape[1] + np.arange(size)).ravel()
    columns = ((rows[:, None] + 1) * size + np.arange(size)).ravel()
    extra = extra[own][:, columns]
    if not sparse.triu(extra, -loss.band.width * size).count_nonzero():
        return None
    from scipy.sparse.linalg import splu

    local = sparse.bsr_array((_slopes(loss, evaluation), np.arange(loss.count), np.arange(loss.count + 1)))
    eye = sparse.eye_array(size)
    plain = sparse.kron(rule.derivative[rows], eye) - sparse.kron(rule.average[rows], eye) @ local
    scaled = sparse.diags_array(np.repeat(rule.steps, size)) @ (plain.tocsc()[:, columns] + extra)
    try:
        return float(-np.log(np.abs(splu(scaled.tocsc(), "NATURAL").U.diagonal())).sum())
    except RuntimeError:
        return np.inf
