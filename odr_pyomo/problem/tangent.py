"""A term of the loss that is linear in θ."""

from __future__ import annotations

from dataclasses import dataclass

from odr_pyomo.problem.arrays import Floats


@dataclass(frozen=True, eq=False)
class Tangent:
    """The tangent of ½ log det S at `centre`, less its value there: see estimate/noise/determinant.py."""

    slope: Floats
    centre: Floats

    def __call__(self, theta: Floats) -> float:
        return float(self.slope @ (theta - self.centre))
