"""The curves that an input may follow between its samples, beside a held value and straight lines."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from odr_pyomo.problem.arrays import Floats

Curve = Callable[[Floats], Floats]
#: A band-limited signal is continued by this many samples at each end, and taken at this many times its rate.
MARGIN, UPSAMPLING = 128, 8
#: The most samples that one prediction uses, and those that the predictor is fitted to.
PREDICTOR_ORDER, PREDICTOR_ROWS = 24, 1000


def smooth(times: Floats, values: Floats) -> Curve:
    """Akima's curve, which does not ring at a step."""
    from scipy.interpolate import Akima1DInterpolator

    return Akima1DInterpolator(times, values, method="makima")


def evenly_spaced(times: Floats) -> bool:
    """Whether the samples lie on one grid, with few missing."""
    if len(times) < 16:
        return False
    places = (times - times[0]) * (np.round(np.diff(times) / np.median(np.diff(times))).sum() / np.ptp(times))
    return bool(np.abs(places - np.round(places)).max() < 0.02 and places[-1] < 1.1 * len(times))


def bandlimited(times: Floats, values: Floats) -> Curve:
    """The signal with nothing above half the sampling rate. Samples that are not evenly spaced are joined smoothly.

    A Fourier series would ring at the ends, so the signal is first continued by linear prediction, and faded out.
    """
    from scipy.interpolate import CubicSpline

    if not evenly_spaced(times):
        return smooth(times, values)
    count = int(np.round(np.diff(times) / np.median(np.diff(times))).sum()) + 1
    grid, step = np.linspace(times[0], times[-1], count, retstep=True)
    own = (values if count == len(values) else CubicSpline(times, values)(grid)) - values.mean()
    fade = np.cos(np.linspace(0, np.pi / 2, MARGIN + 1)[1:]) ** 2
    whole = np.concatenate([(fade * _predicted(own[::-1]))[::-1], own, fade * _predicted(own), np.zeros(1 - count % 2)])
    fine = np.fft.irfft(np.fft.rfft(whole), UPSAMPLING * len(whole)) * UPSAMPLING + values.mean()
    places = np.arange(-UPSAMPLING, UPSAMPLING * count + 1)
    return CubicSpline(times[0] + places * (step / UPSAMPLING), fine[places + UPSAMPLING * MARGIN])


def _predicted(values: Floats) -> Floats:
    """The samples after the last, by Burg's autoregression, which cannot grow."""
    forward = backward = values[-PREDICTOR_ROWS:]
    weights = np.ones(1)
    for _ in range(min(PREDICTOR_ORDER, len(forward) // 3)):
        forward, backward = forward[1:], backward[:-1]
        reflection = (
            -2 * (forward @ backward) / (forward @ forward + backward @ backward + 1e-12 * values.var() + 1e-300)
        )
        forward, backward = forward + reflection * backward, backward + reflection * forward
        weights = np.append(weights, 0.0) + reflection * np.append(0.0, weights[::-1])
    series = np.append(values[1 - len(weights) :], np.zeros(MARGIN))
    for n in range(MARGIN):
        series[n + len(weights) - 1] = -weights[:0:-1] @ series[n : n + len(weights) - 1]
    return series[-MARGIN:]


def denoised(times: Floats, values: Floats) -> Curve:
    """A smooth curve near samples that are rounded or noisy.

    It is Whittaker's smoother on third differences, under the weight that makes the samples most likely.
    """
    from scipy.linalg import lapack

    count, centred = len(times), values - values.mean()
    if count < 8 or not centred.any():
        return smooth(times, values)
    nodes = np.lib.stride_tricks.sliding_window_view((times - times[0]) / np.median(np.diff(times)), 4)
    gaps = nodes[:, :, None] - nodes[:, None, :] + np.eye(4)
    third = np.sqrt(np.ptp(nodes, axis=1))[:, None] / gaps.prod(axis=2)
    penalty = np.zeros((4, count))
    for i, j in zip(*np.triu_indices(4), strict=True):
        penalty[j - i, i : i + len(third)] += third[:, i] * third[:, j]

    def fit(decade: float) -> tuple[float, Floats]:
        band = 10.0**decade * penalty + np.eye(4, 1)
        factor, info = lapack.dpbtrf(band, lower=1)
        if info:
            return np.inf, centred
        curve = lapack.dpbtrs(factor, centred, lower=1)[0]
        squares = max(float(centred @ (centred - curve)), 1e-300)
        return len(third) * (np.log(squares) - decade * np.log(10)) / 2 + np.log(factor[0]).sum(), curve

    best = min(range(-4, 12, 2), key=lambda decade: fit(decade)[0])
    return smooth(times, values.mean() + min((fit(best + d / 2) for d in range(-3, 4)), key=lambda pair: pair[0])[1])


CURVES: dict[str, Callable[[Floats, Floats], Curve]] = {
    "smooth": smooth,
    "bandlimited": bandlimited,
    "denoised": denoised,
}
INTERPOLATIONS = ("hold", "linear", *CURVES)
