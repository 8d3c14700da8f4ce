"""Expectations of formulas over Gaussian states x ~ N(m, P), for many values of θ and many (m, P) at once.

A formula is a sum of weights, which hold θ, times basis functions, which hold the states. The expectation of a
monomial is exact, by Stein's identity. That of any other function is right to the second order:

    E[x_i g] = m_i E[g] + Σ_j P_ij E[∂g/∂x_j]          E[φ] ≈ φ(m) + ½ Σ_ij P_ij ∂²φ/∂x_i∂x_j (m)

Arrays end in two axes: the copies of θ, and the stretches of the record.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.objective.evaluation import partials
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import symbol_names, translate
from odr_pyomo.problem.formulas.functions import NUMPY
from odr_pyomo.problem.limits import MAX_CANDIDATES
from odr_pyomo.problem.system import System

#: The output that a formula adds to, and the coefficient that multiplies it, if any.
Summand = tuple[int, int | None, sp.Expr]
Powers = tuple[int, ...]
#: A polynomial of a higher degree is not multiplied out.
HIGHEST_POWER = 8


@lru_cache(maxsize=8 * MAX_CANDIDATES)
def _split(formula: sp.Expr, states: tuple[str, ...], shared: frozenset[str]) -> list[tuple[sp.Expr, Powers | sp.Expr]]:
    """The pairs of a weight, in the `shared` parameters alone, and a basis function. A monomial is its powers."""
    symbols, found = [sp.Symbol(name) for name in states], list[tuple[sp.Expr, Any]]()
    varying = [sp.Symbol(name) for name in sorted(symbol_names(formula) - shared)]
    for part in sp.Add.make_args(formula):
        low = all(abs(p.exp) <= HIGHEST_POWER for p in part.atoms(sp.Pow) if p.exp.is_number)
        if low and symbol_names(part) <= shared | {*states} and part.is_polynomial(*symbols):
            found += [
                (weight, powers) for powers, weight in sp.Poly(part, *symbols, domain="EX").terms() if weight != 0
            ]
        else:
            found.append(part.as_independent(*varying, as_Add=False))
    return found


class Expectations:
    """The expectation of each of `outputs` sums of formulas."""

    def __init__(self, system: System, states: tuple[str, ...], outputs: int, summands: Iterable[Summand]) -> None:
        self.states, self.outputs = states, outputs
        self._shared = {name: own[0] for name, own in system.by_symbol.items() if len(own) == 1}
        self._place: dict[Powers | sp.Expr, int] = {(0,) * len(states): 0}
        #: For each monomial: its place, a state in it, the place of the rest, and the rest's slope by each state.
        self._monomials: list[tuple[int, int, int, list[tuple[int, int, int]]]] = []
        #: For each other function: its place, itself, and its second derivatives with their share.
        self._others: list[tuple[int, Any, list[tuple[int, int, Any]]]] = []
        self._weights = [
            (output, self._basis(basis), k, translate(weight))
            for output, k, formula in summands
            for weight, basis in _split(formula, states, frozenset(self._shared))
        ]

    @property
    def formulas(self) -> int:
        """The number of other functions, and of their second derivatives."""
        return sum(1 + len(bends) for _, _, bends in self._others)

    def _basis(self, basis: Powers | sp.Expr) -> int:
        if basis in self._place:
            return self._place[basis]
        if isinstance(basis, tuple):
            i = next(i for i, power in enumerate(basis) if power)
            rest = _lowered(basis, i)
            slopes = [(j, power, self._basis(_lowered(rest, j))) for j, power in enumerate(rest) if power]
            below = self._basis(rest)
            self._monomials.append((len(self._place), i, below, slopes))
        else:
            bends = [
                (i, j, translate(bend / 2 if i == j else bend))
                for i, one in enumerate(self.states)
                for j, other in enumerate(self.states[: i + 1])
                if (bend := partials(partials(basis).get(one, sp.S.Zero)).get(other)) is not None
            ]
            self._others.append((len(self._place), translate(basis), bends))
        return self._place.setdefault(basis, len(self._place))

    def weights(self, thetas: Floats) -> Floats:
        """Copies × outputs × basis functions, from copies × θ."""
        names = {name: thetas[:, k] for name, k in self._shared.items()}
        weights = np.zeros((len(thetas), self.outputs, len(self._place)))
        for output, basis, k, weight in self._weights:
            weights[:, output, basis] += weight(names, NUMPY) * (1.0 if k is None else thetas[:, k])
        return weights

    def __call__(self, weights: Floats, mean: Floats, covariance: Floats | None, names: Mapping[str, Any]) -> Floats:
        """Outputs × copies × stretches. With no `covariance`, it is the values at the `mean`."""
        basis = np.empty((len(self._place), *mean.shape[1:]))
        basis[0] = 1.0
        for place, i, rest, slopes in self._monomials:
            own = np.multiply(mean[i], basis[rest], out=basis[place])
            for j, power, below in slopes if covariance is not None else ():
                assert covariance is not None
                part = covariance[i, j] * basis[below] if below else covariance[i, j]
                own += part if power == 1 else power * part
        if self._others:
            names = {**names, **dict(zip(self.states, mean, strict=True))}
        for place, function, bends in self._others:
            basis[place] = function(names, NUMPY)
            for i, j, bend in bends if covariance is not None else ():
                assert covariance is not None
                basis[place] += bend(names, NUMPY) * covariance[i, j]
            basis[place][~np.isfinite(basis[place])] = 0.0
        values = np.empty((self.outputs, *mean.shape[1:]))
        np.matmul(weights, basis.transpose(1, 0, 2), out=values.transpose(1, 0, 2))
        return values


def _lowered(powers: Powers, i: int) -> Powers:
    return (*powers[:i], powers[i] - 1, *powers[i + 1 :])
