"""Counts whose variance is mean + mean²/size. The scale is 1/√size, the relative error of a large count."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaln

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.likelihoods.poisson import Poisson


class NegativeBinomial(Poisson):
    name, parameter, limits = "negative_binomial", "size", (1e-3, 10.0)

    def negative_log(self, y: Any, mean: Any, scale: Any, log: Callable[[Any], Any]) -> Any:
        size = scale**-2
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return (y + size) * log(1 + mean / size) - y * log(mean / size) - ways

    def variance(self, mean: Floats, scale: Floats) -> Floats:
        return mean + (scale * mean) ** 2

    def sample(self, rng: np.random.Generator, mean: Floats, scale: Floats) -> Floats:
        return super().sample(rng, rng.gamma(scale**-2, np.maximum(mean, 0) * scale**2), scale)

    def to_scale(self, parameter: float) -> float:
        return parameter**-0.5

    def from_scale(self, scale: float) -> float:
        return scale**-2
