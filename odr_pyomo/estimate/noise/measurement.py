"""The measurement noise of each column: its level, growth with the signal, outliers and correlation.

    σ of a measurement = level × its run's factor × √(1 − share + share · signal² / mean signal²)

An outlier's σ is the size of its error, which is the reweighting of a heavy-tailed likelihood: it stays in
the data and has next to no pull. A column with a likelihood of its own takes each σ from that, at the signal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odr_pyomo.declarations.noise import ColumnNoise
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.errors import InputError, blame
from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.deletion import confirmed
from odr_pyomo.estimate.noise.form import (
    FEWEST_FOR_SHAPE,
    PROPORTIONAL_GAIN,
    SHARES,
    best_shares,
    run_scales,
    share_costs,
)
from odr_pyomo.estimate.noise.outliers import OUTLIER_THRESHOLD, isolated, suspects
from odr_pyomo.estimate.noise.smoothing import Series, clipped_rms, first_noise, noise_floor, roughness
from odr_pyomo.objective.likelihood import IGNORED, expansion, saturated, working_data
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.experiment import Working
from odr_pyomo.problem.likelihoods import Likelihood

#: A fit's errors show the form of the noise once it leaves them this share of the degrees of freedom.
TRUSTED_RESIDUAL_SHARE = 0.7
#: Below this share of its size a signal has died away. This many samples above it show the noise.
ALIVE, FEWEST_ALIVE = 0.01, 15
#: The errors of a population have long tails, and each bears on its spreads. So by default it loses only a value
#: that is this many σ off, as a slip of the pen is.
GROSS = 10.0


@dataclass(frozen=True, eq=False)
class MeasurementNoise:
    """Arrays named in the singular are by column; `shape`, `outlier_size` and `signal` are by measurement."""

    specification: Specification
    level: Floats
    share: Floats
    correlation: Floats
    shape: Floats
    #: The size of each outlier's error, and zero for any other measurement.
    outlier_size: Floats
    #: Columns × runs: a factor on the level, where runs differ.
    by_run: Floats
    #: The latest fitted values.
    signal: Floats

    @cached_property
    def members(self) -> list[Indices]:
        """The measurements of each column."""
        return [np.flatnonzero(self.specification.record.column == c) for c in range(len(self.level))]

    @cached_property
    def kept(self) -> Mask:
        """The measurements that this reading of the data may not set aside."""
        record, kept = self.specification.record, np.zeros(len(self.shape), dtype=bool)
        for c, value in self.specification.search.kept:
            kept |= (record.column == c) & (record.value == value)
        return kept

    @property
    def likelihoods(self) -> dict[int, Likelihood]:
        """Of the columns that are not Gaussian."""
        return {c: d.likelihood for c, d in enumerate(self.specification.noise.columns) if d.likelihood is not None}

    def unit(self, c: int) -> float:
        """A level is in the data's units. This is the level at which a column's likelihood has a scale of one."""
        if c not in self.likelihoods or self.likelihoods[c].dimension:
            return 1.0
        return float(np.quantile(np.abs(self.specification.record.value[self.members[c]]), 0.75)) or 1.0

    def scale(self, c: int) -> Floats:
        """The scale of a column's likelihood at each of its measurements."""
        noise, own = self.specification.noise, self.members[c]
        return noise.error_bars[own] if noise.columns[c].error_bars else np.full(len(own), self.level[c] / self.unit(c))

    @property
    def regular_std(self) -> Floats:
        record = self.specification.record
        std = self.level[record.column] * self.shape
        for c, likelihood in self.likelihoods.items():
            own = self.members[c]
            mean = np.maximum(self.signal[own], likelihood.least_mean(record.value[own]))
            std[own] = np.sqrt(likelihood.variance(mean, self.scale(c)))
        return std

    @property
    def typical(self) -> Floats:
        """The rms σ of each column."""
        sizes, std = self.level.copy(), self.regular_std if self.likelihoods else self.level
        for c in self.likelihoods:
            sizes[c] = np.sqrt(np.mean(std[self.members[c]] ** 2))
        return sizes

    @property
    def working(self) -> Working | None:
        """What stands for the measurements that plain least squares cannot fit, where there are any."""
        specification, std, aside = self.specification, self.regular_std, self.outlier_size > 0
        scale = np.where(specification.record.censoring != 0, std, np.nan)
        for c in self.likelihoods:
            scale[self.members[c]] = self.scale(c)
        independent = self.correlation[specification.record.column] == 0
        scale[aside] = np.where((self.outlier_size > IGNORED * std) & independent, np.inf, np.nan)[aside]
        return working_data(specification.system, specification.record, scale, self.signal, self.std)

    @property
    def std(self) -> Floats:
        """σ of each measurement."""
        return np.maximum(self.regular_std, self.outlier_size)

    @property
    def outlier_cost(self) -> float:
        """The nats that the outliers owe their prior: at the threshold, setting one aside gains nothing."""
        return int(np.count_nonzero(self.outlier_size)) * (
            OUTLIER_THRESHOLD**2 / 2 - 0.5 - float(np.log(OUTLIER_THRESHOLD))
        )

    @property
    def unknown(self) -> Mask:
        """The columns whose level is estimated."""
        return np.array([not column.known for column in self.specification.noise.columns])

    def series(self, c: int) -> Series:
        """A column, with the signal in place of each outlier."""
        record, own = self.specification.record, self.members[c]
        values = np.where(self.outlier_size[own] > 0, self.signal[own], record.value[own])
        return Series(record.run_of[record.point[own]], record.times[record.point[own]], values)

    def regular(self, c: int) -> Mask:
        """The measurements of a column that show its noise: neither outliers nor censored."""
        own = self.members[c]
        return (self.outlier_size[own] == 0) & (self.specification.record.censoring[own] == 0)

    def groups(self) -> list[Indices]:
        """The sets of columns that share one estimated level."""
        unknown = np.flatnonzero(self.unknown)
        if self.specification.noise.shared:
            return [unknown] if len(unknown) else []
        return [np.array([c]) for c in unknown]

    def limits(self, group: Indices) -> tuple[float, float]:
        """The least and the greatest level of a group."""
        if (likelihood := self.likelihoods.get(int(group[0]))) and not likelihood.dimension:
            return likelihood.limits[0] * self.unit(int(group[0])), likelihood.limits[1] * self.unit(int(group[0]))
        series = [self.series(c) for c in group]
        return max(map(noise_floor, series)), 2 * max(float(s.value.std()) for s in series)

    def seeing(
        self,
        signal: Floats,
        errors: dict[int, tuple[Indices, Floats]],
        least_share: float = 0.0,
        most_share: Floats | None = None,
    ) -> MeasurementNoise:
        """With the shapes that follow `signal`. `errors` holds each column's noise samples, to choose shares by."""
        level, share, shape = self.level.copy(), self.share.copy(), self.shape.copy()
        noise = self.specification.noise
        powers = [signal[own] ** 2 / (np.mean(signal[own] ** 2) or 1.0) for own in self.members]
        runs, by_run = [self.series(c).run for c in range(len(level))], self.by_run.copy()
        errors = {c: e for c, e in errors.items() if _shape_is_open(noise.columns[c], len(powers[c]), noise.shared)}
        costs = {c: share_costs(powers[c][where], values) for c, (where, values) in errors.items()}
        for c, best in best_shares(costs).items():
            (where, values), most = errors[c], 1.0 if most_share is None else most_share[c]
            scales, gain = run_scales(runs[c][where], values, by_run.shape[1])
            if most == 1:
                by_run[c] = scales if gain > max(PROPORTIONAL_GAIN, -costs[c].min()) else 1.0
            best = 0.0 if np.ptp(by_run[c]) else best if least_share <= best <= most else share[c]
            if best != share[c] or not np.allclose(by_run[c], self.by_run[c], rtol=0.2, atol=0):
                shapes = by_run[c, runs[c][where]] * np.sqrt(1 - best + best * powers[c][where])
                alive = powers[c][where] > ALIVE**2  # the shape's floor overstates the noise of the rest
                alive |= best < SHARES[-1] or alive.sum() < FEWEST_ALIVE
                share[c], typical = best, clipped_rms((values / shapes)[alive])
                level[c] = max(typical, noise_floor(self.series(c)))
        for c, (declared, own) in enumerate(zip(noise.columns, self.members, strict=True)):
            if declared.likelihood is not None:
                std = self.regular_std[own]
                shape[own] = std / np.sqrt(np.mean(std**2))
            elif declared.relative is not None:
                floor = declared.std or 0.01 * declared.relative * np.sqrt(np.mean(signal[own] ** 2))
                std = np.hypot(floor, declared.relative * signal[own])
                level[c] = np.sqrt(np.mean(std**2))
                share[c], shape[own] = 1 - (floor / level[c]) ** 2, std / level[c]
            elif not declared.known:
                shape[own] = by_run[c, runs[c]] * np.sqrt(1 - share[c] + share[c] * powers[c])
        return replace(self, level=level, share=share, shape=shape, by_run=by_run)

    def after_fit(self, errors: Floats, residual_share: Floats, fit: Solution | None = None) -> MeasurementNoise:
        """Updated from the errors of a `fit`. One of low `residual_share` follows the noise, and so hides its form."""
        samples, signal = {}, self.specification.record.value - errors
        for c in np.flatnonzero(self.shown_by(errors)).tolist():
            regular = np.flatnonzero(self.regular(c))
            samples[c] = regular, errors[self.members[c]][regular]
        # Such a fit makes any growth with the signal look greater, so it may only argue for less.
        most = np.where(residual_share > TRUSTED_RESIDUAL_SHARE, 1.0, self.share)
        updated = replace(self, signal=signal).seeing(signal, samples, most_share=most)
        outlier_size, std = np.zeros_like(self.outlier_size), updated.regular_std
        for c, (declared, own) in enumerate(zip(self.specification.noise.columns, self.members, strict=True)):
            if not _may_have_outliers(declared):
                continue
            aside, unit = self.outlier_size[own] > 0, updated.unit_errors(c)
            if len(own) >= FEWEST_FOR_SHAPE:
                # The fit shrinks the error of a measurement that it holds, and adds its own to one set aside.
                share = 1.0 if declared.likelihood else max(residual_share[c], 1e-6)
                found = isolated(unit * share ** np.where(aside, 0.5, -0.5), aside)
            else:
                found = np.union1d(np.flatnonzero(aside), np.argsort(-np.abs(unit))[:2])
            found = found[(unit[found] != 0) & ~self.kept[own[found]]]
            if declared.outliers is None and self.specification.system.effects:
                found = found[np.abs(unit[found]) > GROSS * clipped_rms(unit[unit != 0])] if len(found) else found
            if fit is not None and len(found):
                form_is_open = declared.kind is None and not (declared.known or declared.likelihood)
                found = confirmed(fit, own, found, unit, std[own], aside, not declared.known, form_is_open)
            elif len(own) < FEWEST_FOR_SHAPE:
                found = found[aside[found] & (np.abs(unit[found]) > OUTLIER_THRESHOLD)]
            outlier_size[own[found]] = np.maximum(np.abs(errors[own[found]]), OUTLIER_THRESHOLD * std[own[found]])
        return replace(updated, outlier_size=outlier_size)

    @np.errstate(all="ignore")
    def unit_errors(self, c: int) -> Floats:
        """A column's errors, made standard normal as the signed root of the deviance. A censored value has none."""
        record, own = self.specification.record, self.members[c]
        y, side, mean = record.value[own], record.censoring[own], self.signal[own]
        if (likelihood := self.likelihoods.get(c)) is None:
            return (y - mean) / self.regular_std[own] * (side == 0)
        scale = self.scale(c)
        excess = expansion(likelihood, y, side, mean, scale)[0] - saturated(likelihood, y, side, scale)
        return np.sign(y - mean) * np.sqrt(2 * np.maximum(excess, 0.0)) * (side == 0)

    def shown_by(self, errors: Floats, residual_share: Floats | float = 1.0) -> Mask:
        """The columns whose `errors` are their noise. Those of clean data are only rounding."""
        errors = errors * (self.outlier_size == 0)
        sizes = [np.sqrt(np.mean(errors[own] ** 2)) / noise_floor(self.series(c)) for c, own in enumerate(self.members)]
        return (np.array(sizes) > 1) & (np.asarray(residual_share) > TRUSTED_RESIDUAL_SHARE)


