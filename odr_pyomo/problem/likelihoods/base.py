"""What a likelihood must say."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from odr_pyomo.problem.arrays import Floats, Mask


class Likelihood:
    """The distribution of a measurement `y` about its fitted value `mean`, with one `scale` that widens it.

    A subclass sets `name`, and gives `negative_log`, `variance` and `sample`. Declaring ``kind = name`` for a
    column then puts it into fits, evidence, discovery, forecasts and the Pyomo model. `parameter` is the name of
    the scale, or None, and `dimension` is 0 if the scale has no unit.
    """

    name: str
    #: What users call the parameter behind `scale`, or None where there is none.
    parameter: str | None = "std"
    #: The power of the data's unit that `scale` carries, and the limits of a `scale` that carries none.
    dimension: int = 1
    limits: tuple[float, float] = (1e-5, 5.0)
    #: Whether the values are whole numbers.
    counts: bool = False
    #: The values that `allows` accepts, in words.
    support: str = "any number"

    def negative_log(self, y: Any, mean: Any, scale: Any, log: Callable[[Any], Any]) -> Any:
        """−log p(y), with its constants. `mean` may be a Pyomo expression: apply only arithmetic and `log` to it."""
        raise NotImplementedError

    def variance(self, mean: Floats, scale: Floats) -> Floats:
        """The inverse of the Fisher information on `mean`. For most distributions it is the variance of y."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, mean: Floats, scale: Floats) -> Floats:
        """New measurements."""
        raise NotImplementedError

    def working(self, y: Floats, mean: Floats, scale: Floats) -> Floats:
        """`mean` − `variance` × the slope of `negative_log`. For an exponential family that is y."""
        return y

    def least_mean(self, y: Floats) -> Floats:
        """Below this mean `negative_log` goes on as a parabola, so that it is defined wherever a solver steps."""
        return np.full(len(y), -np.inf)

    def allows(self, y: Floats) -> Mask:
        """The values that can occur."""
        return np.ones(len(y), dtype=bool)

    def standardised(self, y: Any, mean: Any, scale: Any, log: Callable[[Any], Any]) -> Any:
        """The function of y that is standard normal. Only a likelihood that has one can take censored values."""
        raise NotImplementedError

    def to_scale(self, parameter: float) -> float:
        return parameter

    def from_scale(self, scale: float) -> float:
        return scale

    @property
    def takes_limits(self) -> bool:
        return type(self).standardised is not Likelihood.standardised

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(self.name)
