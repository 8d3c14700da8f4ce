"""Whether a column's noise grows with the signal, or differs from run to run, judged from samples of it."""

from __future__ import annotations

import numpy as np

from odr_pyomo.estimate.noise.smoothing import clipped_rms
from odr_pyomo.problem.arrays import Floats, Indices

#: The shares of the variance that may grow with the signal. The last keeps a floor of 1% under a decay.
SHARES = np.array([0.0, 0.5, 0.8, 0.95, 0.99, 0.999, 0.9999])
#: The gain in nats that makes noise proportional. Constant noise reaches it once in 10⁴ columns.
PROPORTIONAL_GAIN = 8.0
#: The degrees of freedom of the likelihood that compares shares.
TAILS = 8.0
#: A column with fewer values is taken to have constant, Gaussian, independent noise.
FEWEST_FOR_SHAPE = 50
#: A run needs this many samples for a level of its own, and each such level must gain this many nats.
FEWEST_FOR_RUN, RUN_COST = 20, 2.0


def share_costs(power: Floats, errors: Floats) -> Floats:
    """The cost of each share, in nats above constant noise. Student's t keeps a few outliers from deciding."""
    if len(errors) < FEWEST_FOR_SHAPE / 2 or not errors.any():
        return np.where(SHARES > 0, np.inf, 0.0)
    variance = 1 - SHARES[:, None] + SHARES[:, None] * power
    squares = errors**2 / variance
    scale = 2 * np.median(squares, axis=1, keepdims=True) + 1e-12 * squares.mean(axis=1, keepdims=True)
    for _ in range(4):
        scale = scale * np.mean((TAILS + 1) * squares / (TAILS * scale + squares), axis=1, keepdims=True)
    costs = np.sum(np.log(variance * scale) + (TAILS + 1) * np.log1p(squares / (TAILS * scale)), axis=1) / 2
    return costs - costs[0]


def best_shares(costs: dict[int, Floats]) -> dict[int, float]:
    """Each column's share. Once the columns together are proportional, one that cannot tell is taken to be too."""
    together = sum(cost[-2] for cost in costs.values()) < -PROPORTIONAL_GAIN
    handicap = np.where(SHARES > 0, -1.0 - 2 * (SHARES[-1] == SHARES) if together else PROPORTIONAL_GAIN, 0.0)
    return {c: float(SHARES[np.argmin(cost + handicap)]) for c, cost in costs.items()}


def run_scales(run: Indices, errors: Floats, count: int) -> tuple[Floats, float]:
    """Each of `count` runs' noise relative to that of all, and the nats that such levels gain."""
    scales, sizes, whole = np.ones(count), np.bincount(run, minlength=count), clipped_rms(errors)
    apart = np.flatnonzero(sizes >= FEWEST_FOR_RUN)
    if len(apart) < 2 or not whole:
        return scales, 0.0
    groups = np.split(errors, np.cumsum(sizes)[:-1])
    scales[apart] = [max(clipped_rms(groups[r]) / whole, 1e-3) for r in apart]
    scales /= np.sqrt(sizes @ scales**2 / sizes.sum())
    return scales, float(-sizes @ np.log(scales) - RUN_COST * len(apart))
