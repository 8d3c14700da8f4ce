"""A hypothesis about the record as far as it has been searched, with the one score by which all are ranked."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.priors import initial_cost
from odr_pyomo.search.forecast_error import forecast_error
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.terms.schedule import Schedule
from odr_pyomo.search.terms.stage import Stage

#: A drift or a jump is there once it is this many standard errors from zero.
CLEAR = 3.0
#: A reading that fits exactly with so few terms to an equation is not imitating another.
FEW_TERMS = 4
#: Forecasts are compared over this many time scales, and are far worse by this factor.
HORIZON, FAR_WORSE = 5.0, 1.5


class Look(IntEnum):
    """How closely a reading has been searched. Each costs several times the one before."""

    LIBRARY, GROWN, FINISHED = range(3)


@dataclass(eq=False)
class Reading:
    """The declarations of `parent`, changed by `alternative`. It has no `stage` once a look has failed."""

    specification: Specification
    alternative: Alternative
    parent: Reading | None = None
    #: Who proposed it.
    source: object = None
    schedule: Schedule = field(init=False)
    stage: Stage | None = None
    #: Its score after each look.
    scores: list[float] = field(default_factory=list)
    #: Whether it is short, and exact dynamics leave only white noise. No other reading could then gain much.
    settled: bool = False
    _occam_relief: float = 0.0

    @property
    def lineage(self) -> list[Reading]:
        """Itself, and then each reading that it follows from."""
        return [self, *(self.parent.lineage if self.parent else ())]

    @property
    def description(self) -> str:
        changes = [each.alternative.description for each in reversed(self.lineage) if each.alternative.description]
        return ", and ".join(changes) or "the data as given"

    @property
    def score(self) -> float:
        """The negative log posterior: the marginal, and the priors on the terms, the first states and the reading."""
        return self.scores[-1] if self.stage else np.inf

    @property
    def finished(self) -> bool:
        return len(self.scores) > Look.FINISHED

    def look(self) -> None:
        """Search it one step more closely."""
        self.stage = None
        if len(self.scores) == Look.LIBRARY:
            stage = self.schedule.begin(
                dispensable=self.parent is not None and not self.alternative.start
            ).best_so_far()
        elif len(self.scores) == Look.GROWN:
            self.schedule.grow_ladder(1)
            stage = self.schedule.best_so_far()
        else:
            stage = self.schedule.finish()
        self.stage = stage
        self.scores.append(self._scored(stage))
        short = stage.size <= FEW_TERMS * len(self.specification.search.open_states)
        short = short and not (len(self.specification.moving) == 1 and stage.composed_in_time)
        exact = self.schedule.exact and not (self.specification.noise.process > 0).any()
        self.settled = short and exact and self.score < np.inf and not stage.leaves_a_pattern

    def _scored(self, stage: Stage) -> float:
        solution = stage.solution
        if solution.laplace is None or self._proposal_failed(stage) or self._forecasts_worse(stage):
            return np.inf
        # Another start of the same model competes by its likelihood. The Occam factor would favour an end at which
        # parameters have no effect.
        first = self.parent.stage.solution.laplace if self.parent and self.parent.stage else None
        if self.alternative.start and first:
            self._occam_relief = solution.laplace.minimum.occam - first.minimum.occam
        owed = sum(each.alternative.cost - each._occam_relief for each in self.lineage)  # noqa: SLF001
        score = stage.final_score if len(self.scores) == Look.FINISHED else stage.score
        return score + initial_cost(solution.problem, solution.point) + owed

    def _forecasts_worse(self, stage: Stage) -> bool:
        """Whether it ends with more states than an earlier reading, process noise, and far worse forecasts."""
        count, ended = len(self.specification.system.states), len(self.scores) == Look.FINISHED
        fewer = [r.stage for r in self.lineage[1:] if r.stage and len(r.specification.system.states) < count]
        if not (ended and fewer and stage.tuned.hyper.found_noisy.any() and stage.search.settings.uses("forecasts")):
            return False
        horizon = HORIZON * fewer[-1].hyper.time_scale
        best = min(forecast_error(each.solution, horizon) for each in fewer)
        return forecast_error(stage.solution, horizon) > FAR_WORSE * best

    def _proposal_failed(self, stage: Stage) -> bool:
        """Whether a parameter that it has brought is set by its range, or all that may be zero are as good as zero.

        Such a reading can lead only because its search was luckier than the others'.
        """
        solution, system = stage.solution, stage.solution.problem.system
        brought = [k for name in self.specification.search.proposed for k in system.by_symbol.get(name, ())]
        theta, brought = solution.point.theta, [k for k in brought if solution.active[k]]
        effects = [k for k in brought if system.parameter(k).prior_mean == 0]
        idle = bool(effects) and bool(np.all(np.abs(theta[effects]) < CLEAR * solution.std[effects]))
        return idle or any(system.parameter(k).on_bound(theta[k]) for k in brought)
