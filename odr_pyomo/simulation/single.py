"""One trajectory, integrated on plain floats.

SciPy's LSODA takes any stretch between two stops that is stiff or very long. It restarts
slowly, and cannot back away from an undefined rate. So short stretches, as between the samples of an input, and the
edges of a term's domain go to Dormand and Prince's pair.
"""

from __future__ import annotations

import math
import threading
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Iterator

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.simulation import dormand_prince
from odr_pyomo.simulation.budget import Allowance
from odr_pyomo.simulation.compiled import UNDEFINED
from odr_pyomo.simulation.equations import Equations

#: A state has run away at this multiple of its scale.
RUNAWAY = 1e12
#: Errors are relative down to this share of a state's scale.
SMALL = 1e-4
#: The error of a step, as a share of the scale, while the states slide along a jump in their rates.
CHATTER_TOLERANCE = 1e-5
#: LSODA takes a stretch of this many explicit steps if it is stiff, and of so many in any case. Fewer would not
#: repay its import.
PATIENCE, LONG = 40, 3000
#: Each call of LSODA goes this many times as far as all before it, so that rest is noticed.
STRETCH = 1e3
#: Before SciPy 1.17, LSODA keeps its state in globals.
_LSODA = threading.RLock()


class _Halt(Exception):
    """LSODA is not to go on from this time."""


