"""Events that a state triggers, around any integrator.

The integrator goes a short step at a time. For a copy whose trigger has risen through zero, that step is taken again
by Runge and Kutta's rule: up to the crossing, which false position finds, through the change, and on to its end.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.simulation.batch import Batch
from odr_pyomo.simulation.equations import Equations
from odr_pyomo.simulation.single import Single

#: Events that follow within this share of a step have run together, as the last bounces of a ball do.
TOGETHER = 0.02
#: Iterations for one crossing, and the parts of a step that is taken again.
ITERATIONS, PARTS = 8, 2


class Triggered:
    def __init__(self, inner: Batch | Single, equations: Equations) -> None:
        self.inner, self.equations, self._begun = inner, equations, False
        steps, states = equations.fit.problem.record.steps, equations.system.states
        self._step = float(np.median(steps[steps > 0]))
        #: For each event, the states that come to rest with it: those that it watches or changes.
        self._own = np.array(
            [[s in symbol_names(e.trigger) or s in dict(e.changes) for s in states] for e in equations.triggered]
        )

    @property
    def x(self) -> Floats:
        return self.inner.x

    @x.setter
    def x(self, x: Floats) -> None:
        self.inner.x = x

    @property
    def reached(self) -> float:
        return self.inner.reached

    @reached.setter
    def reached(self, time: float) -> None:
        self.inner.reached = time

    @property
    def failure(self) -> str | None:
        return self.inner.failure

    @failure.setter
    def failure(self, reason: str | None) -> None:
        self.inner.failure = reason

    def advance(self, stops: Floats, times: Floats) -> Iterator[Floats]:
        ends = np.union1d(stops, times)
        if not self._begun:
            self._begun, self.x = True, self._from_beyond(float(ends[0]), self.x)
        for start, end, wanted in zip(ends.tolist(), ends[1:].tolist(), np.isin(ends[1:], times), strict=False):
            parts, now = max(math.ceil((end - start) / self._step - 1e-6), 1), start
            for part in range(1, parts + 1):
                self._move(now, now := end if part == parts else start + (end - start) * part / parts)
                if self.failure:
                    return
            if wanted:
                yield self.x[None].copy()

    @np.errstate(all="ignore")
    def _from_beyond(self, t: float, x: Floats) -> Floats:
        """A start that is past a trigger and heading on fires it, if that turns it back. Noise may put it there."""
        for k, change in enumerate(self.equations.changes):
            after = change(t, x)
            back = (self.equations.gaps(t, after)[k] < 0) | (self._heading(t, after)[k] < 0)
            x = np.where((self.equations.gaps(t, x)[k] > 0) & (self._heading(t, x)[k] > 0) & back, after, x)
        return x

    def _heading(self, t: float | Floats, x: Floats) -> Floats:
        """How each trigger changes over a moment."""
        moment, gaps = 1e-4 * self._step, self.equations.gaps
        return gaps(t + moment, x + moment * self.equations.slope(t, x)) - gaps(t, x)

    @np.errstate(all="ignore")
    def _move(self, start: float, end: float) -> None:
        x, gaps = self.x.copy(), self.equations.gaps
        for _ in self.inner.advance(np.array([start, end]), np.empty(0)):
            pass
        t, armed, last = np.full(x.shape[1], start), gaps(start, x) <= 0, self.x
        while not self.failure and (crossed := armed & (gaps(end, last) > 0)).any():
            found = [self._crossing(k, t, x, end, last) if own.any() else t for k, own in enumerate(crossed)]
            moments = np.where(crossed, found, np.inf)
            first, due = moments.argmin(axis=0), crossed.any(axis=0)
            moment = np.where(due, moments.min(axis=0), t)
            x = self._flow(t, x, moment)
            for k, change in enumerate(self.equations.changes):
                x = np.where(due & (first == k), change(moment, x), x)
            fired: Mask = due & (first == np.arange(len(crossed))[:, None])
            # One that is still heading on has been passed, and fires again only once it has come back.
            passed = fired & (self._heading(moment, x) > 0) & (gaps(moment, x) > -10 * np.abs(self._heading(moment, x)))
            resting = (due & (t > start) & (moment - t < TOGETHER * self._step)) & self._own[first].T
            last = np.where(resting, x, np.where(due, self._flow(moment, x, np.full_like(t, end)), last))
            t, armed = np.maximum(moment, np.nextafter(start, end)), due & (armed & ~passed) & ~resting.any(axis=0)
        self.x = last

    def _crossing(self, k: int, t: Floats, x: Floats, end: float, last: Floats) -> Floats:
        """For each copy, a time just before trigger `k` rises through zero, on the way from `x` to `last`."""
        low, high = t.copy(), np.full_like(t, end)
        below, above = self.equations.gaps(t, x)[k], self.equations.gaps(end, last)[k]
        for number in range(ITERATIONS):
            # Just after a bounce the trigger is zero at the start too, and only halving leaves that root.
            share = np.clip(np.nan_to_num(below / (below - above)), 0, 1 - 1e-9)
            share = np.where((share < 1e-3) & (low == t), 0.5, share)
            middle = low + share * (high - low)
            gap = self.equations.gaps(middle, self._flow(t, x, middle))[k]
            over, damping = gap > 0, 0.5 if number % 2 else 1.0
            low, below = np.where(over, low, middle), np.where(over, below * damping, gap)
            high, above = np.where(over, middle, high), np.where(over, gap, above * damping)
        return low

    def _flow(self, t: Floats, x: Floats, until: Floats) -> Floats:
        h, slope = (until - t) / PARTS, self.equations.slope
        for part in range(PARTS):
            now = t + part * h
            a = slope(now, x)
            b = slope(now + h / 2, x + h / 2 * a)
            c = slope(now + h / 2, x + h / 2 * b)
            x = x + h / 6 * (a + 2 * b + 2 * c + slope(now + h * (1 - 1e-9), x + h * c))
        return x
