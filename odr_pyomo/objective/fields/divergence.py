"""A term as derivatives of fluxes, and the polynomials that undo the bias which noise gives a flux."""

from __future__ import annotations

import itertools
import math
from functools import lru_cache

import sympy as sp

from odr_pyomo.problem.fields.space import Orders, Space, differentiated
from odr_pyomo.problem.formulas.expressions import derivative
from odr_pyomo.problem.limits import MAX_CANDIDATES

#: Noise reaches a flux through products of up to this many errors.
MOST_ERRORS = 3


@lru_cache(maxsize=MAX_CANDIDATES)
def divergence_form(space: Space, term: sp.Expr) -> tuple[tuple[tuple[Orders, sp.Expr], ...], sp.Expr]:
    """`term` as Σ Dᵅ flux, with each flux a polynomial of the fields, and a rest that is no such thing."""
    fields = [sp.Symbol(name) for name in space.fields]
    left = list(sp.Add.make_args(term))
    fluxes: dict[Orders, sp.Expr] = {}
    for part in sorted(left, key=space.order_of, reverse=True):
        slopes = [name for name in space.held_by(part) if name not in space.fields]
        if part not in left or len(slopes) > 1 or not part.is_polynomial(*fields):
            continue
        orders, flux, whole = space.zero, part, [part]
        if slopes:
            (j, orders), factor = space.derivatives[slopes[0]], part / sp.Symbol(slopes[0])
            if not factor.free_symbols <= set(fields) or not factor.is_polynomial(*fields) or factor.has(sp.Add):
                continue
            flux = factor * fields[j] / (sp.degree(factor, fields[j]) + 1)
            whole = [part] if factor.is_number else list(sp.Add.make_args(differentiated(space, flux, orders)))
            if (orders[0] and not factor.is_number) or not set(whole) <= set(left):
                continue
        left = [other for other in left if other not in whole]
        fluxes[orders] = fluxes.get(orders, sp.S.Zero) + flux
    return tuple(fluxes.items()), sp.Add(*left)


def variance_name(field: str) -> str:
    """No user's name holds a space."""
    return f"variance of {field}"


@lru_cache(maxsize=MAX_CANDIDATES)
def unbiased(space: Space, flux: sp.Expr) -> sp.Expr:
    """exp(−σ²∂²/2) flux, as u³ − 3σ²u is for u³. Its mean at a value with Gaussian noise is the true value's flux."""
    for name in space.fields:
        total, part, n = sp.S.Zero, flux, 0
        while part != 0:
            total += part * (-sp.Symbol(variance_name(name)) / 2) ** n / math.factorial(n)
            part, n = derivative(derivative(part, name), name), n + 1
        flux = total
    return flux


@lru_cache(maxsize=MAX_CANDIDATES)
def responses(space: Space, flux: sp.Expr) -> dict[tuple[int, ...], sp.Expr]:
    """The derivative of `flux` by each product of fields. Those products of errors are uncorrelated in `unbiased`."""
    found: dict[tuple[int, ...], sp.Expr] = {(): flux}
    for count in range(1, MOST_ERRORS + 1):
        for errors in itertools.combinations_with_replacement(range(len(space.fields)), count):
            found[errors] = derivative(found[errors[:-1]], space.fields[errors[-1]])
    return {errors: slope for errors, slope in found.items() if errors and slope != 0}
