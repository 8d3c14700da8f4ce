"""Other readings of the data compete with noise, on the same evidence.

An explanation proposes changes to the declarations. Each is searched like the problem itself, and replaces it if
its score is better. Explanations are asked only where exact dynamics with white noise have failed.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.fitting.fitter import Fitter
from odr_pyomo.fitting.priors import initial_cost
from odr_pyomo.runtime.workers import Workers
from odr_pyomo.search.alternative import Alternative
from odr_pyomo.search.order import higher_order
from odr_pyomo.search.schedule import Schedule, peak_of
from odr_pyomo.search.stage import Stage

log = logging.getLogger("odr_pyomo")

#: From the specification and its best stage so far. Each is asked again after one of its alternatives has won.
Explanation = Callable[[Specification, Stage], Iterator[Alternative]]

#: These compete within the library, before it grows. They read the data otherwise, and keep the states.
BEFORE_GROWING: tuple[Explanation, ...] = ()
#: These compete with the finished search, noise model and all.
AFTER_GROWING: tuple[Explanation, ...] = (higher_order,)


@dataclass(frozen=True, eq=False)
class Explained:
    schedule: Schedule
    stage: Stage
    #: Nats for the alternatives that were adopted.
    cost: float = 0.0

    @property
    def score(self) -> float:
        return self.stage.score + initial_cost(self.stage.solution.problem, self.stage.solution.point) + self.cost


def explain(specification: Specification, fitter: Fitter, workers: Workers) -> Explained:
    """The best search of the problem as declared, or of some other reading of it."""

    def begun(specification: Specification, cost: float) -> Explained:
        schedule = Schedule(specification, fitter, workers).begin()
        return Explained(schedule, peak_of(schedule.ladder), cost)

    def finished(specification: Specification, cost: float) -> Explained:
        schedule = Schedule(specification, fitter, workers)
        return Explained(schedule, schedule.run(), cost)

    best = begun(specification, 0.0)
    if not best.schedule.fits_exactly(best.schedule.ladder):
        best = _competition(best, BEFORE_GROWING, begun)
    return _competition(replace(best, stage=best.schedule.finish()), AFTER_GROWING, finished)


def _competition(
    best: Explained, explanations: tuple[Explanation, ...], search: Callable[[Specification, float], Explained]
) -> Explained:
    for explanation in (e for e in explanations if best.schedule.settings.uses(e.__name__)):
        before = None
        while best is not before and best.schedule.settings.data:
            before, specification = best, best.schedule.specification
            for alternative in explanation(specification, before.stage):
                log.info("trying %s", alternative.description)
                try:
                    rival = search(_changed(specification, alternative.changes), before.cost + alternative.cost)
                except (InputError, ConvergenceError):  # the other declarations, or the data, do not allow it
                    continue
                best = rival if rival.score < best.score else best
    return best


def _changed(specification: Specification, changes: Mapping[str, Any]) -> Specification:
    settings = specification.search
    changed = specify(settings.data, cast(Declarations, {**settings.declared, **changes}))
    own = {"declared": changed.search.declared, "open_states": changed.search.open_states}
    return replace(changed, search=replace(settings, **own))  # type: ignore[arg-type]
