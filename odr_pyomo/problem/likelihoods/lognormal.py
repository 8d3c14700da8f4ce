"""log y = log mean + scale·ε, so the fitted value is the median."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.likelihoods.base import Likelihood


class LogNormal(Likelihood):
    name, parameter, dimension, support = "lognormal", "sigma", 0, "above zero"

    def negative_log(self, y: Any, mean: Any, scale: Any, log: Callable[[Any], Any]) -> Any:
        return self.standardised(y, mean, scale, log) ** 2 / 2 + log(y * scale * (2 * np.pi) ** 0.5)

    def variance(self, mean: Floats, scale: Floats) -> Floats:
        return (scale * mean) ** 2

    def sample(self, rng: np.random.Generator, mean: Floats, scale: Floats) -> Floats:
        return np.maximum(mean, 0) * np.exp(scale * rng.standard_normal(np.shape(mean)))

    def working(self, y: Floats, mean: Floats, scale: Floats) -> Floats:
        return mean * (1 + np.log(y / mean))

    def least_mean(self, y: Floats) -> Floats:
        return 1e-4 * y

    def allows(self, y: Floats) -> Mask:
        return y > 0

    def standardised(self, y: Any, mean: Any, scale: Any, log: Callable[[Any], Any]) -> Any:
        return (log(y) - log(mean)) / scale
