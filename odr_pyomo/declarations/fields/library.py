"""The candidate terms of a field, each with the nats that it costs beyond any term of its degree.

Most are derivatives of monomials, since most laws conserve something. In two dimensions the forms that do not depend on
the axes are candidates of their own, so that a Laplacian costs one term where its two halves cost two.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import sympy as sp

from odr_pyomo.problem.fields.space import Space, differentiated

DEFAULT_DEGREE, DEFAULT_DERIVATIVES = 3, 4
#: A derivative of a monomial is a candidate while its order and its degree add up to no more than the highest order
#: and this.
ORDER_AND_DEGREE = 1
#: Nats for a term that conserves nothing, for one that singles out an axis, and for one beyond the usual library.
NOT_CONSERVED, ONE_AXIS, GROWN = 1.0, 1.0, 10.0


def _monomials(variables: Sequence[sp.Expr], degree: int) -> list[sp.Expr]:
    return [sp.Mul(*factors) for factors in itertools.combinations_with_replacement(variables, degree)]


def _plain(term: sp.Expr) -> sp.Expr:
    """Without a common factor, so that ∂ₓ(u²) is u·u_x."""
    return sp.Add(*(part / term.primitive()[0] for part in sp.Add.make_args(term)))


def _laplacian(space: Space, formula: sp.Expr) -> sp.Expr:
    return sp.Add(*(differentiated(space, formula, space.along(a, 2)) for a in range(1, len(space.axes) + 1)))


def _derivatives(space: Space, monomial: sp.Expr, order: int) -> Iterator[tuple[sp.Expr, float]]:
    flat = len(space.axes) > 1
    if order % 2 == 0:
        term = monomial
        for _ in range(order // 2):
            term = _laplacian(space, term)
        yield _plain(term), 0.0
    if order % 2 or (flat and order == 2 and monomial.is_Symbol):
        for a in range(1, len(space.axes) + 1) if order == 1 or monomial.is_Symbol or not flat else ():
            yield _plain(differentiated(space, monomial, space.along(a, order))), ONE_AXIS * flat
    if flat and order == 2 and monomial.is_Symbol:
        yield differentiated(space, monomial, (0, 1, 1)), ONE_AXIS


def usual(space: Space, rates: Sequence[str], degree: int, highest: int) -> dict[sp.Expr, float]:
    """Monomials, their derivatives up to the order `highest`, and a field times a derivative."""
    fields = [sp.Symbol(name) for name in space.fields]
    found = {m: 0.0 for n in range(degree + 1) for m in _monomials(fields, n)}
    found |= {sp.Symbol(rate): 0.0 for rate in rates}
    for order, n in itertools.product(range(1, highest + 1), range(1, max(degree, 1) + 1)):
        if order + n <= max(highest, DEFAULT_DERIVATIVES) + ORDER_AND_DEGREE:
            for monomial in _monomials(fields, n):
                found.update(_derivatives(space, monomial, order))
    steps = [space.along(a) for a in range(1, len(space.axes) + 1)]
    for u, v in itertools.product(fields, repeat=2) if degree > 1 and highest else ():
        for step in steps:
            found.setdefault(u * differentiated(space, v, step), NOT_CONSERVED + ONE_AXIS * (len(steps) > 1))
        if highest > 1:
            slopes = sp.Add(*(differentiated(space, u, step) * differentiated(space, v, step) for step in steps))
            spread = sp.expand_mul(u * _laplacian(space, v))
            for term, cost in ((slopes + spread, 0.0), (slopes, NOT_CONSERVED), (spread, NOT_CONSERVED)):
                found.setdefault(term, cost)
    return found


def grown(space: Space, degree: int, highest: int, periods: Sequence[float]) -> dict[sp.Expr, float]:
    """Other shapes of one field, and its simplest terms with coefficients that vary in time or in space."""
    found: list[sp.Expr] = []
    time, places = sp.Symbol(space.time), [sp.Symbol(axis) for axis in space.axes]
    for u in map(sp.Symbol, space.fields):
        found += [u ** (degree + 1), u ** (degree + 2), sp.sin(u)]
        for order in range(1, min(highest, 2) + 1):
            found += [term for term, _ in _derivatives(space, u ** (degree + 1), order)]
        spread = [_laplacian(space, u)] * (highest > 1)
        found += [sp.expand_mul(time * term) for term in (sp.S.One, u, u**2, *spread)]
        for a, (x, length) in enumerate(zip(places, periods, strict=True), 1):
            wave, step = sp.Float(float(f"{2 * math.pi / length:.6g}")) * x, space.along(a)
            wave = x if math.isclose(length, 2 * math.pi, rel_tol=1e-5) else wave
            slope = differentiated(space, u, step)
            for factor in (x, x**2, sp.sin(wave), sp.cos(wave)):
                found += [sp.expand_mul(factor * term) for term in (sp.S.One, u, *[slope] * (highest > 0), *spread)]
                if len(places) == 1:
                    fluxes = (u, slope)[:highest]
                    found += [differentiated(space, factor * flux, step) for flux in fluxes]
    return dict.fromkeys(found, GROWN)
