"""The mathematics of SBML and of PEtab's tables, in this package's functions."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.functions import CALLABLE, above, at_least, at_most, below, both, either, where
from odr_pyomo.problem.names import identifier

TIME = sp.Symbol("time")
#: These mean something else as a key of `initial` or `noise`, or in a formula.
_RESERVED = ("time", "steady", "before", "dynamics", "pi")


def unsupported(feature: str, advice: str = "Remove it from the problem.") -> InputError:
    return InputError(f"{feature} is not supported. {advice}")


def symbol(name: str) -> sp.Symbol:
    """The symbol for an identifier of SBML or PEtab."""
    return sp.Symbol(f"{name}_" if name in _RESERVED else identifier(name))


def refuse_clashes(names: Iterable[str]) -> None:
    """Refuse two identifiers that `symbol` would make one, such as lambda and lambda_."""
    seen: dict[sp.Symbol, str] = {}
    for name in names:
        if (other := seen.setdefault(symbol(name), name)) != name:
            raise unsupported(f"Having both {other} and {name} as identifiers", "Rename one of them.")


def number(value: float) -> sp.Expr:
    if not math.isfinite(value):
        raise unsupported(f"The number {value} in a formula", "Give a finite one.")
    return sp.Integer(int(value)) if float(value).is_integer() and abs(value) < 1e15 else sp.Float(value)


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    return number(math.pow(base, exponent)) if base.is_number and exponent.is_number else base**exponent


def _is_condition(e: sp.Expr) -> bool:
    return isinstance(e, (above, at_least, at_most, below, both, either))


def _condition(e: sp.Expr) -> sp.Expr:
    return e if _is_condition(e) else either(above(e, 0), below(e, 0))


def _value(e: sp.Expr) -> sp.Expr:
    return where(e, 1, 0) if _is_condition(e) else e


def _negated(e: sp.Expr) -> sp.Expr:
    e = _condition(e)
    if e.is_number:
        return 1 - e
    if isinstance(e, (both, either)):
        return (either if isinstance(e, both) else both)(*map(_negated, e.args))
    return {above: at_most, at_least: below, below: at_least, at_most: above}[type(e)](*e.args)


def _piecewise(*parts: sp.Expr) -> sp.Expr:
    """Values and conditions in turn, and last the value otherwise."""
    if len(parts) < 2:
        return _value(parts[0]) if parts else sp.S.Zero
    return where(_condition(parts[1]), _value(parts[0]), _piecewise(*parts[2:]))


def _chained(compare: Callable[..., sp.Expr]) -> Callable[..., sp.Expr]:
    return lambda *sides: reduce(both, [compare(a, b) for a, b in pairwise(map(_value, sides))])


#: By MathML's names. These take conditions as they are.
_LOGIC: dict[str, Callable[..., sp.Expr]] = {
    "piecewise": _piecewise,
    "and": lambda *parts: reduce(both, map(_condition, parts)),
    "or": lambda *parts: reduce(either, map(_condition, parts)),
    "not": _negated,
    "gt": _chained(above),
    "geq": _chained(at_least),
    "lt": _chained(below),
    "leq": _chained(at_most),
    "eq": _chained(lambda a, b: both(at_least(a, b), at_most(a, b))),
    "neq": _chained(lambda a, b: either(above(a, b), below(a, b))),
}
_ARITHMETIC: dict[str, Callable[..., sp.Expr]] = {
    "plus": sp.Add,
    "times": sp.Mul,
    "minus": lambda *parts: -parts[0] if len(parts) == 1 else parts[0] - parts[1],
    "divide": operator.truediv,
    "power": _power,
    "root": lambda degree, x: _power(x, 1 / degree),
    "log": lambda base, x: functions.log10(x) if base == 10 else sp.log(x) / sp.log(base).evalf(),
    **{f"arc{name}": getattr(sp, f"a{name}") for name in ("sin", "cos", "tan")},
    **{name: CALLABLE[name].sympy for name in "sin cos tan sinh cosh tanh exp ln abs sign max min".split()},  # noqa: SIM905
}


def _applied(name: str, arguments: Sequence[sp.Expr]) -> sp.Expr:
    if name in _LOGIC:
        return _LOGIC[name](*arguments)
    if name not in _ARITHMETIC:
        raise unsupported(f"The function {name}", "Write the formula without it.")
    return _ARITHMETIC[name](*map(_value, arguments))


def from_sbml(math_: Any, local: Mapping[str, sp.Expr] | None = None, condition: bool = False) -> sp.Expr:
    """A tree of libSBML. `local` holds the parameters of a kinetic law."""
    import libsbml

    constants = {
        libsbml.AST_NAME_TIME: TIME,
        libsbml.AST_CONSTANT_PI: sp.Float(math.pi),
        libsbml.AST_CONSTANT_E: sp.Float(math.e),
        libsbml.AST_CONSTANT_TRUE: sp.S.One,
        libsbml.AST_CONSTANT_FALSE: sp.S.Zero,
        libsbml.AST_NAME_AVOGADRO: sp.Float(6.02214179e23),
    }
    named = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}

    def walk(node: Any) -> sp.Expr:
        if node.getType() in constants:
            return constants[node.getType()]
        if node.isNumber():
            return number(node.getValue())
        if node.isName():
            return (local or {}).get(node.getName(), symbol(node.getName()))
        name = named.get(node.getType()) or (node.getOperatorName() if node.isOperator() else node.getName())
        return _applied(name, [walk(node.getChild(k)) for k in range(node.getNumChildren())])

    if math_ is None:
        raise InputError("The SBML model has a rule, a reaction or an event without a formula. Give it one.")
    return walk(math_) if condition else _value(walk(math_))


_FROM_SYMPY = {
    **{"Add": "plus", "Mul": "times", "Pow": "power", "Abs": "abs", "Max": "max", "Min": "min", "log": "ln"},
    **{"And": "and", "Or": "or", "Not": "not", "Equality": "eq", "Unequality": "neq"},
    **{"StrictGreaterThan": "gt", "GreaterThan": "geq", "StrictLessThan": "lt", "LessThan": "leq"},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan")},
}


def from_petab(formula: Any) -> sp.Expr:
    """A cell of a table, as text or as the petab library has parsed it."""
    from petab.v1.math import sympify_petab

    def walk(e: Any) -> sp.Expr:
        if e.is_Symbol:
            return TIME if e.name == "time" else symbol(e.name)
        if e in (sp.true, sp.false):
            return sp.Integer(bool(e))
        if e.is_number:
            return number(float(e))
        name = type(e).__name__
        if name == "Piecewise":
            return _piecewise(*(walk(part) for pair in e.args for part in pair))
        if name == "log" and len(e.args) == 2:
            return _applied("log", [walk(part) for part in reversed(e.args)])
        return _applied(_FROM_SYMPY.get(name, name), [walk(part) for part in e.args])

    # The library's parser follows a grammar, and runs none of the text.
    return _value(walk(formula if isinstance(formula, sp.Basic) else sympify_petab(formula)))


def resolved(formulas: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """Each formula with the others written out in it."""
    import graphlib

    needs = {name: formula.free_symbols & formulas.keys() for name, formula in formulas.items()}
    done: dict[sp.Symbol, sp.Expr] = {}
    try:
        for name in graphlib.TopologicalSorter(needs).static_order():
            done[name] = sp.S(formulas[name].xreplace({other: done[other] for other in needs[name]}))
    except graphlib.CycleError as error:
        raise InputError(f"Assignments go in a circle: {' -> '.join(map(str, error.args[1]))}. Break it.") from None
    return done
