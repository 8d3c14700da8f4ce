"""Greedy search under fixed noise levels: the best model, all others looked at, and the loop over the moves."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Protocol, TypeVar, cast

import numpy as np

from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.estimate.budget import RANKING
from odr_pyomo.estimate.entries import Model
from odr_pyomo.estimate.fitter import Fitter, Scored, Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.objective.linalg.quadratic import Quadratic
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.findings import Visit
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.system import System
from odr_pyomo.search.terms.best_so_far import offer
from odr_pyomo.search.terms.landscape import Landscape
from odr_pyomo.search.terms.screening import shortlist

log = logging.getLogger("odr_pyomo")

#: Scores that differ by less are equal.
TIE = 1e-3


@dataclass(frozen=True, eq=False)
class Accepted(Visit):
    """A visit, with the library that its terms are numbered in."""

    system: System = field(kw_only=True)


def model_of(solution: Scored[Any]) -> Model:
    return Model(solution.problem.system, solution.active)


class Setting(Protocol):
    """Everything that a search holds fixed, such as the noise levels and the priors."""

    @property
    def specification(self) -> Any: ...

    def problem(self, active: Mask) -> Any: ...


Hyper = TypeVar("Hyper", bound=Setting)
Fit = TypeVar("Fit", bound=Scored[Any])


@dataclass(eq=False)
class Selection(ABC, Generic[Hyper, Fit]):
    """`scores` holds every model refitted, and `predicted` how far behind `best` the last look put the others."""

    fitter: Fitter
    hyper: Hyper
    best: Fit
    #: Whether this search decides the answer. An earlier one only has to stay near it.
    final: bool = False
    scores: dict[Model, float] = field(default_factory=dict)
    predicted: dict[Model, float] = field(default_factory=dict)
    #: Each refits some models, and says whether one won. The cheapest come first, and each is switched off by its name.
    moves: ClassVar[Sequence[Callable[[Any], bool]]] = ()

    @abstractmethod
    def about(self, base: Fit) -> Quadratic:
        """The quadratic about a fit, over the candidates that are worth a look."""

    @abstractmethod
    def note(self, solution: Fit) -> None:
        """Keep a new best fit that has converged, in case the search is stopped."""

    @property
    def settings(self) -> SearchSettings:
        return self.hyper.specification.search

    def run(self) -> Fit:
        """Improve on `best` until no move does."""
        self.accept(self.best)
        system = self.best.problem.system
        if (system.selectable & ~system.required).any():
            self.improve()
        return self.best

    def improve(self) -> None:
        """With the budget spent, only the search that decides the answer goes on."""
        while self.final or not self.fitter.budget.spent:
            if not any(move(self) for move in self.moves if self.settings.uses(move.__name__)):
                break

    def landscape(self, quadratic: Quadratic, base: Fit) -> Landscape:
        return Landscape(base.problem.system, quadratic, self.settings, base.prior)

    def models(self) -> dict[Model, float]:
        """Each model looked at and how many nats worse than the best it is: by its refit where it had one."""
        refitted = {model: score - self.best.score for model, score in self.scores.items() if np.isfinite(score)}
        gaps = {model: max(gap, 0.0) for model, gap in (self.predicted | refitted).items()}
        gaps.pop(best := model_of(self.best), None)
        return {best: 0.0, **dict(sorted(gaps.items(), key=lambda item: item[1]))}

    def accept(self, solution: Fit, hyper: Hyper | None = None) -> None:
        """Make `solution` the best. `hyper` is that of its library, where that is another."""
        self.best, self.hyper, self.scores[model_of(solution)] = solution, hyper or self.hyper, solution.score
        if solution.converged:
            self.note(solution)
            count = np.count_nonzero(solution.active & solution.problem.system.selectable)
            log.info("%d terms, -log evidence %.1f", count, solution.evidence)

    def seen(self, active: Mask) -> bool:
        return Model(self.best.problem.system, active) in self.scores

    def fit(self, active: Mask, start: Point, hyper: Hyper | None = None) -> Fit | None:
        """Refit a model, unless that has been done or the budget's reserve has gone."""
        problem = (hyper or self.hyper).problem(active)
        if (model := Model(problem.system, active)) in self.scores or self.fitter.budget.overdrawn:
            return None
        solution = self.fitter.fit(problem, start, limit=self.settings.trial_iterations)
        self.scores[model] = solution.score
        return cast(Fit, solution)

    def take(self, solution: Fit | None, hyper: Hyper | None = None) -> bool:
        """Accept `solution` if it is better than the best."""
        if solution is None or not solution.score < self.best.score - TIE:
            return False
        self.accept(solution, hyper)
        return True

    def attempt(self, active: Mask, start: Point) -> bool:
        return self.take(self.fit(active, start))


@dataclass(eq=False)
class State(Selection[Hyperparameters, Solution]):
    """A selection on trajectories."""

    path: list[Visit] = field(default_factory=list)
    #: How many more times the library may grow.
    growth_left: int = 0
    #: How many times the noise's σ the best terms of the grammar left, at the last look.
    lack_of_fit: float = 1.0

    def about(self, base: Solution) -> Quadratic:
        assert base.laplace is not None
        self.fitter.budget.count(RANKING, base.problem)
        return base.laplace.wider(shortlist(base))

    def note(self, solution: Solution) -> None:
        if np.isfinite(solution.score):
            offer(self.fitter, self.hyper, solution, solution.score)
        system = solution.problem.system
        self.path.append(Accepted(**vars(Visit.of(solution.problem, solution.evidence)), system=system))
