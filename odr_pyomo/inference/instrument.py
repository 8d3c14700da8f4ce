"""The measurement noise of each column: its level, growth with the signal, outliers and correlation.

    σ of a measurement = level × √(1 − share + share · signal² / mean signal²),   or its own error if an outlier

An outlier's σ is the size of its error, which is the reweighting of a heavy-tailed likelihood: it stays in
the data and has next to no pull.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from odr_pyomo.errors import InputError, blame
from odr_pyomo.inference.smoothing import Series, clipped_rms, differences, first_noise, noise_floor, roughness
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.noise import ColumnNoise
from odr_pyomo.problem.specification import Specification

#: The shares of the variance that may grow with the signal. The last keeps a floor of 1% under a decay.
SHARES = np.array([0.0, 0.5, 0.8, 0.95, 0.99, 0.999, 0.9999])
#: The gain in nats that makes noise proportional. Constant noise reaches it once in 10⁴ columns.
PROPORTIONAL_GAIN = 8.0
#: The degrees of freedom of the likelihood that compares shares.
TAILS = 8.0
#: An error is wild beyond this many σ. Gaussian noise gets there once in 150,000 samples.
WILD = 4.5
#: A fit's errors show the form of the noise once it leaves them this share of the degrees of freedom.
TRUSTED_STIFFNESS = 0.7
#: A column with fewer values is taken to have constant, Gaussian, independent noise.
FEWEST_FOR_SHAPE = 50


@dataclass(frozen=True, eq=False)
class Instrument:
    """Arrays named in the singular are by column; `shape` and `wild` are by measurement."""

    specification: Specification
    level: Floats
    share: Floats
    correlation: Floats
    shape: Floats
    #: The size of each outlier's error, and zero for any other measurement.
    wild: Floats

    @cached_property
    def members(self) -> list[Indices]:
        """The measurements of each column."""
        return [np.flatnonzero(self.specification.record.column == c) for c in range(len(self.level))]

    @property
    def regular_std(self) -> Floats:
        return self.level[self.specification.record.column] * self.shape

    @property
    def std(self) -> Floats:
        """σ of each measurement."""
        return np.maximum(self.regular_std, self.wild)

    @property
    def outlier_cost(self) -> float:
        """The nats that the outliers owe their prior: at the threshold, setting one aside gains nothing."""
        return int(np.count_nonzero(self.wild)) * (WILD**2 / 2 - 0.5 - float(np.log(WILD)))

    @property
    def unknown(self) -> Mask:
        """The columns whose level is estimated."""
        return np.array([not column.known for column in self.specification.noise.columns])

    def series(self, c: int) -> Series:
        record, own = self.specification.record, self.members[c]
        return Series(record.run_of[record.point[own]], record.times[record.point[own]], record.value[own])

    def groups(self) -> list[Indices]:
        """The sets of columns that share one estimated level."""
        unknown = np.flatnonzero(self.unknown)
        if self.specification.noise.shared:
            return [unknown] if len(unknown) else []
        return [np.array([c]) for c in unknown]

    def limits(self, group: Indices) -> tuple[float, float]:
        """The least and the greatest level of a group."""
        series = [self.series(c) for c in group]
        return max(map(noise_floor, series)), 2 * max(float(s.value.std()) for s in series)

    def seeing(
        self,
        signal: Floats,
        errors: dict[int, tuple[Indices, Floats]],
        least_share: float = 0.0,
        most_share: Floats | None = None,
    ) -> Instrument:
        """With the shapes that follow `signal`. `errors` holds each column's noise samples, to choose shares by."""
        level, share, shape = self.level.copy(), self.share.copy(), self.shape.copy()
        noise = self.specification.noise
        powers = [signal[own] ** 2 / (np.mean(signal[own] ** 2) or 1.0) for own in self.members]
        samples = {
            c: (powers[c][where], values)
            for c, (where, values) in errors.items()
            if _shape_is_open(noise.columns[c], len(powers[c]), noise.shared)
        }
        for c, best in _best_shares({c: _share_costs(*pair) for c, pair in samples.items()}).items():
            if best != share[c] and least_share <= best <= (1.0 if most_share is None else most_share[c]):
                share[c], (power, values) = best, samples[c]
                level[c] = max(clipped_rms(values / np.sqrt(1 - best + best * power)), noise_floor(self.series(c)))
        for c, (declared, own) in enumerate(zip(noise.columns, self.members, strict=True)):
            if declared.relative is not None:
                floor = declared.std or 0.01 * declared.relative * np.sqrt(np.mean(signal[own] ** 2))
                std = np.hypot(floor, declared.relative * signal[own])
                level[c] = np.sqrt(np.mean(std**2))
                share[c], shape[own] = 1 - (floor / level[c]) ** 2, std / level[c]
            elif not declared.known:
                shape[own] = np.sqrt(1 - share[c] + share[c] * powers[c])
        return replace(self, level=level, share=share, shape=shape)

    def after_fit(self, errors: Floats, stiffness: Floats) -> Instrument:
        """Updated from a fit's errors. A fit of low `stiffness` follows the noise, and so hides its form."""
        samples = {}
        for c in np.flatnonzero(self.shown_by(errors)).tolist():
            regular = np.flatnonzero(self.wild[self.members[c]] == 0)
            samples[c] = regular, errors[self.members[c]][regular]
        # Such a fit makes any growth with the signal look greater, so it may only argue for less.
        most = np.where(stiffness > TRUSTED_STIFFNESS, 1.0, self.share)
        updated = self.seeing(self.specification.record.value - errors, samples, most_share=most)
        wild = np.zeros_like(self.wild)
        for c, (declared, own) in enumerate(zip(self.specification.noise.columns, self.members, strict=True)):
            if _may_have_outliers(declared, len(own)):
                # The fit shrinks the error of a measurement that it holds, and adds its own to one set aside.
                aside = self.wild[own] > 0
                std = updated.regular_std[own] * max(stiffness[c], 1e-6) ** np.where(aside, -0.5, 0.5)
                found = own[_isolated(errors[own] / std, aside)]
                wild[found] = np.maximum(np.abs(errors[found]), WILD * updated.regular_std[found])
        return replace(updated, wild=wild)

    def shown_by(self, errors: Floats, stiffness: Floats | float = 1.0) -> Mask:
        """The columns whose `errors` are their noise. Those of clean data are only rounding."""
        sizes = [np.sqrt(np.mean(errors[own] ** 2)) / noise_floor(self.series(c)) for c, own in enumerate(self.members)]
        return (np.array(sizes) > 1) & (np.asarray(stiffness) > TRUSTED_STIFFNESS)


