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
from functools import lru_cache, reduce
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from odr_pyomo.errors import InputError, unknown
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.functions import CALLABLE, Function, function_of
from odr_pyomo.problem.limits import (
    MAX_CANDIDATES,
    MAX_EXPONENT,
    MAX_EXPRESSION_DEPTH,
    MAX_EXPRESSION_LENGTH,
)
from odr_pyomo.problem.names import identifier, rate_name

Family = Callable[..., Sequence[sp.Expr]]
SHARED = "shared values"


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
    text = " ".join(formula.replace("^", "**").replace("−", "-").replace("–", "-").replace("·", "*").split())
    text = re.sub(r"(?<=\w)['’′″]+", lambda primes: rate_name("", len(primes[0].replace("″", "''"))), text)
    text = text.replace("≤", "<=").replace("≥", ">=")

    def tree(kept: Sequence[str] = ()) -> ast.expr:
        named = re.sub(r"\w+", lambda w: f"{w[0]}_" if keyword.iskeyword(w[0]) and w[0] not in kept else w[0], text)
        return ast.parse(named, mode="eval").body

    try:
        try:
            return tree()
        except SyntaxError:  # a column may be named `or`, so these join conditions only where no name can stand
            return tree(("and", "or"))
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
    return [functions.within_range(term) for term in terms]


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
            if name in ("Heaviside", "Piecewise"):
                return _build(_from_sympy(name, node), scope, depth + 1)
            if name not in CALLABLE:
                raise unknown("function", name, [*CALLABLE, *scope.families])
            function, (least, most) = CALLABLE[name], CALLABLE[name].arity
            if not least <= len(node.args) <= most:
                count = "one argument" if most == 1 else f"{least}{f' to {most}' * (most > least)} arguments"
                raise InputError(f"{name}() takes {count}, but {ast.unparse(node)!r} gives it others.")
            if name == "where":
                condition = _condition(node.args[0], scope, depth + 1)
                return [functions.where(condition, a, b) for a, b in combinations(*node.args[1:])]
            return [_called(function, arguments) for arguments in combinations(*node.args)]
        case ast.Subscript() | ast.Constant() if scope.special is not None:
            return [scope.special(node)]
    raise not_allowed(node)


def _called(function: Function, arguments: Sequence[sp.Expr]) -> sp.Expr:
    if function.arity != (1, 1) or not arguments[0].is_number:
        return function.sympy(*arguments)
    (low, high), x = function.domain, arguments[0]
    if x.is_real and not low <= x <= high:
        raise InputError(
            f"{function.name}({x}) is not a finite real number: its argument must be from {low:g} to {high:g}. "
            "Check the constants."
        )
    return _fold(function.sympy, x)


_COMPARISONS = {
    ast.Gt: functions.above,
    ast.GtE: functions.at_least,
    ast.Lt: functions.below,
    ast.LtE: functions.at_most,
}


def _condition(node: ast.expr, scope: Scope, depth: int) -> sp.Expr:
    """The first argument of `where`: comparisons, chained or joined."""
    if depth > MAX_EXPRESSION_DEPTH:
        raise InputError(f"A formula is over {MAX_EXPRESSION_DEPTH} operations deep. Use `definitions`.")
    match node:
        case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
            sides = [single(side, scope) for side in (node.left, *node.comparators)]
            pairs = zip(ops, sides, sides[1:], strict=False)
            return reduce(functions.both, [_COMPARISONS[type(op)](a, b) for op, a, b in pairs])
        case ast.BoolOp(op=op, values=parts):
            join = functions.both if isinstance(op, ast.And) else functions.either
            return reduce(join, [_condition(part, scope, depth + 1) for part in parts])
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as sign):
            join = functions.both if isinstance(sign, ast.BitAnd) else functions.either
            return join(_condition(node.left, scope, depth + 1), _condition(node.right, scope, depth + 1))
    raise InputError(
        f"{ast.unparse(node)!r} is no condition. Compare with <, <=, > or >=, and join comparisons with `and` or "
        "`or`, as in 'where(0 < x < 1 and t >= 5, a, b)'."
    )


def _from_sympy(name: str, node: ast.Call) -> ast.expr:
    """SymPy's Heaviside or Piecewise in our words, so that the equations of a result read back."""
    if name == "Heaviside" and len(node.args) in (1, 2):
        return ast.Call(ast.Name("step"), node.args[:1], [])
    pieces = [piece.elts for piece in node.args if isinstance(piece, ast.Tuple) and len(piece.elts) == 2]
    if not pieces or len(pieces) < len(node.args) or ast.unparse(pieces[-1][1]) not in ("True", "True_"):
        raise InputError(f"Cannot read {ast.unparse(node)!r}. Write it as 'where(x > 0, a, b)' or 'step(x)'.")
    tree = pieces[-1][0]
    for value, condition in reversed(pieces[:-1]):
        tree = ast.Call(ast.Name("where"), [condition, value, tree], [])
    return tree