class Single:
    """`x` is states × 1. `budget` counts evaluations."""

    def __init__(
        self,
        equations: Equations,
        x: Floats,
        scale: Floats,
        budget: Allowance,
        tolerance: float,
        longest: float = math.inf,
    ) -> None:
        self.equations, self.x, self.scale, self.budget = equations, x, scale, budget
        self.tolerance, self.longest = tolerance, longest
        self.reached = math.nan
        #: Why it stopped: "undefined", "runaway" or "slow".
        self.failure: str | None = None
        self._floor, self._size = tuple((2 * SMALL * scale).tolist()), tuple(scale.tolist())
        self._limit = RUNAWAY * float(scale.max())
        #: The next explicit step, and the mean of those before the last change to LSODA.
        self._step = self._pace = math.inf
        self._stiff = False
        self._blocks: list[Floats] = []
        self._steps: list[tuple[float, ...]] = []
        self._times: list[float] = []
        self._done = 0

    def advance(self, stops: Floats, times: Floats) -> Iterator[Floats]:
        """From the first of `stops` to the last. It yields `times` × states × 1, as far as it gets."""
        self._times, self._done, self._blocks = [*times.tolist(), math.inf], 0, []
        now, *ends = stops.tolist()
        x = tuple(self.x[:, 0].tolist())
        with np.errstate(all="ignore"):
            for end in ends:
                start, implicit = now, self._for_lsoda(end - now)
                while now < end and not self.failure:
                    now, x = self._lsoda(start, now, end, x) if implicit else self._explicit(now, end, x)
                    implicit = not implicit and self._for_lsoda(end - now)
                if self.failure:
                    break
            self._flush()
        self.reached, self.x = now, np.array(x)[:, None]
        if self._blocks:
            yield np.concatenate(self._blocks)[:, :, None]

    def _for_lsoda(self, span: float) -> bool:
        return span > (PATIENCE if self._stiff else LONG) * self._pace

    def _fastest_rate(self, t: float, x: tuple[float, ...]) -> float:
        nudges = 1e-7 * (np.abs(x) + SMALL * self.scale)
        rates = self.equations.slope(t, np.array(x)[:, None] + np.hstack([np.diag(nudges), np.zeros((len(x), 1))]))
        jacobian = np.nan_to_num((rates[:, :-1] - rates[:, -1:]) / nudges, posinf=0, neginf=0)
        return float(np.abs(np.linalg.eigvals(jacobian)).max())

    def _flush(self) -> None:
        if self._steps:
            times = np.array(self._times[self._done - len(self._steps) : self._done])
            self._blocks.append(dormand_prince.between(np.array(self._steps), times))
            self._steps = []

    def _explicit(self, t: float, end: float, x: tuple[float, ...]) -> tuple[float, tuple[float, ...]]:
        """Up to `PATIENCE` steps toward `end`."""
        f, step, times = self.equations.slope_on_floats, dormand_prince.unrolled(len(x)), self._times
        tolerance, longest, chatter, proposed = self.tolerance, self.longest, self.equations.chatter_step, self._step
        start, inside = t, math.nextafter(end, t)  # a held input takes its next value at `end`
        try:
            slope = f(math.nextafter(t, end), *x)
        except UNDEFINED:
            self.failure = "undefined"
            return t, x
        taken = tried = 0
        while t < end and taken < PATIENCE:
            h = min(proposed, longest)
            h, after = (end - t, end) if t + h >= end else (h, t + h)
            if after <= t:
                self.failure = "undefined"
                break
            tried += 1
            try:
                y, last, quartic, ratio = step(f, t, h, min(after, inside), x, slope, self._floor)
                ratio /= tolerance
                if ratio > 1 and h <= chatter:
                    ratio = min(ratio, step(f, t, h, min(after, inside), x, slope, self._size)[3] / CHATTER_TOLERANCE)
            except UNDEFINED:
                ratio = math.nan
            if not ratio <= 1:
                shorter = h * (max(0.9 * ratio**-0.2, 0.1) if ratio < 1e9 else 0.1 if h < 1e30 else 1e-10)
                proposed = max(shorter, chatter) if h > chatter else shorter
                continue
            if not math.hypot(*y) < self._limit:
                self.failure = "runaway"
                break
            while times[self._done] <= after:
                self._steps.append((t, h, *x, *y, *slope, *last, *quartic))
                self._done += 1
            longer = h * (0.9 * ratio**-0.2 if ratio > 2e-4 else 5.0)
            if after < end or longer > proposed or proposed == math.inf:
                proposed = longer
            t, x, slope, taken = after, y, last, taken + 1
        self._step = proposed
        if t < end and not self.failure:
            self._pace = (t - start) / taken if t - start < taken * chatter / 10 or not chatter else math.inf
            self._stiff = self._pace < math.inf and self._pace * self._fastest_rate(t, x) > 0.7
            if t - start < 1e-13 * abs(t):
                self.failure = "undefined"
        if not self.budget.spend(6 * tried, t):
            self.failure = self.failure or "slow"
        return t, x

    def _lsoda(self, start: float, t: float, end: float, x: tuple[float, ...]) -> tuple[float, tuple[float, ...]]:
        """Toward `end`, as far as LSODA can go. The last stop was at `start`."""
        self._flush()
        span = float(self.equations.fit.problem.record.steps.sum())
        while t < end:
            goal = min(end, t + STRETCH * max(t - start, span))
            try:
                states = self._solve(t, goal, x)
            except _Halt as halt:
                return self._before(t, halt.args[0], x)
            still = np.abs(states - x) <= self.tolerance * (np.abs(states) + SMALL * self.scale)
            t, x = goal, tuple(states.tolist())
            if t < end and self.equations.autonomous and still.all():
                count = bisect_right(self._times, end) - self._done
                self._blocks.append(np.tile(states, (count, 1)))
                self._done, t = self._done + count, end
        return t, x

    def _before(self, t: float, halted: float, x: tuple[float, ...]) -> tuple[float, tuple[float, ...]]:
        """Once more, to just short of where LSODA `halted`, since its rows are lost with it."""
        budget, self.budget = self.budget, Allowance(halted, math.inf, 2 * self.budget.spent + self.budget.trial)
        for share in (1e-3, 0.1, 0.5):
            try:
                goal = halted - share * (halted - t)
                t, x = (goal, tuple(self._solve(t, goal, x).tolist())) if goal > t else (t, x)
                break
            except _Halt as halt:
                halted = halt.args[0]
        self.budget = budget
        return t, x

    def _solve(self, t: float, goal: float, x: tuple[float, ...]) -> Floats:
        """The states at `goal`. Those at the times on the way are kept."""
        from scipy.integrate import odeint

        f, limit, hypot = self.equations.slope_on_floats, self._limit, math.hypot
        first, inside, calls = math.nextafter(t, goal), math.nextafter(goal, t), 0

        def slope(y: Floats, elapsed: float) -> tuple[float, ...]:
            nonlocal calls
            now, values, calls = first + elapsed, y.tolist(), calls + 1
            try:
                rates = f(now if now < inside else inside, *values)
            except UNDEFINED:
                raise _Halt(now) from None
            if not (hypot(*values) < limit and hypot(*rates) < math.inf):
                raise _Halt(now)
            if not calls % 100 and not self.budget.spend(100, now):
                self.failure = "slow"
                raise _Halt(now)
            return rates

        upto = bisect_right(self._times, goal)
        wanted = np.array([t, *self._times[self._done : bisect_left(self._times, goal)], goal]) - t
        tolerance = self.tolerance / 10  # for the same error, LSODA needs a lower one
        with _LSODA, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a failure is read from `info`
            states, info = odeint(
                slope,
                x,
                wanted,
                rtol=tolerance,
                atol=tolerance * SMALL * self.scale,
                tcrit=wanted[-1:],
                h0=min(self._pace / 1000, wanted[-1]) * (self._pace < math.inf),
                hmax=self.longest if self.longest < math.inf else 0.0,
                mxstep=2**30,
                full_output=True,
            )
        if info["message"] != "Integration successful." or not np.isfinite(states).all():
            short = np.flatnonzero(~(info["tcur"] >= wanted[1:] * (1 - 1e-12)))
            raise _Halt(t + float(np.clip(np.nan_to_num(info["tcur"][short[0]]), 0, goal - t)) if len(short) else t)
        self._blocks.append(states[1 : 1 + upto - self._done])
        self._done = upto
        return states[-1]
