"""The default procedure: search under soft dynamics, tighten, search again, and keep the best marginal.

Soft dynamics make the loss nearly quadratic, so the closed forms are accurate and a wrong model does no harm.
Tight dynamics carry the most information. Where the marginal peaks before the end of the ladder, the data
hold more than white measurement noise, and process noise and correlated errors each get their turn.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation import mesh
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.fitting.findings import Visit
from odr_pyomo.fitting.fitter import Fitter, Solution
from odr_pyomo.noise.correlation import correlated_alternative, left_over, mostly_correlated, overcounting
from odr_pyomo.noise.hyperparameters import Hyperparameters
from odr_pyomo.noise.tuning import Tuned, tune
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.runtime.workers import Workers
from odr_pyomo.search.greedy import Search
from odr_pyomo.search.opening import opening
from odr_pyomo.search.refinement import alike, learned
from odr_pyomo.starts.excerpt import excerpt
from odr_pyomo.starts.initial import first_hyperparameters, first_model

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
    def hyper(self) -> Hyperparameters:
        return self.search.hyper

    @property
    def gain(self) -> float:
        """The nats that the suggested noise levels would gain."""
        return self.solution.evidence - self.tuned.evidence if self.solution.laplace else 0.0

    @property
    def score(self) -> float:
        """Comparable between stages: the full marginal, and the priors of the terms and of the outliers."""
        return self.solution.score - self.gain + self.hyper.measurement.outlier_cost

    @property
    def at_target(self) -> bool:
        return bool(np.all(self.hyper.slack <= 1.5 * self.hyper.target))


class Schedule:
    def __init__(self, specification: Specification, fitter: Fitter, workers: Workers | None = None) -> None:
        self.specification, self.fitter, self.workers = specification, fitter, workers or Workers()
        self.path: list[Visit] = []
        #: The model that won each stage, with its θ.
        self._winners: dict[bytes, tuple[Mask, Floats]] = {}
        #: A parameter that the search drops goes back to its start, not to where some larger model left it.
        self._rest = np.zeros(0)
        #: Whether a part of the record has chosen the terms, so that all of it need only confirm them.
        self._confirming = False

    def run(self) -> Stage:
        """The last search under the best noise model."""
        hyper, point, guessed = first_hyperparameters(self.specification, self.fitter)
        if (part := excerpt(hyper)) is not None:
            log.info(
                "searching on %d of the %d sample times first",
                *(len(s.record.times) for s in (part, self.specification)),
            )
            inner = Schedule(part, self.fitter, self.workers)
            last = inner.run()
            hyper = replace(hyper, slack=np.maximum(hyper.slack, last.hyper.slack))
            active, starts = last.solution.active, [Point(point.states, inner.theta(last.solution))]
            hyper, self._confirming = hyper.with_prior_at(starts[0]), True
            search = Search(self.fitter, hyper, self.fitter.fit(hyper.problem(active), starts[0]))
        else:
            hyper, active, starts = first_model(hyper, point, guessed)
            search = opening(hyper, active, starts, self.fitter, self.workers)
        self._rest = starts[0].theta

        ladder = self._ladder(self._finished(search), TIGHTENING ** (1 + self._confirming))
        candidates = [self._settle(ladder[-1])] if ladder[-1].at_target else []
        bar = min((stage.score for stage in candidates), default=np.inf) - WORTH_A_NOISE_MODEL
        peak = min(ladder, key=lambda stage: stage.score)
        if peak.score < bar and peak.hyper.estimated.any():
            candidates.append(noisy := self._settle(peak, process=True))
            candidates += self._exact_after(noisy, ladder)
        best = min(candidates or ladder[-1:], key=lambda s: s.score + WORTH_A_NOISE_MODEL * s.hyper.driven.any())
        if not best.solution.converged and peak.solution.converged and peak.hyper.estimated.any():
            best = peak
        if best.solution.converged and (guess := correlated_alternative(best.hyper, best.solution)):
            log.info("trying correlated measurement errors")
            rival = self._stage(guess, best.solution)
            if rival.score < best.score + 4 * HOPELESS:
                rival = self._settle(self._ladder(rival)[-1])
                # A decay driven by process noise is itself an autoregression, and must not be put down to the
                # sensor just because that saves its term.
                driven = best.hyper.noisy.any() and mostly_correlated(rival.hyper.measurement)
                best = rival if rival.score < best.score - (4 * HOPELESS if driven else WORTH_A_NOISE_MODEL) else best
        if best.solution.laplace is None:
            raise ConvergenceError(f"No fit converged. {best.solution.outcome.advice}")
        return self._under_wider_noise(best)

    def _finished(self, search: Search, process: bool = False) -> Stage:
        self.path += search.path
        if search.best.converged:
            self._winners[search.best.active.tobytes()] = search.best.active, self.theta(search.best)
        rounds = 12 if process else 6 if search.final else 2 - self._confirming
        return Stage(search, tune(search.hyper, search.best, rounds, process))

    def theta(self, solution: Solution) -> Floats:
        return np.where(solution.active | solution.problem.system.selectable, solution.point.theta, self._rest)

    def _learned(self, stage: Stage) -> Hyperparameters:
        return learned(stage.tuned, stage.solution, Point(stage.solution.point.states, self.theta(stage.solution)))

    def _with_declared_noise(self, hyper: Hyperparameters) -> Hyperparameters:
        return replace(hyper, noisy=np.nan_to_num(self.specification.noise.process) > 0)

    def _stage(self, hyper: Hyperparameters, previous: Solution, final: bool = False, process: bool = False) -> Stage:
        """Fit the previous model under new hyperparameters, and search on from it."""
        start = mesh.moved(replace(previous.point, theta=self.theta(previous)), previous.problem.record, hyper.record)
        search = Search(self.fitter, hyper, self.fitter.fit(hyper.problem(previous.active), start), final)
        # An earlier winner may have lost only to the noise levels of its time. The last search retries them all.
        rivals = sorted(self._winners.values(), key=lambda rival: rival[0].sum())
        if final or not self._confirming:
            search.run(rivals[: MOST_RIVALS if final else 1] if self.fitter.thorough else ())
        return self._finished(search, process)

    def _ladder(self, stage: Stage, factor: float = TIGHTENING) -> list[Stage]:
        """Tighten stage by stage, down to the declared σdt or to one that the data cannot tell from zero."""
        stages, skipping = [stage], factor > TIGHTENING
        while not stage.at_target and stage.solution.laplace is not None:
            hyper = self._learned(stage)
            slack = hyper.slack / factor
            slack = np.maximum(np.where(slack < 2 * hyper.tightest, 0.0, slack), hyper.target)
            hyper = replace(hyper, slack=slack)
            last = not hyper.softened()
            log.info("tightening the dynamics (stage %d)", len(stages) + 1)
            previous = stage
            stage = self._stage(self._with_declared_noise(hyper) if last else hyper, stage.solution, last)
            if not stage.solution.converged and factor > TIGHTENING:
                stage, factor, skipping = previous, TIGHTENING, False
                continue
            stages.append(stage)
            kept = np.array_equal(previous.solution.active, stage.solution.active) and stage.score < previous.score
            factor = TIGHTENING**2 if kept and (skipping or len(stages) > 2) else TIGHTENING
            if hyper.estimated.any() and stage.score > min(s.score for s in stages) + HOPELESS:
                break
        return stages

    def _exact_after(self, noisy: Stage, ladder: list[Stage]) -> list[Stage]:
        """Tighten again where process noise has found new terms: the ladder may have failed for want of them."""
        active, hyper = noisy.solution.active, noisy.hyper
        if not noisy.solution.converged or any(not (active & ~stage.solution.active).any() for stage in ladder):
            return []
        softened = replace(hyper, noisy=hyper.noisy & ~hyper.estimated)
        again = self._ladder(self._stage(softened, noisy.solution))[-1]
        return [self._settle(again)] if again.at_target and again.score < noisy.score + HOPELESS else []

    def _settle(self, stage: Stage, process: bool = False) -> Stage:
        """Alternate searching with tuning and refining until neither changes anything that matters."""
        if process:
            log.info("estimating the process noise")
            stage = Stage(stage.search, tune(stage.hyper, stage.solution, 12, process))
        for number in range(MOST_ROUNDS):
            if stage.solution.laplace is None:
                break
            before, hyper = stage.hyper, self._with_declared_noise(self._learned(stage))
            free = hyper.estimated & process & (hyper.slack > 3 * hyper.tightest)
            slack = np.where(free, hyper.slack, hyper.target)
            hyper = replace(hyper, slack=slack, noisy=hyper.noisy | free)
            hyper = hyper.with_room_for(stage.solution.point.theta, stage.solution.active)
            if stage.search.final and alike(hyper, before) and stage.gain < 0.5:
                return replace(stage, tuned=replace(stage.tuned, hyper=hyper))
            following = self._stage(hyper, stage.solution, final=True, process=process)
            if not following.solution.converged and process and number == 0:
                # With little information the divergence term can run away. The plain loss is then all there is.
                return self._stage(replace(hyper, noisy=before.noisy), stage.solution, final=True)
            diverged = following.score > stage.score + 4 * HOPELESS or following.gain > len(hyper.record.value)
            if number > 0 and (not following.solution.converged or (process and diverged)):
                break
            same = np.array_equal(following.solution.active, stage.solution.active) and hyper.record is before.record
            idle = number > 0 and same and abs(following.score - stage.score) < 5 and following.gain < 0.5
            stage = following
            if idle:
                break
        return replace(stage, tuned=replace(stage.tuned, hyper=stage.hyper))

    def _under_wider_noise(self, stage: Stage) -> Stage:
        """Choose the terms again under wider σ's, where no noise model has left the residuals independent.

        Correlated residuals make every gain in fit look larger than it is, and so let in small false terms.
        """
        hyper, solution = stage.tuned.hyper, stage.solution
        if not (stage.search.ranking and hyper.driven.any()):
            return stage
        if not (found := left_over(solution.problem, solution.point)):
            return stage
        factor, measurement = overcounting(max(found.values())), hyper.measurement
        wider = replace(measurement, level=factor * measurement.level, outlier_size=factor * measurement.outlier_size)
        wide = replace(hyper, measurement=wider, slack=factor * hyper.slack, noisy=hyper.noisy & False)
        search = Search(self.fitter, wide, self.fitter.fit(wide.problem(solution.active), solution.point), final=True)
        if not search.run().converged:
            return stage
        self.path += search.path
        refit = self.fitter.fit(hyper.problem(search.best.active), search.best.point)
        return Stage(search, tune(hyper, refit, 12, process=hyper.noisy)) if refit.converged else stage
