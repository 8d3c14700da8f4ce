"""What the cosine transform of a field on a grid tells: its noise, its bandwidth, and a Wiener filter.

White noise has the same power at every frequency, and a resolved field has none at most of them.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, ndimage

from odr_pyomo.estimate.fields.scheme import LEAST_NOISE
from odr_pyomo.objective.fields.weak import Measured
from odr_pyomo.problem.arrays import Floats, Mask

#: The bandwidth is that which stands above the noise, or above this share of the spread.
BAND_NOISE = 0.05
#: The power is averaged over about this many frequencies, and is signal where it is this many times the noise's.
NEIGHBOURS, ABOVE_NOISE = 80, 1.7
#: A cell is deep in a hole where less than this share of the usual number of values is near it.
DEEP = 0.3
#: The variance of a cell deep in a hole, in units of the field's. Its errors are alike over many cells.
UNKNOWN = 1e3
#: Fine detail is no noise where it has this many times the noise's variance.
DETAIL = 5.0
#: The form of the noise is looked for unless holes raise the variance by this factor.
NEARLY_FULL = 1.1
#: A spike lies this many standard deviations beyond its neighbours, and twice their range.
SPIKE = 5.0
#: A place stands out where its detail is this many times that of most others, and this share of the field's variance.
STANDS_OUT, OF_THE_FIELD = 100.0, 0.003


@dataclass(frozen=True, eq=False)
class Spectrum:
    measured: Measured
    #: The rms standard deviation of one measurement.
    noise: float
    #: The number of half waves along each axis that hold the signal, and nine tenths of its power.
    bandwidth: Floats
    bulk: Floats
    gain: Floats

    def filtered(self, values: Floats) -> Floats:
        return _filtered(values, self.gain)


def _filtered(values: Floats, gain: Floats) -> Floats:
    return fft.idctn(fft.dctn(values, norm="ortho") * gain, norm="ortho")


def _level(power: Floats, local: Floats) -> float:
    """The mean power where there is no signal."""
    usual = float(np.median(local))
    return float(power[local <= ABOVE_NOISE * usual].mean())


def _wiener(values: Floats, variance: float | None) -> tuple[Floats, float, Floats]:
    """The gain, the noise's variance, and the power about each frequency."""
    power = fft.dctn(values - values.mean(), norm="ortho") ** 2
    width = 2 * round(NEIGHBOURS ** (1 / values.ndim) / 2 - 0.3) + 1
    local = np.abs(ndimage.uniform_filter(power, width))
    variance = _level(power, local) if variance is None else variance
    variance = max(variance, (LEAST_NOISE * float(values.std())) ** 2)
    gain = np.where(local > ABOVE_NOISE * variance, 1 - variance / np.maximum(local, variance), 0.0)
    gain[(0,) * values.ndim] = 1.0
    return gain, variance, local


def weights(counts: Floats) -> tuple[Any, Any]:
    """What each cell counts for, so that the weights about any place add up as on a full grid; and the deep cells."""
    if counts.min() == counts.max():
        return 1.0, False
    share = np.count_nonzero(counts) / counts.size
    near = ndimage.gaussian_filter(counts, 1.2 / share ** (1 / counts.ndim))
    usual = np.median(near[counts > 0])
    return counts / np.maximum(near, DEEP * usual), near < DEEP * usual


