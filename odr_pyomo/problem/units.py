"""Units, and what the equations imply about them.

A unit is its powers of named units, and of base dimensions. The unit of a formula is linear in the logarithms of the
units of its names. A sum, and the argument of a sine, make equations among those, which elimination solves. A number
that stands as a factor may have any unit, as 9.81 has, and so may a power whose exponent is fitted.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import sympy as sp

#: A product of powers. A key that begins with "?" is a unit that is not known yet.
Powers: TypeAlias = dict[str, Fraction]

#: The functions whose arguments and value all have one unit, and those whose value has none whatever the argument.
_KEEPING, _COUNTING = {"Abs", "max", "min", "Max", "Min", "clip"}, {"sign", "step"}
_COMPARING = {"above", "below", "at_least", "at_most"}


@dataclass(frozen=True)
class Unit:
    """Of one variable or parameter: its powers of units as the user names them, and of base dimensions."""

    name: str
    named: tuple[tuple[str, float], ...]
    dimensions: tuple[tuple[str, float], ...]


def times(*factors: tuple[Powers, Fraction | int]) -> Powers:
    total: Powers = {}
    for powers, exponent in factors:
        for key, n in powers.items():
            total[key] = total.get(key, Fraction(0)) + n * exponent
    return {key: n for key, n in total.items() if n}


def _fraction(number: float) -> Fraction:
    return Fraction(number).limit_denominator(1000)


class Algebra:
    """The equations so far. They are among the `named` units, or else among the dimensions.

    A factor such as 2 or ½ is a `pure` number, or else may have any unit like other numbers.
    """

    def __init__(self, units: Iterable[Unit], named: bool = False, pure: bool = True) -> None:
        self._pure = pure
        self._solved: dict[str, Powers] = {
            f"?{unit.name}": {key: _fraction(n) for key, n in (unit.named if named else unit.dimensions)}
            for unit in units
        }
        self._fresh = itertools.count()
        #: The parts of formulas whose units contradict what came before.
        self.conflicts: list[sp.Expr] = []

    def resolved(self, powers: Powers) -> Powers:
        while own := [key for key in powers if key in self._solved]:
            rest = {key: n for key, n in powers.items() if key not in own}
            powers = times((rest, 1), *((self._solved[key], powers[key]) for key in own))
        return powers

    def equate(self, one: Powers, other: Powers, where: sp.Expr) -> None:
        gap = self.resolved(times((one, 1), (other, -1)))
        if key := next((key for key in gap if key.startswith("?")), None):
            n = gap.pop(key)
            self._solved[key] = times((gap, -1 / n))
        elif gap:
            self.conflicts.append(where)

    def any_unit(self) -> Powers:
        return {f"? {next(self._fresh)}": Fraction(1)}

    def of(self, e: sp.Expr) -> Powers:
        """The unit of `e`, with all that `e` implies added to the equations."""
        if e.is_Symbol:
            return {f"?{e.name}": Fraction(1)}
        if e.is_number:
            return {} if abs(e) == 1 else self.any_unit()
        if e.is_Mul:
            return times(*((self.of(part), 1) for part in e.args if not (part.is_Rational and self._pure)))
        if e.is_Pow and e.exp.is_number:
            return times((self.of(e.base), _fraction(float(e.exp))))
        if e.is_Pow:
            self.equate(self.of(e.exp), {}, e)
            return {f"?{e.base} to a power": Fraction(1)} if self.resolved(self.of(e.base)) else {}
        return self._of_call(e, type(e).__name__)

    def _of_call(self, e: sp.Expr, name: str) -> Powers:
        first, *others = parts = [self.of(part) for part in e.args]
        if name == "delay":
            return first
        if name == "where":
            first, *others = others
        if e.is_Add or name in (*_KEEPING, *_COMPARING, "where"):
            for other in others:
                self.equate(first, other, e)
            return {} if name in _COMPARING else first
        for part in () if name in _COUNTING else parts:
            self.equate(part, {}, e)
        return {}

    def text(self, powers: Powers) -> str | None:
        """Such as ``mg/(l*h)``. None where the equations leave it open."""
        powers = self.resolved(powers)
        if any(key.startswith("?") for key in powers):
            return None

        def side(sign: int) -> list[str]:
            own = ((key, sign * n) for key, n in powers.items() if sign * n > 0)
            return [key if n == 1 else f"{key}**{float(n):g}" for key, n in sorted(own)]

        above, below = "*".join(side(1)) or "1", side(-1)
        return above + (f"/({'*'.join(below)})" if len(below) > 1 else "".join(f"/{key}" for key in below))


def with_rates(algebra: Algebra, rates: Mapping[str, str], time: str) -> Algebra:
    """`algebra`, with each state that is the derivative of another in that one's unit per time."""
    for rate, state in rates.items():
        algebra.equate(algebra.of(sp.Symbol(rate)), algebra.of(sp.Symbol(state) / sp.Symbol(time)), sp.Symbol(rate))
    return algebra
