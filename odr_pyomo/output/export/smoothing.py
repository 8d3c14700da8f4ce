"""Kinks and jumps, rounded off for a solver that needs two derivatives.

With g the expression that changes sign at a kink, and w its width:

    |g| ≈ √(g² + w²)        sign(g) ≈ g / √(g² + w²)        step(g) ≈ (1 + sign(g)) / 2

`max`, `min`, `clip` and `where` follow from those. The error of |g| is w at the kink, and w²/2|g| far from it.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import reduce

import sympy as sp

from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.formulas.functions import function_of


class Smoothing:
    """Rounds each kink whose place depends on one of the `variables`. One in time alone troubles no solver."""

    def __init__(self, variables: Collection[str]) -> None:
        self.variables = set(variables)
        #: For each g met so far, as it was written, the symbol for its width.
        self.widths: dict[sp.Expr, sp.Symbol] = {}

    def __call__(self, expression: sp.Expr) -> sp.Expr:
        if not expression.args or not symbol_names(expression) & self.variables:
            return expression
        function, arguments = function_of(expression), expression.args
        match function.name if function else "":
            case "Abs":
                return self._size(arguments[0])
            case "sign":
                return self(arguments[0]) / self._size(arguments[0])
            case "step":
                return self._step(arguments[0])
            case "above" | "at_least":
                return self._step(arguments[0] - arguments[1])
            case "below" | "at_most":
                return 1 - self._step(arguments[0] - arguments[1])
            case "max" | "min" as name:
                return self._extreme(expression.func, arguments, 1 if name == "max" else -1)
            case "clip":
                x, low, high = arguments
                return (self(low) + self(high) + self._size(x - low) - self._size(x - high)) / 2
            case "where" if symbol_names(arguments[0]) & self.variables:
                share, then, otherwise = map(self, arguments)
                return share * then + (1 - share) * otherwise
        return expression.func(*map(self, arguments))

    def _size(self, g: sp.Expr) -> sp.Expr:
        if not symbol_names(g) & self.variables:
            return sp.Abs(g, evaluate=False)
        g = -g if g.could_extract_minus_sign() else g
        inner = self(g)
        return sp.sqrt(inner**2 + self.widths.setdefault(g, sp.Symbol(f"width {len(self.widths)}")) ** 2)

    def _step(self, g: sp.Expr) -> sp.Expr:
        return (1 + self(g) / self._size(g)) / 2

    def _extreme(self, exact: type, arguments: tuple[sp.Expr, ...], side: int) -> sp.Expr:
        if len(arguments) > 2:
            return self(reduce(exact, arguments))
        a, b = arguments
        return (self(a) + self(b) + side * self._size(a - b)) / 2
