"""What the two discretisations of a field's loss have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from odr_pyomo.problem.arrays import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Normal:
    """The loss as value + gradient·d + ½ dᵀ gram d, for a step d in some entries of θ."""

    value: float
    gradient: Floats
    gram: Floats

    @staticmethod
    def of(parts: Sequence[tuple[Floats, Floats]]) -> Normal:
        """From the whitened residuals and columns of each independent part."""
        residual, columns = np.concatenate([r for r, _ in parts]), np.vstack([c for _, c in parts])
        columns[:, ~np.isfinite(columns).all(axis=0)] = 0.0  # a term that is undefined somewhere explains nothing
        return Normal(float(residual @ residual) / 2, columns.T @ residual, columns.T @ columns)

    @staticmethod
    def balanced(equations: Sequence[Floats]) -> Normal:
        """From each equation's residual beside its columns, scaled so that each equation counts alike."""
        scaled = (own / (np.linalg.norm(own[:, 0]) or 1.0) for own in equations)
        return Normal.of([(own[:, 0], own[:, 1:]) for own in scaled])


class Local(Protocol):
    """The loss about one θ and one set of states."""

    @property
    def value(self) -> float: ...

    @property
    def optimism(self) -> float:
        """The loss that the states are expected to save by fitting noise, where that differs between models."""

    def normal(self, index: Indices) -> Normal:
        """With the states minimised out, so that the columns are those of the corrected field."""

    def regression(self, index: Indices) -> Normal:
        """With columns that this model has not corrected. They are biased, but not in its favour."""

    def moved(self, theta: Floats, share: float) -> Local:
        """At `theta`, which is that `share` of a step whose states follow from the last `normal`."""


class Loss(Protocol):
    """Both raise `numpy.linalg.LinAlgError` where the equations are undefined."""

    @property
    def expected(self) -> float:
        """Twice the loss that noise alone leaves."""

    @property
    def motion(self) -> float:
        """Twice the loss of a field at rest."""

    def at(self, theta: Floats, active: Mask, near: Local | None = None) -> Local: ...

    def regression(self, theta: Floats, active: Mask, index: Indices) -> Normal:
        """On the smoothed field, with weights that owe no model anything. Only its shape counts, and not its size."""
