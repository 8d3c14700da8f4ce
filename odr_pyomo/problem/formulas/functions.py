"""The functions that a formula may hold. Each is one value, with every form that the package needs of it.

A new function is one entry in `FUNCTIONS`. Those that SymPy lacks, or rewrites, are classes of our own, so that
they print as they were written. `standard` turns them into SymPy's, for other programs.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp


@dataclass(frozen=True)
class Function:
    """`sympy` makes the expression, and its name is the function's."""

    sympy: Any
    numpy: Callable[..., Any]
    #: From the module `pyomo.environ` and the arguments. Where it is left out, Pyomo's function of that name.
    pyomo: Callable[..., Any] | None = None
    #: The fewest and the most arguments.
    arity: tuple[int, int] = (1, 1)
    #: The derivative by each argument, with any jump left out. Where it is left out, SymPy knows it.
    slopes: Callable[..., Sequence[Any]] | None = None
    #: The expressions at whose zeros it is not smooth, and whether it `jumps` there.
    kinks: Callable[..., Sequence[sp.Expr]] = lambda *_: ()
    jumps: bool = False
    #: The least and the greatest argument.
    domain: tuple[float, float] = (-math.inf, math.inf)
    #: The same in SymPy's own functions.
    standard: Callable[..., Any] | None = None
    #: For one that stands between its arguments, its sign as text and in LaTeX. Any other is set as name(a, b).
    infix: tuple[str, str] | None = None
    #: Whether any formula may call it. `delay` is offered by the scopes that know what has a past.
    public: bool = True

    @property
    def name(self) -> str:
        return str(self.sympy.__name__)


class _AsWritten(sp.Function):
    """It stays as it is until all its arguments are numbers."""

    is_commutative = True

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        if cls.__name__ == "where" and arguments[0].is_Number:
            return arguments[1 if arguments[0] > 0 else 2]
        if cls.__name__ == "where" and arguments[1] == arguments[2]:
            return arguments[1]
        if not all(argument.is_number and argument.is_real for argument in arguments):
            return None
        with np.errstate(all="ignore"):
            value = float(FUNCTIONS[cls.__name__].numpy(*map(float, arguments)))
        return sp.Integer(int(value)) if value.is_integer() and abs(value) < 2**53 else sp.Float(value)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        slopes = FUNCTIONS[type(self).__name__].slopes
        assert slopes is not None
        return sp.S(slopes(*self.args)[argindex - 1])

    def _sympystr(self, printer: Any) -> str:
        function = FUNCTIONS[type(self).__name__]
        parts = [printer.doprint(argument) for argument in self.args]
        if function.infix is None:
            return f"{function.name}({', '.join(parts)})"
        bare = (not isinstance(argument, (both, either)) for argument in self.args)
        return f" {function.infix[0]} ".join(p if b else f"({p})" for p, b in zip(parts, bare, strict=True))

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return call, (type(self).__name__, *self.args)


def call(name: str, *arguments: sp.Expr) -> sp.Expr:
    """The function `name` of `arguments`, as in ``call("max", x - c, 0)``."""
    return FUNCTIONS[name].sympy(*arguments)


def _as_written(name: str) -> Any:
    return type(name, (_AsWritten,), {"__module__": __name__})


class Abs(sp.Abs):
    """SymPy takes plain symbols for complex, and would write |exp(x)| with re(x) and |√x − y| with conjugates."""

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        rational = not argument.atoms(sp.Function) and all(p.exp.is_Integer for p in argument.atoms(sp.Pow))
        return sp.Abs(argument) if rational or argument.is_number else None


maximum, minimum, clip, step, where, log10 = map(_as_written, ("max", "min", "clip", "step", "where", "log10"))
#: The conditions of `where`. Each is 1 where it holds, and else 0.
above, at_least, below, at_most = map(_as_written, ("above", "at_least", "below", "at_most"))
both, either = map(_as_written, ("both", "either"))
#: delay(name, lag), and delay_slope(name, lag, n), its n-th derivative by the lag. They need more than the values
#: of their arguments, so `translate` asks the function that it finds under the name `PAST`.
delay, delay_slope = map(_as_written, ("delay", "delay_slope"))
PAST = "the past"
#: ramp(x, r) is max(x, 0), with its corner rounded between −r and r.
ramp = _as_written("ramp")


def _pyomo_max(_: Any, *values: Any) -> Any:
    return reduce(lambda a, b: (a + b + abs(a - b)) / 2, values)


def _pyomo_min(_: Any, *values: Any) -> Any:
    return reduce(lambda a, b: (a + b - abs(a - b)) / 2, values)


