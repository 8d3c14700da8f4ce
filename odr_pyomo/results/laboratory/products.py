"""Products as they were written. SymPy turns CL*(W/70)**0.75/(V*W/70) into 2.892507608519078*CL/(V*W**0.25)."""

from __future__ import annotations

import math
from collections.abc import Callable

import sympy as sp

#: A number was typed if, to the first number of digits, it needs no more than the second.
EXACT_DIGITS, TYPED_DIGITS = 13, 7
#: Any other number is as hard to read as this many operations.
COST_OF_DIGITS = 3


def _typed(value: float) -> sp.Expr | None:
    """The short number that `value` is but for rounding, if there is one."""
    short = float(f"{value:.{TYPED_DIGITS}g}")
    if not math.isclose(short, value, rel_tol=10.0**-EXACT_DIGITS):
        return None
    return sp.Integer(short) if short.is_integer() and abs(short) < 10**TYPED_DIGITS else sp.Float(short)


def _cost(e: sp.Expr) -> int:
    return int(sp.count_ops(e)) + COST_OF_DIGITS * sum(_typed(float(number)) is None for number in e.atoms(sp.Float))


def _tidied(e: sp.Expr) -> sp.Expr:
    return e.xreplace({n: short for n in e.atoms(sp.Float) if (short := _typed(float(n))) is not None})


def _is_product(e: sp.Basic) -> bool:
    return bool(e.is_Mul or e.is_Pow)


def with_factor(e: sp.Expr, name: sp.Symbol, body: sp.Expr) -> sp.Expr:
    """`e` with the product `body` taken out, as `name`, of each product that is the simpler for it."""

    def simplest(product: sp.Expr) -> sp.Expr:
        if not body.free_symbols <= product.free_symbols:
            return product
        return min([product, *(_tidied(product / body**k) * name**k for k in (1, -1))], key=_cost)

    return _from_the_top(e, simplest) if _is_product(body) else e


def with_references(e: sp.Expr, shown: Callable[[float], sp.Expr]) -> sp.Expr:
    """`e` with (W/70)**0.75 for 0.0413215372645583*W**0.75. `shown` makes a number that SymPy leaves alone."""

    def restored(product: sp.Expr) -> sp.Expr:
        number, rest = product.as_coeff_Mul()
        if not number.is_Float or _typed(float(number)) is not None:
            return product
        for power in (factor for factor in sp.Mul.make_args(rest) if factor.is_Pow and factor.exp.is_Float):
            logarithm = -math.log(abs(number)) / float(power.exp)
            if abs(logarithm) < 100 and (reference := _typed(math.exp(logarithm))) is not None:
                return sp.sign(number) * rest / power * (power.base / shown(float(reference))) ** power.exp
        return product

    return _from_the_top(e, restored)


def _from_the_top(e: sp.Expr, change: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """A whole product is changed before its factors, which hold only a part of its number."""
    e = change(e) if _is_product(e) else e
    parts = tuple(_from_the_top(part, change) for part in e.args)
    return e if parts == e.args else e.func(*parts)
