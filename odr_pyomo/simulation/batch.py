"""Many copies of one differential equation, integrated side by side, each with its own step size.

A copy that runs away costs the others nothing and ends as NaN, which no integrator of the stacked system
allows. Steps are Dormand and Prince's 5(4) pair until stability limits them, and from then on the linearly
implicit Euler method, extrapolated to order 5.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.simulation import dormand_prince
from odr_pyomo.simulation.budget import Allowance
from odr_pyomo.simulation.equations import Slope
from odr_pyomo.simulation.single import CHATTER_TOLERANCE, RUNAWAY, SMALL

_STAGES, _ERROR = [np.array(row) for row in dormand_prince.STAGES], np.array(dormand_prince.ERROR)
#: Copy 0 is the best estimate. Another has run away at this multiple of it.
BAND_RUNAWAY = 1e4
#: So many steps at the edge of stability make the problem stiff.
STIFF_STEPS = 200
#: A copy is given up when it still crawls this many steps after copy 0 has arrived.
STRAGGLING = 1000
#: Rows are yielded about this many numbers at a time.
BLOCK = 500_000


class Batch:
    """`x` is states × copies, and `scale` the typical size of each state. `budget` counts steps.

    `kick(x, h)` adds the process noise of a time h, which is `longest` at most.
    """

    def __init__(
        self,
        slope: Slope,
        x: Floats,
        scale: Floats,
        budget: Allowance,
        chatter_step: float = 0.0,
        kick: Callable[[Floats, float], Floats] | None = None,
        longest: float = math.inf,
        tolerance: float = 1e-6,
    ) -> None:
        self.slope, self.x, self.scale, self.budget = slope, x, scale[:, None], budget
        self.chatter_step, self.kick, self.longest = chatter_step, kick or (lambda x, _: x), longest
        self.step, self.tolerance = np.full(x.shape[1], np.inf), tolerance
        #: The time that copy 0 has reached, and why it stopped.
        self.reached = math.nan
        self.failure: str | None = None
        self._limited = 0

    def advance(self, stops: Floats, times: Floats) -> Iterator[Floats]:
        """From the first of `stops` to the last. It yields `times` × states × copies in parts, as far as it gets."""
        rows, ends = [], np.union1d(stops, times)
        for start, end, wanted in zip(ends.tolist(), ends[1:].tolist(), np.isin(ends[1:], times), strict=False):
            if not self._with_noise(start, end):
                self.failure = self.failure or "undefined"
                break
            rows += [self.x.copy()] if wanted else []
            if len(rows) * self.x.size > BLOCK:
                yield np.array(rows)
                rows = []
        if rows:
            yield np.array(rows)

    def _with_noise(self, start: float, end: float) -> bool:
        """Half of the process noise, the equations, then the other half."""
        parts = max(math.ceil((end - start) / self.longest), 1)
        step = (end - start) / parts
        for part in range(1, parts + 1):
            self.x = self.kick(self.x, step / 2)
            if not self._move(start + (part - 1) * step, end if part == parts else start + part * step):
                return False
            self.x = self.kick(self.x, step / 2)
        return True

    @np.errstate(all="ignore")
    def _move(self, start: float, end: float) -> bool:
        """Move every copy from `start` to `end`. False if copy 0 does not get there."""
        span, done, late = end - start, np.zeros(len(self.step)), 0
        first, inside = np.nextafter(start, end), np.nextafter(end, start)  # a held input changes at `end`

        def slope(elapsed: Floats, x: Floats) -> Floats:
            return self.slope(np.minimum(first + elapsed, inside), x)

        while (moving := (done < span) & ~np.isnan(self.x[0])).any():
            stiff, late = self._limited > STIFF_STEPS, late + (not moving[0])
            if np.isnan(self.x[0, 0]):
                return False
            if not self.budget.spend(1 + 3 * stiff, start + done[0]):
                self.failure = "slow"
                return False
            last = self.step >= span - done
            h = np.where(last, span - done, self.step) * moving
            new, error = (self._implicit if stiff else self._explicit)(slope, done, h)
            size = self.tolerance * np.maximum(np.maximum(np.abs(self.x), np.abs(new)), SMALL * self.scale)
            if self.chatter_step:
                size = np.maximum(size, CHATTER_TOLERANCE * self.scale * (h <= self.chatter_step))
            ratio = np.fmin((np.abs(error) / size).max(axis=0), 1e9)
            taken = moving & (ratio <= 1) & np.isfinite(new).all(axis=0)
            proposed = h * np.where(taken | (ratio > 1), np.clip(0.9 * ratio**-0.2, 0.1, 5), 0.1)
            proposed = np.maximum(proposed, self.chatter_step * (h > self.chatter_step))
            self.step = np.where(moving & ~(taken & last & (proposed < self.step)), proposed, self.step)
            self.x, done = np.where(taken, new, self.x), np.where(taken, np.where(last, span, done + h), done)
            self.reached = start + done[0]
            limit = BAND_RUNAWAY * np.maximum(self.scale, np.abs(self.x[:, :1]))
            lost = (np.abs(self.x) > np.minimum(limit, RUNAWAY * self.scale)).any(axis=0) & (done <= done[0])
            stuck = (self.step < 1e-14 * np.maximum(done, min(span, abs(start) or 1.0))) | (late > STRAGGLING)
            self.x[:, lost | ((done < span) & stuck)] = np.nan
        return not np.isnan(self.x[0, 0])

    def _explicit(self, slope: Slope, t: Floats, h: Floats) -> tuple[Floats, Floats]:
        slopes, new = np.empty((7, *self.x.shape)), self.x
        flat = slopes.reshape(7, -1)
        slopes[0] = slope(t, new)
        for stage, (weights, node) in enumerate(zip(_STAGES, dormand_prince.NODES, strict=True), 1):
            before, new = new, self.x + h * (weights @ flat[:stage]).reshape(new.shape)
            slopes[stage] = slope(t + node * h, new)
        # The last two stages share a time, so their difference shows the largest eigenvalue.
        change, distance = (np.abs(v[:, 0] / self.scale[:, 0]).max() for v in (slopes[6] - slopes[5], new - before))
        self._limited += bool(h[0] * change > 2 * distance and not self.chatter_step / 10 < h[0] <= self.chatter_step)
        return new, h * (_ERROR @ flat).reshape(new.shape)

    def _implicit(self, slope: Slope, t: Floats, h: Floats) -> tuple[Floats, Floats]:
        x, first, eye = self.x, slope(t, self.x), np.eye(len(self.x))
        nudges = 1e-7 * np.maximum(np.abs(x), SMALL * self.scale)
        columns = [(slope(t, x + eye[:, d, None] * nudge) - first) / nudge for d, nudge in enumerate(nudges)]
        jacobian = np.nan_to_num(np.transpose(columns), posinf=0, neginf=0)
        trend = np.nan_to_num((slope(t + 1e-4 * h, x) - first) / (1e-4 * h))
        row: list[Floats] = []
        for parts in range(1, 6):
            y, part = x, h / parts
            try:
                inverse = np.linalg.inv(eye - part[:, None, None] * jacobian)
            except np.linalg.LinAlgError:
                return x, np.full_like(x, np.inf)
            for k in range(parts):
                rise = part * ((slope(t + k * part, y) if k else first) + part * trend)
                y = y + np.einsum("nij,jn->in", inverse, rise)
            above, row = row, [y]
            for k, older in enumerate(above, 1):
                row.append(row[-1] + (row[-1] - older) / (parts / (parts - k) - 1))
        return row[-1], row[-1] - row[-2]