def _pyomo_if(pyo: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    if isinstance(condition, bool | np.bool_):
        return then if condition else otherwise
    return pyo.Expr_if(IF=condition, THEN=then, ELSE=otherwise)


def _extreme(own: Any, numpy: Any, pyomo: Any, standard: Any, beats: Any, equals: Any) -> Function:
    """`max` or `min`. Of arguments that tie, a number has the slope if there is one, and else the first."""

    def slopes(*values: sp.Expr) -> list[sp.Expr]:
        def wins(i: int, j: int) -> sp.Expr:
            first = (not values[i].is_number, i) < (not values[j].is_number, j)
            return (equals if first else beats)(values[i], values[j])

        places = range(len(values))
        return [where(reduce(both, [wins(i, j) for j in places if j != i]), 1, 0) for i in places]

    def kinks(*values: sp.Expr) -> list[sp.Expr]:
        return [a - b for i, a in enumerate(values) for b in values[:i]]

    return Function(own, lambda *v: reduce(numpy, v), pyomo, (2, 20), slopes, kinks, standard=standard)


def _comparison(own: Any, holds: Any, upward: bool, strict: bool, text: str, latex: str) -> Function:
    def pyomo(pyo: Any, a: Any, b: Any) -> Any:  # not every solver reads a strict inequality
        return _pyomo_if(pyo, a <= b if upward == strict else b <= a, int(not strict), int(strict))

    return Function(
        own,
        lambda a, b: 1.0 * holds(a, b),
        pyomo,
        (2, 2),
        slopes=lambda a, b: (0, 0),
        kinks=lambda a, b: (a - b if upward else b - a,),
        jumps=True,
        standard=holds,
        infix=(text, latex),
    )


def _condition(value: Any) -> Any:
    return bool(value) if getattr(value, "is_Number", False) else value


def _ramp(x: Any, radius: Any) -> Any:
    return np.maximum(x, 0.0) + np.maximum(radius - np.abs(x), 0.0) ** 2 / (4 * radius)


def _pyomo_ramp(pyo: Any, x: Any, radius: Any) -> Any:
    return _pyomo_if(pyo, x >= radius, x, _pyomo_if(pyo, x <= -radius, 0, (x + radius) ** 2 / (4 * radius)))


_POSITIVE, _UNIT = (0.0, math.inf), (-1.0, 1.0)
_TABLE = [
    *(Function(getattr(sp, name), getattr(np, name)) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp")),
    Function(sp.asin, np.arcsin, domain=_UNIT),
    Function(sp.acos, np.arccos, domain=_UNIT),
    Function(sp.atan, np.arctan),
    Function(sp.log, np.log, domain=_POSITIVE),
    Function(sp.sqrt, np.sqrt, domain=_POSITIVE),
    Function(
        log10,
        np.log10,
        slopes=lambda x: (1 / (math.log(10) * x),),
        domain=_POSITIVE,
        standard=lambda x: sp.log(x) / sp.log(10),
    ),
    Function(Abs, np.abs, lambda _, x: abs(x), slopes=lambda x: (sp.sign(x),), kinks=lambda x: (x,)),
    Function(
        sp.sign,
        np.sign,
        lambda pyo, x: _pyomo_if(pyo, x >= 0, _pyomo_if(pyo, x <= 0, 0, 1), -1),
        slopes=lambda x: (0,),
        kinks=lambda x: (x,),
        jumps=True,
    ),
    Function(
        step,
        lambda x: np.heaviside(x, 1.0),
        lambda pyo, x: _pyomo_if(pyo, x >= 0, 1, 0),
        slopes=lambda x: (0,),
        kinks=lambda x: (x,),
        jumps=True,
        standard=lambda x: sp.Heaviside(x, 1),
    ),
    _extreme(maximum, np.maximum, _pyomo_max, sp.Max, above, at_least),
    _extreme(minimum, np.minimum, _pyomo_min, sp.Min, below, at_most),
    Function(
        clip,
        lambda x, low, high: np.minimum(np.maximum(x, low), high),
        lambda pyo, x, low, high: _pyomo_min(pyo, _pyomo_max(pyo, x, low), high),
        (3, 3),
        slopes=lambda x, low, high: (
            where(both(at_least(x, low), at_most(x, high)), 1, 0),
            where(both(below(x, low), at_most(low, high)), 1, 0),
            where(above(maximum(x, low), high), 1, 0),
        ),
        kinks=lambda x, low, high: (x - low, x - high),
        standard=lambda x, low, high: sp.Min(sp.Max(x, low), high),
    ),
    Function(
        where,
        lambda condition, a, b: np.where(condition > 0, a, b)[()],
        lambda pyo, condition, a, b: _pyomo_if(pyo, condition <= 0, b, a),
        (3, 3),
        slopes=lambda condition, a, b: (0, where(condition, 1, 0), where(condition, 0, 1)),
        standard=lambda condition, a, b: sp.Piecewise((a, _condition(condition)), (b, True)),
    ),
    _comparison(above, operator.gt, True, True, ">", ">"),
    _comparison(at_least, operator.ge, True, False, ">=", r"\ge"),
    _comparison(below, operator.lt, False, True, "<", "<"),
    _comparison(at_most, operator.le, False, False, "<=", r"\le"),
    Function(
        both,
        operator.mul,
        lambda _, a, b: a * b,
        (2, 2),
        slopes=lambda a, b: (b, a),
        standard=lambda *parts: sp.And(*map(_condition, parts)),
        infix=("and", r"\land"),
    ),
    Function(
        either,
        lambda a, b: a + b - a * b,
        lambda _, a, b: a + b - a * b,
        (2, 2),
        slopes=lambda a, b: (1 - b, 1 - a),
        standard=lambda *parts: sp.Or(*map(_condition, parts)),
        infix=("or", r"\lor"),
    ),
    Function(ramp, _ramp, _pyomo_ramp, (2, 2), lambda x, r: (clip((x + r) / (2 * r), 0, 1), 0), public=False),
    Function(delay, lambda constant, _: constant, None, (2, 2), lambda u, d: (0, delay_slope(u, d, 1)), public=False),
    Function(delay_slope, lambda *_: 0.0, None, (3, 3), lambda u, d, n: (0, delay_slope(u, d, n + 1), 0), public=False),
]
FUNCTIONS: dict[str, Function] = {function.name: function for function in _TABLE}
#: The names by which a formula may call them. The capitals are SymPy's.
CALLABLE = {name: function for name, function in FUNCTIONS.items() if function.public and not function.infix}
CALLABLE |= {alias: FUNCTIONS[name] for alias, name in {"abs": "Abs", "ln": "log", "Max": "max", "Min": "min"}.items()}


def function_of(expression: sp.Basic) -> Function | None:
    """The function that `expression` is a call of."""
    return FUNCTIONS.get(type(expression).__name__) if isinstance(expression, sp.Function) else None


def kinks(expression: sp.Expr, jumps_only: bool = False) -> list[sp.Expr]:
    """The expressions at whose zeros `expression` is not smooth, inner ones first."""
    calls = ((node, function_of(node)) for node in sp.postorder_traversal(expression))
    found = (g for node, f in calls if f and (f.jumps or not jumps_only) for g in f.kinks(*node.args))
    return list(dict.fromkeys(found))


def at_present(expression: sp.Expr) -> sp.Expr:
    """`expression` with each variable's present value in place of any earlier one."""
    return expression.replace(delay, lambda variable, _: variable)


def standard(expression: sp.Expr) -> sp.Expr:
    """`expression` in SymPy's own functions: Max, Min, Heaviside, Piecewise."""

    def rebuilt(e: sp.Expr) -> sp.Expr:
        if not e.has(_AsWritten):
            return e
        function, arguments = function_of(e), [rebuilt(argument) for argument in e.args]
        if isinstance(e, delay):
            return sp.Function("delay")(*arguments)
        return (function.standard if function and function.standard else e.func)(*arguments)

    return rebuilt(within_range(expression))


def within_range(expression: sp.Expr) -> sp.Expr:
    """`expression` with no exponential whose factor a double cannot hold.

    SymPy takes a float out of an exponent, so exp(0.5*(p − 101325)) becomes 3e-22003*exp(0.5*p), which is 0 × ∞.
    It leaves a whole number where it is, so the whole part of the factor's logarithm goes back in.
    """

    def extreme(number: sp.Expr) -> bool:
        return bool(number.is_Float and not number.is_zero and not 1e-100 < abs(float(number)) < 1e100)

    def split(e: sp.Expr) -> bool:
        return e.is_Mul and extreme(e.args[0]) and any(isinstance(factor, sp.exp) for factor in e.args)

    def joined(e: sp.Expr) -> sp.Expr:
        size, *factors = e.args
        whole = sp.log(abs(size)).round()
        exponent = sp.Add(whole, *(factor.exp for factor in factors if isinstance(factor, sp.exp)))
        others = (factor for factor in factors if not isinstance(factor, sp.exp))
        return sp.Mul(size * sp.exp(-whole).evalf(), sp.exp(exponent), *others)

    return expression.replace(split, joined) if any(map(extreme, expression.atoms(sp.Float))) else expression


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, int) and 2 <= exponent <= 4:  # `pow` is twenty times slower
        return base * _power(base, exponent - 1) if exponent > 2 else base * base
    return np.power(base, exponent if isinstance(base, np.ndarray) else 1.0 * exponent)


#: Each function by the name of its SymPy class, as `translate` looks it up.
NUMPY: dict[str, Callable[..., Any]] = {name: function.numpy for name, function in FUNCTIONS.items()}
NUMPY |= {"Pow": _power, "Max": NUMPY["max"], "Min": NUMPY["min"]}


def pyomo_forms() -> dict[str, Callable[..., Any]]:
    """The same for Pyomo expressions."""
    import pyomo.environ as pyo

    def form(name: str, symbolic: Callable[..., Any]) -> Callable[..., Any]:
        def apply(*arguments: Any) -> Any:
            if not all(isinstance(argument, int | float) for argument in arguments):
                return symbolic(pyo, *arguments)
            with np.errstate(all="ignore"):  # the branch of `where` that is not taken may be undefined
                return float(NUMPY[name](*arguments))

        return apply

    forms = {name: form(name, f.pyomo) for name, f in FUNCTIONS.items() if f.pyomo}
    forms |= {name: form(name, lambda m, x, n=name: getattr(m, n)(x)) for name in FUNCTIONS.keys() - forms.keys()}
    return forms | {"Pow": form("Pow", lambda _, a, b: a**b), "Max": forms["max"], "Min": forms["min"]}
