"""Delayed states, by the method of steps: over one lag they are known from what came before, like an input."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Fit

#: The past is kept at this many times to a step of the fit's mesh, and read from the cubic through four of them.
PER_STEP = 4


class Memory:
    """The recent states of every copy, on an even grid. `lags` has those of each delayed state, by its number.

    No cubic can follow a jump, so the grid holds the states less all their jumps, and those are listed apart.
    """

    def __init__(self, fit: Fit, run: int) -> None:
        record = fit.problem.record
        self._mesh, self._fitted = record.runs[run].mesh, fit.point.states[record.spans[run]]
        self._steps, self._links = record.steps[record.spans[run]], record.runs[run].links
        self._near = 1e-9 * np.abs(self._fitted).max(axis=0) + 1e-2 * fit.problem.state_std
        self.lags: list[Any] = []
        #: When the remembered run began. Before that, each state has its first value or its declared history.
        self.start = math.nan
        self._first, self._values = 0, np.empty((0, 0, 0))
        self.step = math.nan
        #: The time and the size of each jump within reach, and the sum of all earlier ones.
        self._jumps: list[tuple[float, Floats]] = []
        self._earlier: Any = 0.0
        self._jumped = False

    @property
    def shortest(self) -> float:
        return max(min(float(np.min(lag)) for lag in self.lags), self.step)

    @property
    def longest(self) -> float:
        return max(float(np.max(lag)) for lag in self.lags)

    def begin(self, now: float, x: Floats) -> None:
        """Where `x` is the fitted state, the fit is its past. From any other it is a new run."""
        from scipy.interpolate import CubicSpline

        usual = float(np.median(self._steps[self._steps > 0])) / PER_STEP
        lag = float(np.ravel(self.lags[0])[0])
        self.step = lag / math.ceil(lag / usual) if lag > usual else usual
        self._origin, self._first = now, -math.ceil(self.longest / self.step) - 4
        times = now + self.step * np.arange(self._first, 1)
        n = min(int(np.searchsorted(self._mesh, now)), len(self._mesh) - 1)
        self.start, past = now, np.zeros((len(times), len(x)))
        self._jumps, self._earlier = [], 0 * x
        if self._mesh[n] == now and n > 0 and np.all(np.abs(x[:, 0] - self._fitted[n]) <= self._near):
            sizes = np.diff(self._fitted[: n + 1], axis=0) * np.isin(self._mesh[:n], self._links)[:, None]
            smooth = self._fitted[: n + 1] - np.cumsum(np.pad(sizes, ((1, 0), (0, 0))), axis=0)
            own = np.flatnonzero(np.append(self._steps[:n] > 0, True))
            own = own[max(np.searchsorted(self._mesh[own], times[0]) - 4, 0) :]
            if len(own) > 1:
                self.start = float(self._mesh[0])
                past = CubicSpline(self._mesh[own], smooth[own])(np.maximum(times, self.start)) - self._fitted[n]
                self._jumps = [
                    (self._mesh[k + 1], sizes[k, :, None] + 0 * x) for k in np.flatnonzero(sizes.any(axis=1))
                ]
        self._values, self._jumped = past[:, :, None] + x, bool(self._jumps)

    def jump(self, time: float, size: Floats) -> None:
        if size.any():
            self._jumps.append((time, size))
            self._jumped = True

    def wanted(self, until: float) -> Floats:
        """The times of the grid that are still to come, up to `until`."""
        count = math.floor((until - self._origin) / self.step + 1e-9) + 1
        return np.minimum(self._origin + self.step * np.arange(self._first + len(self._values), count), until)

    def add(self, values: Floats) -> None:
        """The states at the next times of the grid."""
        while self._jumps and self._jumps[0][0] < self._origin + self._first * self.step:
            self._earlier = self._earlier + self._jumps.pop(0)[1]
        values = values - self._earlier - sum(size for _, size in self._jumps)
        old = max(len(self._values) - math.ceil(self.longest / self.step) - 6, 0)
        self._first, self._values = self._first + old, np.concatenate([self._values[old:], values])

    def state(self, d: int, lag: Any) -> Callable[[Any], Any]:
        """The input that is state `d`, later by `lag`."""
        self.lags.append(lag)

        def earlier(t: Any) -> Any:
            if not self._jumped:
                return smooth(t)
            value, alone = smooth(t) + self._earlier[d], self._values.shape[2] == 1
            # Each of many copies has its own lag, and their common steps could not find so many sharp edges.
            width = 1e-6 * self.step if alone or np.ptp(lag) == 0 else self.step
            for time, size in self._jumps:
                value = value + size[d] * np.clip((t - lag - time) / width + 0.5, 0, 1)
            return float(value[0]) if alone and np.size(value) == 1 else value

        def smooth(t: Any) -> Any:
            if not len(self._values):
                raise InputError("A delayed state makes the rate depend on the past. Use `simulate` for this model.")
            place = (np.maximum(t - lag, self.start) - self._origin) / self.step - self._first
            # No cubic reaches back across the start of a new run, where the state has a corner.
            least = -self._first if self.start == self._origin and len(self._values) + self._first > 3 else 0
            if np.size(place) == 1 and self._values.shape[2] == 1:
                place = float(np.ravel(place)[0])
                k = min(max(int(place) - 1, least), len(self._values) - 4)
                return _cubic(place - k, *self._values[k : k + 4, d, 0].tolist())
            ks, copies = (
                np.clip(place.astype(np.intp) - 1, least, len(self._values) - 4),
                np.arange(self._values.shape[2]),
            )
            return _cubic(place - ks, *(self._values[ks + j, d, copies] for j in range(4)))

        return earlier


def _cubic(s: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Through the values at 0, 1, 2 and 3."""
    return a + s * (b - a + (s - 1) / 2 * (c - 2 * b + a + (s - 2) / 3 * (d - 3 * c + 3 * b - a)))


class Remembering:
    """An integrator that goes one lag at a time, and tells `memory` where it has been."""

    def __init__(self, inner: Any, memory: Memory, first: float) -> None:
        self.inner, self.memory, self.reached = inner, memory, first
        self.failure: str | None = None
        memory.begin(first, inner.x)

    @property
    def x(self) -> Floats:
        return self.inner.x

    @x.setter
    def x(self, value: Floats) -> None:
        self.memory.jump(self.reached, value - self.inner.x)
        self.inner.x = value

    def advance(self, stops: Floats, times: Floats) -> Iterator[Floats]:
        now, last = float(stops[0]), float(stops[-1])
        while now < last:
            end = now + self.memory.shortest
            end = last if end > last - 1e-6 * self.memory.step else end
            grid, asked = self.memory.wanted(end), times[(times > now) & (times <= end)]
            wanted = np.union1d(np.maximum(grid, np.nextafter(now, end)), asked)
            own = np.concatenate([[now], stops[(stops > now) & (stops < end)], [end]])
            states = np.concatenate([np.empty((0, *self.x.shape)), *self.inner.advance(own, wanted)])
            self.reached, self.failure = self.inner.reached, self.inner.failure
            places = np.searchsorted(wanted, asked)
            yield from [states[places[places < len(states)]]] * bool(len(places) and places[0] < len(states))
            if self.failure:
                return
            self.memory.add(states[np.searchsorted(wanted, grid)])
            now = end
