"""A random law dx = f dt + g dW, in Itô's sense, and how it moves the moments of Gaussian states:

    m' = E f          P' = E[J] P + P E[J]ᵀ + A          A_ij = ρ_ij √(E g_i² E g_j²)          J = ∂f/∂x

A law is held as one *joint* `System`, so that its noise is chosen as any term is. After the n true states, that has
an equation for each g², one for the variance of each column's errors, and one for each correlation ρ.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.objective.evaluation import partials
from odr_pyomo.objective.filtering.moments import Expectations, Summand
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.system import System


def true_states(joint: System) -> tuple[str, ...]:
    """The names of a joint system's other equations hold a space, as no user's does."""
    return tuple(name for name in joint.states if name in joint.labels)


class LawBatch:
    """The model `active` of a `joint` system, under each row of `thetas`."""

    def __init__(self, joint: System, active: Mask, thetas: Floats) -> None:
        self.joint, self.states, self.thetas = joint, true_states(joint), thetas
        n, columns = len(self.states), len(joint.columns)
        parts: list[Summand] = [(d, None, known) for d, known in enumerate(joint.known) if known != 0]
        for k in np.flatnonzero(active[: len(joint.coefficients)]).tolist():
            parts += [
                (d, k, by * joint.coefficients[k].term if by != 1 else joint.coefficients[k].term)
                for d, by in joint.shares[k]
            ]
        #: For each pair of states whose noises are correlated, the two and the entry of θ.
        pairs, first = list(combinations(range(n), 2)), 2 * n + columns
        self.links = [(*pairs[d - first], k) for d, k, _ in parts if d >= first and k is not None]

        # The outputs are f, g² and J; and each column's variance, its value and its slopes.
        moving = [part for part in parts if part[0] < 2 * n]
        self._motion = Expectations(joint, self.states, n * (2 + n), [*moving, *self._slopes(moving, n, 2 * n)])
        seen: list[Summand] = [(c, None, column.expression) for c, column in enumerate(joint.columns)]
        noise = [(d - 2 * n + columns, k, formula) for d, k, formula in parts if 2 * n <= d < first]
        slopes = self._slopes(seen, columns, 2 * columns)
        self._sensors = Expectations(joint, self.states, columns * (2 + n), [*seen, *noise, *slopes])
        self._weights = self._motion.weights(thetas), self._sensors.weights(thetas)
        #: How many that are no polynomials each step evaluates.
        self.formulas = self._motion.formulas

    def _slopes(self, parts: list[Summand], outputs: int, first: int) -> Iterator[Summand]:
        for d, k, formula in (part for part in parts if part[0] < outputs):
            for j, name in enumerate(self.states):
                if (slope := partials(formula).get(name, sp.S.Zero)) != 0:
                    yield first + d * len(self.states) + j, k, slope

    def correlation(self) -> Floats:
        """Copies × states × states."""
        matrix = np.tile(np.eye(len(self.states)), (len(self.thetas), 1, 1))
        for i, j, k in self.links:
            matrix[:, i, j] = matrix[:, j, i] = self.thetas[:, k]
        return matrix

    def parameters(self, run: Any) -> dict[str, Floats]:
        """The value of each parameter in the `run` of each stretch."""
        pairs = self.joint.by_symbol.items()
        return {name: self.thetas[:, own] if len(own) == 1 else self.thetas[:, own][:, run] for name, own in pairs}

    def at(self, mean: Floats, covariance: Floats | None, names: Mapping[str, Any]) -> tuple[Floats, Floats, Floats]:
        """E f, E g² and E J. A formula for g² counts as zero where it is negative."""
        n, values = len(self.states), self._motion(self._weights[0], mean, covariance, names)
        return values[:n], np.maximum(values[n : 2 * n], 0.0), values[2 * n :].reshape(n, *mean.shape)

    def seen(self, mean: Floats, covariance: Floats | None, names: Mapping[str, Any]) -> tuple[Floats, Floats, Floats]:
        """For each column: its expected value, the variance of its errors, and its slopes by the states."""
        count, values = len(self.joint.columns), self._sensors(self._weights[1], mean, covariance, names)
        return values[:count], values[count : 2 * count], values[2 * count :].reshape(count, *mean.shape)

    def rates(self, moments: Floats, names: Mapping[str, Any]) -> Floats:
        """The slope in time of `moments`, which is m stacked on P."""
        covariance, rates = moments[1:], np.empty_like(moments)
        rates[0], squares, slopes = self.at(moments[0], covariance, names)
        product = slopes[:, :1] * covariance[0]
        for j in range(1, len(covariance)):
            product += slopes[:, j, None] * covariance[j]
        np.add(product, product.swapaxes(0, 1), out=rates[1:])
        for i, square in enumerate(squares):
            rates[1 + i, i] += square
        for i, j, k in self.links:
            shared = self.thetas[:, k, None] * np.sqrt(squares[i] * squares[j])
            rates[1 + i, j] += shared
            rates[1 + j, i] += shared
        return rates
