"""The measurement noise of each column: its level, growth with the signal, outliers and correlation.

    σ of a measurement = level × its run's factor × √(1 − share + share · signal² / mean signal²)

An outlier's σ is the size of its error, which is the reweighting of a heavy-tailed likelihood: it stays in
the data and has next to no pull.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odr_pyomo.declarations.noise import ColumnNoise
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.errors import InputError, blame
from odr_pyomo.noise.form import (
    FEWEST_FOR_SHAPE,
    PROPORTIONAL_GAIN,
    SHARES,
    best_shares,
    run_scales,
    share_costs,
)
from odr_pyomo.noise.outliers import OUTLIER_THRESHOLD, isolated, spikes
from odr_pyomo.noise.smoothing import Series, clipped_rms, first_noise, noise_floor, roughness
from odr_pyomo.problem.arrays import Floats, Indices, Mask

#: A fit's errors show the form of the noise once it leaves them this share of the degrees of freedom.
TRUSTED_RESIDUAL_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class MeasurementNoise:
    """Arrays named in the singular are by column; `shape` and `outlier_size` are by measurement."""

    specification: Specification
    level: Floats
    share: Floats
    correlation: Floats
    shape: Floats
    #: The size of each outlier's error, and zero for any other measurement.
    outlier_size: Floats
    #: Columns × runs: a factor on the level, where runs differ.
    by_run: Floats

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
                share[c], typical = best, clipped_rms(values / shapes)
                level[c] = max(typical, noise_floor(self.series(c)))
        for c, (declared, own) in enumerate(zip(noise.columns, self.members, strict=True)):
            if declared.relative is not None:
                floor = declared.std or 0.01 * declared.relative * np.sqrt(np.mean(signal[own] ** 2))
                std = np.hypot(floor, declared.relative * signal[own])
                level[c] = np.sqrt(np.mean(std**2))
                share[c], shape[own] = 1 - (floor / level[c]) ** 2, std / level[c]
            elif not declared.known:
                shape[own] = by_run[c, runs[c]] * np.sqrt(1 - share[c] + share[c] * powers[c])
        return replace(self, level=level, share=share, shape=shape, by_run=by_run)

    def after_fit(self, errors: Floats, residual_share: Floats) -> MeasurementNoise:
        """Updated from a fit's errors. A fit of low `residual_share` follows the noise, and so hides its form."""
        samples = {}
        for c in np.flatnonzero(self.shown_by(errors)).tolist():
            regular = np.flatnonzero(self.outlier_size[self.members[c]] == 0)
            samples[c] = regular, errors[self.members[c]][regular]
        # Such a fit makes any growth with the signal look greater, so it may only argue for less.
        most = np.where(residual_share > TRUSTED_RESIDUAL_SHARE, 1.0, self.share)
        updated = self.seeing(self.specification.record.value - errors, samples, most_share=most)
        outlier_size = np.zeros_like(self.outlier_size)
        for c, (declared, own) in enumerate(zip(self.specification.noise.columns, self.members, strict=True)):
            if _may_have_outliers(declared, len(own)):
                # The fit shrinks the error of a measurement that it holds, and adds its own to one set aside.
                aside = self.outlier_size[own] > 0
                std = updated.regular_std[own] * max(residual_share[c], 1e-6) ** np.where(aside, -0.5, 0.5)
                found = own[isolated(errors[own] / std, aside)]
                outlier_size[found] = np.maximum(np.abs(errors[found]), OUTLIER_THRESHOLD * updated.regular_std[found])
        return replace(updated, outlier_size=outlier_size)

    def shown_by(self, errors: Floats, residual_share: Floats | float = 1.0) -> Mask:
        """The columns whose `errors` are their noise. Those of clean data are only rounding."""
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
    )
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
            found.outlier_size[own] = spikes(series)
    for group in found.groups():
        found.level[group] = np.sqrt(np.mean(found.level[group] ** 2))
    return found


def first_errors(measurement: MeasurementNoise) -> dict[int, tuple[Indices, Floats]]:
    """Each column's noise samples, before there is any fit."""
    samples = {}
    for c, own in enumerate(measurement.members):
        regular = measurement.outlier_size[own] == 0
        where, values = roughness(measurement.series(c).where(regular))
        if measurement.level[c] > 3 * noise_floor(measurement.series(c)):
            samples[c] = np.flatnonzero(regular)[where], values
    return samples


def _shape_is_open(declared: ColumnNoise, count: int, shared: bool) -> bool:
    return declared.kind is None and not declared.known and not shared and count >= FEWEST_FOR_SHAPE


def _may_have_outliers(declared: ColumnNoise, count: int) -> bool:
    """A declared σ is taken at its word, unless outliers are declared too."""
    if declared.outliers is not None:
        return declared.outliers
    return not declared.known and count >= FEWEST_FOR_SHAPE
