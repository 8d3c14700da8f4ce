"""Users' formulas, read by a restricted grammar.

Text is parsed to Python's syntax tree and rebuilt node by node as SymPy, so nothing is ever evaluated, and
``E``, ``I``, ``S``, ``N`` and ``beta`` are names like any other. A formula may stand for several terms: a
family gives a list, and arithmetic on lists takes every combination.
"""

from __future__ import annotations

import ast
import itertools
import keyword
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from odr_pyomo.errors import InputError, unknown
from odr_pyomo.problem.limits import (
    MAX_CANDIDATES,
    MAX_EXPONENT,
    MAX_EXPRESSION_DEPTH,
    MAX_EXPRESSION_LENGTH,
)
from odr_pyomo.problem.names import FUNCTION_NAMES, identifier

FUNCTIONS = {name: getattr(sp, name) for name in sorted(FUNCTION_NAMES)} | {"abs": sp.Abs, "ln": sp.log}
Family = Callable[..., Sequence[sp.Expr]]


@dataclass(frozen=True)
class Scope:
    """What the names in a formula mean."""

    names: Mapping[str, sp.Expr]
    families: Mapping[str, Family] = field(default_factory=dict)
    #: Gives meaning to ``name[...]`` and ``...``, where the formula's place allows them.
    special: Callable[[ast.expr], sp.Expr] | None = None
    advice: str = "A new constant must be declared under `parameters`."


def syntax_tree(formula: object) -> ast.expr:
    """The syntax tree of a formula, given as text, a number or a SymPy expression."""
    if isinstance(formula, sp.Basic):
        formula = to_text(formula)
    elif isinstance(formula, int | float) and not isinstance(formula, bool):
        formula = str(formula)
    if not isinstance(formula, str):
        raise InputError(f"Expected a formula as text, such as 'sin(x)', not {formula!r}.")
    if len(formula) > MAX_EXPRESSION_LENGTH:
        raise InputError(f"A formula is longer than {MAX_EXPRESSION_LENGTH} characters. Use `definitions`.")
    if "#" in formula:
        raise InputError(f"Cannot read {formula!r}: '#' has no meaning in a formula. Remove the comment.")
    text = " ".join(formula.replace("^", "**").replace("−", "-").replace("·", "*").split())
    text = re.sub(r"\w+", lambda word: f"{word[0]}_" if keyword.iskeyword(word[0]) else word[0], text)
    try:
        return ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else "it is nested too deeply"
        raise InputError(
            f"Cannot read {formula!r}: {reason}. Write it as in Python, such as '2*x**2*sin(y)'."
        ) from None


def parse(formula: object, scope: Scope) -> sp.Expr:
    """The one expression that `formula` stands for."""
    return single(syntax_tree(formula), scope)


def parse_terms(formula: object, scope: Scope) -> list[sp.Expr]:
    """Every expression that `formula` stands for."""
    return _checked(syntax_tree(formula), scope)


def single(tree: ast.expr, scope: Scope) -> sp.Expr:
    """The one expression that a syntax tree stands for."""
    terms = _checked(tree, scope)
    if len(terms) != 1:
        raise InputError(f"{ast.unparse(tree)!r} stands for {len(terms)} terms, where one is needed.")
    return terms[0]


def _checked(tree: ast.expr, scope: Scope) -> list[sp.Expr]:
    terms = _build(tree, scope, 0)
    for term in terms:
        if term.has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I):
            raise InputError(f"{ast.unparse(tree)!r} is not a finite real number. Check its constants.")
    return terms


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if base.is_number and exponent.is_number:
        return _fold(sp.Pow, base, exponent)
    result = base**exponent if not exponent.is_number or abs(exponent) <= MAX_EXPONENT else None
    if result is None or any(p.exp.is_number and abs(p.exp) > MAX_EXPONENT for p in result.atoms(sp.Pow)):
        raise InputError(f"An exponent is beyond ±{MAX_EXPONENT}. Use a smaller one.")
    return result


def _fold(function: Callable[..., sp.Expr], *numbers: sp.Expr) -> sp.Expr:
    """A function of numbers as a float, since exact arithmetic on ``9**9**9`` would never end."""
    value = function(*(sp.Float(number.evalf()) if number.is_real else number for number in numbers))
    if not (value.is_real and math.isfinite(float(value))):
        raise InputError(f"{function.__name__}{numbers} is not a finite real number. Check the constants.")
    return value


