"""The right-hand sides of a `System` as sums of weighted pieces, so that a piece need be evaluated only once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp

from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.formulas.expressions import derivative, symbol_names, translate
from odr_pyomo.problem.formulas.functions import NUMPY
from odr_pyomo.problem.system import System

#: A longer formula is not multiplied out, since that can double its length with each factor.
LONGEST_EXPANDED = 60


class Summand(NamedTuple):
    state: int
    weight: float
    piece: sp.Expr


def evaluate(formula: sp.Expr, values: Mapping[str, Any]) -> Any:
    return translate(formula)(values, NUMPY)


class Law:
    """f = Σ weight · piece. A parameter is a part of the weight wherever it can be."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._known = [(d, *pair) for d, known in enumerate(system.known) for pair in self._split(known)]
        self._terms = [self._split(coefficient.term) for coefficient in system.coefficients]

    def _split(self, formula: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
        symbols = [sp.Symbol(name) for name in symbol_names(formula) & self.system.by_symbol.keys()]
        if not symbols:
            return [(sp.S.One, formula)] if formula != 0 else []
        groups: dict[sp.Expr, sp.Expr] = {}
        others = formula.free_symbols - set(symbols)
        for part in sp.Add.make_args(sp.expand_mul(formula) if formula.count_ops() < LONGEST_EXPANDED else formula):
            factor, piece = part.as_independent(*others, as_Add=False)
            number, factor = factor.as_coeff_Mul()
            groups[factor] = groups.get(factor, sp.S.Zero) + number * piece
        return list(groups.items())

    def constants(self, theta: Floats, run: int) -> dict[str, Any]:
        """The value of each parameter in one run."""
        return {name: theta[entries[run % len(entries)]] for name, entries in self.system.by_symbol.items()}

    def _parts(self, theta: Floats, active: Mask) -> list[tuple[int, float, sp.Expr, sp.Expr]]:
        parts = [(d, 1.0, factor, piece) for d, factor, piece in self._known]
        for k, coefficient in enumerate(self.system.coefficients):
            if active[k]:
                parts += [(coefficient.state, float(theta[k]), *pair) for pair in self._terms[k]]
        return parts

    def summands(self, theta: Floats, active: Mask, run: int) -> list[Summand]:
        values = self.constants(theta, run)
        return [Summand(d, w * evaluate(factor, values), piece) for d, w, factor, piece in self._parts(theta, active)]

    def slope(self, k: int, theta: Floats, active: Mask, run: int) -> list[Summand]:
        """The derivative of f by the entry `k` of θ."""
        system, values = self.system, self.constants(theta, run)
        if k < len(system.coefficients):
            state = system.coefficients[k].state
            return [Summand(state, evaluate(factor, values), piece) for factor, piece in self._terms[k]]
        parameter, found = system.parameter(k), []
        for d, w, factor, piece in self._parts(theta, active) if parameter.run in (None, run) else ():
            if (outer := derivative(factor, parameter.symbol)) != 0:
                found.append(Summand(d, w * evaluate(outer, values), piece))
            if (inner := derivative(piece, parameter.symbol)) != 0:
                found.append(Summand(d, w * evaluate(factor, values), inner))
        return found


def equation_states(system: System, fields: tuple[str, ...]) -> list[int]:
    """For each field the state that holds its equation: itself, or at the second order its rate."""
    above = {lower: rate for rate, lower in system.rates.items()}
    return [system.states.index(above.get(field, field)) for field in fields]
