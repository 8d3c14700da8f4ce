"""Inputs as an integrator needs them: where they have corners, and their value at one time."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.objective.evaluation import NUMPY, translate
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Signal

#: By name, a `Signal`, a `Formula`, or any function that takes one time or an array of them.
Inputs = Mapping[str, Callable[[Any], Any]]
#: The degree of each interpolation between two samples. For any other, 9 is right to 1e-7 up to Nyquist's rate.
DEGREES = {"linear": 1, "smooth": 3, "denoised": 3}


@dataclass(frozen=True)
class Formula:
    """An input that is an `expression` of the symbol `time`."""

    expression: sp.Expr
    time: str

    def __call__(self, t: Any) -> Any:
        return translate(self.expression)({self.time: t}, NUMPY)


def knots(signal: Any) -> Floats:
    """The times at which a sampled input, or a derivative of it, jumps."""
    if not isinstance(signal, Signal):
        return np.empty(0)
    return signal.jumps if signal.interpolation == "hold" else signal.times


def on_floats(signal: Any) -> Callable[[float], float]:
    """The same function, for one time and with no call of NumPy."""
    if not isinstance(signal, Signal):
        return lambda t: float(signal(t))
    times = signal.times.tolist()
    if signal.interpolation == "hold" or len(times) < 2:
        values = [float(signal.values[0]), *signal.values.tolist()]
        return lambda t: values[bisect_right(times, t)]
    degree, widths = DEGREES.get(signal.interpolation, 9), np.diff(signal.times)
    nodes = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    samples = signal((signal.times[:-1, None] + widths[:, None] * nodes).ravel()).reshape(len(widths), -1)
    inner = np.column_stack([signal.times[:-1], 1 / widths, samples @ np.linalg.inv(np.vander(nodes)).T])
    ends = [[0.0] * (degree + 2) + [float(value)] for value in signal.values[[0, -1]]]
    pieces = [(row[0], row[1], row[2:]) for row in (ends[0], *inner.tolist(), ends[1])]

    def value_at(t: float) -> float:
        start, rate, coefficients = pieces[bisect_right(times, t)]
        share, value = (t - start) * rate, 0.0
        for coefficient in coefficients:
            value = value * share + coefficient
        return value

    return value_at
