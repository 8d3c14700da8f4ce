"""Terms in time: the frequencies and the switching time that an equation's residuals suggest."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.search.growth.forms import Form
from odr_pyomo.search.growth.ranges import Inner, Variable
from odr_pyomo.search.growth.shapes import FORCING, MODULATION, SWITCH, Shape

#: A peak counts at this multiple of the power around it, which noise reaches at one frequency in 1,000.
PEAK, MOST_PEAKS = 10.0, 2
#: Frequencies for each that the record resolves, and resolved frequencies that set the level around one.
OVERSAMPLING, AROUND = 4, 24
MOST_BINS = 2**15
#: A switch is offered where the running sum strays this many σ, and leaves this share of the record on either side.
STRAYS, MARGIN = 4.0, 0.05
#: Noise has such peaks too, and each form widens the whole screen. One that gains fewer nats could not be a rival.
LEAST_GAIN = 9.0
#: Half a turn is enough, since the coefficient has a sign.
PHASE = Inner(np.linspace(-1.2, 1.6, 5), 0.0, 2.0)

#: The nats that some functions along the mesh, one to a row, would gain together as terms of the equation.
Gain = Callable[[Floats], float]


def forcing_forms(
    shapes: Sequence[Shape], time: Variable, gradient: Floats, variables: Sequence[Variable], gain: Gain
) -> Iterator[Form]:
    """Waves at the strongest peaks of `gradient`, the slope of the loss in f at each mesh point.

    A wave that multiplies a swinging variable shows only once `gradient` is multiplied by that variable too.
    """
    if FORCING[0] not in shapes:
        return

    def gained(frequency: Inner, factor: Floats | float) -> float:
        angle = frequency.mean * time.values
        return gain(factor * np.array([np.sin(angle), np.cos(angle)]))

    for frequency in (frequency for frequency in _peaks(time, gradient) if gained(frequency, 1.0) > LEAST_GAIN):
        yield from _waves({"v": time}, frequency)
    found = [(gained(f, w.values), f, w) for w in variables for f in _peaks(time, gradient * w.values, True)]
    for nats, frequency, w in sorted(found, key=lambda peak: -peak[0])[:1]:
        if nats > LEAST_GAIN:
            yield from _waves({"v": time, "w": w}, frequency)


def other_phases(wave: Form, omega: float) -> Iterator[Form]:
    """The rivals of a wave that is in the model. It has left no peak that would suggest them."""
    frequency = replace(wave.inner["omega"], grid=np.array([omega]))
    return (form for form in _waves(wave.arguments, frequency) if form.shape is not wave.shape)


def _waves(arguments: Mapping[str, Variable], frequency: Inner) -> Iterator[Form]:
    for shape in (shape for shape in FORCING if (shape in MODULATION) == ("w" in arguments)):
        yield Form(shape, arguments, {"omega": frequency} | ({"phase": PHASE} if "phase" in shape.formula else {}))


def _peaks(time: Variable, gradient: Floats, highest: bool = False) -> Iterator[Inner]:
    """The range of frequency of the peaks that stand out most, and with `highest` of that with the most power."""
    bins = int(min(len(np.unique(time.values)), MOST_BINS))
    place = np.rint((time.values - time.low) / time.width * (bins - 1)).astype(np.intp)
    power = np.abs(np.fft.rfft(np.bincount(place, gradient, bins), OVERSAMPLING * bins)) ** 2
    omega = 2 * np.pi * np.fft.rfftfreq(OVERSAMPLING * bins, time.width / (bins - 1))
    size = len(power) // (count := max(bins // AROUND, 1))
    blocks = np.linspace(0, len(power) - size, count, dtype=np.intp)[:, None] + np.arange(size)
    level = np.interp(np.arange(len(power)), blocks.mean(axis=1), np.median(power[blocks], axis=1))
    ratio = power / np.maximum(level, 1e-300)
    ratio[:OVERSAMPLING] = ratio[len(ratio) // 2 :] = 0.0  # under one period, or under four samples to a period
    resolution = 2 * np.pi / time.width
    peaks = {int(np.argmax(power * (ratio > 0)))} if highest else set()
    for _ in range(MOST_PEAKS):
        if ratio[peak := int(ratio.argmax())] >= PEAK:
            peaks.add(peak)
        ratio[max(peak - 2 * OVERSAMPLING, 0) : peak + 2 * OVERSAMPLING] = 0.0
    for peak in sorted(peaks):
        yield Inner(omega[peak] + resolution * np.linspace(-0.4, 0.4, 5), omega[peak], omega[-1] / 6, 0.0)


def switch_forms(
    shapes: Sequence[Shape], time: Variable, gradient: Floats, factors: Sequence[Floats], gain: Gain
) -> Iterator[Form]:
    """A step at the time where the running sum of `gradient`, times any of the `factors`, strays furthest."""
    order = np.argsort(time.values, kind="stable")
    pulls = (np.array(factors) * gradient)[:, order]
    share = np.arange(1, len(order) + 1) / len(order)
    sums = np.cumsum(pulls - pulls.mean(axis=1, keepdims=True), axis=1)
    inside = (share > MARGIN) & (share < 1 - MARGIN)
    scale = np.outer(pulls.std(axis=1), np.sqrt(len(order) * share * (1 - share)))
    strays = np.nan_to_num(np.abs(sums) * inside / np.maximum(scale, 1e-300)).max(axis=0)
    moment = time.values[order[strays.argmax()]]
    if SWITCH in shapes and strays.max() > STRAYS and gain(np.array(factors) * (time.values > moment)) > LEAST_GAIN:
        grid = moment + time.width * np.linspace(-0.06, 0.06, 7)
        yield Form(SWITCH, {"v": time}, {"t_switch": Inner(grid, grid[3], time.width, time.low, time.high)})
