"""The default procedure: search under soft dynamics, tighten, search again, and keep the best marginal.

Soft dynamics make the loss nearly quadratic, so the closed forms are accurate and a wrong model does no harm.
Tight dynamics carry the most information. Where the marginal peaks before the end of the ladder, the data
hold more than white measurement noise, and process noise and correlated errors each get their turn.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from odr_pyomo.errors import ConvergenceError
from odr_pyomo.inference import mesh
from odr_pyomo.inference.conditions import Conditions, declared_floor, mesh_is_fixed
from odr_pyomo.inference.correlation import correlated_alternative, left_over, overcounting, with_correlation_of
from odr_pyomo.inference.findings import Visit
from odr_pyomo.inference.route import Route, Solution
from odr_pyomo.inference.search import Search
from odr_pyomo.inference.start import begin
from odr_pyomo.inference.tuning import Tuned, tune
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.specification import Specification

log = logging.getLogger("odr_pyomo")

#: The slack falls by this factor a stage, and by its square after a stage that kept its model.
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
    def score(self) -> float:
        """Comparable between stages: the full marginal and the prior of the terms."""
        solution = self.solution
        return solution.score + self.tuned.evidence - solution.evidence if np.isfinite(solution.score) else np.inf


@dataclass(eq=False)
class Schedule:
    specification: Specification
    route: Route
    path: list[Visit] = field(default_factory=list)
    #: The winner of each stage.
    winners: dict[bytes, Solution] = field(default_factory=dict)

    def run(self) -> Stage:
        """The last search under the best noise model."""
        first = self._first()
        ladder = self._ladder(first)
        candidates = [self._settle(ladder[-1])] if self._at_target(ladder[-1].conditions) else []
        bar = min((stage.score for stage in candidates), default=np.inf) - WORTH_A_NOISE_MODEL
        peak = min(ladder, key=lambda stage: stage.score)
        if peak.score < bar and peak.conditions.estimated.any():
            candidates.append(self._settle(peak, process=True))
        best = min(candidates or ladder[-1:], key=lambda stage: stage.score)
        if best.solution.converged and (guess := correlated_alternative(best.conditions, best.solution)):
            log.info("trying correlated measurement errors")
            rival = self._stage(guess, best.solution)
            if rival.score < best.score + 4 * HOPELESS:
                rival = self._settle(self._ladder(rival)[-1])
                best = rival if rival.score < best.score - WORTH_A_NOISE_MODEL else best
        if best.solution.laplace is None:
            raise ConvergenceError(f"No fit converged. {best.solution.outcome.advice}")
        return self._sceptical(best)

    def _sceptical(self, stage: Stage) -> Stage:
        """Choose the terms again under wider σ's, where no noise model has left the residuals independent.

        Correlated residuals make every gain in fit look larger than it is, and so let in small false terms.
        """
        conditions, solution = stage.tuned.conditions, stage.solution
        if not (stage.search.ranking and (conditions.noisy & conditions.estimated).any()):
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

    def _first(self) -> Stage:
        """The best of the soft searches from each start."""
        conditions, active, starts = begin(self.specification, self.route)
        searches = []
        for number, start in enumerate(starts if self.route.thorough else starts[:2], 1):
            log.info(
                "start %d: fitting %d terms",
                number,
                np.count_nonzero(active[: len(self.specification.system.coefficients)]),
            )
            # Parameters that the search drops go back to this start, not to where the full model left them.
            solution = self.route.fit(conditions.problem(active), start, tolerance=1.0, limit=15)
            searches.append(Search(self.route, conditions, solution))
            searches[-1].run()
            if not searches[-1].best.converged:
                again = self.route.fit(conditions.problem(searches[-1].best.active), searches[-1].best.point)
                searches[-1] = Search(self.route, conditions, again, path=searches[-1].path)
                searches[-1].run()
            if not self.route.thorough and searches[-1].best.converged:
                break
        self.rest = starts[0].theta
        search = min(searches, key=lambda s: (s.best.score, s.best.evidence))
        if search.best.laplace is None:
            raise ConvergenceError(f"No fit converged. {search.best.outcome.advice}")
        return self._finished(search)

    def _finished(self, search: Search, process: bool = False) -> Stage:
        self.path += search.path
        if search.best.converged:
            self.winners[search.best.active.tobytes()] = search.best
        rounds = 12 if process else 6 if search.final else 2
        return Stage(search, tune(search.conditions, search.best, rounds, process))

    def _stage(self, conditions: Conditions, previous: Solution, final: bool = False, process: bool = False) -> Stage:
        """Fit the previous model under new conditions, and search on from it."""
        solution = self.route.fit(conditions.problem(previous.active), self._point(previous, conditions))
        search = Search(self.route, conditions, solution, final)
        # An earlier winner may have lost only to the noise levels of its time. The last search retries them all.
        rivals = sorted(self.winners.values(), key=lambda rival: rival.active.sum())
        rivals = rivals[: MOST_RIVALS if final else 1] if self.route.thorough else []
        search.run((rival.active, self._point(rival, conditions).theta) for rival in rivals)
        return self._finished(search, process)

    def _point(self, solution: Solution, conditions: Conditions) -> Point:
        system, point = solution.problem.system, mesh.moved(solution.point, solution.problem.record, conditions.record)
        return Point(point.states, np.where(solution.active | system.selectable, point.theta, self.rest))

    @staticmethod
    def _at_target(conditions: Conditions) -> bool:
        return bool(np.all(conditions.slack <= 1.5 * conditions.target))

    def _ladder(self, stage: Stage) -> list[Stage]:
        """Tighten stage by stage, down to the declared σdt or to one that the data cannot tell from zero."""
        stages, factor = [stage], TIGHTENING
        while not self._at_target(stage.conditions) and stage.solution.laplace is not None:
            conditions = self._learned(stage)
            slack = conditions.slack / factor
            slack = np.where(slack < 2 * conditions.tightest, 0.0, slack)
            conditions = replace(conditions, slack=np.maximum(slack, conditions.target))
            last = self._at_target(conditions)
            conditions = self._with_declared_noise(conditions) if last else conditions
            log.info("tightening the dynamics (stage %d)", len(stages) + 1)
            previous, stage = stage, self._stage(conditions, stage.solution, final=last)
            if not stage.solution.converged and factor > TIGHTENING:
                stage, factor = previous, TIGHTENING
                continue
            stages.append(stage)
            kept = np.array_equal(previous.solution.active, stage.solution.active) and stage.score < previous.score
            factor = TIGHTENING**2 if kept and len(stages) > 2 else TIGHTENING
            if conditions.estimated.any() and stage.score > min(s.score for s in stages) + HOPELESS:
                break
        return stages

    def _with_declared_noise(self, conditions: Conditions) -> Conditions:
        return replace(conditions, noisy=np.nan_to_num(self.specification.noise.process) > 0)

    def _settle(self, stage: Stage, process: bool = False) -> Stage:
        """Alternate searching with tuning and refining until neither changes anything that matters."""
        if process:
            log.info("estimating the process noise")
            stage = Stage(stage.search, tune(stage.conditions, stage.solution, 12, process))
        best = None
        for number in range(MOST_ROUNDS):
            if stage.solution.laplace is None:
                break
            before, conditions = stage.conditions, self._with_declared_noise(self._learned(stage))
            free = conditions.estimated & process & (conditions.slack > 3 * conditions.tightest)
            conditions = replace(
                conditions, slack=np.where(free, conditions.slack, conditions.target), noisy=conditions.noisy | free
            ).with_room_for(stage.solution.point.theta, stage.solution.active)
            same = (
                conditions.record is before.record
                and conditions.floor is before.floor
                and np.array_equal(conditions.noisy, before.noisy)
                and np.allclose(conditions.prior_std, before.prior_std, rtol=0.3, atol=0)
                and np.allclose(conditions.instrument.std, before.instrument.std, rtol=0.1, atol=0)
                and np.allclose(conditions.instrument.correlation, before.instrument.correlation, atol=0.01)
            )
            if same and stage.search.final and stage.solution.evidence - stage.tuned.evidence < 0.5:
                return replace(stage, tuned=replace(stage.tuned, conditions=conditions))
            following = self._stage(conditions, stage.solution, final=True, process=process)
            if not following.solution.converged and process and number == 0:
                # With little information the divergence term can run away. The plain loss is then all there is.
                process, following = False, stage
                return self._stage(replace(conditions, noisy=before.noisy), stage.solution, final=True)
            if best is not None and not following.solution.converged:
                break
            idle = best is not None and np.array_equal(following.solution.active, stage.solution.active)
            idle = idle and conditions.record is before.record and abs(following.score - stage.score) < 5
            best = stage = following
            if idle and following.solution.evidence - following.tuned.evidence < 0.5:
                break
        stage = best or stage
        return replace(stage, tuned=replace(stage.tuned, conditions=stage.conditions))

    def _learned(self, stage: Stage) -> Conditions:
        """The conditions with all that a stage's fit has shown: noise, the size of terms, and a fine enough mesh."""
        solution, conditions = stage.solution, stage.tuned.conditions
        system, stiffness = self.specification.system, stage.tuned.stiffness
        with np.errstate(all="ignore"):
            errors = loss_of(solution.problem).errors(solution.point)
        instrument = conditions.instrument.after_fit(errors, stiffness)
        conditions = replace(conditions, instrument=with_correlation_of(instrument, errors, stiffness))
        if system.uses.any():
            conditions = conditions.with_prior_at(self._point(solution, conditions))
            conditions = conditions.with_room_for(solution.point.theta, solution.active)
        return conditions if mesh_is_fixed(self.specification) else self._refined(conditions, solution)

    def _refined(self, conditions: Conditions, solution: Solution) -> Conditions:
        specification, record = self.specification, conditions.record
        hard = not conditions.target.any() and not np.any(conditions.floor)
        try:
            error, size = mesh.truncation(linearise(solution.problem, solution.point))
        except np.linalg.LinAlgError:
            return conditions
        excess = size / (mesh.DETECTABLE_WHEN_HARD if hard else mesh.DETECTABLE)
        if not excess > 1:
            return conditions
        room = mesh.most_points(specification.record) - len(record.times)
        if room > 0:
            record = mesh.refined(record, error, conditions.precision, excess, room)
            log.info("refining the mesh to %d points", len(record.times))
            return replace(conditions, record=record, floor=declared_floor(specification, record))
        if hard or specification.noise.dynamics_std is not None:
            return conditions
        return replace(conditions, floor=np.hypot(conditions.floor, 3 * mesh.envelope(error)))
