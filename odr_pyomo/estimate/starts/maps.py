"""A first look at the columns of a map. They need not be smooth, so the data themselves are the first trajectory."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odr_pyomo.estimate.noise.measurement import MeasurementNoise
from odr_pyomo.estimate.noise.smoothing import Series, clipped_rms, noise_floor
from odr_pyomo.problem.arrays import Floats, Indices

#: A value is predicted from up to this many variables, by a polynomial with this many rows for each term.
MOST_PREDICTORS, ROWS_PER_TERM = 8, 5
#: A value that lies this many ranges beyond the others is no part of the orbit.
FAR_OUT = 2.0


@dataclass(frozen=True, eq=False)
class Joined:
    """The lines through a column's values, in the place of a smooth curve."""

    series: Series

    def __call__(self, run: Indices, time: Floats, derivative: int = 0) -> Floats:
        values = np.full(len(time), 0.0 if derivative else self.series.value.mean())
        for r in np.unique(self.series.run):
            own, here = self.series.where(self.series.run == r), run == r
            known = np.diff(own.value) / np.diff(own.time) if derivative else own.value
            values[here] = np.interp(time[here], own.time[: len(known)], known) if len(known) else 0.0
        return values


def unsmoothed(measurement: MeasurementNoise) -> tuple[MeasurementNoise, list[Any]]:
    """The noise as predictions from the steps before show it, and each column's curve."""
    record, declared = measurement.specification.record, measurement.specification.noise.columns
    sizes, signal = np.zeros(len(record.value)), measurement.signal.copy()
    for own in measurement.members:  # differences, by which outliers are first suspected, say nothing of a map
        low, high = np.quantile(values := record.value[own], [0.02, 0.98])
        sizes[own] = measurement.outlier_size[own] * (np.maximum(low - values, values - high) > FAR_OUT * (high - low))
    cleared = (measurement.outlier_size > 0) & (sizes == 0)
    signal[cleared] = record.value[cleared]
    measurement = replace(measurement, outlier_size=sizes, signal=signal)
    curves = [Joined(measurement.series(c).merged()[0]) for c in range(len(declared))]
    now = np.array([*(curve(record.run_of, record.times) for curve in curves), *record.inputs])
    level = measurement.level.copy()
    for c in (c for c, column in enumerate(declared) if not column.known and column.likelihood is None):
        rows = np.unique(record.point[measurement.members[c]])
        rows = rows[(rows > 1) & (record.steps[rows - 1] > 0) & (record.steps[rows - 2] > 0)][:5000]
        # The error of a prediction holds the noise of the value, and about as much again from those before it.
        left = _unpredicted(now[c, rows], np.vstack([now[:, rows - 1], now[: len(curves), rows - 2]])) / 2
        level[c] = max(min(level[c], left), noise_floor(measurement.series(c)))
    return replace(measurement, level=level), curves


def _unpredicted(values: Floats, predictors: Floats) -> float:
    """The size of what the best of a few polynomials in `predictors` leaves of `values`."""
    best = np.inf
    if len(values) < 2 * ROWS_PER_TERM:
        return best
    predictors = predictors[np.ptp(predictors, axis=1) > 0][:MOST_PREDICTORS]
    scaled = (predictors - predictors.mean(axis=1, keepdims=True)) / predictors.std(axis=1, keepdims=True)
    for count, degree in itertools.product({len(scaled), (len(scaled) + 1) // 2}, (1, 2, 3, 5)):
        products = list(itertools.combinations_with_replacement([np.ones(len(values)), *scaled[:count]], degree))
        if len(products) * ROWS_PER_TERM <= min(len(values), 1000):
            design = np.array([np.prod(factors, axis=0) for factors in products]).T
            left = values - design @ np.linalg.lstsq(design, values)[0]
            best = min(best, clipped_rms(left) / np.sqrt(1 - len(products) / len(values)))
    return float(best)