def first_instrument(specification: Specification) -> Instrument:
    """The noise as declared, and otherwise as the differences of the data show it."""
    columns, count = specification.noise.columns, len(specification.record.value)
    share = np.array([SHARES[-1] if column.kind == "proportional" else 0.0 for column in columns])
    correlation = np.array([column.correlation or 0.0 for column in columns])
    found = Instrument(specification, np.ones(len(columns)), share, correlation, np.ones(count), np.zeros(count))
    for c, (declared, own) in enumerate(zip(columns, found.members, strict=True)):
        series = found.series(c)
        if correlation[c] and len(series.merged()[0].time) < len(own):
            with blame("noise"):
                name = specification.system.columns[c].name
                raise InputError(f"{name} has replicates, so its errors have no order to correlate in. Average them.")
        if declared.error_bars:
            bars = specification.noise.error_bars[own]
            found.level[c] = np.sqrt(np.mean(bars**2))
            found.shape[own] = bars / found.level[c]
        else:
            found.level[c] = declared.std or first_noise(series) / np.sqrt((1 - correlation[c]) / (1 + correlation[c]))
        if _may_have_outliers(declared, len(own)):
            found.wild[own] = _spikes(series)
    for group in found.groups():
        found.level[group] = np.sqrt(np.mean(found.level[group] ** 2))
    return found


def first_errors(instrument: Instrument) -> dict[int, tuple[Indices, Floats]]:
    """Each column's noise samples, before there is any fit."""
    samples = {}
    for c, own in enumerate(instrument.members):
        regular = instrument.wild[own] == 0
        where, values = roughness(instrument.series(c).where(regular))
        if instrument.level[c] > 3 * noise_floor(instrument.series(c)):
            samples[c] = np.flatnonzero(regular)[where], values
    return samples


def _shape_is_open(declared: ColumnNoise, count: int, shared: bool) -> bool:
    return declared.kind is None and not declared.known and not shared and count >= FEWEST_FOR_SHAPE


