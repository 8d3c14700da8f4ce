"""Terms in time: the frequencies and the switching time that an equation's residuals suggest."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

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

    def gains(frequency: Inner, factor: Floats | float) -> bool:
        angle = frequency.mean * time.values
        return gain(factor * np.array([np.sin(angle), np.cos(angle)])) > LEAST_GAIN

    for frequency in (frequency for _, frequency in _peaks(time, gradient) if gains(frequency, 1.0)):
        for shape in (shape for shape in FORCING if shape not in MODULATION):
            phase = {"phase": Inner(np.linspace(-1.2, 1.6, 5), 0.0, 2.0)} if "phase" in shape.formula else {}
            yield Form(shape, {"v": time}, {"omega": frequency, **phase})
    found = [(*peak, w) for w in variables if w.signed for peak in _peaks(time, gradient * w.values)]
    for _, frequency, w in sorted(found, key=lambda peak: -peak[0])[:1]:
        if gains(frequency, w.values):
            yield from (Form(shape, {"v": time, "w": w}, {"omega": frequency}) for shape in MODULATION)


def _peaks(time: Variable, gradient: Floats) -> Iterator[tuple[float, Inner]]:
    """How far each of the strongest peaks stands out, and the range of its frequency."""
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
    for _ in range(MOST_PEAKS):
        if ratio[peak := ratio.argmax()] < PEAK:
            return
        yield ratio[peak], Inner(omega[peak] + resolution * np.linspace(-0.4, 0.4, 5), omega[peak], omega[-1] / 6, 0.0)
        ratio[max(peak - 2 * OVERSAMPLING, 0) : peak + 2 * OVERSAMPLING] = 0.0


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
