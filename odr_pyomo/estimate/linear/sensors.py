"""One column as a shape of a sum of modes, y = offset + gain·h(x), fitted by simulation error: a Wiener model.

A sensor that folds its input leaves many local optima. So the modes enter one at a time, each from a scan of poles,
and all numbers are refined after each. Times are in steps, and the inputs and y in spreads about their means.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odr_pyomo.estimate.linear.modes import FASTEST, filtered
from odr_pyomo.problem.arrays import Floats, Indices

#: The scan has this many lags and this many resonances, of this damping, from the whole run to a few steps.
LAGS, RESONANCES, DAMPING = 4, 12, 0.2
#: The first mode is scanned at these phases, and with its mean at these distances from the middle of the shape.
PHASES, SHIFTS = np.arange(4) * np.pi / 4, (-1.0, 0.0, 1.0)
#: The most trials in one refinement, and the share of the squared error that one must gain.
TRIALS, LEAST_GAIN = 15, 1e-2


class Sensor(NamedTuple):
    """A shape h, with its formula of `{x}`."""

    name: str
    formula: str
    value: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    #: The p of h(k·x) = kᵖ·h(x), if there is one. The scale of x then takes the place of the gain.
    power: int | None


PLAIN = Sensor("is linear", "{x}", lambda x: x, np.ones_like, 1)
SENSORS = (
    Sensor("rectifies", "abs({x})", np.abs, np.sign, 1),
    Sensor("squares", "{x}**2", np.square, lambda x: 2 * x, 2),
    Sensor("sees one side", "max({x}, 0)", lambda x: np.maximum(x, 0), lambda x: 1.0 * (x > 0), 1),
    Sensor("saturates", "tanh({x})", np.tanh, lambda x: 1 - np.tanh(x) ** 2, None),
)


@dataclass(frozen=True, eq=False)
class SensorSamples:
    """For each run, the inputs over each step (steps × inputs). Then each value, with its step among all of those."""

    drives: Sequence[Floats]
    rows: Indices
    y: Floats


def responses(drives: Sequence[Floats], pole: complex) -> Floats:
    """Of one mode: to each input, and to a start of one in each run. A pair has the imaginary parts too."""
    parts = []
    for number, drive in enumerate(drives):
        starts = np.zeros((len(drive), len(drives)), dtype=complex)
        starts[:, number] = np.exp(pole * np.arange(len(drive)))
        parts.append(np.hstack([filtered(pole, abs(pole) * drive.astype(complex)), starts]))
    whole = np.vstack(parts)
    return np.hstack([whole.real, whole.imag]) if pole.imag else whole.real


@dataclass(frozen=True, eq=False)
class Wiener:
    samples: SensorSamples
    sensor: Sensor
    #: A complex one stands for a pair.
    poles: tuple[complex, ...]
    #: Of a constant, and then of the `responses` of each mode.
    weights: Floats
    offset: float = 0.0
    gain: float = 1.0

    @property
    def order(self) -> int:
        return sum(1 + bool(pole.imag) for pole in self.poles)

    def state(self, drives: Sequence[Floats]) -> Floats:
        """x at every step of these runs, which may go on for longer than those that were fitted."""
        return self.weights[0] + np.hstack([responses(drives, pole) for pole in self.poles]) @ self.weights[1:]

    def _seen(self, pole: complex) -> Floats:
        return responses(self.samples.drives, pole)[self.samples.rows]

    @cached_property
    def _blocks(self) -> list[Floats]:
        return [np.ones((len(self.samples.y), 1)), *map(self._seen, self.poles)]

    @cached_property
    def x(self) -> Floats:
        return np.hstack(self._blocks) @ self.weights

    @cached_property
    def errors(self) -> Floats:
        return self.offset + self.gain * self.sensor.value(self.x) - self.samples.y

    @cached_property
    def rmse(self) -> float:
        return float(np.nan_to_num(np.sqrt(np.mean(self.errors**2)), nan=np.inf))

    def slopes(self) -> Floats:
        """Of the errors, by the numbers that `_moved` takes."""
        by_pole, weights = [], np.split(self.weights, np.cumsum([own.shape[1] for own in self._blocks]))
        for pole, block, own in zip(self.poles, self._blocks[1:], weights[1:], strict=False):
            change = (self._seen(pole * (1 + 1e-6)) - block) @ own / 1e-6
            by_pole += [change, *[(self._seen(pole + 1e-6 * abs(pole)) - block) @ own / 1e-6] * bool(pole.imag)]
        inner = np.column_stack([*by_pole, *self._blocks]) * (self.gain * self.sensor.slope(self.x))[:, None]
        return np.column_stack([inner, np.ones(len(self.x)), self.sensor.value(self.x)])

    def _moved(self, step: Floats) -> Wiener:
        """By the logarithm of each pole's size and a pair's damping, then the weights, the offset and the gain."""
        poles, changes = [], iter(np.clip(step[: self.order], -1.0, 1.0).tolist())
        for pole in self.poles:
            new = pole * np.exp(next(changes)) + (abs(pole) * next(changes) if pole.imag else 0)
            poles.append(complex(np.clip(new.real, -FASTEST, 0.0), min(new.imag, 0.99 * np.pi)))
        weights, offset, gain = self.weights + step[self.order : -2], self.offset + step[-2], self.gain + step[-1]
        return Wiener(self.samples, self.sensor, tuple(poles), weights, offset, gain)

    def refined(self) -> Wiener:
        """By Levenberg and Marquardt's steps. Their damping also holds the numbers that only repeat others."""
        best, damping, slopes = self, 1e-3, self.slopes()
        for _ in range(TRIALS):
            gram = slopes.T @ slopes
            trial = best._moved(-_solved(gram, slopes.T @ best.errors, damping))
            if not trial.rmse < best.rmse:
                damping *= 10
            elif trial.rmse**2 > (1 - LEAST_GAIN) * best.rmse**2 and damping <= 1e-3:
                return trial
            else:
                best, damping, slopes = trial, damping / 10, trial.slopes()
        return best

    def with_another(self, poles: Sequence[complex]) -> Wiener:
        """With the mode among `poles` that promises most, at no weight yet."""
        through, slopes = (self.gain * self.sensor.slope(self.x))[:, None], self.slopes()

        def promise(pole: complex) -> float:
            columns = np.hstack([slopes, through * self._seen(pole)])
            pull = columns.T @ self.errors
            return float(pull @ _solved(columns.T @ columns, pull, 1e-3))

        pole = max(poles, key=promise)
        weights = np.append(self.weights, np.zeros(self._seen(pole).shape[1]))
        return replace(self, poles=(*self.poles, pole), weights=weights)


