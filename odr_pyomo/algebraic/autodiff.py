"""Exact sparse first and second derivatives of Pyomo expressions, as they stand.

Pyomo's own `differentiate` walks a named expression again in every constraint that uses it, and PyNumero
needs a compiled library and drops fixed variables. Here a named expression is differentiated once and is a
leaf to its users; sparse matrix products then apply the chain rule.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import native_numeric_types, value
from scipy import sparse

from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats

#: A value, its gradient by leaf, and its Hessian by pair of leaves (both orders).
Expansion = tuple[float, dict[int, float], dict[tuple[int, int], float]]
_NONE: dict[Any, float] = {}

#: Each function's first and second derivative, from its argument x and its value y.
_SLOPES: dict[str, Callable[[float, float], tuple[float, float]]] = {
    "exp": lambda x, y: (y, y),
    "log": lambda x, y: (1 / x, -1 / x**2),
    "log10": lambda x, y: (1 / x / math.log(10), -1 / x**2 / math.log(10)),
    "sqrt": lambda x, y: (0.5 / y, -0.25 / y**3),
    "sin": lambda x, y: (math.cos(x), -y),
    "cos": lambda x, y: (-math.sin(x), -y),
    "tan": lambda x, y: (1 + y**2, 2 * y * (1 + y**2)),
    "asin": lambda x, y: ((1 - x**2) ** -0.5, x * (1 - x**2) ** -1.5),
    "acos": lambda x, y: (-((1 - x**2) ** -0.5), -x * (1 - x**2) ** -1.5),
    "atan": lambda x, y: (1 / (1 + x**2), -2 * x / (1 + x**2) ** 2),
    "sinh": lambda x, y: (math.cosh(x), y),
    "cosh": lambda x, y: (math.sinh(x), y),
    "tanh": lambda x, y: (1 - y**2, -2 * y * (1 - y**2)),
    "asinh": lambda x, y: ((x**2 + 1) ** -0.5, -x * (x**2 + 1) ** -1.5),
    "acosh": lambda x, y: ((x**2 - 1) ** -0.5, -x * (x**2 - 1) ** -1.5),
    "atanh": lambda x, y: (1 / (1 - x**2), 2 * x / (1 - x**2) ** 2),
    "abs": lambda x, y: (float(np.sign(x)), 0.0),
}


class Differentiator:
    """Derivatives by every free variable met, and by the `variables` given even where they are fixed."""

    def __init__(self, variables: Sequence[Any]) -> None:
        #: The columns of every result: `variables`, then the others in the order in which they were met.
        self.variables = list(variables)
        self._column = {id(variable): k for k, variable in enumerate(variables)}
        self._named: list[tuple[Any, Expansion]] = []
        self._leaf: dict[int, Expansion] = {}
        self._second = False

    def first(self, expressions: Sequence[Any]) -> list[Expansion]:
        """Values and gradients by leaf. `jacobian` turns them into a matrix."""
        return [self._expand(expression) for expression in expressions]

    def jacobian(self, expansions: Sequence[Expansion]) -> sparse.csr_array:
        """Expressions × variables."""
        return self._by_leaf(expansions) @ self._chain()

    def hessian(self, expressions: Sequence[Any], weights: Floats, skip: Any = None) -> sparse.csr_array:
        """The Hessian of Σ weights·expressions, with the named expression `skip` taken as linear."""
        expansions = self.first(expressions)
        inner = self._by_leaf([expansion for _, expansion in self._named])[:, len(self.variables) :]
        flow = (weights @ self._by_leaf(expansions))[len(self.variables) :]
        adjoint, counted = np.zeros(len(self._named)), np.array([e is not skip for e, _ in self._named], dtype=bool)
        while (flow := flow * counted).any():
            adjoint, flow = adjoint + flow, flow @ inner
        weighted = [*zip(expressions, weights, strict=True)]
        weighted += [(e.expr, w) for (e, _), w in zip(self._named, adjoint, strict=True) if w]
        total: dict[tuple[int, int], float] = {}
        self._second = True
        try:
            for expression, weight in weighted:
                _add(total, self._expand(expression)[2], float(weight))
        finally:
            self._second = False
        size = len(self.variables) + len(self._named)
        rows, columns = self._place(np.array(list(total), dtype=np.intp).reshape(-1, 2)).T
        chain = self._chain()
        return chain.T @ sparse.csr_array((list(total.values()), (rows, columns)), (size, size), float) @ chain

    def _place(self, leaves: Any) -> Any:
        """Variables are numbered from zero up and named expressions from −1 down. The latter go last."""
        return np.where(leaves >= 0, leaves, len(self.variables) - 1 - leaves)

    def _by_leaf(self, expansions: Sequence[Expansion]) -> sparse.csr_array:
        leaves = np.array([leaf for expansion in expansions for leaf in expansion[1]], dtype=np.intp)
        slopes = np.array([slope for expansion in expansions for slope in expansion[1].values()], dtype=float)
        pointers = np.cumsum([0, *(len(expansion[1]) for expansion in expansions)])
        shape = (len(expansions), len(self.variables) + len(self._named))
        return sparse.csr_array((slopes, self._place(leaves), pointers), shape)

    def _chain(self) -> sparse.csr_array:
        """Leaves × variables."""
        count, named = len(self.variables), self._by_leaf([expansion for _, expansion in self._named])
        total = part = named[:, :count]
        while (part := named[:, count:] @ part).nnz:
            total = total + part
        return sparse.vstack([sparse.eye_array(count, format="csr"), total], format="csr")

    def _expand(self, node: Any) -> Expansion:
        if node.__class__ in native_numeric_types:
            return node, _NONE, _NONE
        if (leaf := self._leaf.get(id(node))) is not None:
            return leaf
        if isinstance(node, nodes.ProductExpression):
            left, right = node.args
            return self._product(self._expand(left), self._expand(right))
        if isinstance(node, nodes.SumExpression):
            total = 0.0
            gradient: dict[int, float] = {}
            hessian: dict[tuple[int, int], float] = {}
            for argument in node.args:
                part = self._expand(argument)
                total += part[0]
                _add(gradient, part[1], 1.0)
                if part[2]:
                    _add(hessian, part[2], 1.0)
            return total, gradient, hessian
        if node.is_variable_type() or node.is_named_expression_type():
            self._leaf[id(node)] = leaf = self._new_leaf(node)
            return leaf
        if not node.is_potentially_variable():
            return value(node), _NONE, _NONE
        return self._other(node)

    def _new_leaf(self, node: Any) -> Expansion:
        if node.is_named_expression_type():
            expansion = self._expand(node.expr)
            self._named.append((node, expansion))
            return expansion[0], {-len(self._named): 1.0}, _NONE
        if node.value is None:
            raise InputError(f"The variable {node.name} has no value, so the model is unsolved. Solve it first.")
        if id(node) not in self._column:
            if node.fixed or not node.is_continuous():
                return node.value, _NONE, _NONE
            self._column[id(node)] = len(self.variables)
            self.variables.append(node)
        return node.value, {self._column[id(node)]: 1.0}, _NONE

    def _other(self, node: Any) -> Expansion:
        if isinstance(node, nodes.Expr_ifExpression):
            return self._expand(node.args[1 if value(node.args[0]) else 2])
        first, *rest = [self._expand(argument) for argument in node.args]
        if isinstance(node, nodes.NegationExpression):
            return self._compose(first, -first[0], -1.0, 0.0)
        if isinstance(node, nodes.DivisionExpression):
            return self._product(first, self._power(rest[0], -1))
        if isinstance(node, nodes.PowExpression):
            if not rest[0][1] or first[0] == 0:
                return self._power(first, rest[0][0])
            return self._call("exp", self._product(rest[0], self._call("log", first)))
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _SLOPES:
            return self._call(node.getname(), first)
        raise InputError(f"The evidence cannot differentiate {node.getname()!r}. Write it with smooth functions.")

    def _call(self, name: str, inner: Expansion) -> Expansion:
        x = inner[0]
        try:
            y = abs(x) if name == "abs" else getattr(math, name)(x)
            return self._compose(inner, y, *(_SLOPES[name](x, y) if inner[1] else (0.0, 0.0)))
        except (ValueError, ArithmeticError):
            return self._compose(inner, math.nan, math.nan, math.nan)

    def _power(self, base: Expansion, n: float) -> Expansion:
        x = base[0]
        try:
            if not base[1]:
                return math.pow(x, n), _NONE, _NONE
            curvature = n * (n - 1) * math.pow(x, n - 2) if self._second and n != 1 else 0.0
            return self._compose(base, math.pow(x, n), n * math.pow(x, n - 1), curvature)
        except (ValueError, ArithmeticError):
            return self._compose(base, math.nan, math.nan, math.nan)

    def _compose(self, inner: Expansion, result: float, slope: float, curvature: float) -> Expansion:
        _, gradient, hessian = inner
        if self._second:
            hessian = {pair: slope * x for pair, x in hessian.items()}
            _add(hessian, {(i, j): x * y for i, x in gradient.items() for j, y in gradient.items()}, curvature)
        return result, {leaf: slope * x for leaf, x in gradient.items()}, hessian

    def _product(self, left: Expansion, right: Expansion) -> Expansion:
        (a, by_a, second_a), (b, by_b, second_b) = left, right
        # A term that is out has a zero weight, and must not spoil the sum even where it is undefined.
        if a == 0:
            by_b, second_b, result = (by_b, second_b, 0.0) if math.isfinite(b) else (_NONE, _NONE, 0.0)
            b = b if math.isfinite(b) else 0.0
        else:
            result = a * b
        gradient = {leaf: a * x for leaf, x in by_b.items()} if a else {}
        _add(gradient, by_a, b)
        if not self._second:
            return result, gradient, _NONE
        hessian = {pair: a * x for pair, x in second_b.items()} if a else {}
        _add(hessian, second_a, b)
        cross = {(i, j): x * y for i, x in by_a.items() for j, y in by_b.items()}
        _add(hessian, cross, 1.0)
        _add(hessian, {(j, i): x for (i, j), x in cross.items()}, 1.0)
        return result, gradient, hessian


def _add(total: dict[Any, float], part: dict[Any, float], weight: float) -> None:
    for key, x in part.items():
        total[key] = total.get(key, 0.0) + weight * x
