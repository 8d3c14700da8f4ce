"""Records whose sample times spread over decades, as they do where fast and slow processes are both of interest."""

from __future__ import annotations

import numpy as np

from odr_pyomo.discretisation.rules import trapezoid_weights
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
    return 2 * sum(bool(np.median(last) > GROWTH * np.median(first)) for first, last in thirds) > len(steps)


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


@kept_on_argument
def density(record: Record) -> Floats:
    """At each mesh point, how much of the record a unit of time is worth, with a mean of one over time.

    It is one, unless the samples are log-spaced: then each decade counts alike.
    """
    if not log_spaced(record):
        return np.ones(len(record.times))
    rate = LogClock(record).rate(record.run_of, record.times)
    return rate * record.steps.sum() / (rate @ trapezoid_weights(record))


def mean_weights(record: Record) -> Floats:
    """The weights of a mean over the mesh."""
    return trapezoid_weights(record) / record.steps.sum() * density(record)


def rate_factor(record: Record) -> float:
    """How much faster the processes that the record can show are than those on an even clock of its length."""
    return float(np.sqrt(mean_weights(record) @ density(record) ** 2)) if log_spaced(record) else 1.0
