"""A formula as text that reads back as the same tree. It is read by the grammar, so no code is run."""

from __future__ import annotations

import ast
from contextlib import suppress

import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.problem.formulas.expressions import Scope, single, to_text
from odr_pyomo.problem.formulas.functions import delay, function_of


def read_formula(text: str) -> sp.Expr:
    """Every name that is not called is a symbol."""
    # Not by `parse`: with its definitions written out, a stored formula may be longer than a user's may be.
    tree = ast.parse(text, mode="eval").body
    names = {node.id: sp.Symbol(node.id) for node in ast.walk(tree) if isinstance(node, ast.Name)}
    return single(tree, Scope(names, {"delay": lambda u, lag: [delay(u, lag)]}, advice=""))


def write_formula(expression: sp.Expr) -> str:
    """The usual text where that keeps the form, so that terms keep their names, and else one with every bracket."""
    with suppress(InputError, RecursionError):
        if read_formula(text := to_text(expression)) == expression:
            return text
    read_formula(text := _bracketed(expression))  # a file that cannot be read must not be written
    return text


def _bracketed(expression: sp.Expr) -> str:
    """A long sum is halved to stay shallow. A product has its number last, or SymPy would multiply it in."""

    def halved(parts: list[str]) -> str:
        half = len(parts) // 2
        return f"({halved(parts[:half])} + {halved(parts[half:])})" if half else parts[0]

    parts = [_bracketed(argument) for argument in expression.args]
    if not parts:
        return f"({to_text(expression)})"
    if expression.is_Add:
        return halved(parts)
    if expression.is_Mul or expression.is_Pow:
        return f"({'*'.join(reversed(parts)) if expression.is_Mul else '**'.join(parts)})"
    if (function := function_of(expression)) and function.infix:
        return f"({f' {function.infix[0]} '.join(parts)})"
    return f"{type(expression).__name__}({', '.join(parts)})"
