"""A record on even steps, as a linear model needs it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Record


@dataclass(frozen=True, eq=False)
class Part:
    """A run, or a part of one between long gaps. Arrays have a row for each of the times `t`."""

    t: Floats
    y: Floats
    #: The inputs at those times, and their means over the step that follows each.
    u: Floats
    drive: Floats
    #: The rows that a model may be fitted to, which come first.
    fitted: int


@dataclass(frozen=True, eq=False)
class EvenSamples:
    """Columns and inputs are in units of their `spread`, about their `mean`."""

    step: float
    parts: tuple[Part, ...]
    mean: Floats
    spread: Floats
    #: The inputs that vary, by their place among the system's.
    inputs: tuple[int, ...]
    input_mean: Floats
    input_spread: Floats

    @property
    def rows(self) -> int:
        return sum(part.fitted for part in self.parts)


def on_grid(record: Record, kept: Mask, held: Sequence[tuple[int, int]]) -> EvenSamples:
    """The `kept` measurements, joined by lines. Each part has the rows up to the first mesh point of `held` to fit."""
    count, times = int(record.column.max()) + 1, record.times[record.point]
    columns = [record.value[record.column == c] for c in range(count)]
    mean, spread = np.array([own.mean() for own in columns]), np.array([own.std() or 1.0 for own in columns])
    varying = np.flatnonzero(np.ptp(record.inputs, axis=1) > 0)
    input_mean, input_spread = record.inputs[varying].mean(axis=1), record.inputs[varying].std(axis=1)
    stretch = np.searchsorted(record.restarts, record.point, "right") - 1
    numbers = np.searchsorted(record.restarts, [cut for cut, _ in held], "right") - 1
    clocks = [np.unique(times[stretch == n]) for n in numbers]
    gaps = np.concatenate([np.diff(clock) for clock in clocks])
    step = float(max(np.median(gaps), gaps.mean() / 4))
    parts = []
    for (cut, last), n, clock in zip(held, numbers.tolist(), clocks, strict=True):
        own, now = (stretch == n) & kept & (record.point <= last), record.times[cut]
        before, after = int((now - clock[0]) / step + 0.01), np.ceil((record.times[last] - now) / step - 0.01)
        t = now + step * np.arange(-before, after + 1)
        y = np.zeros((len(t), count))
        for c in range(count):
            for rows, known in ((slice(None), own), (slice(before + 1), own & (record.point <= cut))):
                if (known := known & (record.column == c)).any():
                    y[rows, c] = (np.interp(t[rows], times[known], record.value[known]) - mean[c]) / spread[c]
        # Just after each time, so that rounding cannot move a held value by a step.
        moments, signals = (
            t[:, None] + step * np.array([1e-3, 1 / 6, 1 / 2, 5 / 6]),
            record.runs[record.run_of[cut]].signals,
        )
        values = np.reshape([signals[k](moments) for k in varying], (len(varying), len(t), 4))
        values = (values.T - input_mean) / input_spread
        parts.append(Part(t, y, values[0], values[1:].mean(axis=0), before + 1))
    return EvenSamples(step, tuple(parts), mean, spread, tuple(varying.tolist()), input_mean, input_spread)


def earlier(values: Floats, steps: int) -> Floats:
    """The rows so many `steps` before. Those before the first are taken to equal it."""
    return values[np.maximum(np.arange(len(values)) - steps, 0)]
