"""Formulas as straight-line Python, which on plain floats is ten times quicker than NumPy on a few numbers.

The source is traced through `translate`, so it has every function that the loss has. No text of the user's enters
it: each value is `v` and a number, and each function a key of the table.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.objective.evaluation import translate
from odr_pyomo.problem.formulas.functions import NUMPY

#: root(base, exponent, slack) is a fractional power that takes a base down to -slack for zero. A tank that runs
#: empty then stays so, although a step may overshoot by a rounding error.
root = sp.Function("root")
#: What plain floats raise where NumPy gives NaN or infinity.
UNDEFINED = (ArithmeticError, ValueError)

_ON_ARRAYS: Mapping[str, Any] = {
    "root": lambda base, exponent, slack: np.power(np.where(base > -slack, np.maximum(base, 0.0), np.nan), exponent),
}
_ON_FLOATS: Mapping[str, Any] = {
    **{name: getattr(math, name) for name in NUMPY if hasattr(math, name)},
    "Abs": abs,
    "max": max,
    "min": min,
    "clip": lambda x, low, high: min(max(x, low), high),
    "step": lambda x: 1.0 if x >= 0 else 0.0 if x < 0 else x,
    "where": lambda condition, a, b: a if condition else b,
    **{"above": operator.gt, "at_least": operator.ge, "below": operator.lt, "at_most": operator.le},
    "Pow": math.pow,
    "sign": lambda x: 1.0 if x > 0 else -1.0 if x < 0 else x,
    "root": lambda base, exponent, slack: math.pow(0.0 if -slack < base < 0 else base, exponent),
}


class _Value:
    """A variable of the source. Arithmetic on it writes a line."""

    def __init__(self, source: _Source, name: str) -> None:
        self.source, self.name = source, name

    def __add__(self, other: Any) -> _Value:
        return self.source.line("{} + {}", self, other)

    def __mul__(self, other: Any) -> _Value:
        return self.source.line("{} * {}", self, other)

    __radd__, __rmul__ = __add__, __mul__


class _Source(dict[str, Callable[..., Any]]):
    """The lines written so far, and a table of functions that writes more. A repeated line is written once."""

    def __init__(self) -> None:
        super().__init__(Pow=self._power)
        self.lines: dict[str, _Value] = {}

    def __missing__(self, function: str) -> Callable[..., _Value]:
        self[function] = partial(self._call, function)
        return self[function]

    def text(self, value: Any) -> str:
        return value.name if isinstance(value, _Value) else f"({float(value)!r})"

    def line(self, template: str, *arguments: Any) -> _Value:
        text = template.format(*map(self.text, arguments))
        return self.lines.setdefault(text, _Value(self, f"v{len(self.lines)}"))

    def _call(self, function: str, *arguments: Any) -> _Value:
        return self.line(f"f_{function}({', '.join(['{}'] * len(arguments))})", *arguments)

    def _power(self, base: Any, exponent: Any) -> _Value:
        if not (isinstance(exponent, int) and 1 <= abs(exponent) <= 4):
            return self._call("Pow", base, exponent)
        return self.line(f"{'1.0 / ' * (exponent < 0)}({' * '.join(['{0}'] * abs(exponent))})", base)


class Compiled:
    """Sums of weighted terms, as f(t, x0, x1, ...) that returns a tuple.

    `outputs` lists the summands of each. `constants` are the names whose values `bind` takes, in order.
    """

    def __init__(
        self,
        outputs: Sequence[Sequence[sp.Expr]],
        time: str,
        states: Sequence[str],
        constants: Sequence[str],
        inputs: Sequence[str],
    ) -> None:
        source = _Source()
        x, c, u = ([f"{a}{k}" for k in range(len(b))] for a, b in (("x", states), ("c", constants), ("u", inputs)))
        values = {name: _Value(source, v) for name, v in zip([time, *states, *constants], ["t", *x, *c], strict=True)}
        values |= {name: source.line(f"{v}(t)") for name, v in zip(inputs, u, strict=True)}
        sums = [[translate(term)(values, source) for term in terms] or [0.0] for terms in outputs]
        results = "".join(f"{source.text(sum(parts[1:], parts[0]))}, " for parts in sums)
        body = "".join(f"        {value.name} = {text}\n" for text, value in source.lines.items())
        text = f"def bind({', '.join(c + u)}):\n    def f(t, {', '.join(x)}):\n{body}        return ({results})\n"
        code = compile(f"{text}    return f", "<equations>", "exec")
        self._binders: list[Any] = []
        self._branches = "where" in source
        for floats in (False, True):
            space = {f"f_{name}": _function(name, floats) for name in source} | {"inf": math.inf, "nan": math.nan}
            exec(code, space)
            self._binders.append(space["bind"])

    def bind(self, constants: Sequence[Any], inputs: Sequence[Any], floats: bool) -> Callable[..., tuple[Any, ...]]:
        """The function, for plain `floats` or else for arrays. `inputs` are functions of time of the same kind."""
        quick = self._binders[floats](*constants, *inputs)
        if not (floats and self._branches):
            return quick
        lenient = self._binders[False](*map(np.float64, constants), *inputs)

        def either(*arguments: float) -> tuple[float, ...]:
            try:
                return quick(*arguments)
            except UNDEFINED:  # perhaps only in the branch of `where` that is not taken
                return tuple(map(float, lenient(*map(np.float64, arguments))))

        return either


def _function(name: str, floats: bool) -> Any:
    on_arrays = _ON_ARRAYS.get(name) or NUMPY[name]
    if not floats:
        return on_arrays
    return _ON_FLOATS.get(name) or (lambda *arguments: float(on_arrays(*arguments)))
