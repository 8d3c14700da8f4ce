"""The one search: a queue of hypotheses, ranked by one score, that spends a budget of counted work.

Every proposal gets a cheap look. A hypothesis gets a dearer one while it is in the race, that is while it is not far
behind where the leader stood after as many looks. Only the leader is asked for proposals. The queue knows no kind of
hypothesis: those come from the `Proposer`s that it is given.
"""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Generic, Self, TypeVar

import numpy as np

from odr_pyomo.algebraic.workspace import MissingInModel
from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.estimate.budget import Budget, spent_warning
from odr_pyomo.problem.findings import Considered, ResultWarning
from odr_pyomo.search.proposers.alternative import Alternative, Doubt

log = logging.getLogger("odr_pyomo")

#: A hypothesis stays in the race until one that follows from it leads by this share of a nat for each value, too.
SIMPLER = 0.1
#: A guess that has won by less than this is doubted.
NARROW = 9.0
#: The share of the budget that a look may take, so that others get their turn. The very first and any last are free.
ONE_LOOK = 1 / 3
AS_GIVEN = Alternative("", {})


class Look(IntEnum):
    """How closely a hypothesis has been searched. Each costs several times the one before."""

    LIBRARY, GROWN, FINISHED = range(3)


@dataclass(eq=False, kw_only=True)
class Hypothesis(ABC):
    """What `alternative` makes of `parent`, as far as it has been searched."""

    alternative: Alternative = AS_GIVEN
    parent: Self | None = None
    #: Its negative log posterior after each `Look`.
    scores: list[float] = field(default_factory=list)
    #: Whether a look has found no fit.
    failed: bool = False
    #: Whether it leaves nothing to explain, so that no other could gain much.
    settled: bool = False

    @abstractmethod
    def look(self) -> None:
        """Search it more closely, and add to `scores`. A `ConvergenceError` fails it."""

    def altered(self, _: Alternative, /) -> Iterable[Self]:
        """Its children under an alternative, before any look."""
        return ()

    def listed(self) -> list[Considered]:
        """Itself, and the variants that it has scored, with the nats by which they are behind it."""
        looks = {Look.LIBRARY: ", within the library", Look.GROWN: ", after one round of growing"}
        return [Considered(self.description + looks.get(Look(len(self.scores) - 1), ""), 0.0)]

    @property
    def values(self) -> int:
        """The number of measurements that it is scored on."""
        return 0

    @property
    def lineage(self) -> list[Self]:
        """Itself, and then each hypothesis that it follows from."""
        return [self, *(self.parent.lineage if self.parent else ())]

    @property
    def description(self) -> str:
        changes = [each.alternative.description for each in reversed(self.lineage) if each.alternative.description]
        return ", and ".join(changes) or "the data as given"

    @property
    def score(self) -> float:
        return np.inf if self.failed or not self.scores else self.scores[-1]

    @property
    def finished(self) -> bool:
        return len(self.scores) > Look.FINISHED


H = TypeVar("H", bound=Hypothesis)


@dataclass(frozen=True)
class Proposer(Generic[H]):
    """A source of hypotheses. It can be switched off by its `name`."""

    name: str
    #: From the hypothesis that is to be changed, and the leader.
    propose: Callable[[H, H], Iterable[Alternative | Doubt]]
    #: The looks after which a leader is asked.
    after: tuple[Look, ...]
    #: The hypothesis to change, among the leader and those that it follows from.
    base: Callable[[H], H] = lambda leader: leader
    #: Whether it is also asked of a leader that has failed.
    rescues: bool = False


