"""Many copies of one differential equation, integrated side by side, each with its own step size.

A copy that runs away costs the others nothing and ends as NaN, which no integrator of the stacked system
allows. Steps are Dormand and Prince's 5(4) pair until stability limits them, and from then on the linearly
implicit Euler method, extrapolated to order 5.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from odr_pyomo.problem.arrays import Floats

#: f(t, x) for all copies: t has one entry for each, and x is states × copies.
Slope = Callable[[Floats, Floats], Floats]

_STAGES = [
    np.array(row)
    for row in (
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    )
]
_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
#: The relative error of a step: of copy 0, which is the forecast itself, and of those that make its band.
TOLERANCE, BAND_TOLERANCE = 1e-9, 1e-6
#: Copy 0 has run away at this multiple of its scale, and another at this multiple of copy 0.
RUNAWAY, BAND_RUNAWAY = 1e12, 1e4
#: So many steps at the edge of stability make the problem stiff.
STIFF_STEPS = 500
#: A copy is given up when it still crawls this many steps after copy 0 has arrived.
STRAGGLING = 1000


class BatchIntegrator:
    """`x` is states × copies, and `scale` the typical size of each state. `budget` steps are taken at most."""

    def __init__(self, slope: Slope, x: Floats, scale: Floats, budget: int) -> None:
        self.slope, self.x, self.scale, self.budget = slope, x, scale[:, None], budget
        self.step = np.full(x.shape[1], np.inf)
        self.tolerance = np.where(np.arange(x.shape[1]) == 0, TOLERANCE, BAND_TOLERANCE)
        #: The time that copy 0 has reached.
        self.reached = np.nan
        self._limited = 0

    @np.errstate(all="ignore")
    def advance(self, start: float, end: float) -> bool:
        """Move every copy from `start` to `end`. False if copy 0 does not get there."""
        span, done, late = end - start, np.zeros(len(self.step)), 0
        inside = np.nextafter(end, start)  # a held input takes its next value at `end`

        def slope(elapsed: Floats, x: Floats) -> Floats:
            return self.slope(np.minimum(start + elapsed, inside), x)

        while (moving := (done < span) & ~np.isnan(self.x[0])).any():
            self.budget, late = self.budget - 1, late + (not moving[0])
            if self.budget < 0 or np.isnan(self.x[0, 0]):
                return False
            last = self.step >= span - done
            h = np.where(last, span - done, self.step) * moving
            new, error = (self._implicit if self._limited > STIFF_STEPS else self._explicit)(slope, done, h)
            size = np.maximum(np.maximum(np.abs(self.x), np.abs(new)), 1e-4 * self.scale)
            ratio = np.nan_to_num((np.abs(error) / size).max(axis=0) / self.tolerance, nan=1e9, posinf=1e9)
            taken = moving & (ratio <= 1) & np.isfinite(new).all(axis=0)
            proposed = h * np.where(taken | (ratio > 1), np.clip(0.9 * ratio**-0.2, 0.1, 5), 0.1)
            self.step = np.where(moving & ~(taken & last & (proposed < self.step)), proposed, self.step)
            self.x, done = np.where(taken, new, self.x), np.where(taken, np.where(last, span, done + h), done)
            self.reached = start + done[0]
            limit = BAND_RUNAWAY * np.maximum(self.scale, np.abs(self.x[:, :1]))
            lost = (np.abs(self.x) > np.minimum(limit, RUNAWAY * self.scale)).any(axis=0) & (done <= done[0])
            self.x[:, lost | ((done < span) & ((self.step < 1e-14 * span) | (late > STRAGGLING)))] = np.nan
        return not np.isnan(self.x[0, 0])

    def _explicit(self, slope: Slope, t: Floats, h: Floats) -> tuple[Floats, Floats]:
        slopes, new = np.empty((7, *self.x.shape)), self.x
        flat = slopes.reshape(7, -1)
        slopes[0] = slope(t, new)
        for stage, (weights, node) in enumerate(zip(_STAGES, _NODES, strict=True), 1):
            before, new = new, self.x + h * (weights @ flat[:stage]).reshape(new.shape)
            slopes[stage] = slope(t + node * h, new)
        # The last two stages share a time, so their difference shows the largest eigenvalue.
        change, distance = (np.abs(v[:, 0] / self.scale[:, 0]).max() for v in (slopes[6] - slopes[5], new - before))
        self._limited += bool(h[0] * change > 2 * distance)
        return new, h * (_ERROR @ flat).reshape(new.shape)

    def _implicit(self, slope: Slope, t: Floats, h: Floats) -> tuple[Floats, Floats]:
        x, first, eye = self.x, slope(t, self.x), np.eye(len(self.x))
        nudges = 1e-7 * np.maximum(np.abs(x), 1e-4 * self.scale)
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