def first_measurement_noise(specification: Specification) -> MeasurementNoise:
    """The noise as declared, and otherwise as the differences of the data show it."""
    columns, count = specification.noise.columns, len(specification.record.value)
    share = np.array([SHARES[-1] if column.kind == "proportional" else 0.0 for column in columns])
    correlation = np.array([column.correlation or 0.0 for column in columns])
    found = MeasurementNoise(
        specification,
        np.ones(len(columns)),
        share,
        correlation,
        np.ones(count),
        np.zeros(count),
        np.ones((len(columns), len(specification.record.runs))),
        specification.record.value.copy(),
    )
    for c, (declared, own) in enumerate(zip(columns, found.members, strict=True)):
        series, measured = found.series(c), np.flatnonzero(found.regular(c))
        if correlation[c] and min(len(series.merged()[0].time), len(measured)) < len(own):
            with blame("noise"):
                name = specification.system.columns[c].name
                raise InputError(
                    f"{name} has replicates, so its errors have no order to correlate in. Average them."
                    if len(measured) == len(own)
                    else f"{name} has censored values, whose errors cannot be correlated. Remove its `correlation`."
                )
        if _may_have_outliers(declared):
            found.outlier_size[own[measured]] = suspects(series.where(measured)) * ~found.kept[own[measured]]
            aside, kept = own[found.outlier_size[own] > 0], own[found.outlier_size[own] == 0]
            found.signal[aside] = np.interp(aside, kept, found.signal[kept])
        # A few outliers are too many for the differences of a short column.
        series = series.where(found.regular(c) if len(own) < FEWEST_FOR_SHAPE else measured)
        if declared.likelihood is not None:
            _start_likelihood(found, c, series)
        elif declared.error_bars:
            bars = specification.noise.error_bars[own]
            found.level[c] = np.sqrt(np.mean(bars**2))
            found.shape[own] = bars / found.level[c]
        else:
            found.level[c] = declared.std or first_noise(series) / np.sqrt((1 - correlation[c]) / (1 + correlation[c]))
    for group in found.groups():
        found.level[group] = np.sqrt(np.mean(found.level[group] ** 2))
    return found


