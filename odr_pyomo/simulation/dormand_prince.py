"""Dormand and Prince's Runge-Kutta pair of orders 5 and 4, with its interpolant."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from odr_pyomo.problem.arrays import Floats

STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
#: The weights of the quartic that is added to the cubic through the values and slopes at both ends.
QUARTIC = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)


@lru_cache(maxsize=8)
def unrolled(count: int) -> Callable[..., Any]:
    """step(f, t, h, end, x, slope, floor) on tuples of `count` floats, with every loop written out.

    `end` stands for t + h. It returns the new states, the slope there, the quartic's coefficients, and the root
    sum of squares of the errors, each as a share of its state's size plus `floor`.
    """

    def each(template: str) -> str:
        return "".join(f"{template.replace('#', str(d))}, " for d in range(count))

    def combination(weights: Sequence[float]) -> str:
        return " + ".join(f"{weight!r} * k{s}_#" for s, weight in enumerate(weights) if weight)

    lines = [f"{each('x#')}= x", f"{each('k0_#')}= slope", f"{each('a#')}= floor"]
    for s, (weights, node) in enumerate(zip(STAGES[:-1], NODES, strict=False), 1):
        time = "end" if node == 1 else f"t + {node!r} * h"
        lines.append(f"{each(f'k{s}_#')}= f({time}, {each(f'x# + h * ({combination(weights)})')})")
    lines.append(f"{each('y#')}= y = {each(f'x# + h * ({combination(STAGES[-1])})')}")
    lines.append(f"{each('k6_#')}= last = f(end, *y)")
    errors = each(f"({combination(ERROR)}) / (abs(x#) + abs(y#) + a#)")
    lines.append(f"return y, last, ({each(combination(QUARTIC))}), 2 * h * hypot({errors})")
    space: dict[str, Any] = {}
    exec("from math import hypot\ndef step(f, t, h, end, x, slope, floor):\n    " + "\n    ".join(lines), space)
    return space["step"]


def between(steps: Floats, times: Floats) -> Floats:
    """The states at `times`, each within the step in its row: t, h, both states, both slopes, and the quartic."""
    t, h = steps[:, :1], steps[:, 1:2]
    x, y, first, last, quartic = steps[:, 2:].reshape(len(steps), 5, -1).transpose(1, 0, 2)
    s, rise = (times[:, None] - t) / h, y - x
    lead = h * first - rise
    return x + s * (rise + (1 - s) * (lead + s * (rise - h * last - lead + (1 - s) * h * quartic)))
