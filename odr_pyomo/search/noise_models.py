"""The noise models of one reading, as hypotheses for a queue. Each is judged under its own best terms."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from odr_pyomo.estimate.fitter import from_point
from odr_pyomo.estimate.noise.correlation import correlated_alternative, mostly_correlated
from odr_pyomo.problem.findings import Considered
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.queue import Hypothesis, Look, Queue
from odr_pyomo.search.terms.ladder import Ladder, peak_of
from odr_pyomo.search.terms.stage import Stage

log = logging.getLogger("odr_pyomo")


@dataclass(eq=False)
class NoiseModel(Hypothesis):
    """It enters with the `stage` that suggests it, and the cost of its alternative. Its next look is its last."""

    stage: Stage
    #: The search carried on under this noise, and the nats that the stage in which that ends must pay.
    carried_on: Callable[[Stage], Stage] = lambda stage: stage
    cost: Callable[[Stage], float] = lambda _: 0.0

    def look(self) -> None:
        if not self.scores:
            self.scores = [self.stage.score + self.alternative.cost] * Look.FINISHED
            return
        self.stage = self.carried_on(self.stage)
        self.scores = [self.stage.score + self.cost(self.stage)] * len(Look)
        self.failed = not self.stage.solution.converged

    def listed(self) -> list[Considered]:
        return [Considered(self.stage.noise_model, 0.0)] * self.finished


def raced(ladder: Ladder, correlated: bool) -> Queue:
    """The queue in which each noise model has met the best before it."""
    queue = Queue(ladder.fitter.budget, ladder.settings)
    for propose in (exact_dynamics, process_noise, held_loosely, *[correlated_errors] * correlated):
        for model in propose(ladder, queue.leader if queue.hypotheses else None):
            queue.enter(model)
            queue.race()
    return queue


def exact_dynamics(ladder: Ladder, _: NoiseModel | None) -> Iterator[NoiseModel]:
    """Or as nearly exact as was declared."""
    if ladder.stages[-1].at_target:
        yield NoiseModel(ladder.stages[-1], ladder.settle_growing)


def process_noise(ladder: Ladder, leader: NoiseModel | None) -> Iterator[NoiseModel]:
    """From the peak of the ladder. Terms from beyond the library that barely win may only be standing in for it."""
    settings, peak = ladder.settings, peak_of(ladder.stages)
    worth, margin = settings.worth_a_noise_model, 0.0
    declared = [stage for stage in ladder.stages if not stage.beyond_library]
    grown = leader and leader.stage.beyond_library and peak.score >= leader.score - worth
    if grown and declared and settings.uses("noise_within_library"):
        peak, worth, margin = peak_of(declared), 0.0, settings.hopeless
    if peak.hyper.estimated.any() and peak.score < np.inf:
        yield NoiseModel(
            peak,
            partial(ladder.settle_growing, process=True),
            lambda stage: worth if stage.hyper.found_noisy.any() else 0.0,
            alternative=Alternative("process noise", {}, worth, margin=margin),
        )


def held_loosely(ladder: Ladder, leader: NoiseModel | None) -> Iterator[NoiseModel]:
    """Where neither of those has a fit, a stage of the ladder stands as it is."""
    last, peak = leader.stage if leader else ladder.stages[-1], peak_of(ladder.stages)
    if not last.solution.converged and peak.solution.converged and peak.hyper.estimated.any():
        yield NoiseModel(peak)
    elif leader is None:
        yield NoiseModel(last)


def correlated_errors(ladder: Ladder, leader: NoiseModel | None) -> Iterator[NoiseModel]:
    """The leader's terms, with a lag-1 autoregression for the errors of each column that suggests one."""
    assert leader is not None
    settings, best, solution = ladder.settings, leader.stage, leader.stage.solution
    if leader.failed or not (guess := correlated_alternative(best.hyper, solution)):
        return
    first = from_point(guess.problem(solution.active), solution.point, solution.outcome, solution.solver)
    hopeless = best.score + len(guess.record.value)
    if first.laplace and ladder.tune(guess, first, settings.tuning_at_end).evidence > hopeless:
        return
    log.info("trying correlated measurement errors")

    def cost(stage: Stage) -> float:
        """A decay that noise drives is an autoregression too. The sensor must not get it just to save a term."""
        doubtful = best.hyper.noisy.any() and mostly_correlated(stage.hyper.measurement)
        return leader.cost(best) + (settings.decisive if doubtful else settings.worth_a_noise_model)

    yield NoiseModel(
        ladder.stage_under(guess, solution),
        lambda stage: ladder.settle(ladder.tightened(stage)[-1]),
        cost,
        alternative=Alternative("correlated errors", {}, leader.cost(best), margin=settings.decisive),
    )
