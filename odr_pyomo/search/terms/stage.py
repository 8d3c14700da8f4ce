"""A finished search, with the noise levels that its fit suggests."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.noise.tuning import Tuned
from odr_pyomo.estimate.priors import structure_prior
from odr_pyomo.objective.innovations import left_over
from odr_pyomo.search.growth.library import grown_terms
from odr_pyomo.search.terms.greedy import Search


@dataclass(frozen=True, eq=False)
class Stage:
    search: Search
    tuned: Tuned
    #: The search's model under the true σ's, where it was chosen under wider ones.
    refit: Solution | None = None

    @property
    def solution(self) -> Solution:
        return self.refit or self.search.best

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
    def final_score(self) -> float:
        """Equations that could only be held loosely to the end are no model of the data, whatever they score."""
        return self.score + self.search.settings.decisive * self.tuned.hyper.softened(by=10)

    @property
    def size(self) -> int:
        """The number of its terms."""
        return int(np.count_nonzero(self.solution.active & self.solution.problem.system.selectable))

    @cached_property
    def leaves_a_pattern(self) -> bool:
        """Whether successive errors are alike, whether or not the noise model allows for that."""
        problem = self.solution.problem
        return bool(problem.correlation.any() or left_over(problem, self.solution.point))

    @property
    def noise_model(self) -> str:
        errors = "correlated errors" if self.solution.problem.correlation.any() else "independent errors"
        return f"{'process noise' if self.tuned.hyper.noisy.any() else 'exact dynamics'} and {errors}"

    @property
    def at_target(self) -> bool:
        return bool(np.all(self.hyper.slack <= 1.5 * self.hyper.target))

    @property
    def beyond_library(self) -> bool:
        return bool(structure_prior(self.solution.problem.system).undeclared[self.solution.active].any())

    @property
    def composed_in_time(self) -> bool:
        """Whether a composed term holds the time. A few of those can follow any one channel."""
        system = self.solution.problem.system
        terms = (term.candidate for term in grown_terms(system, self.solution.active))
        return any(term.composed and system.time in term.names for term in terms)