def not_allowed(node: ast.expr) -> InputError:
    """The error for a piece of Python that is no part of the grammar."""
    return InputError(
        f"Cannot read {ast.unparse(node)!r}. A formula holds numbers, names, + - * / ** and the "
        f"functions {', '.join(name for name in CALLABLE if name.islower())}. "
        "A comparison belongs in where(x > 0, a, b)."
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


@lru_cache(maxsize=8 * MAX_CANDIDATES)
def translate(expression: sp.Expr) -> Callable[[Mapping[str, Any], Mapping[str, Any]], Any]:
    """`expression` as a function of its names' values and of a table of elementary functions.

    One translator serves NumPy and Pyomo, so both see the same expressions. It builds closures from the
    expression tree: no code is generated, and constants broadcast. A table that serves one set of values may hold a
    dict under `SHARED`. Each sum, power and function is then evaluated once, however many expressions hold it.
    """
    if expression.is_Symbol:
        name = expression.name
        return lambda values, _: values[name]
    if expression.is_number:
        number = int(expression) if expression.is_Integer and abs(expression) < 2**53 else float(expression)
        return lambda *_: number
    parts = [translate(argument) for argument in expression.args]
    if expression.is_Mul:
        return lambda values, table: reduce(operator.mul, [part(values, table) for part in parts])
    if isinstance(expression, (functions.delay, functions.delay_slope)):
        return lambda values, table: values[functions.PAST](expression, parts[1](values, table))
    function = type(expression).__name__

    def node(values: Mapping[str, Any], table: Mapping[str, Any]) -> Any:
        if node not in (known := table.get(SHARED, {})):
            own = [part(values, table) for part in parts]
            known[node] = reduce(operator.add, own) if function == "Add" else table[function](*own)
        return known[node]

    return node


@lru_cache(maxsize=MAX_CANDIDATES)
def divisors(expression: sp.Expr) -> tuple[sp.Expr, ...]:
    """The denominators within `expression`."""
    return tuple(sorted((power.base for power in expression.atoms(sp.Pow) if power.exp.is_negative), key=to_text))


def symbol_names(expression: sp.Expr) -> set[str]:
    """The names that `expression` depends on."""
    return {symbol.name for symbol in expression.free_symbols}


@lru_cache(maxsize=8 * MAX_CANDIDATES)
def derivative(expression: sp.Expr, name: str) -> sp.Expr:
    """The derivative by a real variable. A jump is left out."""
    if name not in symbol_names(expression):
        return sp.S.Zero
    calls = [node for node in expression.atoms(sp.Function) if (f := function_of(node)) and f.slopes]
    if not calls:
        return expression.diff(sp.Symbol(name))
    # SymPy takes plain symbols for complex, so the chain rule through these functions is written out.
    outermost = max(calls, key=lambda node: (len(node.atoms(sp.Function)), to_text(node)))
    holder = sp.Symbol(f"call {len(calls)} {to_text(outermost)}")
    outer, inner = expression.xreplace({outermost: holder}), [derivative(a, name) for a in outermost.args]
    function = function_of(outermost)
    assert function is not None and function.slopes is not None
    slopes = [sp.S(slope) for slope in function.slopes(*outermost.args)]
    if function.name == "where":  # the branch that is not taken may be undefined, and must not be multiplied by zero
        slope = functions.where(outermost.args[0], *inner[1:])
    else:
        slope = sp.Add(*(_gated(a, b) for a, b in zip(slopes, inner, strict=True)))
    # So does √max(x, 0) have a slope of zero below zero, and not ∞ × 0.
    through = derivative(outer, holder.name)
    if isinstance(slope, functions.where) and slope.args[2] == 0:
        through, slope = sp.S.One, functions.where(slope.args[0], through * slope.args[1], 0)
    return (derivative(outer, name) + through * slope).xreplace({holder: outermost})


def _gated(slope: sp.Expr, inner: sp.Expr) -> sp.Expr:
    """slope × inner, which is zero where a slope of 0 or 1 is zero, even if `inner` is undefined there."""
    if isinstance(slope, functions.where) and slope.args[1:] == (1, 0):
        return functions.where(slope.args[0], inner, 0)
    return slope * inner
