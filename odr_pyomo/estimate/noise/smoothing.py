"""A first look at each measured column, with no model: its noise level and a smooth curve through it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.limits import FINEST_NOISE


@dataclass(frozen=True, eq=False)
class Series:
    """One column's measurements, sorted by run and then by time."""

    run: Indices
    time: Floats
    value: Floats

    def merged(self) -> tuple[Series, Indices]:
        """The means of the replicates, and for each measurement the number of its mean."""
        new = (np.diff(self.run, prepend=-1) != 0) | (np.diff(self.time, prepend=np.nan) != 0)
        group = np.cumsum(new) - 1
        return Series(self.run[new], self.time[new], np.bincount(group, self.value) / np.bincount(group)), group

    def where(self, keep: Mask | Indices) -> Series:
        return Series(self.run[keep], self.time[keep], self.value[keep])


def differences(series: Series, order: int) -> tuple[Indices, Floats, Floats]:
    """For each window of `order` + 1 distinct times in a run: its first index, weights and difference.

    The weights have unit norm and cancel any polynomial of lower degree, so the difference is mostly noise.
    """
    if len(series.time) <= order:
        return np.zeros(0, dtype=np.intp), np.zeros((0, order + 1)), np.zeros(0)
    first = np.flatnonzero(series.run[order:] == series.run[:-order])
    times = sliding_window_view(series.time, order + 1)[first]
    times = (times - times[:, :1]) / (times[:, -1:] - times[:, :1])
    weights = np.ones_like(times)
    for m in range(order + 1):
        weights /= np.where(np.arange(order + 1) == m, 1.0, times - times[:, m, None])
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return first, weights, np.einsum("ij,ij->i", weights, sliding_window_view(series.value, order + 1)[first])


def clipped_rms(values: Floats) -> float:
    """The root mean square of the values that are not far beyond it."""
    size = np.abs(values)
    level = 1.5 * np.median(size) or np.sqrt(np.mean(size**2))
    for _ in range(3):
        level = np.sqrt(np.mean(size[size <= 4 * level] ** 2)) or level
    return float(level)


def roughness(series: Series) -> tuple[Indices, Floats]:
    """Samples of the noise, each with the measurement that it belongs to: replicates' scatter, or differences."""
    means, group = series.merged()
    counts = np.bincount(group)[group]
    if len(group) - len(means.time) >= max(4, len(means.time) / 4):
        repeated = np.flatnonzero(counts > 1)
        scatter = (series.value - means.value[group])[repeated] / np.sqrt(1 - 1 / counts[repeated])
        if scatter.any():
            return repeated, scatter
    for order in (6, 4, 3, 2, 1):
        first, _, values = differences(means, order)
        if len(values) >= 6 or order == 1:
            own = np.searchsorted(group, first + order // 2)
            return own, values * np.sqrt(counts[own])
    raise AssertionError


def noise_floor(series: Series) -> float:
    return FINEST_NOISE * float(series.value.std())


def first_noise(series: Series) -> float:
    """σx from sixth differences. It errs high on coarse sampling, so the fit refines it."""
    samples = roughness(series)[1]
    return max(clipped_rms(samples) if len(samples) else 0.1 * float(series.value.std()), noise_floor(series))


class Spline:
    """A cubic B-spline for each run on even knots, with a penalty on third differences.

    This is the Whittaker smoother for any spacing. The penalty's weight maximises the marginal likelihood.
    """

    def __init__(self, series: Series, std: Floats, spans: Floats) -> None:
        """`spans` holds each run's first and last time."""
        steps = np.diff(series.time)[np.diff(series.run) == 0]
        lengths = spans[:, 1] - spans[:, 0]
        step = np.quantile(steps[steps > 0], 0.25) if steps.any() else lengths.max()
        cells = np.ceil(lengths / max(step, lengths.sum() / (4 * len(series.time) + 100)) - 1e-6).astype(np.intp)
        self._start, self._cells = spans[:, 0], np.maximum(cells, 1)
        self._step, self._first = lengths / self._cells, np.cumsum([0, *(self._cells + 3)])
        self._mean, self._spread = series.value.mean(), series.value.std()
        size, target = self._first[-1], (series.value - self._mean) / std
        cell, basis = self._basis(series.run, series.time, 0)
        basis = basis / std
        owner = np.repeat(np.arange(len(spans)), self._cells)
        windows = np.arange(len(owner)) + 3 * owner
        third = np.array([[-1.0], [3.0], [-3.0], [1.0]]) * (self._step.min() / self._step[owner]) ** 2.5
        data, penalty = _normal_band(cell, basis, size), _normal_band(windows, third, size)
        # A faint pull towards the mean keeps the curve near the data in long gaps and unmeasured runs.
        data[0] += 1e-4 / self._spread**2 / np.repeat(self._cells, self._cells + 3)
        pull = sum(np.bincount(cell + i, basis[i] * target, size) for i in range(4))
        unit = data[0].mean()

        def fit(decade: float) -> tuple[float, Floats]:
            weight = unit * 10.0**decade
            factor, info = lapack.dpbtrf(data + weight * penalty, lower=1)
            if info:
                return np.inf, np.zeros(size)
            knots = lapack.dpbtrs(factor, pull, lower=1)[0]
            misfit = sum(basis[i] * knots[cell + i] for i in range(4)) - target
            bend = np.sum([third[i] * knots[windows + i] for i in range(4)], axis=0)
            cost = (misfit @ misfit + weight * (bend @ bend) - len(windows) * np.log(weight)) / 2
            return cost + np.log(factor[0]).sum(), knots

        costs = {float(decade): fit(decade)[0] for decade in range(-8, 13, 4)}
        for reach in (2.0, 1.0, 0.5):
            best = min(costs, key=costs.__getitem__)
            costs.update({decade: fit(decade)[0] for decade in (best - reach, best + reach) if decade <= 12})
        self._knots = fit(min(costs, key=costs.__getitem__))[1]
        self._range = series.value.min() - self._spread, series.value.max() + self._spread

    def _basis(self, run: Indices, time: Floats, derivative: int) -> tuple[Indices, Floats]:
        position = (time - self._start[run]) / self._step[run]
        cell = np.clip(position.astype(np.intp), 0, self._cells[run] - 1)
        cubics = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
        values = np.polynomial.polynomial.polyval(position - cell, np.polynomial.polynomial.polyder(cubics, derivative))
        return self._first[run] + cell, values / self._step[run] ** derivative

    def __call__(self, run: Indices, time: Floats, derivative: int = 0) -> Floats:
        cell, basis = self._basis(run, time, derivative)
        values = np.sum([basis[i] * self._knots[cell + i] for i in range(4)], axis=0)
        return values if derivative else np.clip(values + self._mean, *self._range)


def _normal_band(first: Indices, rows: Floats, size: int) -> Floats:
    """AᵀA in lower band storage, where each row of A has four entries from column `first` on."""
    band = np.zeros((4, size))
    for i in range(4):
        for j in range(i, 4):
            band[j - i] += np.bincount(first + i, rows[i] * rows[j], size)
    return band
