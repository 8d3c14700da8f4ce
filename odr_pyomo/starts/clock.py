"""Records whose sample times spread over decades, as they do where fast and slow processes are both of interest."""

from __future__ import annotations

import numpy as np

from odr_pyomo.discretisation.rules import trapezoid_weights
from odr_pyomo.noise.smoothing import Series, Spline
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.problem import Record

#: A run is log-spaced where the steps of its last third are this many times those of its first.
GROWTH = 100.0


@kept_on_argument
def log_spaced(record: Record) -> bool:
    """Whether the samples of most runs are."""
    steps = [np.diff(np.unique(run.time)) for run in record.runs]
    thirds = [(own[: len(own) // 3], own[-(len(own) // 3) :]) for own in steps if len(own) >= 3]
    return 2 * sum(np.median(last) > GROWTH * np.median(first) for first, last in thirds) > len(steps)


class LogClock:
    """τ = log(1 + (t − t₀)/s) for each run, where s is the time to its first sample after t₀."""

    def __init__(self, record: Record) -> None:
        self._zero = np.array([run.mesh[0] for run in record.runs])
        self._unit = np.array([run.time[run.time > run.mesh[0]].min() for run in record.runs]) - self._zero

    def __call__(self, run: Indices, time: Floats) -> Floats:
        return np.log1p((time - self._zero[run]) / self._unit[run])

    def rate(self, run: Indices, time: Floats) -> Floats:
        """dτ/dt."""
        return 1 / (self._unit[run] + time - self._zero[run])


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


def mean_weights(record: Record) -> Floats:
    """The weights of a mean over the mesh: over time, or over its logarithm where the samples are log-spaced."""
    weights = trapezoid_weights(record)
    if not log_spaced(record):
        return weights / record.steps.sum()
    weights = weights * LogClock(record).rate(record.run_of, record.times)
    return weights / weights.sum()
