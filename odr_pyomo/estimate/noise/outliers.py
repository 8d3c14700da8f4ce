"""Telling outliers from noise, and from a signal or a misfit that is large for a whole stretch."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from odr_pyomo.estimate.noise.form import FEWEST_FOR_SHAPE
from odr_pyomo.estimate.noise.smoothing import Series, clipped_rms, differences, first_noise
from odr_pyomo.problem.arrays import Floats, Indices, Mask

#: A measurement is an outlier beyond this many σ. Gaussian noise gets there once in 150,000 samples.
OUTLIER_THRESHOLD = 4.5
#: In a short column, a value is suspect where the rest is this many times smoother without it.
SMOOTHER = 3.0


def _local_size(values: Floats, half: int) -> Floats:
    """A robust σ of the values around each one."""
    half = min(half, len(values) - 1)
    return 1.5 * np.median(sliding_window_view(np.pad(np.abs(values), half, "reflect"), 2 * half + 1), axis=1)


def isolated(unit_errors: Floats, suspected: Mask) -> Indices:
    """The outliers among quiet neighbours. A whole stretch of large errors is the model's fault."""
    size = np.abs(unit_errors)
    # Among very many Gaussian errors a few are this large. Some must be beyond what chance explains.
    if size.max() < max(OUTLIER_THRESHOLD, np.sqrt(2 * np.log(100 * len(size))) - 0.4) - suspected.any():
        return np.zeros(0, dtype=np.intp)
    return np.flatnonzero(
        (size > OUTLIER_THRESHOLD - suspected) & (size > (3 - suspected) * _local_size(unit_errors, 3))
    )


def _far_from_median(series: Series) -> Floats:
    """The errors that stand far out from the seven values around them. Several such may lie side by side."""
    outlier_size = np.zeros(len(series.time))
    if len(outlier_size) > 7:
        windows = sliding_window_view(np.pad(series.value, 3, "reflect"), 7)
        middle = np.median(windows, axis=1)
        distances = np.abs(windows - middle[:, None])
        spread = (1.5 * np.median(distances, axis=1)).clip(min=first_noise(series))
        run = np.pad(series.run, 3, "edge")
        far = (np.abs(series.value - middle) > 2 * OUTLIER_THRESHOLD * spread) & (run[:-6] == run[6:])
        outlier_size[far] = (series.value - middle)[far]
    return outlier_size


def spikes(series: Series) -> Floats:
    """The size of each error that alone explains the fourth differences around it, and zero elsewhere."""
    means, group = series.merged()
    outlier_size = _far_from_median(means)
    for _ in range(3):
        first, weights, rough = differences(replace(means, value=means.value - outlier_size), 4)
        if len(rough) < 9 or not (np.abs(rough) > (OUTLIER_THRESHOLD + 1) * (typical := clipped_rms(rough))).any():
            break
        level = np.maximum(_local_size(rough, 15), typical)
        place = first[:, None] + np.arange(5)
        overlap, norm, total, floor = (
            np.bincount(place.ravel(), np.broadcast_to(x, place.shape).ravel(), len(outlier_size))
            for x in (weights * rough[:, None], weights**2, rough[:, None] ** 2, weights**2 * level[:, None] ** 2)
        )
        size = overlap / np.maximum(norm, 1e-12)
        explained = size * overlap
        peak = explained >= sliding_window_view(np.pad(explained, 2), 5).max(axis=1)
        found = peak & (norm > 0.5) & (explained > 2 * OUTLIER_THRESHOLD**2 * floor) & (explained > 0.9 * total)
        outlier_size[found] += size[found]
    return np.abs(outlier_size)[group] * (np.bincount(group) == 1)[group]


def suspects(series: Series) -> Floats:
    """Before any fit, the size of each error that may be an outlier's, and zero elsewhere. The fits then decide."""
    if len(series.value) >= FEWEST_FOR_SHAPE:
        return np.maximum(spikes(series), _beyond_the_rest(series.value))
    sizes = _beyond_the_rest(series.value)
    for _ in range(len(sizes) // 20 + 1 - np.count_nonzero(sizes)):
        kept = np.flatnonzero(sizes == 0)
        if (j := _roughest(series.where(kept))) is None:
            break
        rest = np.delete(kept, j)
        sizes[kept[j]] = abs(series.value[kept[j]] - np.interp(kept[j], rest, series.value[rest]))
    return sizes


def _beyond_the_rest(values: Floats) -> Floats:
    """A value that lies several ranges from all the others, wherever it stands, unless they rise towards it."""
    sizes, distance = np.zeros(len(values)), np.abs(values - np.median(values))
    if len(values) >= 5:
        third, second, first = np.sort(distance)[-3:]
        if second > 0 and first / second > SMOOTHER * second / max(third, second / 100):
            sizes[np.argmax(distance)] = first
    return sizes


def _roughest(series: Series) -> int | None:
    """The value without which a short column is far smoother.

    A true peak, or the first value of a steep decay, is rough only until its logarithm is taken.
    """
    count, order = len(series.value), min(4, len(series.value) // 3)
    if order < 2:
        return None

    def roughness(values: Floats, without: int) -> float:
        part = replace(series, value=values).where(np.arange(count) != without)
        means, group = part.merged()
        rough = np.append(
            differences(means, order)[2], (part.value - means.value[group])[np.bincount(group)[group] > 1]
        )
        return float(np.sqrt(np.mean(rough**2))) if len(rough) >= 3 else np.inf

    j = min(range(count), key=lambda i: roughness(series.value, i))
    views = [series.value, *([np.log(series.value)] if series.value.min() > 0 else [])]
    gains = [roughness(values, -1) / max(roughness(values, j), 1e-300) for values in views]
    return j if gains[0] > SMOOTHER and min(gains) > SMOOTHER / 2 else None
