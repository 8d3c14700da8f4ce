"""The ladder of one reading: search under soft dynamics, tighten, search again, and keep the best marginal.

Soft dynamics make the loss nearly quadratic, so the closed forms are accurate and a wrong model does no harm.
Tight dynamics carry the most information. Where the marginal peaks before the end of the ladder, the model misses
something. Terms beyond the library then get their turn, and only after them process noise and correlated errors.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation import mesh
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.entries import carried
from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.estimate.noise.form import FEWEST_FOR_SHAPE
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.noise.tuning import tune
from odr_pyomo.estimate.starts.event_times import with_events_located
from odr_pyomo.estimate.starts.initial import first_hyperparameters, first_model
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.cache import Cache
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


class Ladder:
    """`begin` makes its `stages` within the library, and `grow_ladder` takes them beyond it."""

    def __init__(self, specification: Specification, fitter: Fitter, workers: Workers | None = None) -> None:
        specification = with_events_located(specification, fitter)
        self.specification, self.fitter, self.workers = specification, fitter, workers or Workers()
        self.settings, self.tune = specification.search, partial(tune, budget=fitter.budget)
        self.path: list[Visit] = []
        self.stages: list[Stage] = []
        self._kept = Cache()
        self._growth_left, self.lack_of_fit = self.settings.grown_rounds, 1.0
        #: A parameter that the search drops goes back to its start, not to where some larger model left it.
        self._rest: tuple[System, Floats] = specification.system, specification.system.start
        #: Whether a part of the record has chosen the terms, so that all of it need only confirm them.
        self.confirming, self._grows = False, self.settings.grow

    @cached_property
    def first_look(self) -> tuple[Hyperparameters, Point, Any]:
        return first_hyperparameters(self.specification, self.fitter)

    def begin(self, dispensable: bool = False) -> Self:
        """A search is `dispensable`, and may be given up, where another reading of the data already has a fit."""
        hyper, active, starts = with_cubic_terms(*first_model(*self.first_look))
        self._rest = hyper.specification.system, starts[0].theta
        first = self._finished(opening(hyper, active, starts, self.fitter, self.workers))
        self.stages = self.tightened(first, dispensable=dispensable)
        return self

    @property
    def exact(self) -> bool:
        """Whether the tightest dynamics do as well as any."""
        last = self.stages[-1]
        return last.at_target and last.score <= peak_of(self.stages).score + self.settings.worth_a_noise_model

    def best_so_far(self) -> Stage:
        """What stands in for the end of the search."""
        peak = peak_of(self.stages)
        if not peak.hyper.estimated.any():  # the slack is declared, so only the last stage counts
            return self.stages[-1] if self.stages[-1].solution.converged else peak
        if self.exact or not (self.settings.grow or self.settings.choose_order):
            return peak
        return self.loosened()

    def loosened(self) -> Stage:
        """The peak of the ladder, with the slack of each equation at its best."""
        peak = peak_of(self.stages)
        return self._loosened(peak.search, peak.solution, self.settings.tuning_at_end)

    def _loosened(self, search: Search, solution: Solution, rounds: int) -> Stage:
        """With the process noise tuned too. That is dear, and the next step often asks for the same again."""
        job = search.hyper, solution, rounds
        return Stage(search, self._kept.recent(tune, job, lambda: self.tune(*job, process=True), 1))

    def grow_ladder(self, most: int | None = None) -> None:
        """Grow the library at the stage where the misfit first shows, and tighten on from there, while that helps."""
        for _ in range(min(most or self._growth_left, self._growth_left) if self._grows and not self.exact else 0):
            ladder, left, self._growth_left = self.stages, self._growth_left, 0
            number = ladder.index(peak := peak_of(ladder))
            number += any(stage.solution.converged for stage in ladder[number + 1 : number + 2])
            if (stage := self.grown(ladder[number], rounds=2)).solution is ladder[number].solution:
                break
            longer = [*ladder[:number], *self.tightened(stage)]
            if peak_of(longer).score > peak.score - self.settings.worth_a_noise_model:
                break
            self.stages, self._growth_left = longer, left - 1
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

    def settle_growing(self, stage: Stage, process: bool = False) -> Stage:
        stage = self.settle(stage, process)
        for _ in range(
            (self.settings.grown_rounds_with_process if process else self.settings.grown_rounds) * self._grows
        ):
            before = stage.solution
            if not before.converged or (stage := self.grown(stage, 1, process)).solution is before:
                break
            stage = self.settle(stage, process)
        return stage

    def _finished(self, search: Search, process: bool = False) -> Stage:
        self.path += search.path
        settings = self.settings
        if process:
            return self._loosened(search, search.best, settings.tuning_with_process)
        rounds = settings.tuning_at_end if search.final else settings.tuning_on_the_way - self.confirming
        return Stage(search, self.tune(search.hyper, search.best, rounds))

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

    def stage_under(
        self, hyper: Hyperparameters, previous: Solution, final: bool = False, process: bool = False
    ) -> Stage:
        """Fit the previous model under new hyperparameters, and search on from it."""
        start = mesh.moved(replace(previous.point, theta=self.theta(previous)), previous.problem.record, hyper.record)
        search = Search(self.fitter, hyper, self.fitter.fit(hyper.problem(previous.active), start), final)
        if final or not self.confirming:
            search.run()
        return self._finished(search, process)

    def tightened(self, stage: Stage, factor: float | None = None, dispensable: bool = False) -> list[Stage]:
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
            stage = self.stage_under(self._with_declared_noise(hyper) if last else hyper, stage.solution, last)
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

    def settle(self, stage: Stage, process: bool = False) -> Stage:
        """Alternate searching with tuning and refining until neither changes anything that matters."""
        settings = self.settings
        if process:
            log.info("estimating the process noise")
            stage = self._loosened(stage.search, stage.solution, settings.tuning_with_process)
        for number in range(settings.most_rounds):
            if stage.solution.laplace is None:
                break
            before, hyper = stage.hyper, self._with_declared_noise(self._learned(stage))
            free = hyper.estimated & process & (hyper.slack > 3 * hyper.tightest)
            hyper = replace(hyper, slack=np.where(free, hyper.slack, hyper.target), noisy=hyper.noisy | free)
            hyper = hyper.with_room_for(stage.solution.point.theta, stage.solution.active)
            if stage.search.final and alike(hyper, before) and stage.gain < settings.settled_gain:
                return replace(stage, tuned=replace(stage.tuned, hyper=hyper))
            following = self.stage_under(hyper, stage.solution, final=True, process=process)
            if not following.solution.converged and process and number == 0:
                # With little information the divergence term can run away. The plain loss is then all there is.
                return self.stage_under(replace(hyper, noisy=before.noisy), stage.solution, final=True)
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
            if self.fitter.budget.overdrawn:
                break
            # On a long record a change of 1% in a σ is worth many nats, and alters no term.
            if number > 0 and (self.fitter.budget.spent or (same and (steady or (self.confirming and process)))):
                break
        # A large gain that was promised and never made is no part of the score.
        evidence = stage.solution.evidence if stage.gain > settings.decisive else stage.tuned.evidence
        return replace(stage, tuned=replace(stage.tuned, hyper=stage.hyper, evidence=evidence))
