"""The names of a field's derivatives, and what is declared at its edges."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeAlias

import sympy as sp

from odr_pyomo.problem.formulas.expressions import derivative, symbol_names
from odr_pyomo.problem.limits import MAX_CANDIDATES
from odr_pyomo.problem.names import rate_name

#: How often something is differentiated along each axis. Time comes first.
Orders: TypeAlias = tuple[int, ...]

HIGHEST_DERIVATIVE = 6
FREE, NO_FLUX, PERIODIC, VALUES = "free", "no_flux", "periodic", "values"


@dataclass(frozen=True)
class Boundary:
    """What holds at the edges of one field, on every axis."""

    kind: str = FREE
    #: Under `VALUES`, a formula of time and space for the low end and one for the high end.
    values: tuple[sp.Expr, ...] = ()


@dataclass(frozen=True)
class Space:
    """The fields and the axes, by their identifiers."""

    fields: tuple[str, ...]
    axes: tuple[str, ...]
    time: str = "t"

    @property
    def coordinates(self) -> tuple[str, ...]:
        return (self.time, *self.axes)

    @property
    def zero(self) -> Orders:
        return (0,) * len(self.coordinates)

    def along(self, axis: int, order: int = 1) -> Orders:
        """The derivative along one of the `coordinates`."""
        return tuple(order * (a == axis) for a in range(len(self.coordinates)))

    def name(self, field: int, orders: Orders) -> str:
        """As ``u``, ``u_xy`` or ``u_dot``."""
        if orders[0]:
            return rate_name(self.fields[field], orders[0])
        suffix = "".join(axis * order for axis, order in zip(self.axes, orders[1:], strict=True))
        return f"{self.fields[field]}_{suffix}" if suffix else self.fields[field]

    @cached_property
    def derivatives(self) -> dict[str, tuple[int, Orders]]:
        """The field and the orders behind each name that a formula may hold. A field is its own zeroth derivative."""
        every = itertools.product(range(HIGHEST_DERIVATIVE + 1), repeat=len(self.axes))
        orders = [(0, *own) for own in every if sum(own) <= HIGHEST_DERIVATIVE] + [self.along(0)]
        return {self.name(j, own): (j, own) for j in range(len(self.fields)) for own in orders}

    def held_by(self, formula: sp.Expr) -> list[str]:
        """The fields and derivatives in `formula`."""
        return sorted(symbol_names(formula) & self.derivatives.keys())

    def order_of(self, formula: sp.Expr) -> int:
        """The highest order in space."""
        return max((sum(self.derivatives[name][1][1:]) for name in self.held_by(formula)), default=0)


@lru_cache(maxsize=MAX_CANDIDATES)
def differentiated(space: Space, formula: sp.Expr, orders: Orders) -> sp.Expr:
    """A derivative in space by the chain rule, so that each derivative in it is of one field."""
    axis = next((a for a, order in enumerate(orders) if order), None)
    if axis is None:
        return formula
    step = space.along(axis)
    inner = differentiated(space, formula, tuple(n - s for n, s in zip(orders, step, strict=True)))
    parts = [derivative(inner, space.coordinates[axis])]
    for name in space.held_by(inner):
        field, own = space.derivatives[name]
        higher = space.name(field, tuple(n + s for n, s in zip(own, step, strict=True)))
        parts += [part * sp.Symbol(higher) for part in sp.Add.make_args(derivative(inner, name))]
    return sp.Add(*parts)
