"""One reading of the data, with the score by which it competes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from odr_pyomo.estimate.priors import initial_cost
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.search.terms.schedule import Schedule
from odr_pyomo.search.terms.stage import Stage

#: A drift or a jump is there once it is this many standard errors from zero.
CLEAR = 3.0


@dataclass(frozen=True, eq=False)
class Reading:
    """One reading of the data, searched within its library or to the end."""

    schedule: Schedule
    stage: Stage
    #: Nats for the alternatives that it adopts.
    cost: float
    #: Its score before its library grew.
    first_score: float = np.inf
    #: The reading with the same states that this one rereads. A change of states starts from there again, since a
    #: dead time or another interpolation may only have stood in for it.
    plain: Reading | None = None
    #: On guesses about the data that have not clearly won.
    doubts: tuple[ResultWarning, ...] = ()

    @property
    def score(self) -> float:
        solution = self.stage.solution
        if self.failed:
            return np.inf
        return self.stage.score + initial_cost(solution.problem, solution.point) + self.cost

    @property
    def failed(self) -> bool:
        """Whether a parameter that it has brought is set by its range, or all that may be zero are as good as zero.

        Such a reading can lead only because its search was luckier than the others'.
        """
        solution, system = self.stage.solution, self.stage.solution.problem.system
        brought = [k for name in self.schedule.settings.proposed for k in system.by_symbol.get(name, ())]
        theta, brought = solution.point.theta, [k for k in brought if solution.active[k]]
        effects = [k for k in brought if system.parameter(k).prior_mean == 0]
        idle = bool(effects) and bool(np.all(np.abs(theta[effects]) < CLEAR * solution.std[effects]))
        return idle or any(system.parameter(k).on_bound(theta[k]) for k in brought)
