"""The times at which a formula of time jumps or has a corner, however close together they lie."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import derivative, symbol_names, to_text, translate
from odr_pyomo.problem.formulas.functions import NUMPY, delay, kinks

#: A curved switch is looked for on a grid of this many times, and on one ten times finer until none is new.
GRID, FINEST_GRID = 2000, 2_000_000
MOST_SWITCHES = 100_000


def switch_times(
    expressions: Iterable[sp.Expr], time: str, first: float, last: float, values: Mapping[str, float]
) -> Floats:
    """The times strictly between `first` and `last` at which one of `expressions` is not smooth.

    `values` are those of the constants. A switch that depends on anything else, such as a state, is left out.
    """
    found = np.empty(0)
    for switch in dict.fromkeys(g for expression in expressions for g in kinks(expression)):
        if symbol_names(switch) - {*values} == {time} and not switch.has(delay):
            with np.errstate(all="ignore"):
                found = np.union1d(found, _zeros(switch, time, np.r_[first, found, last], values))
    return found[(found > first) & (found < last)]


def _zeros(switch: sp.Expr, time: str, corners: Floats, values: Mapping[str, float]) -> Floats:
    """Where `switch` changes sign. `corners` holds the ends, and the times at which it is not smooth itself."""

    def of(expression: sp.Expr) -> Callable[[Floats], Floats]:
        return lambda t: translate(expression)({**values, time: t}, NUMPY) + 0 * t

    slope = derivative(switch, time)
    if time not in symbol_names(slope) and not kinks(switch):
        zero = -of(switch)(np.zeros(1)) / of(slope)(np.zeros(1))
        return zero[(zero > corners[0]) & (zero < corners[-1])]
    size, known = GRID, -1
    while True:
        grid = np.union1d(np.linspace(corners[0], corners[-1], size + 1), corners)
        # A brief pulse has both its ends within one step of the grid, with a turning point between them.
        zeros = _sign_changes(of(switch), np.union1d(grid, _sign_changes(of(slope), grid)))
        if len(zeros) > MOST_SWITCHES:
            raise InputError(f"{to_text(switch)} changes sign over {MOST_SWITCHES:,} times. Check its time scale.")
        if len(zeros) == known or size >= FINEST_GRID:
            return zeros
        size, known = 10 * size - 3, len(zeros)


def _sign_changes(function: Callable[[Floats], Floats], grid: Floats) -> Floats:
    """By bisection, of all at once."""
    above = function(grid) > 0
    change = np.flatnonzero(above[:-1] != above[1:])
    low, high, side = grid[change], grid[change + 1], above[change]
    for _ in range(60 * bool(len(change))):
        middle = (low + high) / 2
        same = (function(middle) > 0) == side
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high
