"""The worth of an experiment with the information F = RᵀR on θ.

Its data amount to z = Rθ + unit noise. Under rival i, with θ ~ N(θᵢ, Σᵢ), they are N(Rθᵢ, Vᵢ) with Vᵢ = I + RΣᵢRᵀ.
If i is true, the chance that j beats it afterwards is at most √(wⱼ/wᵢ) exp(−Bᵢⱼ), with the weights w and
Bhattacharyya's distance

    Bᵢⱼ = ⅛ δᵀ V⁻¹ δ + ½ log det V − ¼ log det Vᵢ Vⱼ,        δ = R(θᵢ − θⱼ),   V = (Vᵢ + Vⱼ)/2

The doubt is the sum of those chances, with i true in proportion to √wᵢ: see `Rivals.plausibility`.

A difference that a rival could absorb by moving its own coefficients counts for nothing. And det Vᵢ is the factor
by which the determinant of model i's covariance shrinks, as in a Bayesian D-optimal design.
"""

from __future__ import annotations

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.results.design.rivals import Rivals

#: Doubt below this is as good as none.
NEGLIGIBLE_DOUBT = 0.002
#: The truth may be none of the rivals, but a mix of their terms. So the precision of all of those counts this much.
PRECISION_WEIGHT = 0.5
#: Simulated outcomes behind an expected probability.
OUTCOMES = 2000


def _predictive(rivals: Rivals, information: Floats) -> tuple[Floats, Floats]:
    """The mean and the covariance of z, as experiments × models."""
    unit = np.sqrt(np.maximum(information.diagonal(axis1=1, axis2=2), 0.0))
    divisor = np.where(unit > 0, unit, 1.0)
    values, axes = np.linalg.eigh(information / divisor[:, None] / divisor[:, :, None])
    root = (np.sqrt(np.maximum(values, 0.0))[:, :, None] * axes.transpose(0, 2, 1) * unit[:, None])[:, None]
    offsets = (rivals.theta - rivals.theta[0])[:, rivals.index, None]
    return (root @ offsets)[..., 0], np.eye(len(rivals.index)) + root @ rivals.covariance @ root.swapaxes(2, 3)


def cost(rivals: Rivals, information: Floats) -> Floats:
    """For each experiment: the logarithm of the doubt that it leaves, or of the typical variance if there is none."""
    means, covariances = _predictive(rivals, information)
    volumes = np.linalg.slogdet(covariances)[1]
    unit = np.sqrt(np.maximum(rivals.joint.diagonal(), np.finfo(float).tiny))
    gain = np.eye(len(unit)) + (rivals.joint / unit / unit[:, None]) @ (information * unit * unit[:, None])
    variance = -np.linalg.slogdet(gain)[1] / max(len(unit), 1)
    if not rivals.in_doubt:
        return variance
    i, j = np.triu_indices(len(rivals.weights), 1)
    gap, mixed = means[:, i] - means[:, j], (covariances[:, i] + covariances[:, j]) / 2
    distance = np.abs(np.sum(gap * np.linalg.solve(mixed, gap[..., None])[..., 0], axis=-1)) / 8
    distance += np.linalg.slogdet(mixed)[1] / 2 - (volumes[:, i] + volumes[:, j]) / 4
    doubt = np.exp(-np.maximum(distance, 0.0)) @ (rivals.plausibility[i] + rivals.plausibility[j]) / 2
    return np.log(doubt + NEGLIGIBLE_DOUBT) + PRECISION_WEIGHT * variance


def chance_of_error(rivals: Rivals, information: Floats, rng: np.random.Generator) -> float:
    """The probability that the best model after one experiment is not the true one, if that is among the rivals."""
    (means,), (covariances,) = _predictive(rivals, information[None])
    values, axes = np.linalg.eigh(covariances)
    spread = np.sqrt(np.maximum(values, 1.0))
    truth = rng.choice(len(means), OUTCOMES, p=rivals.weights)
    z = means[truth] + np.einsum("nab,nb->na", axes[truth], spread[truth] * rng.standard_normal(means[truth].shape))
    whitened = np.einsum("mab,nma->nmb", axes, z[:, None] - means) / spread
    logs = np.log(rivals.weights) - np.log(spread).sum(axis=1) - (whitened**2).sum(axis=2) / 2
    return float(1 - np.mean(1 / np.exp(logs - logs.max(axis=1, keepdims=True)).sum(axis=1)))


def errors_after(rivals: Rivals, information: Floats) -> Floats:
    """The chosen model's standard errors after one experiment, for the entries `rivals.index`."""
    covariance = rivals.covariance[0]
    unit = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    divisor = np.where(unit > 0, unit, 1.0)
    correlation = covariance / divisor / divisor[:, None]
    after = np.linalg.solve(np.eye(len(unit)) + correlation @ (information * unit * unit[:, None]), correlation)
    return unit * np.sqrt(np.maximum(after.diagonal(), 0.0))