def _start_likelihood(found: MeasurementNoise, c: int, series: Series) -> None:
    """Fill in the signal about which a column's likelihood is first expanded, and its level."""
    declared, own, likelihood = found.specification.noise.columns[c], found.members[c], found.likelihoods[c]
    if likelihood.counts:  # a count of zero does not say that its mean is
        found.signal[own] += 0.5
    if declared.known or likelihood.dimension:
        found.level[c] = (declared.std or (1.0 if declared.known else first_noise(series))) * found.unit(c)
        return
    logarithms = replace(series, value=np.log(np.abs(series.value) + 0.5 * likelihood.counts + 1e-300))
    found.level[c] = np.clip(min(first_noise(logarithms), 1.0) * found.unit(c), *found.limits(np.array([c])))


def first_errors(measurement: MeasurementNoise) -> dict[int, tuple[Indices, Floats]]:
    """Each column's noise samples, before there is any fit."""
    samples = {}
    for c in range(len(measurement.level)):
        regular = measurement.regular(c)
        where, values = roughness(measurement.series(c).where(regular))
        # Where a signal has died away for most of the record, so may its noise have.
        size = np.abs(measurement.series(c).value[regular][where])
        alive = values[size > ALIVE * size.max(initial=0.0)]
        level = max(measurement.level[c], clipped_rms(alive) if len(alive) >= FEWEST_ALIVE else 0.0)
        if level > 3 * noise_floor(measurement.series(c)):
            samples[c] = np.flatnonzero(regular)[where], values
    return samples


def _shape_is_open(declared: ColumnNoise, count: int, shared: bool) -> bool:
    return not (declared.kind or declared.likelihood or declared.known or shared) and count >= FEWEST_FOR_SHAPE


def _may_have_outliers(declared: ColumnNoise) -> bool:
    """A declared σ is taken at its word, unless outliers are declared too."""
    if declared.outliers is not None:
        return declared.outliers
    return not declared.known
