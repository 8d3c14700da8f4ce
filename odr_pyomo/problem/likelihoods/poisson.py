"""Counts whose variance is their mean."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaln

from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.likelihoods.base import Likelihood


class Poisson(Likelihood):
    name, dimension, counts, support = "poisson", 0, True, "a whole number, zero or more"
    parameter: str | None = None

    def negative_log(self, y: Any, mean: Any, scale: Any, log: Callable[[Any], Any]) -> Any:
        return mean - y * log(mean) + gammaln(y + 1)

    def variance(self, mean: Floats, scale: Floats) -> Floats:
        return mean

    def sample(self, rng: np.random.Generator, mean: Floats, scale: Floats) -> Floats:
        return rng.poisson(np.clip(mean, 0, 1e18)).astype(float)

    def least_mean(self, y: Floats) -> Floats:
        return np.full(len(y), 1e-3)

    def allows(self, y: Floats) -> Mask:
        return (y >= 0) & (y == np.round(y))