def analyse(values: Floats, counts: Floats, noise: float) -> Spectrum:
    """`values` are the means of `counts` measurements. Their `noise` is estimated where it is NaN."""
    weight, deep = weights(counts)
    each: Any = 1 / np.maximum(counts, 1) if np.ndim(weight) else 1 / float(counts.flat[0])
    inflation = float(np.mean(weight**2 * each))
    known = None if math.isnan(noise) else noise**2 * inflation
    filled = smooth = values
    if np.ndim(weight):
        nearest = ndimage.distance_transform_edt(counts == 0, return_distances=False, return_indices=True)
        smooth = ndimage.gaussian_filter(values[tuple(nearest)], 1.0)
    for _ in range(8 if np.ndim(weight) else 1):
        filled = smooth + weight * (values - smooth)
        gain, level, local = _wiener(filled, known)
        # A weight above one overshoots, so with holes the smooth field is filtered from the plain values.
        smooth = _filtered(np.where(counts > 0, values, smooth), gain)
    variance: Any = level / inflation
    detail = [_detail(filled, axis) for axis in range(values.ndim)]
    if known is None and inflation < NEARLY_FULL / counts.max():
        variance = variance * _form(np.minimum.reduce(detail), smooth)
    rough = sum(ndimage.uniform_filter(own, 5) for own in detail) / values.ndim
    rough = np.where(rough > DETAIL * variance * inflation, rough, 0.0)

    signal = local > ABOVE_NOISE * max(level, (BAND_NOISE * float(smooth.std())) ** 2)
    signal = signal & (ndimage.uniform_filter(signal.astype(float), 5) > 0.5)
    bandwidth = [np.quantile(index, 0.97) + 1 if len(index) else 0.0 for index in np.nonzero(signal)]
    sums = [np.bincount(index, local[signal], 1).cumsum() for index in np.nonzero(signal)]
    bulk = [float(np.searchsorted(own, 0.9 * own[-1])) for own in sums]
    unknown = deep * UNKNOWN * float(smooth.var())
    measured = Measured(values, variance * each, smooth, weight, unknown, rough if rough.any() else 0.0)
    return Spectrum(measured, math.sqrt(level / inflation), np.array(bandwidth), np.array(bulk), gain)


def _detail(values: Floats, axis: int) -> Floats:
    """The square of the sixth difference along an axis, scaled so that white noise keeps its variance."""
    stencil = np.array([(-1) ** k * math.comb(6, k) for k in range(7)]) / math.sqrt(math.comb(12, 6))
    inner = ndimage.correlate1d(values, stencil, axis).take(range(3, values.shape[axis] - 3), axis)
    return np.pad(inner**2, [(3 * (a == axis),) * 2 for a in range(values.ndim)], mode="reflect")


def faulty(values: Floats) -> Mask:
    """The places where the field breaks from its neighbours all through the record, as beside a dead sensor."""
    detail = np.maximum.reduce([_detail(values, axis) for axis in range(1, values.ndim)])
    detail = np.quantile(detail, 0.9, axis=0)  # what is there for a tenth of the time
    in_time = _detail(values, 0).mean(axis=0)  # noise, and a front that passes, show here too
    return detail > np.maximum(STANDS_OUT * np.maximum(np.quantile(detail, 0.85), in_time), OF_THE_FIELD * values.var())


def spikes(values: Floats, counts: Floats) -> Mask:
    """The values that lie far from all their neighbours. A flux would raise such an error to its own power."""
    padded = np.pad(np.where(counts > 0, values, np.nan), 1, mode="reflect")
    shifts = itertools.product(range(values.ndim), (-1, 1))
    near = [np.roll(padded, step, axis)[(slice(1, -1),) * values.ndim] for axis, step in shifts]
    low, high = np.fmin.reduce(near), np.fmax.reduce(near)
    steps = np.abs(near[0] - values)
    usual = float(np.nanquantile(steps[counts > 0], 0.84)) / 2
    # Noise may be larger in some parts. Among the neighbours' neighbours, one spike counts for little.
    noise = np.maximum(usual, ndimage.uniform_filter(np.nan_to_num(steps * (counts > 0)), 9 if values.ndim == 2 else 5))
    return (counts > 0) & (np.maximum(values - high, low - values) > np.maximum(SPIKE * noise, 2 * (high - low)))


def _form(detail: Floats, smooth: Floats) -> Any:
    """The variance over its mean, as a function of the field's level. It is one unless that clearly varies."""
    order = np.argsort(smooth, axis=None)
    groups = np.array_split(order, 12)
    sizes = np.array([np.median(detail.flat[group]) for group in groups])
    if sizes.max() <= (1.5 + 30 / math.sqrt(len(groups[0]))) * sizes.min() or not sizes.min() > 0:
        return 1.0
    form = np.interp(smooth, [smooth.flat[group].mean() for group in groups], sizes)
    return np.maximum(form / form.mean(), 0.05)
