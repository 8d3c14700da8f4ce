"""The free run of a slightly changed model, to set beside that of the fitted one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.findings import Findings
from odr_pyomo.simulation.free_run import FreeRun, _Runner, free_run


class _Rerunner(_Runner):
    def over(self, stretches: Sequence[tuple[int, int]]) -> FreeRun:
        return self._over(list(stretches))[0]

    def predictable(self, free: FreeRun) -> FreeRun:
        horizon = self._tenfold(*self._over(list(free.stretches)))
        return self._in_stretches(horizon, "chaos", free) if horizon else free


@np.errstate(all="ignore")
def rerun(findings: Findings, stretches: Sequence[tuple[int, int]]) -> FreeRun:
    """The equations over each of `stretches`, from the state that `findings` have at its first mesh point."""
    return _Rerunner(findings).over(stretches)


@kept_on_argument
@np.errstate(all="ignore")
def predictable_run(findings: Findings) -> FreeRun:
    """The free run, cut into stretches under chaos even where it follows the whole record.

    It can do so only because its start was fitted to the last digit, and so any change of the model would derail it.
    """
    free = free_run(findings)
    if free.limit == "chaos" or not free.stretches or not np.isfinite(free.rmse).any():
        return free
    return _Rerunner(findings).predictable(free)
