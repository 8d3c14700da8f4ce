"""All that a discretisation of a field's loss must offer, for the solvers and the search to work on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.problem import Point


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The loss as value + gradient·d + ½ dᵀ gram d, for a step d in some entries of θ, at the best states."""

    #: The Gram matrix of the whitened residual and columns together.
    products: Floats
    #: The states then fall by ``falls @ [1, d]``.
    falls: Floats

    @property
    def value(self) -> float:
        return float(self.products[0, 0]) / 2

    @staticmethod
    def of(both: Floats, falls: Floats | None = None) -> NormalEquations:
        """From a residual with its columns beside it."""
        return NormalEquations(both.T @ both, both[:0].copy() if falls is None else falls)

    @staticmethod
    def total(parts: Sequence[NormalEquations]) -> NormalEquations:
        """Of independent parts. A term that is undefined in one of them explains nothing."""
        products = np.sum([part.products for part in parts], axis=0)
        undefined = ~np.isfinite(products.diagonal())
        products[undefined] = products[:, undefined] = 0.0
        return NormalEquations(products, np.vstack([part.falls for part in parts]))

    @staticmethod
    def balanced(equations: Sequence[Floats]) -> NormalEquations:
        """From each equation's residual beside its columns, scaled so that each equation counts alike."""
        return NormalEquations.total(
            [NormalEquations.of(own / (np.linalg.norm(own[:, 0]) or 1.0)) for own in equations]
        )


class Local(Protocol):
    """The loss about one point. Any member raises `numpy.linalg.LinAlgError` where the equations are undefined."""

    @property
    def value(self) -> float: ...

    @property
    def optimism(self) -> float:
        """The loss that the states are expected to save by fitting noise, where that differs between models."""

    def normal(self, index: Indices) -> NormalEquations:
        """With each term taken on the field as this model has corrected it."""


class FieldLoss(Protocol):
    @property
    def expected(self) -> float:
        """Twice the loss that noise alone leaves."""

    @property
    def motion(self) -> float:
        """Twice the loss of a field at rest."""

    @property
    def entries(self) -> float:
        """For the budget: those of a trajectory's X on which a step takes as long."""

    def start(self, theta: Floats) -> Point:
        """With the states of the smoothed field, if this loss has any."""

    def at(self, point: Point, active: Mask) -> Local: ...

    def regression(self, theta: Floats, active: Mask, index: Indices) -> NormalEquations:
        """On the smoothed field, with weights that owe no model anything. Only its shape counts, and not its size."""