@dataclass(eq=False)
class Queue:
    budget: Budget
    settings: SearchSettings
    proposers: Sequence[Proposer[Any]] = ()
    hypotheses: list[Hypothesis] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    #: What to raise if no hypothesis has a fit.
    error: ConvergenceError | None = None
    #: Whether the budget was spent by the end of the race.
    _cut_short: bool = False
    _asked: set[tuple[Hypothesis, str, int]] = field(default_factory=set)
    _tried: set[tuple[Hypothesis, str]] = field(default_factory=set)
    _sources: dict[Hypothesis, Proposer[Any]] = field(default_factory=dict)

    @property
    def leader(self) -> Any:
        return min(self.hypotheses, key=lambda hypothesis: (hypothesis.score, hypothesis.failed))

    def run(self, opening: Iterable[Hypothesis], closing: Iterable[Hypothesis | Doubt] = ()) -> Any:
        """The best hypothesis, finished.

        The `opening` ones are entered before the race, and the `closing` ones once its leader is finished. Each is
        drawn only when its turn comes. One that scores minus infinity ends the search.
        """
        if self._enter_each(opening):
            return self.leader
        self.race()
        if not self.hypotheses or self.leader.failed:
            raise self.error or ConvergenceError("No fit converged.")
        self._enter_each(closing)
        return self.leader

    def race(self) -> None:
        """Give out proposals and looks while the budget lasts, and then finish the leader."""
        while self.hypotheses and not self.budget.spent and (step := self._next()):
            step()
        while self.hypotheses and not (self.leader.failed or self.leader.finished):
            self.finish(self.leader)
        self._cut_short = self.budget.spent

    def _enter_each(self, entries: Iterable[Hypothesis | Doubt]) -> bool:
        for entry in entries:
            if not isinstance(entry, Hypothesis):
                self.doubts.append(entry)
            elif self.enter(entry).score == -np.inf:
                return True
        return False

    def _next(self) -> Callable[[], object] | None:
        """The leader's proposals come before any dearer look, and a simpler hypothesis before those that it led to."""
        leader = self.leader
        if due := self._due(leader):
            return lambda: self._ask(due, leader)
        # A leader that recasts the record must not end the line of those that keep its states.
        plain = (h for h in self.hypotheses if not any(each.alternative.recasts for each in h.lineage))
        best = min(plain, key=lambda hypothesis: hypothesis.score, default=leader)
        if len(best.scores) == 1 and not best.failed and (due := self._due(best)):
            return lambda: self._ask(due, best)
        for rival in self.hypotheses:
            if due := self._owed(rival, leader):
                return lambda: self._ask(due, rival)
        racing = min(self._racing(), key=lambda each: (len(each.lineage), each.score), default=None)
        return None if racing is None else lambda: self._look(racing)

    def _due(self, leader: Hypothesis) -> list[Proposer[Any]]:
        """The proposers that have yet to see `leader`. One that waits for the end waits for the whole race."""
        look = len(leader.scores) - 1
        asked = (p for p in self.proposers if self.settings.uses(p.name) and (leader, p.name, look) not in self._asked)
        if leader.failed:
            return [proposer for proposer in asked if proposer.rescues]
        return [p for p in asked if look in p.after and not (leader.finished and self._racing())]

    def _owed(self, rival: Hypothesis, leader: Hypothesis) -> list[Proposer[Any]]:
        """Where the leader only rereads a record that `rival` explains better, that one gets the same help."""
        parent, lineage = rival.parent, leader.lineage
        if not parent or rival.alternative.rereads or len(rival.scores) != 1 or rival in lineage:
            return []
        since = lineage[: lineage.index(parent)] if parent in lineage else []
        if not (all(each.alternative.rereads for each in since) and parent.scores and rival.score < parent.scores[0]):
            return []
        return [proposer for proposer in self._due(rival) if any(self._sources.get(each) is proposer for each in since)]

    def _racing(self) -> list[Hypothesis]:
        leader = self.leader
        return [h for h in self.hypotheses if not (h.failed or h.finished) and (h is leader or self._close(h, leader))]

    def _beyond_reach(self, hypothesis: Hypothesis) -> bool:
        return bool(self.leader.settled and hypothesis.score > self.leader.score + self.settings.decisive)

    def _close(self, rival: Hypothesis, leader: Hypothesis) -> bool:
        look = min(len(rival.scores), len(leader.scores)) - 1
        lead, margin = float(rival.scores[look]) - float(leader.scores[look]), rival.alternative.margin
        if self._beyond_reach(rival) and margin < np.inf:
            return False
        if rival not in leader.lineage:
            return lead < margin
        # A drift or a jump that does not settle all may only be imitating what a closer look would find.
        imitated = any(each.alternative.adopts for each in leader.lineage[: leader.lineage.index(rival)])
        return imitated or lead < self.settings.hopeless + SIMPLER * rival.values

    def _ask(self, proposers: Sequence[Proposer[Any]], leader: Hypothesis) -> None:
        """Every proposal gets its look before the next leader is asked, unless one settles the matter."""
        for proposer in proposers:
            base = proposer.base(leader)
            self._asked.add((leader, proposer.name, len(leader.scores) - 1))
            if self._beyond_reach(leader):  # even to think of a proposal may be dear
                return
            for proposal in proposer.propose(base, leader):
                if not isinstance(proposal, Alternative):
                    self.doubts.append(proposal)
                elif self.budget.spent or self._beyond_reach(leader):
                    return
                elif (base, proposal.description) not in self._tried:
                    self._tried.add((base, proposal.description))
                    self._sources |= dict.fromkeys(self.add(base, proposal), proposer)

    def add(self, base: H, alternative: Alternative) -> list[H]:
        """The children of `base` under `alternative` that have a fit after their first look."""
        log.info("trying %s", alternative.description)
        entered = []
        for child in base.altered(alternative):
            with suppress(InputError):  # the other declarations, or the data, do not allow it
                entered.append(self.enter(child))
        return [child for child in entered if not child.failed]

    def enter(self, hypothesis: H) -> H:
        """Give it its first look."""
        self._look(hypothesis)
        self.hypotheses.append(hypothesis)
        return hypothesis

    def finish(self, hypothesis: Hypothesis) -> None:
        """Give it every look that it has yet to get. With the budget spent, those grow nothing."""
        while not (hypothesis.failed or hypothesis.finished):
            self._look(hypothesis)

    def _look(self, hypothesis: Hypothesis) -> None:
        rough = len(hypothesis.scores) < Look.FINISHED and bool(hypothesis.scores or hypothesis.parent)
        try:
            with self.budget.look(ONE_LOOK if rough and self.settings.uses("fair_share") else 1.0):
                hypothesis.look()
        except ConvergenceError as error:
            hypothesis.failed, self.error = True, self.error or error
        except MissingInModel:  # an edit may name a term or a state that only the first hypothesis has
            if hypothesis.parent is None:
                raise
            hypothesis.failed = True

    def warnings(self) -> list[ResultWarning]:
        """What the race leaves open about its leader."""
        leader = self.leader
        close = (h for h in self.hypotheses if h not in leader.lineage and h.score < leader.score + NARROW)
        found = [hypothesis.alternative.doubt for hypothesis in close if hypothesis.alternative.doubt]
        left = [hypothesis.description for hypothesis in self._racing()]
        return found + [spent_warning(left)] * bool(self._cut_short and (left or not leader.settled))

    def considered(self) -> tuple[Considered, ...]:
        """All that has a score beside the leader's."""
        leader = self.leader
        gaps = ((h, 0.0 if h is leader else float(h.score) - float(leader.score)) for h in self.hypotheses)
        scored = ((h, gap) for h, gap in gaps if gap < np.inf and h.score < np.inf)
        return tuple(Considered(each.description, gap + each.behind) for h, gap in scored for each in h.listed())
