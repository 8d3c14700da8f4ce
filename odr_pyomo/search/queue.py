"""The one search: a queue of readings, ranked by one score, that spends a budget of counted work.

Every proposal gets a cheap look. A reading gets a dearer one while it is in the race, that is while it is not far
behind where the leader stood after as many looks. Only the leader is asked for proposals. The queue knows no kind of
hypothesis: those are the `Proposer`s that it is given.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.starts.scaling import with_scales_held
from odr_pyomo.problem.findings import BUDGET_SPENT, Considered, ResultWarning
from odr_pyomo.search.proposers.alternative import Alternative, Doubt
from odr_pyomo.search.proposers.hidden import conventions
from odr_pyomo.search.reading import Look, Reading
from odr_pyomo.search.terms.schedule import Schedule
from odr_pyomo.search.terms.stage import Stage
from odr_pyomo.solvers.runtime.workers import Workers

log = logging.getLogger("odr_pyomo")

#: A reading stays in the race until one that follows from it leads by this share of a nat for each value, too.
SIMPLER = 0.1
#: A guess that has won by less than this is doubted.
NARROW = 9.0


@dataclass(frozen=True)
class Proposer:
    """A source of hypotheses. It can be switched off by its `name`."""

    name: str
    #: From the reading whose declarations are to be changed, and the leader. A leader with no stage has failed.
    propose: Callable[[Reading, Reading], Iterable[Alternative | Doubt]]
    #: The looks after which a leader is asked.
    after: tuple[Look, ...]
    #: The reading to change, among the leader and those that it follows from.
    base: Callable[[Reading], Reading] = lambda leader: leader
    #: Whether it is also asked where there is no fit at all.
    rescues: bool = False


@dataclass(eq=False)
class Queue:
    fitter: Fitter
    workers: Workers
    proposers: Sequence[Proposer]
    #: What each specification goes through before it is searched. None rules it out.
    prepared: Callable[[Specification], Specification | None] = lambda specification: specification
    readings: list[Reading] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    #: Whether the budget was spent by the end of the race.
    _cut_short: bool = False
    _asked: set[tuple[Reading, str, int]] = field(default_factory=set)
    _tried: set[tuple[Reading, str]] = field(default_factory=set)
    _error: ConvergenceError | None = None

    @property
    def leader(self) -> Reading:
        return min(self.readings, key=lambda reading: (reading.score, reading.stage is None))

    def begin(self, specification: Specification, schedule: Schedule | None = None) -> None:
        """Give the data as declared their first look. `schedule` is theirs, if one has been made."""
        self._enter(Reading(specification, Alternative("", {})), schedule)

    def run(self) -> Reading:
        """The best reading, finished."""
        while not self.fitter.budget.spent and (step := self._next()):
            step()
        while self.readings and self.leader.stage and not self.leader.finished:
            self.finished(self.leader)
        self._cut_short = self.fitter.budget.spent
        if not (self.readings and self.leader.stage):
            raise self._error or ConvergenceError("No fit converged.")
        return self.leader

    def _next(self) -> Callable[[], object] | None:
        """The leader's proposals come before any dearer look, and a simpler reading before those that it led to."""
        if not self.readings:
            return None
        leader = self.leader
        if due := self._due(leader):
            return lambda: self._ask(due, leader)
        for rival in self.readings:
            if due := self._owed(rival, leader):
                return lambda: self._ask(due, rival)
        racing = min(self._racing(), key=lambda reading: (len(reading.lineage), reading.score), default=None)
        return None if racing is None else lambda: self._look(racing)

    def _due(self, leader: Reading) -> list[Proposer]:
        """The proposers that have yet to see `leader`. One that waits for the end waits for the whole race."""
        look, settings = len(leader.scores) - 1, leader.specification.search
        asked = (p for p in self.proposers if settings.uses(p.name) and (leader, p.name, look) not in self._asked)
        if leader.stage is None:
            return [proposer for proposer in asked if proposer.rescues]
        return [p for p in asked if look in p.after and not (leader.finished and self._racing())]

    def _owed(self, rival: Reading, leader: Reading) -> list[Proposer]:
        """Where the leader only rereads a record that `rival` explains better, that one gets the same help."""
        parent, lineage = rival.parent, leader.lineage
        if rival.alternative.rereads or len(rival.scores) != 1 or parent not in lineage[1:] or rival in lineage:
            return []
        assert parent is not None
        since = lineage[: lineage.index(parent)]
        if not (all(each.alternative.rereads for each in since) and parent.scores and rival.score < parent.scores[0]):
            return []
        return [proposer for proposer in self._due(rival) if any(each.source is proposer for each in since)]

    def _racing(self) -> list[Reading]:
        leader = self.leader
        return [r for r in self.readings if r.stage and not r.finished and (r is leader or _in_race(r, leader))]

    def _ask(self, proposers: Sequence[Proposer], leader: Reading) -> None:
        """Every proposal gets its look before the next leader is asked, unless one settles the matter."""
        for proposer in proposers:
            base = proposer.base(leader)
            self._asked.add((leader, proposer.name, len(leader.scores) - 1))
            possible = base.specification.search.data or proposer.rescues
            for proposal in proposer.propose(base, leader) if possible else ():
                if not isinstance(proposal, Alternative):
                    self.doubts.append(proposal)
                elif self.fitter.budget.spent or _beyond_reach(self.leader, leader):
                    return
                elif (base, proposal.description) not in self._tried:
                    self._tried.add((base, proposal.description))
                    for reading in self.add(base, proposal):
                        reading.source = proposer

    def add(self, base: Reading, alternative: Alternative) -> list[Reading]:
        """The readings that `alternative` makes of `base`, after their first look."""
        log.info("trying %s", alternative.description)
        count = len(self.readings)
        try:
            if (specification := self.prepared(self.changed(base.specification, alternative))) is not None:
                self._enter(Reading(specification, alternative, base))
        except (InputError, ConvergenceError):  # the other declarations, or the data, do not allow it
            pass
        except KeyError:  # an edit may name a term or a state that this reading does not have
            if self.fitter.workspace.edit is None:
                raise
        return [reading for reading in self.readings[count:] if reading.stage]

    def _enter(self, reading: Reading, schedule: Schedule | None = None) -> None:
        if hidden := reading.specification.search.unpinned:  # it is no hypothesis until something pins them
            self._error = ConvergenceError(
                f"No fit converged with {', '.join(hidden)} hidden. Write what you know of it into a measured "
                "state's equation."
            )
            for convention in conventions(reading.specification):
                self.add(reading, convention)
            return
        reading.schedule = schedule or Schedule(reading.specification, self.fitter, self.workers)
        self._look(reading)
        self.readings.append(reading)

    def finished(self, reading: Reading) -> Stage | None:
        """Its last stage, after every look that it has yet to get. With the budget spent, those grow nothing."""
        while reading.stage and not reading.finished:
            self._look(reading)
        return reading.stage

    def _look(self, reading: Reading) -> None:
        try:
            reading.look()
        except ConvergenceError as error:
            self._error = self._error or error

    def changed(self, specification: Specification, alternative: Alternative) -> Specification:
        """The whole record under the declarations of `alternative`."""
        if alternative.start:
            return alternative.start(specification)
        settings = specification.search
        declared = cast(Declarations, {**settings.declared, **alternative.changes})
        changed, own = specify(settings.data, declared), settings.declared.get("parameters", {})
        search = replace(
            changed.search,
            grow=settings.grow,
            choose_order=settings.choose_order,
            # A proposal brings the start of its parameter, so further starts are only for the user's own.
            off=settings.off if own else settings.off | {"every_start"},
            adjustments=(*(a for a in settings.adjustments if a != alternative.withdraws), *alternative.adopts),
            proposed=settings.proposed | ({*declared.get("parameters", ())} - {*own}),
            kept=settings.kept | alternative.keeps,
            warnings=(*settings.warnings, *filter(None, [alternative.warning])),
        )
        changed = replace(changed, search=search)
        return changed if self.fitter.workspace.edit else with_scales_held(changed)

    def warnings(self, stage: Stage) -> list[ResultWarning]:
        """What the race leaves open about the leader, whose last stage is `stage`."""
        leader = self.leader
        close = (r for r in self.readings if r not in leader.lineage and r.score < leader.score + NARROW)
        found = [*(r.alternative.doubt for r in close), *(doubt(stage) for doubt in self.doubts)]
        left = [reading.description for reading in self._racing()]
        if self._cut_short and (left or not leader.settled):
            named = f" Still in the race: {'; '.join(left[:3])}." * bool(left)
            message = (
                f"The search used up its budget of work with hypotheses untried, so a better model may exist.{named}"
            )
            found.append(ResultWarning(BUDGET_SPENT, f'{message} `effort="exhaustive"` allows ten times as much.'))
        return list(dict.fromkeys(filter(None, found)))

    def considered(self) -> list[Considered]:
        """Each reading that has a score, and each noise model of the leader."""
        leader, looks = self.leader, {Look.LIBRARY: ", within the library", Look.GROWN: ", after one round of growing"}
        found = [
            Considered(r.description + looks.get(Look(len(r.scores) - 1), ""), float(r.score - leader.score))
            for r in self.readings
            if np.isfinite(r.score)
        ]
        return found + [Considered(f"{leader.description}, with {n}", gap) for n, gap in leader.schedule.outscored]


def _beyond_reach(leader: Reading, reading: Reading) -> bool:
    return leader.settled and reading.score > leader.score + reading.specification.search.decisive


def _in_race(reading: Reading, leader: Reading) -> bool:
    settings, look = reading.specification.search, min(len(reading.scores), len(leader.scores)) - 1
    lead, margin = float(reading.scores[look]) - float(leader.scores[look]), reading.alternative.margin
    if _beyond_reach(leader, reading) and margin < np.inf:
        return False
    if reading not in leader.lineage:
        return lead < margin
    # A drift or a jump that does not settle all may only be imitating what a closer look would find.
    since = leader.lineage[: leader.lineage.index(reading)]
    imitated = any(each.alternative.adopts for each in since)
    return imitated or lead < settings.hopeless + SIMPLER * len(reading.specification.record.value)
