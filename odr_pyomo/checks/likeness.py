"""Whether records that a random law simulates are like the data, in distribution and in autocorrelation.

Two records of one law differ too. So each distance of the data from the simulated records is set beside the distances
of those records from one another.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings, kept_on_fit
from odr_pyomo.simulation.random_records import random_records

#: Autocorrelations are compared until that of the data has stayed below this, and over a fifth of a window at most.
DECAYED = 0.1
#: A distance up to this multiple of the largest among the simulated records is put down to chance.
CHANCE = 1.5


@dataclass(frozen=True)
class Likeness:
    """The largest differences, over all columns, of the cumulative distribution and of the autocorrelation."""

    distribution: float
    autocorrelation: float
    #: The larger of the two, each less what chance explains.
    beyond_chance: float
    #: The share of the simulated windows that ran away.
    lost: float


def autocorrelation(values: Floats) -> Floats:
    """By lag in rows, from rows × windows with NaN for what is missing."""
    there, size = np.isfinite(values), 2 * len(values)
    centred = np.where(there, values - (values[there].mean() if there.any() else 0.0), 0.0)
    sums, pairs = (
        np.fft.irfft(np.abs(np.fft.rfft(v, size, axis=0)) ** 2, size, axis=0).sum(axis=1) for v in (centred, there)
    )
    covariance = (sums / np.maximum(pairs, 0.5))[: max(len(values) // 5, 2)]
    return covariance / max(covariance[0], 1e-300)


def lags_that_matter(data: Floats) -> int:
    return int(np.flatnonzero(np.abs(autocorrelation(data)) >= DECAYED).max(initial=0)) + 2


def _distances(data: Floats, simulated: Floats) -> tuple[float, float]:
    """Of one curve from the mean of the others, and the largest of any of those from the rest."""
    mean, count = simulated.mean(axis=0), len(simulated)
    return float(np.abs(data - mean).max()), float(np.abs(simulated - mean).max()) * count / (count - 1)


@kept_on_fit
def likeness(findings: Findings) -> Likeness:
    records, found = random_records(findings), []
    for c, data in enumerate(records.data):
        if not (there := np.isfinite(data)).any():
            continue
        both, lags = [data, *records.simulated[:, c]], lags_that_matter(data)
        levels = np.quantile(data[there], np.linspace(0.01, 0.99, 50))
        shares = np.array([np.searchsorted(np.sort(own[there]), levels) / there.sum() for own in both])
        curves = np.array([autocorrelation(own)[:lags] for own in both])
        found.append([_distances(own[0], own[1:]) for own in (shares, curves)])
    distance, chance = np.array(found).T
    beyond = float(np.max(distance - CHANCE * chance, initial=0.0))
    return Likeness(float(distance[0].max()), float(distance[1].max()), beyond, records.lost)