def _solved(gram: Floats, pull: Floats, damping: float) -> Floats:
    return np.linalg.solve(gram + np.diag(damping * gram.diagonal() + 1e-12), pull)


def by_order(samples: SensorSamples, sensor: Sensor, highest: int) -> Iterator[Wiener]:
    """A model of each order in turn."""
    slowest = 4 / max(map(len, samples.drives))
    lags = [complex(-rate) for rate in np.geomspace(slowest, 1, LAGS)]
    pairs = [complex(-DAMPING * rate, rate) for rate in np.geomspace(2 * slowest, 1.5, RESONANCES)]
    lower: list[Wiener] = []
    for order in range(1, highest + 1):
        starts = [model.with_another(lags if order - model.order == 1 else pairs) for model in lower[-2:]]
        starts += [_first(samples, sensor, lags if order == 1 else pairs)] if order <= 2 else []
        lower.append(min((start.refined() for start in starts), key=lambda model: model.rmse))
        yield lower[-1]


def _first(samples: SensorSamples, sensor: Sensor, poles: Sequence[complex]) -> Wiener:
    """The single mode, of a single input, whose shape is most like the data."""
    best, most, inputs = None, -1.0, samples.drives[0].shape[1]
    for pole in poles:
        block = responses(samples.drives, pole)[samples.rows]
        mixtures = [[np.cos(phase), np.sin(phase)] for phase in PHASES] if pole.imag else [[1.0]]
        units = np.kron(mixtures, np.eye(inputs, inputs + len(samples.drives)))
        units = np.vstack([units, -units]) / np.tile((block @ units.T).std(axis=0), 2)[:, None]
        for shift in SHIFTS:
            shapes = sensor.value(block @ units.T + shift)
            likeness = np.nan_to_num(np.abs(samples.y @ (shapes - shapes.mean(axis=0))) / shapes.std(axis=0), posinf=0)
            if likeness[k := int(np.argmax(likeness))] > most:
                best, most = (pole, np.append(shift, units[k]), shapes[:, k]), likeness[k]
    assert best is not None
    (gain, offset), *_ = np.linalg.lstsq(np.column_stack([best[2], np.ones(len(samples.y))]), samples.y)
    return Wiener(samples, sensor, (best[0],), best[1], offset, gain)
