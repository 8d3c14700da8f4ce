"""The default procedure: search under soft dynamics, tighten, search again, and keep the best marginal.

Soft dynamics make the loss nearly quadratic, so the closed forms are accurate and a wrong model does no harm.
Tight dynamics carry the most information. Where the marginal peaks before the end of the ladder, the model misses
something. Terms beyond the library then get their turn, and only after them process noise and correlated errors.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation import mesh
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.entries import carried, carried_point
from odr_pyomo.estimate.fitter import Fitter, Solution, from_point
from odr_pyomo.estimate.noise.correlation import correlated_alternative, mostly_correlated, overcounting
from odr_pyomo.estimate.noise.form import FEWEST_FOR_SHAPE
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.noise.tuning import tune
from odr_pyomo.estimate.starts.event_times import with_events_located
from odr_pyomo.estimate.starts.initial import first_hyperparameters, first_model
from odr_pyomo.objective.innovations import left_over
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Visit
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.system import System
from odr_pyomo.search.growth.library import with_cubic_terms
from odr_pyomo.search.terms.first.opening import opening
from odr_pyomo.search.terms.greedy import Search
from odr_pyomo.search.terms.growing import grow
from odr_pyomo.search.terms.refinement import alike, learned
from odr_pyomo.search.terms.stage import Stage
from odr_pyomo.search.terms.state import model_of
from odr_pyomo.solvers.runtime.workers import Workers

log = logging.getLogger("odr_pyomo")


def peak_of(ladder: list[Stage]) -> Stage:
    return min(ladder, key=lambda stage: stage.score)


class Schedule:
    """`begin` makes the ladder within the library, and `finish` goes on from it."""

    def __init__(self, specification: Specification, fitter: Fitter, workers: Workers | None = None) -> None:
        specification = with_events_located(specification, fitter)
        self.specification, self.fitter, self.workers = specification, fitter, workers or Workers()
        self.settings, self._tune = specification.search, partial(tune, budget=fitter.budget)
        self.path: list[Visit] = []
        self.ladder: list[Stage] = []
        self._growth_left, self.lack_of_fit = self.settings.grown_rounds, 1.0
        #: A parameter that the search drops goes back to its start, not to where some larger model left it.
        self._rest: tuple[System, Floats] = specification.system, specification.system.start
        #: Whether a part of the record has chosen the terms, so that all of it need only confirm them.
        self.confirming, self._grows = False, self.settings.grow
        #: Each noise model that `finish` turned down, and by how many nats.
        self.outscored: list[tuple[str, float]] = []

    def run(self) -> Stage:
        return self.begin().finish()

    @cached_property
    def first_look(self) -> tuple[Hyperparameters, Point, Any]:
        return first_hyperparameters(self.specification, self.fitter)

    def begin(self, dispensable: bool = False) -> Schedule:
        """A search is `dispensable`, and may be given up, where another reading of the data already has a fit."""
        hyper, active, starts = with_cubic_terms(*first_model(*self.first_look))
        self._rest = hyper.specification.system, starts[0].theta
        first = self._finished(opening(hyper, active, starts, self.fitter, self.workers))
        self.ladder = self._ladder(first, dispensable=dispensable)
        return self

    def confirm(self, part: Schedule, last: Stage, grow: bool = False) -> Stage:
        """Finish from the `last` stage of a search on a `part` of the record, or under other noise levels."""
        (hyper, point, _), found = self.first_look, last.hyper.specification
        noise = replace(hyper.specification.noise, prior_std=found.noise.prior_std)
        settings = replace(self.settings, declared=found.search.declared)  # its library may have been widened
        whole = replace(found, record=self.specification.record, noise=noise, search=settings)
        start = Point(point.states, part.theta(last.solution))
        hyper = replace(hyper, specification=whole, slack=np.maximum(hyper.slack, last.hyper.slack)).with_prior_at(
            start
        )
        self._rest, self.confirming = (whole.system, start.theta), True
        self._grows = grow and self.settings.grow
        # A misfit's gain grows with the length of the record.
        longer = len(self.specification.record.value) / len(part.specification.record.value)
        self.lack_of_fit = np.sqrt(1 + (part.lack_of_fit**2 - 1) * longer)
        search = Search(self.fitter, hyper, self.fitter.fit(hyper.problem(last.solution.active), start))
        self.ladder = [first := self._finished(search)]
        if last.hyper.found_noisy.any() and part.ladder[-1].score > last.score + self.settings.decisive:
            # A part that has ruled out exact dynamics has done so for the whole.
            loose = replace(self._learned(first), slack=last.hyper.slack, noisy=last.hyper.noisy)
            if (stage := self._settle(self._stage(loose, first.solution, process=True), True)).solution.converged:
                return self.under_wider_noise(stage)
        self.ladder = self._ladder(first, self.settings.tightening**2)
        # Where process noise has beaten correlated errors on the part, they get no second try.
        return self.finish(correlated=not last.tuned.hyper.found_noisy.any())

    @property
    def exact(self) -> bool:
        """Whether the tightest dynamics do as well as any."""
        last = self.ladder[-1]
        return last.at_target and last.score <= peak_of(self.ladder).score + self.settings.worth_a_noise_model

    def best_so_far(self) -> Stage:
        """The peak of the ladder, with the slack of each equation at its best. It stands in for `finish`."""
        peak = peak_of(self.ladder)
        if not peak.hyper.estimated.any():  # the slack is declared, so only the last stage counts
            return self.ladder[-1] if self.ladder[-1].solution.converged else peak
        if self.exact or not (self.settings.grow or self.settings.choose_order):
            return peak
        return Stage(peak.search, self._tune(peak.hyper, peak.solution, self.settings.tuning_at_end, process=True))

    def finish(self, correlated: bool = True) -> Stage:
        """The last search under the best noise model. `correlated` errors may be among those that are tried."""
        settings, worth = self.settings, self.settings.worth_a_noise_model
        self.grow_ladder()
        ladder = self.ladder
        candidates = [self._settle_growing(ladder[-1])] if ladder[-1].at_target else []
        bar, peak = min((stage.score for stage in candidates), default=np.inf) - worth, peak_of(ladder)
        # Terms from beyond the library that barely win may only be standing in for process noise.
        declared = [stage for stage in ladder if not stage.beyond_library]
        if (
            peak.score >= bar
            and declared
            and any(s.beyond_library for s in candidates)
            and settings.uses("noise_within_library")
        ):
            peak, bar, worth = peak_of(declared), candidates[0].score + settings.hopeless, 0.0
        if peak.score < bar and peak.hyper.estimated.any():
            candidates.append(self._settle_growing(peak, process=True))
        best = min(candidates or ladder[-1:], key=lambda stage: stage.score + worth * stage.hyper.found_noisy.any())
        if not best.solution.converged and peak.solution.converged and peak.hyper.estimated.any():
            best = peak
        if best.solution.converged and correlated:
            best = self._with_correlated_errors(best, candidates)
        # One that was ahead has lost by what a richer noise model must gain, and is listed as a tie.
        beaten = (s for s in candidates if s.noise_model != best.noise_model and np.isfinite(s.score))
        self.outscored = [(stage.noise_model, max(float(stage.score - best.score), 0.0)) for stage in beaten]
        if best.solution.laplace is None:
            raise ConvergenceError(f"No fit converged. {best.solution.outcome.advice}")
        return self.under_wider_noise(best) if best.hyper.found_noisy.any() else best

    def grow_ladder(self, most: int | None = None) -> None:
        """Grow the library at the stage where the misfit first shows, and tighten on from there, while that helps."""
        for _ in range(min(most or self._growth_left, self._growth_left) if self._grows and not self.exact else 0):
            ladder, left, self._growth_left = self.ladder, self._growth_left, 0
            number = ladder.index(peak := peak_of(ladder))
            number += any(stage.solution.converged for stage in ladder[number + 1 : number + 2])
            if (stage := self.grown(ladder[number], rounds=2)).solution is ladder[number].solution:
                break
            longer = [*ladder[:number], *self._ladder(stage)]
            if peak_of(longer).score > peak.score - self.settings.worth_a_noise_model:
                break
            self.ladder, self._growth_left = longer, left - 1
            if self.exact:
                break

    def grown(self, stage: Stage, rounds: int, process: bool = False) -> Stage:
        """The search of `stage`, carried on beyond the library."""
        search = replace(stage.search, path=[], scores=dict(stage.search.scores), growth_left=rounds)
        if self.settings.uses("grow") and grow(search):  # every other move has just failed
            search.improve()
        # On a short record the shapes span more than the samples can show, and what they leave means nothing.
        if process and min(map(len, stage.hyper.measurement.members)) >= FEWEST_FOR_SHAPE:
            self.lack_of_fit = search.lack_of_fit
        return replace(stage, search=search) if search.best is stage.solution else self._finished(search, process)

    def _settle_growing(self, stage: Stage, process: bool = False) -> Stage:
        stage = self._settle(stage, process)
        for _ in range(
            (self.settings.grown_rounds_with_process if process else self.settings.grown_rounds) * self._grows
        ):
            before = stage.solution
            if not before.converged or (stage := self.grown(stage, 1, process)).solution is before:
                break
            stage = self._settle(stage, process)
        return stage

    def _finished(self, search: Search, process: bool = False) -> Stage:
        self.path += search.path
        settings = self.settings
        rounds = settings.tuning_at_end if search.final else settings.tuning_on_the_way - self.confirming
        rounds = settings.tuning_with_process if process else rounds
        return Stage(search, self._tune(search.hyper, search.best, rounds, process))

    def theta(self, solution: Solution) -> Floats:
        """The θ of `solution`, with each parameter that it does not use at rest."""
        system, theta = solution.problem.system, solution.point.theta
        return np.where(
            solution.active | system.selectable, theta, carried(self._rest[1], self._rest[0], system, theta)
        )

    def _learned(self, stage: Stage) -> Hyperparameters:
        return learned(stage.tuned, stage.solution, Point(stage.solution.point.states, self.theta(stage.solution)))

    def _with_declared_noise(self, hyper: Hyperparameters) -> Hyperparameters:
        return replace(hyper, noisy=np.nan_to_num(self.specification.noise.process) > 0)

    def _stage(self, hyper: Hyperparameters, previous: Solution, final: bool = False, process: bool = False) -> Stage:
        """Fit the previous model under new hyperparameters, and search on from it."""
        start = mesh.moved(replace(previous.point, theta=self.theta(previous)), previous.problem.record, hyper.record)
        search = Search(self.fitter, hyper, self.fitter.fit(hyper.problem(previous.active), start), final)
        if final or not self.confirming:
            search.run()
        return self._finished(search, process)

    def _ladder(self, stage: Stage, factor: float | None = None, dispensable: bool = False) -> list[Stage]:
        """Tighten stage by stage, down to the declared σdt or to one that the data cannot tell from zero."""
        least = self.settings.tightening
        stages, factor = [stage], factor or least
        skipping = factor > least
        while not stage.at_target and stage.solution.laplace is not None:
            hyper = self._learned(stage)
            slack = hyper.slack / factor
            hyper = replace(hyper, slack=np.maximum(np.where(slack < 2 * hyper.tightest, 0.0, slack), hyper.target))
            last, previous = not hyper.softened(), stage
            log.info("tightening the dynamics (stage %d)", len(stages) + 1)
            stage = self._stage(self._with_declared_noise(hyper) if last else hyper, stage.solution, last)
            if not stage.solution.converged and factor > least:
                stage, factor, skipping = previous, least, False
                continue
            stages.append(stage)
            if dispensable and self.settings.uses("giving_up") and not any(s.solution.converged for s in stages):
                raise ConvergenceError("No fit converged at the first two stages.")
            kept = model_of(previous.solution) == model_of(stage.solution) and stage.score < previous.score
            factor = least**2 if kept and (skipping or len(stages) > 2) else least
            if hyper.estimated.any() and stage.score > peak_of(stages).score + self.settings.hopeless:
                break
        return stages

    def _settle(self, stage: Stage, process: bool = False) -> Stage:
        """Alternate searching with tuning and refining until neither changes anything that matters."""
        settings = self.settings
        if process:
            log.info("estimating the process noise")
            stage = Stage(stage.search, self._tune(stage.hyper, stage.solution, settings.tuning_with_process, process))
        for number in range(settings.most_rounds):
            if stage.solution.laplace is None:
                break
            before, hyper = stage.hyper, self._with_declared_noise(self._learned(stage))
            free = hyper.estimated & process & (hyper.slack > 3 * hyper.tightest)
            hyper = replace(hyper, slack=np.where(free, hyper.slack, hyper.target), noisy=hyper.noisy | free)
            hyper = hyper.with_room_for(stage.solution.point.theta, stage.solution.active)
            if stage.search.final and alike(hyper, before) and stage.gain < settings.settled_gain:
                return replace(stage, tuned=replace(stage.tuned, hyper=hyper))
            following = self._stage(hyper, stage.solution, final=True, process=process)
            if not following.solution.converged and process and number == 0:
                # With little information the divergence term can run away. The plain loss is then all there is.
                return self._stage(replace(hyper, noisy=before.noisy), stage.solution, final=True)
            diverged = following.score > stage.score + settings.decisive or following.gain > len(hyper.record.value)
            if number > 0 and (not following.solution.converged or (process and diverged)):
                break
            # Beside process noise, a finer mesh that leaves the score alone has changed nothing that matters.
            same = model_of(following.solution) == model_of(stage.solution) and (
                process or hyper.record is before.record
            )
            steady = (
                np.isclose(following.score, stage.score, 0, settings.settled_score)
                and following.gain < settings.settled_gain
            )
            stage = following
            # On a long record a change of 1% in a σ is worth many nats, and alters no term.
            if number > 0 and (self.fitter.budget.spent or (same and (steady or (self.confirming and process)))):
                break
        # A large gain that was promised and never made is no part of the score.
        evidence = stage.solution.evidence if stage.gain > settings.decisive else stage.tuned.evidence
        return replace(stage, tuned=replace(stage.tuned, hyper=stage.hyper, evidence=evidence))

    def _with_correlated_errors(self, best: Stage, candidates: list[Stage]) -> Stage:
        """`best`, or its rival under correlated measurement errors where that wins. The rival joins `candidates`."""
        if not (guess := correlated_alternative(best.hyper, best.solution)):
            return best
        settings, solution = self.settings, best.solution
        first = from_point(guess.problem(solution.active), solution.point, solution.outcome, solution.solver)
        if first.laplace and self._tune(guess, first, settings.tuning_at_end).evidence > best.score + len(
            guess.record.value
        ):
            return best
        log.info("trying correlated measurement errors")
        rival = self._stage(guess, solution)
        if not rival.score < best.score + settings.decisive:
            return best
        candidates.append(rival := self._settle(self._ladder(rival)[-1]))
        # A decay driven by process noise is itself an autoregression, and must not be put down to the sensor just
        # because that saves its term.
        doubtful = best.hyper.noisy.any() and mostly_correlated(rival.hyper.measurement)
        return (
            rival
            if rival.score < best.score - (settings.decisive if doubtful else settings.worth_a_noise_model)
            else best
        )

    def with_terms_of(self, other: Stage) -> Stage | None:
        """The last stage with the terms that `other` has chosen, and their probabilities, if its library holds them."""
        hyper, chosen = self.ladder[-1].tuned.hyper, other.solution
        system = hyper.specification.system
        if (active := model_of(chosen).within(system)) is None:
            return None
        start = carried_point(chosen.point, chosen.problem.system, system)
        solution = self.fitter.fit(hyper.problem(active), mesh.moved(start, chosen.problem.record, hyper.record))
        search = Search(self.fitter, hyper, solution, final=True, predicted=other.search.models())
        return self._finished(search) if solution.converged else None

    def under_wider_noise(self, stage: Stage) -> Stage:
        """Choose the terms again under wider σ's, where no noise model has left the residuals independent.

        Correlated residuals make every gain in fit look larger than it is, and so let in small false terms.
        Under exact dynamics those have also taken up some of the residuals, so the choice is made again for as
        long as terms leave.
        """
        hyper, solution, own = stage.tuned.hyper, stage.solution, stage.tuned.hyper.measurement
        if not (stage.search.predicted and self.settings.uses("wider_noise")):
            return stage
        correlation = max(left_over(solution.problem, solution.point).values(), default=0.0)
        if (factor := max(overcounting(correlation), self.lack_of_fit * self.settings.uses("lack_of_fit"))) == 1:
            return stage
        wider = replace(own, level=factor * own.level, outlier_size=factor * own.outlier_size)
        wide = replace(hyper, measurement=wider, slack=factor * hyper.slack, noisy=hyper.noisy & False)
        search = Search(self.fitter, wide, self.fitter.fit(wide.problem(solution.active), solution.point), final=True)
        if not search.run().converged:
            return stage
        self.path += search.path
        refit = self.fitter.fit(hyper.problem(search.best.active), search.best.point)
        if not refit.converged:
            return stage
        tuned = self._tune(hyper, refit, self.settings.tuning_with_process, process=hyper.noisy)
        chosen, fewer = Stage(search, tuned, refit), refit.active.sum() < solution.active.sum()
        again = fewer and not hyper.noisy.any() and self.settings.uses("wider_again")
        return self.under_wider_noise(chosen) if again else chosen
