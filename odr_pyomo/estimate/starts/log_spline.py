"""A smooth curve through log-spaced samples."""

from __future__ import annotations

import numpy as np

from odr_pyomo.discretisation.clock import LogClock
from odr_pyomo.estimate.noise.smoothing import Series, Spline
from odr_pyomo.problem.arrays import Floats, Indices


class LogSpline:
    """A `Spline` whose knots are even on the log clock."""

    def __init__(self, series: Series, std: Floats, spans: Floats, clock: LogClock) -> None:
        self._clock, runs = clock, np.arange(len(spans))[:, None]
        self._spline = Spline(Series(series.run, clock(series.run, series.time), series.value), std, clock(runs, spans))

    def __call__(self, run: Indices, time: Floats, derivative: int = 0) -> Floats:
        # dⁿ/dtⁿ = rateⁿ · D(D − 1)…(D − n + 1), with D = d/dτ.
        weights, at = np.polynomial.polynomial.polyfromroots(np.arange(derivative)), self._clock(run, time)
        total = sum(weight * self._spline(run, at, n) for n, weight in enumerate(weights) if weight)
        return total * self._clock.rate(run, time) ** derivative
