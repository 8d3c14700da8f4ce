"""Where a search stands: the best model under fixed noise levels, and all others that it has looked at."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field

import numpy as np

from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.estimate.entries import Model
from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.findings import Visit
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.system import System
from odr_pyomo.search.terms.best_so_far import offer

log = logging.getLogger("odr_pyomo")

#: Scores that differ by less are equal.
TIE = 1e-3


@dataclass(frozen=True, eq=False)
class Accepted(Visit):
    """A visit, with the library that its terms are numbered in."""

    system: System = field(kw_only=True)


def model_of(solution: Solution) -> Model:
    return Model(solution.problem.system, solution.active)


@dataclass(eq=False)
class State:
    """`scores` holds every model refitted, and `predicted` how far behind `best` the last look put the others."""

    fitter: Fitter
    hyper: Hyperparameters
    best: Solution
    #: Whether this search decides the answer. An earlier one only has to stay near it.
    final: bool = False
    path: list[Visit] = field(default_factory=list)
    #: How many more times the library may grow.
    growth_left: int = 0
    #: How many times the noise's σ the best terms of the grammar left, at the last look.
    lack_of_fit: float = 1.0
    scores: dict[Model, float] = field(default_factory=dict)
    predicted: dict[Model, float] = field(default_factory=dict)

    @property
    def settings(self) -> SearchSettings:
        return self.hyper.specification.search

    def models(self) -> dict[Model, float]:
        """Each model looked at and how many nats worse than the best it is: by its refit where it had one."""
        refitted = {model: score - self.best.score for model, score in self.scores.items() if np.isfinite(score)}
        gaps = {model: max(gap, 0.0) for model, gap in (self.predicted | refitted).items()}
        gaps.pop(best := model_of(self.best), None)
        return {best: 0.0, **dict(sorted(gaps.items(), key=lambda item: item[1]))}

    def accept(self, solution: Solution, hyper: Hyperparameters | None = None) -> None:
        """Make `solution` the best. `hyper` is that of its library, where that is another."""
        self.best, self.hyper, self.scores[model_of(solution)] = solution, hyper or self.hyper, solution.score
        if solution.converged:
            if np.isfinite(solution.score):
                offer(self.fitter, self.hyper, solution, solution.score)
            system = solution.problem.system
            self.path.append(Accepted(**vars(Visit.of(solution.problem, solution.evidence)), system=system))
            log.info(
                "%d terms, -log evidence %.1f", np.count_nonzero(solution.active & system.selectable), solution.evidence
            )

    def seen(self, active: Mask) -> bool:
        return Model(self.best.problem.system, active) in self.scores

    def fit(self, active: Mask, start: Point, hyper: Hyperparameters | None = None) -> Solution | None:
        """Refit a model, unless that has been done."""
        problem = (hyper or self.hyper).problem(active)
        if (model := Model(problem.system, active)) in self.scores:
            return None
        solution = self.fitter.fit(problem, start, limit=self.settings.trial_iterations)
        self.scores[model] = solution.score
        return solution

    def take(self, solution: Solution | None, hyper: Hyperparameters | None = None) -> bool:
        """Accept `solution` if it is better than the best."""
        if solution is None or not solution.score < self.best.score - TIE:
            return False
        self.accept(solution, hyper)
        return True

    def attempt(self, active: Mask, start: Point) -> bool:
        return self.take(self.fit(active, start))
