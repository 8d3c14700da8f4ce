"""Greedy search under fixed noise levels: rank the moves in closed form, refit the best few, repeat."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from odr_pyomo.fitting.findings import Visit
from odr_pyomo.fitting.fitter import Fitter, Solution
from odr_pyomo.fitting.priors import COEFFICIENT_WIDTH
from odr_pyomo.noise.hyperparameters import Hyperparameters
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.best_so_far import offer
from odr_pyomo.search.landscape import Landscape
from odr_pyomo.search.screening import shortlist

log = logging.getLogger("odr_pyomo")

#: How many proposals are refitted before the current model is kept, by a thorough route and by another.
REFITS = {True: 3, False: 2}
#: A thorough search also refits a model that is predicted to be worse by up to this many nats.
BENEFIT_OF_DOUBT = 2.0
#: The best model of a lower degree gets this many more.
BENEFIT_OF_SIMPLICITY = 15.0
TRIAL_ITERATIONS = 25
#: The slack of a fresh start, as a share of a state's spread within its time scale.
AFRESH_SOFTNESS = 0.03


@dataclass(eq=False)
class Search:
    """One search. `scores` holds every model refitted, and `ranking` the last look around `best`."""

    fitter: Fitter
    hyper: Hyperparameters
    best: Solution
    #: Whether this search decides the answer. An earlier one only has to stay near it.
    final: bool = False
    path: list[Visit] = field(default_factory=list)
    scores: dict[bytes, float] = field(default_factory=dict)
    ranking: list[tuple[Mask, float]] = field(default_factory=list)

    def run(self, rivals: Iterable[tuple[Mask, Floats]] = ()) -> Solution:
        """Improve on `best` until no proposal does. `rivals` are models, with their θ, that deserve a try."""
        self._accept(self.best)
        if not (self.best.problem.system.selectable & ~self.best.problem.system.required).any():
            return self.best
        for active, theta in rivals:
            self._try(active, Point(self.best.point.states, theta))
        while self._propose(self.best) or self._bridge() or self._afresh():
            pass
        return self.best

    def models(self) -> list[tuple[Mask, float]]:
        """Each model looked at and how many nats worse than the best it is: by its refit where it had one."""
        gaps = {active.tobytes(): max(gap, 0.0) for active, gap in self.ranking}
        gaps.update(
            {key: max(score - self.best.score, 0.0) for key, score in self.scores.items() if np.isfinite(score)}
        )
        gaps.pop(self.best.active.tobytes(), None)
        others = [(np.frombuffer(key, dtype=bool), gap) for key, gap in gaps.items()]
        return [(self.best.active, 0.0), *sorted(others, key=lambda model: model[1])]

    def _accept(self, solution: Solution) -> None:
        self.best, self.scores[solution.active.tobytes()] = solution, solution.score
        if solution.converged:
            if np.isfinite(solution.score):
                offer(self.fitter, self.hyper, solution, solution.score)
            self.path.append(Visit.of(solution.problem, solution.evidence))
            terms = np.count_nonzero(solution.active & solution.problem.system.selectable)
            log.info("%d terms, -log evidence %.1f", terms, solution.evidence)

    def _fit(self, active: Mask, start: Point) -> Solution | None:
        if active.tobytes() in self.scores:
            return None
        solution = self.fitter.fit(self.hyper.problem(active), start, limit=TRIAL_ITERATIONS)
        self.scores[active.tobytes()] = solution.score
        return solution

    def _try(self, active: Mask, start: Point) -> bool:
        return self._take(self._fit(active, start))

    def _take(self, solution: Solution | None) -> bool:
        if solution is None or not solution.score < self.best.score - 1e-3:
            return False
        self._accept(solution)
        return True

    def _propose(self, base: Solution) -> bool:
        """Refit the models that look best from `base`, until one is better than the best so far."""
        if base.laplace is None:
            return False
        system, thorough = base.problem.system, self.fitter.thorough and self.final
        landscape = Landscape(system, base.laplace.wider(shortlist(base)))
        ranking, here = landscape.explore(base.active, thorough=self.final), landscape.predict(base.active)
        if base is self.best and here is not None:
            self.ranking = [(p.active, p.score - here.score) for p in ranking]
        # Predictions are relative to `base`. One that did not converge, or may not be chosen, sets no bar.
        bar = np.inf
        if here is not None and np.isfinite(base.score):
            bar = here.score + self.best.score - base.score + (BENEFIT_OF_DOUBT if thorough else -1e-3)
        fresh = [p for p in ranking if p.score < bar and p.active.tobytes() not in self.scores]
        # A prediction far from `base` can be badly wrong, so the best near one comes second.
        near = [p for p in fresh[1:] if np.count_nonzero((p.active != base.active) & system.selectable) <= 2]
        for prediction in list(dict.fromkeys([*fresh[:1], *near[:1], *fresh]))[: REFITS[self.fitter.thorough]]:
            if self._try(prediction.active, landscape.start(prediction, base.point)):
                return True
        # The closed forms flatter the model that they start from, most of all against one of another degree.
        simpler = landscape.simpler(base.active) if thorough else None
        if simpler is None or simpler.score > bar + BENEFIT_OF_SIMPLICITY:
            return False
        return self._try(simpler.active, landscape.start(simpler, base.point))

    def _bridge(self) -> bool:
        """Look on from each larger model that the closed forms cannot judge."""
        for chosen, start in _bridges(self.best) if self.fitter.thorough else ():
            bridge = self._fit(self.best.problem.system.complete(chosen), start)
            if bridge is not None and (self._take(bridge) or self._propose(bridge)):
                return True
        return False

    def _afresh(self) -> bool:
        """Grow a model from nothing on the denoised trajectory.

        The closed forms weigh the data by the current model's own dynamics, which flatters models like it.
        """
        best, hyper = self.best, self.hyper
        if not (self.final and self.fitter.thorough and best.converged):
            return False
        system, slack = best.problem.system, np.sqrt(hyper.spread * hyper.rate) * hyper.estimated
        problem = replace(hyper, slack=np.maximum(hyper.slack, AFRESH_SOFTNESS * slack)).problem(system.required)
        problem = replace(problem, process_noise=0 * problem.process_noise, marginal=False)
        start = Point(best.point.states, np.where(system.selectable & ~system.required, 0.0, best.point.theta))
        try:
            landscape = Landscape(system, linearise(problem, start).quadratic(shortlist(best)))
        except np.linalg.LinAlgError:
            return False
        for prediction in landscape.explore(best.active, thorough=False)[:2]:
            if np.array_equal(prediction.active, best.active):
                break
            if self._try(prediction.active, landscape.start(prediction, best.point)):
                return True
        return False


def _bridges(best: Solution) -> Iterator[tuple[Mask, Point]]:
    """`best` with the terms of some idle parameters, or with a whole rational equation, and a start for each."""
    system = best.problem.system
    count = len(system.coefficients)
    # While a term is out its parameters sit at a guess, so the closed form undersells it.
    idle = (system.uses & ~best.active[count:]).any(axis=1)
    for needs in np.unique(system.uses[idle], axis=0):
        chosen = best.active.copy()
        chosen[:count] |= (system.uses == needs).all(axis=1)
        yield chosen, best.point
    # A denominator that is one has no effect until its numerator is in, and that may be no gain by itself.
    for d in system.denominators:
        own = np.isin(np.arange(system.size), [k for k, (state, _) in system.candidates.items() if state == d])
        below = own & (np.arange(system.size) >= count)
        if not best.active[below].any():
            sizes = best.problem.prior_std / COEFFICIENT_WIDTH / np.count_nonzero(below)
            yield best.active | own, replace(best.point, theta=np.where(below, sizes, best.point.theta))
