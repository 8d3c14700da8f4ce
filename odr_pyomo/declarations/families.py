"""Families of terms. A family is a function from SymPy expressions to a list of them.

Its first argument makes a parameter: ``parameter("K", start=s, min=0)`` is named after the family's
arguments (``K_s``), and a start that is an expression is taken at the data's typical values.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.problem.limits import MAX_CANDIDATES, MAX_EXPONENT

MakeParameter = Callable[..., sp.Expr]


def monomials(variables: Sequence[sp.Expr], degree: int) -> list[sp.Expr]:
    """Every product of up to `degree` variables, lowest degree first."""
    count = math.comb(len(variables) + degree, degree)
    if count > MAX_CANDIDATES:
        raise InputError(
            f"Degree {degree} in {len(variables)} variables makes {count:,} terms, over the limit of "
            f"{MAX_CANDIDATES:,}. Lower the degree, or list the terms."
        )
    products = (itertools.combinations_with_replacement(variables, n) for n in range(degree + 1))
    return [sp.Mul(*factors) for factors in itertools.chain.from_iterable(products)]


def _count(value: sp.Expr, what: str) -> int:
    if not (value.is_Integer and 0 <= value <= MAX_EXPONENT):
        raise InputError(f"The last argument must be the {what}, from 0 to {MAX_EXPONENT}, not {value}.")
    return int(value)


def polynomial(_: MakeParameter, x: sp.Expr, *rest: sp.Expr) -> list[sp.Expr]:
    """``polynomial(x, y, 2)``: the monomials up to a degree."""
    *variables, degree = x, *rest
    return monomials(variables, _count(degree, "degree"))


def trigonometric(_: MakeParameter, x: sp.Expr, harmonics: sp.Expr = sp.S.One) -> list[sp.Expr]:
    """``trigonometric(x, 2)``: the sine and cosine of x, 2x, ..."""
    return [f(n * x) for n in range(1, _count(harmonics, "harmonic") + 1) for f in (sp.sin, sp.cos)]


def monod(parameter: MakeParameter, s: sp.Expr) -> list[sp.Expr]:
    """Saturation: s / (K + s)."""
    return [s / (parameter("K", start=s, min=0) + s)]


def haldane(parameter: MakeParameter, s: sp.Expr) -> list[sp.Expr]:
    """Saturation with inhibition: s / (K + s + s² / Ki)."""
    return [s / (parameter("K", start=s, min=0) + s + s**2 / parameter("Ki", start=4 * s, min=0))]


def hill(parameter: MakeParameter, s: sp.Expr) -> list[sp.Expr]:
    """A switch: sⁿ / (Khⁿ + sⁿ). The absolute value keeps it defined where noise takes s below zero."""
    half, n = parameter("Kh", start=s, min=0), parameter("n", start=2, min=0.5, max=12)
    return [abs(s) ** n / (half**n + abs(s) ** n)]


def arrhenius(parameter: MakeParameter, temperature: sp.Expr) -> list[sp.Expr]:
    """A rate law: exp(−E / T), with E the activation energy over the gas constant."""
    return [sp.exp(-parameter("E", start=15 * temperature, min=0) / temperature)]


def mass_action(_: MakeParameter, first: sp.Expr, *others: sp.Expr) -> list[sp.Expr]:
    """The rates of all reactions of one or two molecules."""
    return monomials([first, *others], 2)[1:]


READY: dict[str, Callable[..., list[sp.Expr]]] = {
    family.__name__: family for family in (polynomial, trigonometric, monod, haldane, hill, arrhenius, mass_action)
}
