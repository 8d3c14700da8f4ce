"""The likelihood of a record under a random law: −log p(y) = Σ ½ v²/S + ½ log 2πS, over the innovations v.

Between measurements the moments of the states follow `Law.rates`, by Runge-Kutta steps, and each value then updates
them as in a Kalman filter. For a linear law with constant noise this is exact. For any other it takes each transition
for Gaussian, with the right mean and variance.

A filter is a loop over time. It soon forgets where it began, so the record is cut into stretches that run side by
side, each after a lead-in that is not counted. Copies with slightly different θ run beside those, and give the
gradient and the Fisher information, Σ v̇ v̇ᵀ/S + ½ Ṡ Ṡᵀ/S².

A value may also be wild, with a small prior probability. It then moves no mean, and widens the covariance by the
move that it would have made, since the state itself may have jumped.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from odr_pyomo.objective.filtering.grid import FilterGrid
from odr_pyomo.objective.filtering.law import LawBatch
from odr_pyomo.problem.arrays import Floats, Indices, Mask

#: An operation on this many numbers takes about as long as calling it, and this many stay in the processor's cache.
OVERHEAD, BATCH = 150, 6000
#: The gradient is also summed over blocks of at least this many steps, whose scatter shows how far to trust it.
BLOCK = 24


class FilterStep(NamedTuple):
    """One step of all stretches. The arrays of the values are columns × copies × stretches."""

    places: Indices
    counted: Mask
    moments: Floats
    innovation: Floats
    variance: Floats
    #: The probability that each value is not wild, and zero where there is none.
    weight: Floats
    cost: Floats


@dataclass(frozen=True, eq=False)
class FisherInformation:
    """The negative log-likelihood with its gradient and its expected Hessian."""

    value: float
    gradient: Floats
    gram: Floats
    #: The sum over the blocks of the outer products of their gradients. Under the true law it is near `gram`.
    scatter: Floats


@dataclass(frozen=True, eq=False)
class Track:
    """What the filter saw under one θ. `mean` is by mesh point, and the others are by measurement."""

    mean: Floats
    innovation: Floats
    std: Floats
    weight: Floats


def _batches(grid: FilterGrid, copies: int) -> Iterator[tuple[Indices, int]]:
    """The first counted place of each stretch, and the number of places that it counts."""
    count = len(grid.steps)
    length = max(2 * grid.memory, BLOCK, round(math.sqrt(grid.memory * count / OVERHEAD)))
    length = count if count <= length + grid.memory else length
    firsts = np.arange(0, count, length)
    for batch in np.array_split(firsts, min(math.ceil(len(firsts) * copies / BATCH), len(firsts))):
        yield batch, length


def _prior(grid: FilterGrid, places: Indices) -> Floats:
    """The moments from which a stretch or a run begins, as (1 + states) × states × 1 × stretches."""
    setting, run, first = grid.setting, grid.run[places], grid.steps[places, None] == 0
    mean = np.where(first, setting.first_mean[run], setting.guess[grid.next_mesh[places]])
    std = np.where(first, setting.first_std[run], setting.spread / 3)
    return np.concatenate([mean.T[None], np.eye(len(std.T))[..., None] * std.T**2])[:, :, None]


def _steps(law: LawBatch, grid: FilterGrid, firsts: Indices, length: int) -> Iterator[FilterStep]:
    setting, last = grid.setting, len(grid.steps) - 1
    lower, upper, spread = (values[:, None, None] for values in (setting.lower, setting.upper, setting.spread))
    lead_in = grid.memory if firsts[-1] else 0
    moments = np.repeat(_prior(grid, np.maximum(firsts - lead_in, 0)), len(law.thetas), axis=2)
    for offset in range(-lead_in, length):
        places = np.clip(firsts + offset, 0, last)
        h, own = grid.steps[places], law.parameters(grid.run[places])
        start, middle, end, after = (names | own for names in grid.given(places))
        if offset > -lead_in:
            a = law.rates(moments, start)
            b = law.rates(moments + h / 2 * a, middle)
            c = law.rates(moments + h / 2 * b, middle)
            moments = moments + h / 6 * (a + 2 * (b + c) + law.rates(moments + h * c, end))
            # A trial θ may be unstable far from the data. The filter then starts afresh there.
            variances = np.einsum("iick->ick", moments[1:])
            sane = (
                (moments[0] >= lower)
                & (moments[0] <= upper)
                & (variances >= 0)
                & (variances < (upper - lower) ** 2 / 4)
            )
            if (fresh := ~sane.all(axis=0) | (h == 0)).any():
                lost = _prior(grid, places)
                lost[0] = np.where(h == 0, lost[0], setting.guess.mean(axis=0)[:, None, None])
                lost[1:] *= np.where(h == 0, 1.0, 36.0)
                moments = np.where(fresh, lost, moments)
        measured, values, given = grid.measurements(places)
        innovation, variance, weight, cost = np.zeros((4, len(values), *moments.shape[2:]))
        variance += 1.0
        if measured.any():
            mean, covariance, before = moments[0], moments[1:], moments[0].copy()
            expected, noise, slopes = law.seen(mean, covariance, after)
            for column in np.flatnonzero(measured.any(axis=1)):
                if (d := law.joint.direct[column]) >= 0 and not law.joint.drifting[column]:
                    link, forecast = covariance[d].copy(), mean[d]
                    doubt = link[d]
                else:
                    link = (covariance * slopes[column]).sum(axis=1)
                    forecast = expected[column] + (slopes[column] * (mean - before)).sum(axis=0)
                    doubt = (link * slopes[column]).sum(axis=0)
                v = innovation[column] = (values[column] - forecast) * measured[column]
                s = variance[column] = np.maximum(doubt, 0.0) + np.maximum(noise[column] + given[column], 1e-300)
                plain = (v * v / s + np.log(2 * np.pi * s)) / 2
                mixed = -np.log(np.exp(-plain) + setting.wild[column]) if setting.wild[column] else plain
                w = weight[column] = np.exp(mixed - plain) * measured[column]
                cost[column] = mixed * measured[column]
                gain = link / s
                move = gain * v
                mean += w * move
                covariance -= (w * gain)[:, None] * link
                if setting.wild[column]:
                    move /= np.sqrt(1 + ((move / spread) ** 2).sum(axis=0))
                    covariance += ((1 - w) * move)[:, None] * move
        if offset >= 0:
            yield FilterStep(places, firsts + offset <= last, moments, innovation, variance, weight, cost)


@np.errstate(all="ignore")
def costs(law: LawBatch, grid: FilterGrid) -> Floats:
    """The negative log-likelihood under each copy of θ. It is infinite for one that is no law."""
    total = np.zeros(len(law.thetas))
    for batch in _batches(grid, len(total)):
        for step in _steps(law, grid, *batch):
            total += step.cost.sum(axis=0) @ step.counted
    possible = np.linalg.eigvalsh(law.correlation())[:, 0] > 0
    return np.where(np.isfinite(total) & possible, total, np.inf)


@np.errstate(all="ignore")
def information(law: LawBatch, grid: FilterGrid, changes: Floats) -> FisherInformation:
    """At the first copy of θ. Each further copy has one entry moved by its one of the `changes`."""
    size, value = len(changes), 0.0
    gradient, gram, scatter = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    for firsts, length in _batches(grid, 1 + size):
        blocks = np.zeros((size, len(firsts)))
        for step in _steps(law, grid, firsts, length):
            value += float(step.cost[:, 0].sum(axis=0) @ step.counted)
            v, s = step.innovation.swapaxes(0, 1), step.variance.swapaxes(0, 1)
            root, std = np.sqrt(step.weight[:, 0] * step.counted), np.sqrt(s[0])
            by_mean, by_variance = (v[1:] - v[0]) * (root / std), (s[1:] / s[0] - 1) * (root / math.sqrt(2))
            z = v[0] / std
            blocks += (by_mean * (root * z) + by_variance * (root * (1 - z * z) / math.sqrt(2))).sum(axis=1)
            for part in (by_mean.reshape(size, z.size), by_variance.reshape(size, z.size)):
                gram += part @ part.T
        gradient, scatter = gradient + blocks.sum(axis=1), scatter + blocks @ blocks.T
    possible = np.isfinite(value + gram.sum()) and np.linalg.eigvalsh(law.correlation()[0])[0] > 0
    outer = changes[:, None] * changes
    return FisherInformation(value if possible else np.inf, gradient / changes, gram / outer, scatter / outer)


@np.errstate(all="ignore")
def track(law: LawBatch, grid: FilterGrid) -> Track:
    """Under the first copy of θ."""
    record, count = grid.setting.record, len(grid.steps)
    mean, seen = np.zeros((len(law.states), count)), np.zeros((3, len(law.joint.columns), count))
    for batch in _batches(grid, len(law.thetas)):
        for step in _steps(law, grid, *batch):
            own = step.places[step.counted]
            mean[:, own] = step.moments[0, :, 0][:, step.counted]
            seen[:, :, own] = np.array([step.innovation, step.variance, step.weight])[:, :, 0][..., step.counted]
    innovation, variance, weight = seen[:, record.column, grid.of_mesh[record.point]]
    return Track(mean[:, grid.of_mesh].T, innovation, np.sqrt(variance), weight)
