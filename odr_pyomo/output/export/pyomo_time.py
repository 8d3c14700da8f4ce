"""A ContinuousSet that Pyomo.DAE can discretise at any scale.

Its discretisers compute each new point from the set's own, and round it to six decimals. On a span of microseconds
the points then fall together, and the equations tie the wrong variables without any error. On a clock that reads
billions, the sum of the steps drifts, and an element goes missing. Rescaling the time would change every index and
rate that the user writes. So there the set holds floats that add exactly and pass through that rounding unchanged.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from pyomo.common.numeric_types import RegisterNumericType
from pyomo.dae import ContinuousSet
from pyomo.dae.misc import expand_components

from odr_pyomo.errors import InputError
from odr_pyomo.results.digits import in_full

#: What pyomo.dae.misc rounds to.
PYOMO_DECIMALS = 6
#: Those decimals serve where the span and its shortest element are this long at least, and no time is larger.
LEAST_SPAN, LEAST_ELEMENT, LARGEST_TIME = 1.0, 0.01, 1e5
#: A span must hold this many floats, to leave room for a mesh.
FEWEST_FLOATS = 10_000


def _exactly(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[[ExactTime, Any], Any]:
    def method(time: ExactTime, other: Any) -> Any:
        if not isinstance(other, int | float):
            return NotImplemented
        finite = math.isfinite(other)
        a, b = (time.exact, ExactTime(other).exact) if finite else (float(time), other)
        result = operation(b, a) if reflected else operation(a, b)
        return ExactTime(result) if finite else result

    return method


class ExactTime(float):
    """A float that remembers the fraction that it stands for: ten steps of 1e-7 make 1e-6."""

    exact: Fraction

    def __new__(cls, value: float | Fraction) -> ExactTime:
        time = super().__new__(cls, value)
        known = value.exact if isinstance(value, ExactTime) else value
        time.exact = known if isinstance(known, Fraction) else Fraction(repr(float(known)))
        return time

    __add__ = __radd__ = _exactly(operator.add)
    __sub__, __rsub__ = _exactly(operator.sub), _exactly(operator.sub, reflected=True)
    __truediv__ = _exactly(operator.truediv)

    def __round__(self, ndigits: Any = None) -> Any:
        return self if ndigits == PYOMO_DECIMALS else round(float(self), ndigits)


RegisterNumericType(ExactTime)


def nearness(first: float, last: float) -> float:
    """Times closer than this are the same."""
    return max(1e-11 * float(last - first), 8 * math.ulp(max(abs(first), abs(last))))


def holding(points: Sequence[float], own: Any = None) -> Any:
    """A ContinuousSet of the rising `points`: the user's `own`, which has some of them already, or a new one."""
    first, last = points[0], points[-1]
    size = max(abs(first), abs(last))
    if last - first < FEWEST_FLOATS * math.ulp(size):
        raise InputError(
            f"Floats cannot hold a mesh from time {in_full(first)} to {in_full(last)}. Ask for a longer `time`, or fit "
            "the data on a clock that starts near zero."
        )
    plain = last - first >= LEAST_SPAN and np.diff(points).min() >= LEAST_ELEMENT and size <= LARGEST_TIME
    members = list(points if plain else map(ExactTime, points))
    if own is None:
        return ContinuousSet(initialize=members)
    grows = len(members) > len(own)
    own.clear()
    own.update(members)
    # A discretiser that needs no more elements would trust the old list of them, and leave the components as they are.
    own.get_finite_elements()[:] = members
    if grows:
        own.set_changed(True)
        expand_components(own.model())
    return own


def check_mesh(time: Any) -> None:
    """Refuse a collocation whose points have fallen together. Pyomo would go on, and tie the wrong variables."""
    mesh = time.get_discretization_info()
    inner = sum(0 < tau < 1 for tau in mesh.get("tau_points", ()))
    if mesh and len(time) != mesh["nfe"] * (inner + 1) + 1:
        raise InputError(
            f"Some of the {mesh['nfe']} elements of `time` are too short for Pyomo to tell their points apart. Use "
            "fewer, or give the points that you need to `to_pyomo` in `time`."
        )


def cell_edges(time: Any) -> list[float]:
    """The stretch of time that each point stands for in the discretised equations: point k has edges k and k + 1.

    Its length is the point's weight in the quadrature. A point that no element's equations use has none.
    """
    mesh, points = time.get_discretization_info(), [float(t) for t in time]
    if "tau_points" not in mesh:
        forward = mesh.get("scheme", "").startswith("FORWARD")
        return [*points, points[-1]] if forward else [points[0], *points]
    nodes = np.array(mesh["tau_points"][1:], dtype=float)
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, len(nodes) + 1))
    ends = np.append(np.cumsum(weights)[:-1], [1.0] * (1 + (nodes[-1] < 1)))
    elements = np.array(time.get_finite_elements(), dtype=float)
    return [points[0], points[0], *(np.outer(elements[:-1], 1 - ends) + np.outer(elements[1:], ends)).ravel().tolist()]
