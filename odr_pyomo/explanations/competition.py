"""Other readings of the data compete with noise, on the same evidence.

An explanation proposes changes to the declarations. Each is searched like the problem itself, and the best replaces
it if its score is better. Then all are asked again.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import cast

from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.explanations.alternative import Alternative
from odr_pyomo.explanations.delay import dead_time, state_delay
from odr_pyomo.explanations.drift import drift
from odr_pyomo.explanations.hidden import conventions
from odr_pyomo.explanations.order import higher_order
from odr_pyomo.fitting.fitter import Fitter
from odr_pyomo.fitting.priors import initial_cost
from odr_pyomo.runtime.workers import Workers
from odr_pyomo.search.schedule import Schedule, peak_of
from odr_pyomo.search.stage import Stage
from odr_pyomo.starts.scaling import with_scales_held

log = logging.getLogger("odr_pyomo")

#: From the specification and its best stage so far. Each can be switched off by its name.
Explanation = Callable[[Specification, Stage], Iterator[Alternative]]

#: These compete within the library, before it grows. They read the data otherwise, and keep the states.
BEFORE_GROWING: tuple[Explanation, ...] = (dead_time, drift)
#: These compete with the finished search, noise model and all.
AFTER_GROWING: tuple[Explanation, ...] = (higher_order, state_delay)


@dataclass(frozen=True, eq=False)
class Reading:
    """One reading of the data, searched within its library or to the end."""

    schedule: Schedule
    stage: Stage
    #: Nats for the alternatives that it adopts.
    cost: float = 0.0

    @property
    def score(self) -> float:
        solution = self.stage.solution
        return self.stage.score + initial_cost(solution.problem, solution.point) + self.cost

    @property
    def within_library(self) -> Reading:
        return replace(self, stage=peak_of(self.schedule.ladder))

    def finished(self) -> Reading:
        return replace(self, stage=self.schedule.finish())


def explain(specification: Specification, fitter: Fitter, workers: Workers) -> Reading:
    """The best search of the problem as declared, or of some other reading of it."""
    return Competition(fitter, workers).run(specification)


@dataclass(frozen=True)
class Competition:
    fitter: Fitter
    workers: Workers

    def run(self, specification: Specification) -> Reading:
        best = self._reread(self._pinned(specification)).finished()
        decisive = specification.search.decisive
        while True:
            # Growing and noise models are dear, so they are kept for the rivals that lead without them.
            bar, before = best.within_library.score, best
            for rival in self._rivals(best, AFTER_GROWING)[:2]:
                if rival.score < bar:
                    bar = min(bar, rival.score + decisive)
                    try:
                        best = min(best, self._reread(rival).finished(), key=lambda reading: reading.score)
                    except ConvergenceError:
                        continue
            if best is before:
                return best

    def _begun(self, specification: Specification, cost: float) -> Reading:
        schedule = Schedule(specification, self.fitter, self.workers).begin()
        return Reading(schedule, peak_of(schedule.ladder), cost)

    def _pinned(self, specification: Specification) -> Reading:
        """The first search, under the best convention for any hidden states that need one."""
        if not specification.search.unpinned:
            return self._begun(specification, 0.0)
        found = self._tried(specification, conventions(specification), 0.0)
        if not found:
            raise ConvergenceError(
                f"No fit converged with {', '.join(specification.search.unpinned)} hidden. Write what you know of it "
                "into a measured state's equation."
            )
        return found[0]

    def _reread(self, best: Reading) -> Reading:
        while (rivals := self._rivals(best, BEFORE_GROWING)) and rivals[0].score < best.score:
            best = rivals[0]
        return best

    def _rivals(self, best: Reading, explanations: Iterable[Explanation]) -> list[Reading]:
        specification, settings = best.schedule.specification, best.schedule.settings
        asked = (e for e in explanations if settings.uses(e.__name__) and settings.data)
        return self._tried(specification, (a for e in asked for a in e(specification, best.stage)), best.cost)

    def _tried(self, specification: Specification, alternatives: Iterable[Alternative], cost: float) -> list[Reading]:
        """Each alternative searched within its library, best first."""
        found = []
        for alternative in alternatives:
            log.info("trying %s", alternative.description)
            try:
                changed = _changed(specification, alternative)
                changed = changed if self.fitter.workspace.edit else with_scales_held(changed)
                found.append(
                    self._pinned(changed) if changed.search.unpinned else self._begun(changed, cost + alternative.cost)
                )
            except (InputError, ConvergenceError):  # the other declarations, or the data, do not allow it
                continue
        return sorted(found, key=lambda reading: reading.score)


def _changed(specification: Specification, alternative: Alternative) -> Specification:
    settings = specification.search
    changed = specify(
        alternative.data or settings.data, cast(Declarations, {**settings.declared, **alternative.changes})
    )
    warnings = (*settings.warnings, *[alternative.warning] * (alternative.warning is not None))
    kept = replace(
        changed.search, grow=settings.grow, choose_order=settings.choose_order, off=settings.off, warnings=warnings
    )
    return replace(changed, search=kept)
