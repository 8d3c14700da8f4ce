"""A delayed state ties each row to the mesh points one lag before it.

    G = G₀ − average · diag(∂f/∂x(t − τ)) · shift(τ)

S = diag(σ²) + G Σ Gᵀ is still banded, with the lag's number of points added to its width.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from odr_pyomo.errors import InputError
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.linalg.banded import Band
from odr_pyomo.objective.loss import Loss
from odr_pyomo.problem.arrays import Floats

#: The most numbers that the band of S may hold.
LARGEST_BAND = 200_000_000


def delayed_slopes(loss: Loss, evaluation: Evaluation) -> sparse.csr_array:
    """What the delayed states add to G."""
    total = sparse.csr_array((loss.variance.size, loss.known.size))
    for call, matrix in evaluation.earlier.items():
        for output, slope in evaluation.by_names(call):
            rows = loss.operators.average @ sparse.diags_array(slope + np.zeros(loss.count)) @ matrix
            total -= sparse.kron(rows, sparse.eye_array(loss.variance.shape[1], 1, k=-output), "csr")
    return total @ sparse.diags_array(1.0 * ~loss.known.ravel())


def delayed_curvature(loss: Loss, evaluation: Evaluation, multipliers: Floats) -> Floats:
    """For each entry of X, about how much λ·η bends upward in it through the terms that hold it delayed."""
    weights, total = -(loss.operators.average.T @ multipliers[:, : loss.states]), np.zeros(loss.known.size)
    for call, matrix in evaluation.earlier.items():
        for output, bend in evaluation.by_names(call, call):
            total += matrix.T @ (weights[:, output] * bend)
    return np.maximum(np.nan_to_num(total, posinf=0.0), 0.0).reshape(loss.known.shape) * ~loss.known


class DelayedBand(Band):
    """A band with further entries of G, which hold at one point only."""

    def __init__(self, band: Band, extra: sparse.csr_array) -> None:
        vars(self).update(vars(band))
        self.extra = extra

    def matrix(self, blocks: Floats) -> sparse.csr_array:
        return super().matrix(blocks) + self.extra

    def assemble(self, blocks: Floats, covariance: Floats, variance: Floats) -> Floats:
        whole = self.matrix(blocks)
        lower = sparse.tril(whole @ sparse.diags_array(covariance.ravel()) @ whole.T, format="coo")
        offsets = lower.row - lower.col
        if (offsets.max(initial=0) + 1.0) * variance.size > LARGEST_BAND:
            raise InputError(
                f"A delayed state reaches back over {offsets.max() // self.block:,} of {self.count:,} mesh points, "
                "which takes too much memory. Thin the record, cut it, or give the lag a smaller `max`."
            )
        band = np.zeros((offsets.max(initial=0) + 1, variance.size), order="F")
        band[offsets, lower.col] = lower.data
        band[0] += variance.ravel()
        return band

    def apply(self, blocks: Floats, states: Floats) -> Floats:
        plain = super().apply(blocks, states)
        return plain + (self.extra @ states.reshape(-1, states.shape[2])).reshape(plain.shape)

    def transpose_apply(self, blocks: Floats, rows: Floats) -> Floats:
        plain = super().transpose_apply(blocks, rows)
        return plain + (self.extra.T @ rows.reshape(-1, rows.shape[2])).reshape(plain.shape)


def band_at(loss: Loss, evaluation: Evaluation) -> Band:
    """The structure of G at a point."""
    return DelayedBand(loss.band, delayed_slopes(loss, evaluation)) if evaluation.earlier else loss.band


def delayed_volume(loss: Loss, evaluation: Evaluation) -> float | None:
    """−log |det ∂η/∂X| − Σ log h where some delayed state is within a stencil's reach, and else None.

    Further back, it lies below the diagonal and leaves the determinant alone.
    """
    if not evaluation.earlier:
        return None
    extra, rule, size = delayed_slopes(loss, evaluation), loss.operators, loss.states
    rows = np.flatnonzero(rule.live)
    own = (rows[:, None] * loss.variance.shape[1] + np.arange(size)).ravel()
    columns = ((rows[:, None] + 1) * size + np.arange(size)).ravel()
    extra = extra[own][:, columns]
    if not sparse.triu(extra, -loss.band.width * size).count_nonzero():
        return None
    from scipy.sparse.linalg import splu

    slopes = np.where(loss.known[:, None], 0.0, evaluation.by_state[:size].transpose(2, 0, 1))
    local = sparse.bsr_array((slopes, np.arange(loss.count), np.arange(loss.count + 1)))
    eye = sparse.eye_array(size)
    plain = sparse.kron(rule.derivative[rows], eye) - sparse.kron(rule.average[rows], eye) @ local
    scaled = sparse.diags_array(np.repeat(rule.steps, size)) @ (plain.tocsc()[:, columns] + extra)
    try:
        return float(-np.log(np.abs(splu(scaled.tocsc(), "NATURAL").U.diagonal())).sum())
    except RuntimeError:
        return np.inf
