"""A random law as a rival of the queue's readings: when it gets its look, and when it is the answer.

Those readings hold process noise constant, and maximise over the path. Where the noise drives the motion, both are
wrong and slow. So a long, rough record is first given to the filter. It has the last word if its noise is strong and
leaves nothing to explain, or on a very long record plainly follows the states. Otherwise the queue is run, and
the filter then looks at its leader, if that has process noise of an uneven size, or correlated errors. The two scores
decide between them.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from odr_pyomo.declarations.diffusion import obstacle
from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.discretisation import mesh
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.estimate.budget import USUAL_VALUES
from odr_pyomo.estimate.diffusion.fitter import RandomFit
from odr_pyomo.estimate.diffusion.start import first_fit
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.priors import structure_prior
from odr_pyomo.estimate.starts.gaps import broken
from odr_pyomo.estimate.starts.initial import first_hyperparameters, first_model
from odr_pyomo.estimate.starts.regression import Regression
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.findings import Considered
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.diffusion.findings import findings_of
from odr_pyomo.search.diffusion.leftover import leftover
from odr_pyomo.search.diffusion.signs import HEAD, is_rough, is_uneven
from odr_pyomo.search.diffusion.terms import choose
from odr_pyomo.search.diffusion.trial import DRIVEN, LEAST_GAIN, RandomTrial
from odr_pyomo.search.growth.library import with_cubic_terms
from odr_pyomo.search.proposers.order import FEW, ORDER_COST, has_inputs
from odr_pyomo.search.race import Challenger, Race
from odr_pyomo.search.reading import Reading
from odr_pyomo.search.terms.stage import Stage

log = logging.getLogger("odr_pyomo")

#: Where more than this share of the forecast errors could have been foreseen, they are a misfit and no noise.
MOST_FORESEEN = 0.2
#: The leader's process noise is far too weak to drive a state at this share of what does.
FAR_BELOW = 0.01
#: The size of the noise is not modelled on fewer values.
FEWEST_VALUES = 100
#: The filter's score holds a prior on each level of noise, of about so many nats, and the queue's holds none.
LEVEL_COST = 8.0


@dataclass(eq=False)
class RandomRival:
    specification: Specification
    fitter: Fitter
    trials: list[RandomTrial] = field(default_factory=list)
    _begun: bool = False
    #: A law whose noise is faint, or has a pattern. It may be a sensor's, or stand in for a term or a state.
    _waiting: RandomTrial | None = None

    def before_the_race(self) -> Iterator[Challenger]:
        self.fitter.budget.grant(self.specification.search, len(self.specification.record.value))
        if trial := self._at_once():
            yield Challenger(-np.inf, findings_of(trial, self.fitter))

    def after_the_race(self, race: Race) -> Iterator[Challenger]:
        """Its score is a marginal of the same record as the leader's, so the two can be compared."""
        leader, stage, given = race.queue.leader, race.last[1], self.specification
        with self.fitter.budget.look(1.0):
            trial = self._waiting or self._from_the_leader(leader, stage)
        if trial:
            levels = LEVEL_COST * (len(stage.hyper.spread) + len(given.system.columns))
            behind = trial.score - levels - (leader.score if leader.values == len(given.record.value) else stage.score)
            answer = findings_of(trial, self.fitter) if behind < 0 else None
            yield Challenger(leader.score + behind, answer, "" if answer else f"{trial.description}, as a random law")

    def _at_once(self) -> RandomTrial | None:
        """The answer, if it needs no other reading."""
        specification = self.specification
        if specification.system.diffusion and specification.search.data:
            return self._declared()
        long = len(specification.record.times) >= HEAD and not has_inputs(specification.system)
        if not (long and self._possible(specification) and is_rough(specification)):
            return None
        if not ((best := self._from_the_data()) and best.credible()):
            return None
        doubtful = best.leftover.share and len(specification.record.value) <= USUAL_VALUES  # a longer race is too dear
        self._waiting = best if best.faint or doubtful else None
        return None if self._waiting else best

    def _from_the_leader(self, leader: Reading, stage: Stage) -> RandomTrial | None:
        """A law whose noise follows the states, where the leader's noise suggests one."""
        hyper, solution, given = stage.tuned.hyper, stage.solution, self.specification
        if self.fitter.budget.spent or not self._possible(given):
            return None
        if noisy := hyper.found_noisy.any():
            driven = np.any(solution.problem.process_noise**2 >= FAR_BELOW * DRIVEN * hyper.spread * hyper.rate)
            suggested = driven and is_uneven(solution)
        else:  # a decay that noise drives is an autoregression too, and may have been put down to the sensor
            suggested = solution.problem.correlation.any() and is_rough(given)
        if not suggested:
            return None
        if self._possible(hyper.specification) and solution.converged:
            cost = sum(reading.alternative.cost for reading in leader.lineage)
            self._try(leader.description, hyper, solution.active, solution.point, cost)
        # Where the leader's terms leave nothing to explain and no changing noise, a fresh start would only be dear.
        lost = noisy and any(not (trial.leftover.share or _wins(trial)) for trial in self.trials)
        if not (self._begun or lost or has_inputs(given.system) or self.fitter.budget.spent):
            self._from_the_data()
        return best if (best := self._best()) and _wins(best) else None

    def _possible(self, specification: Specification) -> bool:
        system, record, noise = specification.system, specification.record, specification.noise
        free = np.isnan(noise.process).any() and len(record.value) >= FEWEST_VALUES and not system.wandering
        allowed = specification.search.data and specification.search.uses("diffusion") and not specification.idle
        return bool(free and allowed and self.fitter.workspace.edit is None and not obstacle(system, record, noise))

    def _declared(self) -> RandomTrial:
        if self.fitter.workspace.edit is not None:
            raise InputError("A `diffusion` is fitted by a filter, which cannot see `edit`. Remove one of them.")
        self._try("the data as given", *self._start(self.specification), 0.0, insist=True)
        if (best := self._best()) is None:
            raise ConvergenceError(
                "No fit with this `diffusion` converged. Check that it is positive over the data, and give its "
                "parameters better starts."
            )
        return best

    def _from_the_data(self) -> RandomTrial | None:
        """The declarations as given, and one order more where that leaves a memory in the errors."""
        self._begun, given, count = True, self.specification, len(self.trials)
        self._try("the data as given", *self._start(given), 0.0)
        system, settings = given.system, given.search
        raisable = settings.choose_order and not system.rates and not any(system.known) and len(system.states) <= FEW
        if raisable and (len(self.trials) == count or self.trials[-1].leftover.memory):
            with suppress(InputError, ConvergenceError):
                raised = specify(settings.data, {**settings.declared, "order": 2})  # type: ignore[typeddict-item]
                if is_rough(raised):
                    description = ", ".join(f"order 2 for {name}" for name in system.states)
                    self._try(description, *self._start(raised), ORDER_COST * len(system.states))
        return self._best()

    def _start(self, specification: Specification) -> tuple[Hyperparameters, Mask, Point]:
        """The linear terms, by regression on the smoothed data."""
        hyper, _, starts = with_cubic_terms(*first_model(*first_hyperparameters(specification, self.fitter)))
        system = hyper.specification.system
        active = system.complete((structure_prior(system).degree <= 1) & (not system.alternatives))
        theta = Regression(hyper.problem(active), starts[0].states).coefficients(starts[0].theta)
        return hyper, active, Point(starts[0].states, theta)

    def _try(
        self, description: str, hyper: Hyperparameters, active: Mask, point: Point, cost: float, insist: bool = False
    ) -> None:
        log.info("trying a random law for %s", description)
        record = broken(hyper.specification, hyper.time_scale)
        hyper, point = replace(hyper, record=record, floor=0.0, tangent=None), mesh.moved(point, hyper.record, record)
        if (first := first_fit(hyper, active, point, self.fitter.budget)) is None:
            return
        bar = min((trial.score for trial in self.trials), default=np.inf) + hyper.specification.search.decisive - cost

        def hopeful(fit: RandomFit) -> bool:
            return insist or (leftover(fit).memory < MOST_FORESEEN and fit.score < bar + _still_to_gain(fit, first))

        deadline = self.fitter.supervision.deadline
        chosen = choose(first, hyper.specification.search, hopeful, lambda: time.time() > deadline)
        if chosen is not None and ((left := leftover(chosen.fit)).share < MOST_FORESEEN or insist):
            self.trials.append(RandomTrial(description, hyper, chosen, left, chosen.fit.score + cost))

    def _best(self) -> RandomTrial | None:
        if (best := min(self.trials, key=lambda trial: trial.score, default=None)) is None:
            return None
        gaps = {
            f"{t.description}, as a random law": float(t.score - best.score)
            for t in sorted(self.trials, key=_worst_first)
        }
        return replace(best, considered=tuple(Considered(*pair) for pair in gaps.items()))


def _wins(trial: RandomTrial) -> bool:
    return trial.varies and trial.credible(LEAST_GAIN)


def _worst_first(trial: RandomTrial) -> float:
    return -trial.score


def _still_to_gain(fit: RandomFit, first: RandomFit) -> float:
    """Later rounds gain less than the first did."""
    return max(first.score - fit.score, 0.0)
