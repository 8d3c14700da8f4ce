"""Frequencies at which something may drive an equation, from the spectrum of what it leaves unexplained."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from odr_pyomo.growth.forms import Form
from odr_pyomo.growth.ranges import Inner, Variable
from odr_pyomo.growth.shapes import FORCING, Shape
from odr_pyomo.problem.arrays import Floats

#: A peak counts at this multiple of the power around it, which noise reaches at one frequency in 1,000.
PEAK, MOST_PEAKS = 10.0, 2
#: Frequencies for each that the record resolves, and resolved frequencies that set the level around one.
OVERSAMPLING, AROUND = 4, 24
MOST_BINS = 2**15


def forcing_forms(shapes: Sequence[Shape], time: Variable, gradient: Floats) -> Iterator[Form]:
    """Waves at the strongest peaks of `gradient`, the slope of the loss in f at each mesh point."""
    bins = int(min(len(np.unique(time.values)), MOST_BINS))
    place = np.rint((time.values - time.low) / time.width * (bins - 1)).astype(np.intp)
    power = np.abs(np.fft.rfft(np.bincount(place, gradient, bins), OVERSAMPLING * bins)) ** 2
    omega = 2 * np.pi * np.fft.rfftfreq(OVERSAMPLING * bins, time.width / (bins - 1))
    blocks = np.array_split(np.arange(len(power)), max(bins // AROUND, 1))
    level = np.interp(np.arange(len(power)), [b.mean() for b in blocks], [np.median(power[b]) for b in blocks])
    ratio = power / np.maximum(level, 1e-300)
    ratio[:OVERSAMPLING] = ratio[len(ratio) // 2 :] = 0.0  # under one period, or under four samples to a period
    resolution = 2 * np.pi / time.width
    for _ in range(MOST_PEAKS):
        if ratio[peak := ratio.argmax()] < PEAK:
            return
        ratio[max(peak - 2 * OVERSAMPLING, 0) : peak + 2 * OVERSAMPLING] = 0.0
        frequency = Inner(omega[peak] + resolution * np.linspace(-0.4, 0.4, 5), omega[peak], omega[-1] / 6, 0.0)
        for shape in (shape for shape in shapes if shape in FORCING):
            phase = {"phase": Inner(np.linspace(-1.2, 1.6, 5), 0.0, 2.0)} if "phase" in shape.formula else {}
            yield Form(shape, {"v": time}, {"omega": frequency, **phase})
