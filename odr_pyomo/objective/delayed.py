"""A delayed state ties each row to the mesh points one lag before it.

    G = G₀ − average · diag(∂f/∂x(t − τ)) · shift(τ)

S = diag(σ²) + G Σ Gᵀ is still banded, with the lag's number of points added to its width.
"""

from __future__ import annotations

import numpy as np
import sympy as sp
from scipy import sparse

from odr_pyomo.discretisation.delays import is_estimated, shift_matrix
from odr_pyomo.errors import InputError
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.linalg.banded import Band
from odr_pyomo.objective.loss import Loss
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import derivative

#: The most numbers that the band of S may hold.
LARGEST_BAND = 200_000_000
_EARLIER = sp.Symbol("earlier value")


def delayed_slopes(loss: Loss, evaluation: Evaluation) -> sparse.csr_array | None:
    """What the delayed states add to G, or None where the model has none."""
    system, record = loss.problem.system, loss.problem.record
    calls = [call for call in system.delays(loss.problem.active) if call.args[0].name in system.states]
    if not calls:
        return None
    shape, total = (loss.variance.shape[1], loss.states), sparse.csr_array((loss.variance.size, loss.known.size))
    for call in calls:
        shift = shift_matrix(record, evaluation(call.args[1]), is_estimated(system, call))
        for output, weight, term in (summand for summand in evaluation.summands if summand[2].has(call)):
            slope = derivative(term.xreplace({call: _EARLIER}), _EARLIER.name).xreplace({_EARLIER: call})
            values = weight * evaluation(slope) + np.zeros(loss.count)
            place = sparse.csr_array(([1.0], ([output], [system.states.index(call.args[0].name)])), shape)
            total -= sparse.kron(loss.operators.average @ sparse.diags_array(values) @ shift, place, "csr")
    return total @ sparse.diags_array(1.0 * ~loss.known.ravel())


def delayed_curvature(loss: Loss, evaluation: Evaluation, multipliers: Floats) -> Floats:
    """For each entry of X, about how much λ·η bends upward in it through the terms that hold it delayed."""
    system, record = loss.problem.system, loss.problem.record
    weights, total = -(loss.operators.average.T @ multipliers[:, : loss.states]), np.zeros(loss.known.shape)
    for call in (call for call in system.delays(loss.problem.active) if call.args[0].name in system.states):
        shift = shift_matrix(record, evaluation(call.args[1]), is_estimated(system, call))
        for output, weight, term in (summand for summand in evaluation.summands if summand[2].has(call)):
            bend = derivative(derivative(term.xreplace({call: _EARLIER}), _EARLIER.name), _EARLIER.name)
            values = weights[:, output] * weight * evaluation(bend.xreplace({_EARLIER: call}))
            total[:, system.states.index(call.args[0].name)] += shift.T @ values
    return np.maximum(np.nan_to_num(total, posinf=0.0), 0.0) * ~loss.known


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
    extra = delayed_slopes(loss, evaluation)
    return loss.band if extra is None else DelayedBand(loss.band, extra)


def delayed_volume(loss: Loss, evaluation: Evaluation) -> float | None:
    """−log |det ∂η/∂X| − Σ log h where some delayed state is within a stencil's reach, and else None.

    Further back, it lies below the diagonal and leaves the determinant alone.
    """
    extra, rule, size = delayed_slopes(loss, evaluation), loss.operators, loss.states
    if extra is None:
        return None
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
