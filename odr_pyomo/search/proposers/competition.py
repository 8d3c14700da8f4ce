"""Other readings of the data compete with noise, on the same evidence.

An explanation proposes changes to the declarations. Each is searched like the problem itself, and the best replaces
it if its score is better. Then all are asked again.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.declarations.noise import is_classical
from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.noise.correlation import left_over
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.starts.excerpt import excerpt
from odr_pyomo.estimate.starts.scaling import with_scales_held
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.search.proposers.alternative import Alternative, noise_by_column
from odr_pyomo.search.proposers.challenges import PLAUSIBLE, dose_or_reset, kept_values, real_limit
from odr_pyomo.search.proposers.delay import dead_time, state_delay
from odr_pyomo.search.proposers.drift import drift
from odr_pyomo.search.proposers.earlier import earlier_steps
from odr_pyomo.search.proposers.hidden import conventions, hidden_state
from odr_pyomo.search.proposers.inputs import interpolation
from odr_pyomo.search.proposers.jump import jump
from odr_pyomo.search.proposers.order import has_inputs, higher_order, unexplained_states
from odr_pyomo.search.proposers.reading import Reading
from odr_pyomo.search.terms.schedule import Schedule
from odr_pyomo.search.terms.stage import Stage
from odr_pyomo.solvers.runtime.workers import Workers

log = logging.getLogger("odr_pyomo")

#: From the specification and its best stage so far. Each can be switched off by its name.
Explanation = Callable[[Specification, Stage], Iterator[Alternative]]

#: These compete within the library, before it grows. They read the data otherwise, and keep the states.
BEFORE_GROWING: tuple[Explanation, ...] = (interpolation, dead_time, drift, jump)
#: These compete with the finished search, noise model and all.
AFTER_GROWING: tuple[Explanation, ...] = (higher_order, hidden_state, earlier_steps, state_delay)
#: These take back a guess about the data. The first two were made before the search, and may have misled all of it.
Challenge = Callable[[Specification, Stage], Iterator[Alternative | ResultWarning]]
CHALLENGES: tuple[Challenge, ...] = (dose_or_reset, real_limit, kept_values)

#: A reading that fits exactly with so few terms to an equation is not imitating another.
FEW_TERMS = 4


def explain(specification: Specification, fitter: Fitter, workers: Workers) -> Reading:
    """The best search of the problem as declared, or of some other reading of it."""
    whole = Schedule(specification, fitter, workers)
    if (part := excerpt(whole.first_look[0])) is None:
        return Competition(fitter, workers).run(whole)
    log.info("searching on %d of the %d sample times first", len(part.record.times), len(specification.record.times))
    competition = Competition(fitter, workers, whole.first_look[0])
    found = competition.run(Schedule(part, fitter, workers))
    if found.schedule.specification is not part:
        whole = Schedule(competition.changed(found.schedule.specification, Alternative("", {})), fitter, workers)
    return Reading(whole, whole.confirm(found.schedule, found.stage), found.cost, doubts=found.doubts)


@dataclass(frozen=True)
class Competition:
    fitter: Fitter
    workers: Workers
    #: For a long record, the first look at it. Every reading is then searched on the same part.
    long: Hyperparameters | None = None

    def run(self, schedule: Schedule) -> Reading:
        begun, tried, doubts = self._begun(schedule, 0.0), set[str](), list[ResultWarning]()
        best = self._searched(begun)
        for challenge in (c for c in CHALLENGES if schedule.settings.uses(c.__name__) and schedule.settings.data):
            while better := self._challenged(
                best if challenge is kept_values else begun, best, challenge, tried, doubts
            ):
                begun, best = better
        if best.schedule.settings.grow and not best.stage.hyper.estimated.any():  # no noise model takes up a misfit
            best = self._undisturbed(replace(best, stage=best.schedule.under_wider_noise(best.stage)), begun)
        return replace(best, doubts=tuple(dict.fromkeys(doubts)))

    def _undisturbed(self, best: Reading, begun: Reading) -> Reading:
        """`best`, unless process noise explains all that fewer terms leave. Those are then fitted without it.

        Exact dynamics leave a disturbance to the terms. Those that follow it also hide how slow it is, so the errors
        of their own fit cannot convict them.
        """
        specification = begun.schedule.specification
        exact = is_classical(specification.search.declared) and specification.noise.dynamics_std is None
        if not (exact and specification.search.uses("undisturbed") and leaves_a_pattern(best.stage)):
            return best
        noise = {key: entry for key, entry in noise_by_column(specification).items() if key != "dynamics"}
        for rival in self._tried(specification, [Alternative("process noise", {"noise": noise})], begun):
            with suppress(ConvergenceError):
                end = rival.schedule.finish(correlated=False)
                if _size(end) < _size(best.stage) and not leaves_a_pattern(end):
                    return replace(begun, stage=own) if (own := begun.schedule.with_terms_of(end)) else best
        return best

    def _challenged(
        self, base: Reading, best: Reading, challenge: Challenge, tried: set[str], doubts: list[ResultWarning]
    ) -> tuple[Reading, Reading] | None:
        """The first challenger to `base` that beats `best`, as begun and as finished. `tried` and `doubts` grow."""
        for proposal in challenge(base.schedule.specification, best.stage):
            if isinstance(proposal, ResultWarning):
                doubts.append(proposal)
            elif proposal.description not in tried:
                tried.add(proposal.description)
                for rival in self._tried(base.schedule.specification, [proposal], base):
                    if rival.score < base.first_score + base.schedule.settings.decisive:
                        with suppress(ConvergenceError):
                            if (end := self._searched(rival)).score < best.score:
                                return rival, end
                            if proposal.doubt and end.score < best.score + 2 * PLAUSIBLE:
                                doubts.append(proposal.doubt)
        return None

    def _searched(self, begun: Reading) -> Reading:
        """The best of `begun` and of the readings that follow from it, searched to the end."""
        best = None
        hopefuls = [reread := self._reread(begun)]
        # A drift or a jump may only be imitating a term or a state. Unless it settles all, the data as given go on too.
        settings = begun.schedule.settings
        settled = reread.schedule.exact and reread.score < begun.score - settings.decisive
        if reread.schedule.settings.adjustments != settings.adjustments and not settled:
            hopefuls.insert(0, begun)
        # Growing and noise models are dear, so they are kept for the readings that lead without them.
        while hopefuls:
            before, bar = best, np.inf
            for reading in hopefuls:
                try:
                    reading, rivals = self._finished(reading)
                except ConvergenceError:
                    if best is None:
                        raise
                    continue
                if best is None or reading.score < best.score:
                    best, bar, ahead = reading, reading.first_score, rivals
            if best is before or best is None:
                break
            if self._short_and_exact(best):  # a rival that fits far worse would have to grow, and then be longer
                bar = min(bar, best.score + best.schedule.settings.decisive)
            rivals = [r for r in (self._with_other_states(best) if ahead is None else ahead) if r.score < bar]
            hopefuls = [r for r in rivals[:2] if r.score < rivals[0].score + best.schedule.settings.decisive]
        assert best is not None
        return self._finished(begun)[0] if best.failed else best

    def _finished(self, reading: Reading) -> tuple[Reading, list[Reading] | None]:
        """`reading` searched to the end, and its rivals where those have been begun on the way.

        One channel, or a driven rig, that a first round of growing leaves unexplained seldom lacks only terms. Where
        a rival then leads without any growing, the rest of the search would be in vain.
        """
        schedule, rivals, system = reading.schedule, None, reading.schedule.specification.system
        far = len(schedule.specification.record.value) / 2
        if has_inputs(system) and not schedule.exact:
            rivals = self._with_other_states(reading)
            if found := self._overtaken(reading, rivals, far):
                return found
        schedule.grow_ladder(1)
        reading = replace(reading, stage=schedule.best_so_far())
        if (len(system.columns) == 1 or has_inputs(system)) and not schedule.exact:
            rivals = self._with_other_states(reading) if rivals is None else rivals
            if found := self._overtaken(reading, rivals, schedule.settings.hopeless):
                return found
        elif not schedule.exact:  # several positions without their velocities
            settling = [rival for rival in self.rivals(reading, [higher_order])[:1] if self._settles(rival, reading)]
            if found := self._overtaken(reading, settling, far):
                return found
        return replace(reading, stage=schedule.finish()), rivals

    def _overtaken(
        self, reading: Reading, rivals: list[Reading], lead: float
    ) -> tuple[Reading, list[Reading] | None] | None:
        """The best of the rivals that `lead` by so much, finished. Those are taken off the list."""
        ahead = [
            rival
            for rival in rivals[:2]
            if rival.score < min(reading.score - lead, rivals[0].score + reading.schedule.settings.decisive)
        ]
        del rivals[: len(ahead)]
        found = []
        for rival in ahead:
            with suppress(ConvergenceError):
                found.append(self._finished(rival))
                if self._short_and_exact(found[-1][0]):
                    break
        return min((end for end in found if end[0].score < reading.score), key=lambda end: end[0].score, default=None)

    def _with_other_states(self, best: Reading) -> list[Reading]:
        """Its rivals, best first. The two best are reread."""
        plain = replace(best.plain, stage=best.stage) if best.plain else best
        bar = plain.first_score + best.schedule.settings.decisive
        rivals = [rival for rival in self.rivals(plain, AFTER_GROWING) if rival.score < bar]
        return sorted([*map(self._reread, rivals[:2]), *rivals[2:]], key=lambda reading: reading.score)

    @staticmethod
    def _short_and_exact(reading: Reading) -> bool:
        return _size(reading.stage) <= FEW_TERMS * len(reading.schedule.settings.open_states) and reading.schedule.exact

    def _settles(self, rival: Reading, best: Reading) -> bool:
        return self._short_and_exact(rival) and rival.score < best.score - rival.schedule.settings.decisive

    def _begun(self, schedule: Schedule, cost: float, dispensable: bool = False) -> Reading:
        """The search within the library, under the best convention for any hidden states that need one."""
        specification = schedule.specification
        if not specification.search.unpinned:
            reading = Reading(schedule.begin(dispensable), schedule.best_so_far(), cost)
            return replace(reading, first_score=reading.score)
        found = self._tried(specification, conventions(specification), None)
        if not found:
            raise ConvergenceError(
                f"No fit converged with {', '.join(specification.search.unpinned)} hidden. Write what you know of it "
                "into a measured state's equation."
            )
        return found[0]

    def _reread(self, best: Reading) -> Reading:
        tried: set[str] = set()
        while (rivals := self.rivals(best, BEFORE_GROWING, tried)) and rivals[0].score < best.score:
            best = replace(rivals[0], plain=best.plain or best)
        return best

    def rivals(
        self, best: Reading, explanations: Iterable[Explanation], tried: set[str] | None = None
    ) -> list[Reading]:
        """What the `explanations` propose, searched and best first, but for what was `tried`. That set is added to."""
        tried = set() if tried is None else tried
        specification, settings = best.schedule.specification, best.schedule.settings
        asked = (e for e in explanations if settings.uses(e.__name__) and settings.data)
        softest = best.schedule.ladder[0]

        def proposed(explanation: Explanation) -> list[Alternative]:
            # Further terms may have taken up part of a misfit, which the model of the softest stage still shows.
            hidden = explanation is drift or (explanation is state_delay and unexplained_states(best.stage))
            again = hidden and _size(softest) < _size(best.stage) and settings.uses("softest_stage")
            found = list(explanation(specification, softest)) if again else []
            found = [a for a in found or explanation(specification, best.stage) if a.description not in tried]
            tried.update(alternative.description for alternative in found)
            return found

        return self._tried(specification, (alternative for e in asked for alternative in proposed(e)), best)

    def _tried(
        self, specification: Specification, alternatives: Iterable[Alternative], best: Reading | None
    ) -> list[Reading]:
        """Each alternative searched within its library, best first."""
        found, cost = [], best.cost if best else 0.0
        dispensable = best is not None and specification.search.uses("giving_up")
        for alternative in alternatives:
            log.info("trying %s", alternative.description)
            try:
                changed: Specification | None = self.changed(specification, alternative)
                changed = excerpt(replace(self.long, specification=changed)) if self.long and changed else changed
                if changed is None:
                    continue
                schedule = Schedule(changed, self.fitter, self.workers)
                found.append(self._begun(schedule, cost + alternative.cost, dispensable))
            except (InputError, ConvergenceError):  # the other declarations, or the data, do not allow it
                continue
            if best and self._settles(found[-1], best):
                break
        return sorted(found, key=lambda reading: reading.score)

    def changed(self, specification: Specification, alternative: Alternative) -> Specification:
        """The whole record under the declarations of `alternative`."""
        settings = specification.search
        declared = cast(Declarations, {**settings.declared, **alternative.changes})
        changed = specify(settings.data, declared)
        # An explanation brings the start of its parameter, so further starts are only for the user's own.
        scanned = not settings.declared.get("parameters")
        search = replace(
            changed.search,
            grow=settings.grow,
            choose_order=settings.choose_order,
            off=settings.off | {"every_start"} if scanned else settings.off,
            adjustments=(*(a for a in settings.adjustments if a != alternative.withdraws), *alternative.adopts),
            proposed=settings.proposed
            | ({*declared.get("parameters", ())} - {*settings.declared.get("parameters", ())}),
            kept=settings.kept | alternative.keeps,
            warnings=(*settings.warnings, *filter(None, [alternative.warning])),
        )
        changed = replace(changed, search=search)
        return changed if self.fitter.workspace.edit else with_scales_held(changed)


def _size(stage: Stage) -> int:
    return int(np.count_nonzero(stage.solution.active & stage.solution.problem.system.selectable))


def leaves_a_pattern(stage: Stage) -> bool:
    """Whether successive errors are alike, whether or not the noise model allows for that."""
    problem = stage.solution.problem
    return bool(problem.correlation.any() or left_over(problem, stage.solution.point))
