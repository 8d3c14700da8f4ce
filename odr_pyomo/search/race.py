"""The race of one specification's readings, on a part of the record first where that is long."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from odr_pyomo.declarations.noise import is_classical
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.starts.excerpt import excerpt, is_long
from odr_pyomo.estimate.starts.scaling import with_scales_held
from odr_pyomo.problem.findings import Considered, Findings, StartEnd
from odr_pyomo.search.approximation import approximations
from odr_pyomo.search.hypotheses import PROPOSERS
from odr_pyomo.search.plan import Plan
from odr_pyomo.search.proposers.alternative import Alternative, Doubt, noise_by_column
from odr_pyomo.search.proposers.restarts import best_of_starts
from odr_pyomo.search.queue import Hypothesis, Look, Queue
from odr_pyomo.search.reading import Bench, Reading
from odr_pyomo.search.reporting import Searched, finish, in_one_library
from odr_pyomo.search.schedule import Schedule
from odr_pyomo.search.terms.stage import Stage

log = logging.getLogger("odr_pyomo")


@dataclass(eq=False)
class Challenger(Hypothesis):
    """An answer that the readings' evidence cannot score. It has met their leader under a criterion of its own.

    That has left it with the `standing`, which is minus infinity where their noise model does not hold at all.
    """

    standing: float
    #: One that has lost needs none.
    answer: Searched | Findings | None = None
    #: What sets it apart, for `considered`.
    label: str = ""

    def look(self) -> None:
        self.scores = [self.standing] * len(Look)

    def listed(self) -> list[Considered]:
        own = self.answer.considered if self.answer else ()
        if self.label and len(own) < 2:
            return [Considered(self.label, 0.0)]
        return [replace(each, description=", ".join(filter(None, [each.description, self.label]))) for each in own]


class Race:
    #: The first reading, and the schedule of the whole record. `as_given` sets them.
    first: Reading
    _whole: Schedule

    def __init__(self, specification: Specification, how: Plan) -> None:
        self.specification, self.how = specification if how.edited else with_scales_held(specification), how
        # Without the data no other declarations can be specified.
        proposers = [proposer for proposer in PROPOSERS if specification.search.data or proposer.rescues]
        self.queue = Queue(how.searching.budget, specification.search, proposers)
        #: The reported fit of the leading reading, once a challenger has needed it.
        self.reported: Findings | None = None
        self._ends: tuple[StartEnd, ...] = ()

    def run(self, opening: Iterable[Hypothesis], closing: Iterable[Hypothesis | Doubt] = ()) -> Searched | Findings:
        self.queue.run(opening, closing)
        return replace(self._answer(), considered=self.queue.considered())

    def alone(self) -> Findings:
        """The findings of the readings, with no challenger."""
        self.queue.run(self.as_given())
        return self.findings()

    def as_given(self) -> Iterator[Reading]:
        fitter, workers = self.how.searching, self.how.workers
        specification, self._ends = best_of_starts(self.specification, fitter, workers)
        self._whole, size = Schedule(specification, fitter, workers), len(specification.record.value)
        look = self._whole.first_look[0] if is_long(specification) else None
        part = (excerpt(look) if look else None) or specification

        def cut(other: Specification) -> Specification | None:
            as_long = part is not specification and len(other.record.value) >= size
            return excerpt(replace(look, specification=other)) if look and as_long else other

        self.first = Reading(part, Bench(fitter, workers, cut))
        if part is specification:
            self.first.schedule = self._whole
        else:
            log.info("searching on %d of the %d times first", len(part.record.times), len(specification.record.times))
        if hidden := ", ".join(part.search.unpinned):
            self.queue.error = ConvergenceError(
                f"No fit converged with {hidden} hidden. Write what you know of it into a measured state's equation."
            )
        fitter.budget.grant(part.search, self.first.values)
        yield from self.first.pinned()

    def findings(self) -> Findings:
        """Those of the leader."""
        found = self._answer()
        if isinstance(found, Searched):
            found = self.reported = finish(found, self.how)
        return found

    def _answer(self) -> Searched | Findings:
        if isinstance(leader := self.queue.leader, Challenger):
            assert leader.answer is not None
            return leader.answer
        return self.reported or replace(searched(self.queue, *self.last), starts=self._ends)

    @cached_property
    def last(self) -> tuple[Schedule, Stage]:
        """The last stage of the leading reading, on the whole record."""
        (schedule, stage), whole, bench = self._under_declared_dynamics(), self._whole, self.first.bench
        if self.first.values == len(whole.specification.record.value):
            return schedule, stage
        if schedule.settings.declared is not whole.settings.declared:
            whole = Schedule(bench.changed(schedule.specification), bench.fitter, bench.workers)
        self.queue.budget.grant(whole.settings, len(whole.specification.record.value))
        return whole, whole.confirm(schedule, stage)

    def _under_declared_dynamics(self) -> tuple[Schedule, Stage]:
        """Where no noise model may take up a misfit, the terms that only follow it must go.

        Those also hide how slow it is, so the errors of their own fit may not convict them. If process noise explains
        all that fewer terms leave, these are the answer, and are fitted without it.
        """
        best = self.queue.leader
        schedule, stage, first = best.schedule, best.stage, best.earliest
        if not schedule.settings.grow or stage.hyper.estimated.any():
            return schedule, stage
        stage, specification = schedule.under_wider_noise(stage), first.specification
        exact = is_classical(specification.search.declared) and specification.noise.dynamics_std is None
        if exact and schedule.settings.uses("undisturbed") and stage.leaves_a_pattern:
            noise = {key: entry for key, entry in noise_by_column(specification).items() if key != "dynamics"}
            side = Queue(self.queue.budget, self.queue.settings)
            for rival in side.add(first, Alternative("process noise", {"noise": noise})):
                side.finish(rival)
                fewer = (end := rival.stage) and end.size < stage.size and not end.leaves_a_pattern
                if fewer and (own := first.schedule.with_terms_of(end)):
                    return first.schedule, own
        return schedule, stage


def searched(queue: Queue, schedule: Schedule, stage: Stage) -> Searched:
    """The `stage` in which the leader of `queue` has ended, with all that the search has to say of it."""
    doubts = (doubt(stage) for doubt in queue.doubts)
    warnings = (*schedule.settings.warnings, *queue.warnings(), *doubts, *approximations(stage.solution))
    found = in_one_library(stage.tuned.hyper, stage.search, schedule.path)
    return replace(found, warnings=tuple(dict.fromkeys(filter(None, warnings))), considered=queue.considered())
