"""The range of a variable on the fitted trajectory, and the ranges that it gives to inner parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odr_pyomo.estimate.priors import FAR_FROM_ZERO
from odr_pyomo.problem.arrays import Floats

#: A variable that dips below zero by less than this share of its range does so by noise.
DIP = 0.03
#: A share of a term that the search does not look for.
UNSEEN = 0.003
#: A record begins near the zero of its clock if it does so within this share of its length.
LATE = 0.1


@dataclass(frozen=True, eq=False)
class Variable:
    #: As formulas write it. It may be a delayed value.
    name: str
    values: Floats

    @property
    def stem(self) -> str:
        """For the names of parameters."""
        return self.name.removeprefix("delay(").partition(",")[0]

    @property
    def names(self) -> set[str]:
        """The variables that it is made of."""
        return {self.name}

    @cached_property
    def low(self) -> float:
        return float(self.values.min())

    @cached_property
    def high(self) -> float:
        return float(self.values.max())

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def top(self) -> float:
        return max(self.high, -self.low)

    @property
    def nonnegative(self) -> bool:
        return self.low > -DIP * self.width

    @property
    def signed(self) -> bool:
        return not self.nonnegative and self.high > DIP * self.width

    @cached_property
    def reference(self) -> float:
        """Zero, or for a variable that lies far from it, the roundest number within its range."""
        if abs(self.values.mean()) <= FAR_FROM_ZERO * self.values.std():
            return 0.0
        digits = -math.floor(math.log10(self.width / 2))
        return round((self.low + self.high) / 2, digits)


class Time(Variable):
    @cached_property
    def reference(self) -> float:
        """The first time, so that the zero of the clock sets no phase. A record that begins near zero keeps that."""
        return 0.0 if abs(self.low) < LATE * self.width else self.low


@dataclass(frozen=True, eq=False)
class Inner:
    """An inner parameter: the values to screen, and a Gaussian prior as wide as they reach.

    That prior is what makes a fitted value pay for the looking.
    """

    grid: Floats
    mean: float
    std: float
    lower: float = -math.inf
    upper: float = math.inf


def level(v: Variable, count: int = 8) -> Inner:
    """A half-saturation constant."""
    return Inner(np.geomspace(v.top / 50, 2 * v.top, count), v.top / 2, 2 * v.top, 0.0)


def level_of_power(n: int, v: Variable) -> Inner:
    """Where its nth power is lost beside all those of v, the shape is a plain power with a parameter for free."""
    lower, usual = max(v.low, 0.0) * UNSEEN ** (1 / n), level(v)
    return replace(usual, grid=usual.grid[usual.grid > lower], lower=lower)


def steepness(v: Variable, count: int = 5) -> Inner:
    return Inner(np.geomspace(1.5, 40, count) / v.width, 5 / v.width, 20 / v.width, 0.0)


def rate(v: Variable) -> Inner:
    """Of growth or decay."""
    rising = np.geomspace(1, 16, 5) / v.width
    return Inner(np.concatenate([-rising[::-1], rising]), 0.0, 10 / v.width)


def place(v: Variable, count: int = 7) -> Inner:
    """A threshold."""
    return Inner(np.linspace(v.low, v.high, count + 2)[1:-1], (v.low + v.high) / 2, v.width)


def magnitude(v: Variable) -> Inner:
    """A threshold on either side of zero."""
    return Inner(v.top * np.linspace(0.1, 0.8, 6), v.top / 2, v.top, 0.0)


def exponent(*grid: float, lower: float = -12.0) -> Inner:
    return Inner(np.array(grid), 2.0, 5.0, lower, 20.0)


def activation(v: Variable) -> Inner:
    """An activation energy over the gas constant."""
    reach = 1 / v.low - 1 / v.high if v.reference else 1 / v.high
    return Inner(np.geomspace(0.7, 12, 6) / reach, 2 / reach, 8 / reach, 0.0)


def wavenumber(v: Variable) -> Inner:
    """From a third of a period over the range to three. Less than that would be any smooth bend."""
    return Inner(np.linspace(2, 20, 13) / v.width, 5 / v.width, 10 / v.width, 1 / v.width)


def ratio(v: Variable, w: Variable, signed: bool = False) -> Inner:
    """The weight of `w` beside `v` in a sum."""
    unit, grid = v.width / w.width, np.array([0.3, 1.0, 3.0])
    if signed:
        return Inner(unit * np.concatenate([-grid[::-1], grid]), 0.0, 3 * unit)
    return Inner(unit * grid, unit, 4 * unit, 0.0)
