"""The default procedure: search under soft dynamics, tighten, search again, and keep the best marginal.

Soft dynamics make the loss nearly quadratic, so the closed forms are accurate and a wrong model does no harm.
Tight dynamics carry the most information. Where the marginal peaks before the end of the ladder, the data
hold more than white measurement noise, and process noise and correlated errors each get their turn.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.errors import ConvergenceError
from odr_pyomo.inference import mesh
from odr_pyomo.inference.conditions import Conditions
from odr_pyomo.inference.correlation import correlated_alternative, left_over, overcounting, swamped
from odr_pyomo.inference.excerpt import excerpt
from odr_pyomo.inference.findings import Visit
from odr_pyomo.inference.learning import alike, learned
from odr_pyomo.inference.opening import opening
from odr_pyomo.inference.parallel import Workers
from odr_pyomo.inference.route import Route, Solution
from odr_pyomo.inference.search import Search
from odr_pyomo.inference.start import first_conditions, first_model
from odr_pyomo.inference.tuning import Tuned, tune
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.specification import Specification

log = logging.getLogger("odr_pyomo")

#: The slack falls by this factor a stage, and by its square once the model has stopped changing.
TIGHTENING = 5.0
#: The ladder stops once the marginal is this many nats past its best.
HOPELESS = 15.0
#: Process noise or correlated errors must gain this many nats over exact dynamics with white noise.
WORTH_A_NOISE_MODEL = 3.0
MOST_ROUNDS, MOST_RIVALS = 8, 6


@dataclass(frozen=True, eq=False)
class Stage:
    """A finished search, with the noise levels that its fit suggests."""

    search: Search
    tuned: Tuned

    @property
    def solution(self) -> Solution:
        return self.search.best

    @property
    def conditions(self) -> Conditions:
        return self.search.conditions

    @property
    def gain(self) -> float:
        """The nats that the suggested noise levels would gain."""
        return self.solution.evidence - self.tuned.evidence if self.solution.laplace else 0.0

    @property
    def score(self) -> float:
        """Comparable between stages: the full marginal, and the priors of the terms and of the outliers."""
        return self.solution.score - self.gain + self.conditions.instrument.outlier_cost

    @property
    def at_target(self) -> bool:
        return bool(np.all(self.conditions.slack <= 1.5 * self.conditions.target))


class Schedule:
    def __init__(self, specification: Specification, route: Route, workers: Workers | None = None) -> None:
        self.specification, self.route, self.workers = specification, route, workers or Workers()
        self.path: list[Visit] = []
        #: The model that won each stage, with its θ.
        self._winners: dict[bytes, tuple[Mask, Floats]] = {}
        #: A parameter that the search drops goes back to its start, not to where some larger model left it.
        self._rest = np.zeros(0)
        #: Whether a part of the record has chosen the terms, so that all of it need only confirm them.
        self._confirming = False

    def run(self) -> Stage:
        """The last search under the best noise model."""
        conditions, point, guessed = first_conditions(self.specification, self.route)
        if (part := excerpt(conditions)) is not None:
            log.info(
                "searching on %d of the %d sample times first",
                *(len(s.record.times) for s in (part, self.specification)),
            )
            inner = Schedule(part, self.route, self.workers)
            last = inner.run()
            conditions = replace(conditions, slack=np.maximum(conditions.slack, last.conditions.slack))
            active, starts = last.solution.active, [Point(point.states, inner._theta(last.solution))]
            conditions, self._confirming = conditions.with_prior_at(starts[0]), True
            search = Search(self.route, conditions, self.route.fit(conditions.problem(active), starts[0]))
        else:
            conditions, active, starts = first_model(conditions, point, guessed)
            search = opening(conditions, active, starts, self.route, self.workers)
        self._rest = starts[0].theta

        ladder = self._ladder(self._finished(search), TIGHTENING ** (1 + self._confirming))
        candidates = [self._settle(ladder[-1])] if ladder[-1].at_target else []
        bar = min((stage.score for stage in candidates), default=np.inf) - WORTH_A_NOISE_MODEL
        peak = min(ladder, key=lambda stage: stage.score)
        if peak.score < bar and peak.conditions.estimated.any():
            candidates.append(noisy := self._settle(peak, process=True))
            candidates += self._exact_after(noisy, ladder)
        best = min(candidates or ladder[-1:], key=lambda s: s.score + WORTH_A_NOISE_MODEL * s.conditions.driven.any())
        if not best.solution.converged and peak.solution.converged and peak.conditions.estimated.any():
            best = peak
        if best.solution.converged and (guess := correlated_alternative(best.conditions, best.solution)):
            log.info("trying correlated measurement errors")
            rival = self._stage(guess, best.solution)
            if rival.score < best.score + 4 * HOPELESS:
                rival = self._settle(self._ladder(rival)[-1])
                # A decay driven by process noise is itself an autoregression, and must not be put down to the
                # instrument just because that saves its term.
                driven = best.conditions.noisy.any() and swamped(rival.conditions.instrument)
                best = rival if rival.score < best.score - (4 * HOPELESS if driven else WORTH_A_NOISE_MODEL) else best
        if best.solution.laplace is None:
            raise ConvergenceError(f"No fit converged. {best.solution.outcome.advice}")
        return self._sceptical(best)

    def _finished(self, search: Search, process: bool = False) -> Stage:
        self.path += search.path
        if search.best.converged:
            self._winners[search.best.active.tobytes()] = search.best.active, self._theta(search.best)
        rounds = 12 if process else 6 if search.final else 2 - self._confirming
        return Stage(search, tune(search.conditions, search.best, rounds, process))

    def _theta(self, solution: Solution) -> Floats:
        return np.where(solution.active | solution.problem.system.selectable, solution.point.theta, self._rest)

    def _learned(self, stage: Stage) -> Conditions:
        return learned(stage.tuned, stage.solution, Point(stage.solution.point.states, self._theta(stage.solution)))

    def _with_declared_noise(self, conditions: Conditions) -> Conditions:
        return replace(conditions, noisy=np.nan_to_num(self.specification.noise.process) > 0)

    def _stage(self, conditions: Conditions, previous: Solution, final: bool = False, process: bool = False) -> Stage:
        """Fit the previous model under new conditions, and search on from it."""
        start = mesh.moved(
            replace(previous.point, theta=self._theta(previous)), previous.problem.record, conditions.record
        )
        search = Search(self.route, conditions, self.route.fit(conditions.problem(previous.active), start), final)
        # An earlier winner may have lost only to the noise levels of its time. The last search retries them all.
        rivals = sorted(self._winners.values(), key=lambda rival: rival[0].sum())
        if final or not self._confirming:
            search.run(rivals[: MOST_RIVALS if final else 1] if self.route.thorough else ())
        return self._finished(search, process)

    def _ladder(self, stage: Stage, factor: float = TIGHTENING) -> list[Stage]:
        """Tighten stage by stage, down to the declared σdt or to one that the data cannot tell from zero."""
        stages, hurried = [stage], factor > TIGHTENING
        while not stage.at_target and stage.solution.laplace is not None:
            conditions = self._learned(stage)
            slack = conditions.slack / factor
            slack = np.maximum(np.where(slack < 2 * conditions.tightest, 0.0, slack), conditions.target)
            conditions = replace(conditions, slack=slack)
            last = not conditions.softened()
            log.info("tightening the dynamics (stage %d)", len(stages) + 1)
            previous = stage
            stage = self._stage(self._with_declared_noise(conditions) if last else conditions, stage.solution, last)
            if not stage.solution.converged and factor > TIGHTENING:
                stage, factor, hurried = previous, TIGHTENING, False
                continue
            stages.append(stage)
            kept = np.array_equal(previous.solution.active, stage.solution.active) and stage.score < previous.score
            factor = TIGHTENING**2 if kept and (hurried or len(stages) > 2) else TIGHTENING
            if conditions.estimated.any() and stage.score > min(s.score for s in stages) + HOPELESS:
                break
        return stages

    def _exact_after(self, noisy: Stage, ladder: list[Stage]) -> list[Stage]:
        """Tighten again where process noise has found new terms: the ladder may have failed for want of them."""
        active, conditions = noisy.solution.active, noisy.conditions
        if not noisy.solution.converged or any(not (active & ~stage.solution.active).any() for stage in ladder):
            return []
        softened = replace(conditions, noisy=conditions.noisy & ~conditions.estimated)
        again = self._ladder(self._stage(softened, noisy.solution))[-1]
        return [self._settle(again)] if again.at_target and again.score < noisy.score + HOPELESS else []

    def _settle(self, stage: Stage, process: bool = False) -> Stage:
        """Alternate searching with tuning and refining until neither changes anything that matters."""
        if process:
            log.info("estimating the process noise")
            stage = Stage(stage.search, tune(stage.conditions, stage.solution, 12, process))
        for number in range(MOST_ROUNDS):
            if stage.solution.laplace is None:
                break
            before, conditions = stage.conditions, self._with_declared_noise(self._learned(stage))
            free = conditions.estimated & process & (conditions.slack > 3 * conditions.tightest)
            slack = np.where(free, conditions.slack, conditions.target)
            conditions = replace(conditions, slack=slack, noisy=conditions.noisy | free)
            conditions = conditions.with_room_for(stage.solution.point.theta, stage.solution.active)
            if stage.search.final and alike(conditions, before) and stage.gain < 0.5:
                return replace(stage, tuned=replace(stage.tuned, conditions=conditions))
            following = self._stage(conditions, stage.solution, final=True, process=process)
            if not following.solution.converged and process and number == 0:
                # With little information the divergence term can run away. The plain loss is then all there is.
                return self._stage(replace(conditions, noisy=before.noisy), stage.solution, final=True)
            astray = following.score > stage.score + 4 * HOPELESS or following.gain > len(conditions.record.value)
            if number > 0 and (not following.solution.converged or (process and astray)):
                break
            same = (
                np.array_equal(following.solution.active, stage.solution.active) and conditions.record is before.record
            )
            idle = number > 0 and same and abs(following.score - stage.score) < 5 and following.gain < 0.5
            stage = following
            if idle:
                break
        return replace(stage, tuned=replace(stage.tuned, conditions=stage.conditions))

    def _sceptical(self, stage: Stage) -> Stage:
        """Choose the terms again under wider σ's, where no noise model has left the residuals independent.

        Correlated residuals make every gain in fit look larger than it is, and so let in small false terms.
        """
        conditions, solution = stage.tuned.conditions, stage.solution
        if not (stage.search.ranking and conditions.driven.any()):
            return stage
        if not (found := left_over(solution.problem, solution.point)):
            return stage
        factor, instrument = overcounting(max(found.values())), conditions.instrument
        wider = replace(instrument, level=factor * instrument.level, wild=factor * instrument.wild)
        wide = replace(conditions, instrument=wider, slack=factor * conditions.slack, noisy=conditions.noisy & False)
        search = Search(self.route, wide, self.route.fit(wide.problem(solution.active), solution.point), final=True)
        if not search.run().converged:
            return stage
        self.path += search.path
        refit = self.route.fit(conditions.problem(search.best.active), search.best.point)
        return Stage(search, tune(conditions, refit, 12, process=conditions.noisy)) if refit.converged else stage
