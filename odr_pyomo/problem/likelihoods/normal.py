"""y = mean + scale·ε. It needs no reweighting, except where a value is censored."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.likelihoods.base import Likelihood


class Normal(Likelihood):
    name = "normal"

    def negative_log(self, y: Any, mean: Any, scale: Any, log: Callable[[Any], Any]) -> Any:
        return self.standardised(y, mean, scale, log) ** 2 / 2 + log(scale * (2 * np.pi) ** 0.5)

    def variance(self, mean: Floats, scale: Floats) -> Floats:
        return scale**2

    def sample(self, rng: np.random.Generator, mean: Floats, scale: Floats) -> Floats:
        return rng.normal(mean, scale)

    def standardised(self, y: Any, mean: Any, scale: Any, log: Callable[[Any], Any]) -> Any:
        return (y - mean) / scale