def _may_have_outliers(declared: ColumnNoise, count: int) -> bool:
    """A declared σ is taken at its word, unless outliers are declared too."""
    if declared.outliers is not None:
        return declared.outliers
    return not declared.known and count >= FEWEST_FOR_SHAPE


def _share_costs(power: Floats, errors: Floats) -> Floats:
    """The cost of each share, in nats above constant noise. Student's t keeps a few wild errors from deciding."""
    if len(errors) < FEWEST_FOR_SHAPE / 2 or not errors.any():
        return np.where(SHARES > 0, np.inf, 0.0)
    variance = 1 - SHARES[:, None] + SHARES[:, None] * power
    squares = errors**2 / variance
    scale = 2 * np.median(squares, axis=1, keepdims=True) + 1e-12 * squares.mean(axis=1, keepdims=True)
    for _ in range(4):
        scale = scale * np.mean((TAILS + 1) * squares / (TAILS * scale + squares), axis=1, keepdims=True)
    costs = np.sum(np.log(variance * scale) + (TAILS + 1) * np.log1p(squares / (TAILS * scale)), axis=1) / 2
    return costs - costs[0]


def _best_shares(costs: dict[int, Floats]) -> dict[int, float]:
    """Each column's share. Once the columns together are proportional, one that cannot tell is taken to be too."""
    together = sum(cost[-2] for cost in costs.values()) < -PROPORTIONAL_GAIN
    handicap = np.where(SHARES > 0, -1.0 - 2 * (SHARES[-1] == SHARES) if together else PROPORTIONAL_GAIN, 0.0)
    return {c: float(SHARES[np.argmin(cost + handicap)]) for c, cost in costs.items()}


def _local_size(values: Floats, half: int) -> Floats:
    """A robust σ of the values around each one."""
    half = min(half, len(values) - 1)
    return 1.5 * np.median(sliding_window_view(np.pad(np.abs(values), half, "reflect"), 2 * half + 1), axis=1)


def _isolated(unit_errors: Floats, suspected: Mask) -> Indices:
    """The wild errors among quiet neighbours. A whole stretch of large errors is the model's fault."""
    size = np.abs(unit_errors)
    # Among very many Gaussian errors a few are this large. Some must be beyond what chance explains.
    if size.max() < max(WILD, np.sqrt(2 * np.log(100 * len(size))) - 0.4) - suspected.any():
        return np.zeros(0, dtype=np.intp)
    return np.flatnonzero((size > WILD - suspected) & (size > (3 - suspected) * _local_size(unit_errors, 3)))


def _far_from_median(series: Series) -> Floats:
    """The errors that stand far out from the seven values around them. Several such may lie side by side."""
    wild = np.zeros(len(series.time))
    if len(wild) > 7:
        windows = sliding_window_view(np.pad(series.value, 3, "reflect"), 7)
        middle = np.median(windows, axis=1)
        spread = np.maximum(1.5 * np.median(np.abs(windows - middle[:, None]), axis=1), first_noise(series))
        run = np.pad(series.run, 3, "edge")
        far = (np.abs(series.value - middle) > 2 * WILD * spread) & (run[:-6] == run[6:])
        wild[far] = (series.value - middle)[far]
    return wild


def _spikes(series: Series) -> Floats:
    """The size of each error that alone explains the fourth differences around it, and zero elsewhere."""
    means, group = series.merged()
    wild = _far_from_median(means)
    for _ in range(3):
        first, weights, rough = differences(replace(means, value=means.value - wild), 4)
        if len(rough) < 9 or not (np.abs(rough) > (WILD + 1) * (typical := clipped_rms(rough))).any():
            break
        level = np.maximum(_local_size(rough, 15), typical)
        place = first[:, None] + np.arange(5)
        overlap, norm, total, floor = (
            np.bincount(place.ravel(), np.broadcast_to(x, place.shape).ravel(), len(wild))
            for x in (weights * rough[:, None], weights**2, rough[:, None] ** 2, weights**2 * level[:, None] ** 2)
        )
        size = overlap / np.maximum(norm, 1e-12)
        explained = size * overlap
        peak = explained >= sliding_window_view(np.pad(explained, 2), 5).max(axis=1)
        found = peak & (norm > 0.5) & (explained > 2 * WILD**2 * floor) & (explained > 0.9 * total)
        wild[found] += size[found]
    return np.abs(wild)[group] * (np.bincount(group) == 1)[group]