_OPERATORS: dict[type, Callable[..., sp.Expr]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def _build(node: ast.expr, scope: Scope, depth: int) -> list[sp.Expr]:
    if depth > MAX_EXPRESSION_DEPTH:
        raise InputError(f"A formula is over {MAX_EXPRESSION_DEPTH} operations deep. Use `definitions`.")

    def combinations(*children: ast.expr) -> itertools.product[tuple[sp.Expr, ...]]:
        built = [_build(child, scope, depth + 1) for child in children]
        if math.prod(map(len, built)) > MAX_CANDIDATES:
            raise InputError(f"A formula stands for over {MAX_CANDIDATES:,} terms. Use smaller families.")
        return itertools.product(*built)

    match node:
        case ast.Constant(value=int(number)) if not isinstance(number, bool):
            return [sp.Integer(number)]
        case ast.Constant(value=float(number)):
            return [sp.Float(number)]
        case ast.Name(id=name) if identifier(name) in scope.names:
            return [scope.names[identifier(name)]]
        case ast.Name(id="pi"):
            return [sp.Float(math.pi)]
        case ast.Name(id=name):
            raise unknown("name", name, scope.names, scope.advice)
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            return [_OPERATORS[type(op)](*pair) for pair in combinations(node.left, node.right)]
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            return [_OPERATORS[type(op)](*one) for one in combinations(node.operand)]
        case ast.Call(func=ast.Name(id=name), keywords=[]) if name in scope.families:
            return [term for args in combinations(*node.args) for term in scope.families[name](*args)]
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            if name not in FUNCTIONS:
                raise unknown("function", name, [*FUNCTIONS, *scope.families])
            if len(node.args) != 1:
                raise InputError(f"{name}() takes one argument, but {ast.unparse(node)!r} gives it others.")
            function = FUNCTIONS[name]
            return [_fold(function, x) if x.is_number else function(x) for (x,) in combinations(*node.args)]
        case ast.Subscript() | ast.Constant() if scope.special is not None:
            return [scope.special(node)]
    raise not_allowed(node)


def not_allowed(node: ast.expr) -> InputError:
    """The error for a piece of Python that is no part of the grammar."""
    return InputError(
        f"Cannot read {ast.unparse(node)!r}. A formula holds numbers, names, + - * / ** and the "
        f"functions {', '.join(FUNCTIONS)}."
    )


class _ExactPrinter(StrPrinter):
    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _print_Exp1(self, _: Any) -> str:
        return repr(math.e)


@lru_cache(maxsize=2 * MAX_CANDIDATES, typed=True)
def to_text(expression: sp.Expr) -> str:
    """`expression` in SymPy syntax, with every number at full precision."""
    return _ExactPrinter().doprint(expression)


@lru_cache(maxsize=MAX_CANDIDATES)
def divisors(expression: sp.Expr) -> tuple[sp.Expr, ...]:
    """The denominators within `expression`."""
    return tuple(sorted((power.base for power in expression.atoms(sp.Pow) if power.exp.is_negative), key=to_text))


def symbol_names(expression: sp.Expr) -> set[str]:
    """The names that `expression` depends on."""
    return {symbol.name for symbol in expression.free_symbols}


@lru_cache(maxsize=8 * MAX_CANDIDATES)
def derivative(expression: sp.Expr, name: str) -> sp.Expr:
    """The derivative by a real variable, with the jump in `sign` left out."""
    if name not in symbol_names(expression):
        return sp.S.Zero
    kinks = expression.atoms(sp.Abs, sp.sign)
    if not kinks:
        return expression.diff(sp.Symbol(name))
    # SymPy takes plain symbols for complex, so the chain rule through a kink is written out.
    outermost = max(kinks, key=sp.count_ops)
    holder = sp.Symbol(f"kink {sp.count_ops(expression)} {len(kinks)}")
    outer, (inner,) = expression.xreplace({outermost: holder}), outermost.args
    slope = sp.sign(inner) * derivative(inner, name) if isinstance(outermost, sp.Abs) else 0
    return (derivative(outer, name) + derivative(outer, holder.name) * slope).xreplace({holder: outermost})
