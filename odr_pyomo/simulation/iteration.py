"""A map is iterated, not integrated. Between two steps the states stay as they are."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from odr_pyomo.discretisation.schemes.maps import map_step
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.simulation.equations import Equations
from odr_pyomo.simulation.single import RUNAWAY

#: A time within this share of a step is that step's, since months and the like are not quite even.
NEAR = 0.2
MOST_STEPS = 5_000_000


class Iteration:
    """`x` is states × copies. `kick` adds process noise to all but the first copy."""

    def __init__(
        self,
        equations: Equations,
        x: Floats,
        first: float,
        scale: Floats,
        kick: Callable[[Floats, float], Floats] | None,
    ) -> None:
        self.equations, self.x, self.limit, self.kick = equations, x, RUNAWAY * scale[:, None], kick
        self.step = map_step(equations.fit.problem.record)
        #: The time of the last step, and the time reached.
        self._now = self.reached = first
        self.failure: str | None = None

    def advance(self, stops: Floats, times: Floats) -> Iterator[Floats]:
        rows, last = [], float(stops[-1])
        if (last - self._now) / self.step > MOST_STEPS:
            self.failure = "slow"
        with np.errstate(all="ignore"):
            for time in (*times.tolist(), last):
                if self.failure or not self._until(time):
                    break
                rows.append(self.x)
        if rows[: len(times)]:
            yield np.array(rows[: len(times)])

    def _until(self, time: float) -> bool:
        for _ in range(math.floor((time - self._now) / self.step + NEAR)):
            # Just after the step's own time, so that rounding cannot give a held input its earlier value.
            x = self.equations.slope(self._now + 1e-9 * self.step, self.x)
            x = x if self.kick is None else self.kick(x, self.step)
            lost = ~(np.abs(x) < self.limit).all(axis=0)
            if lost[0]:
                self.failure = "runaway" if np.isfinite(x[:, 0]).all() else "undefined"
                return False
            x[:, lost] = np.nan
            self.x, self._now = x, self._now + self.step
            self.reached = self._now
        self._now = time if abs(time - self._now) <= NEAR * self.step else self._now
        self.reached = time
        return True
