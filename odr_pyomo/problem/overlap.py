"""Which columns are measured over the same stretch of time."""

from __future__ import annotations

import itertools

import numpy as np

from odr_pyomo.problem.arrays import Indices
from odr_pyomo.problem.problem import Record

#: Two columns are measured together where their samples lie within this many sampling steps.
NEAR = 5


def measured_alone(record: Record, columns: int) -> Indices:
    """Of several columns, those that are never measured together with another."""
    together = np.eye(columns, dtype=bool)
    for run in record.runs:
        times = {int(c): np.unique(run.time[run.column == c]) for c in np.unique(run.column)}
        for (a, one), (b, other) in itertools.combinations(times.items(), 2):
            if not together[a, b]:
                step = max(np.median(np.diff(t)) if len(t) > 1 else 0.0 for t in (one, other))
                few, many = sorted((one, other), key=len)
                near = np.searchsorted(many, few + NEAR * step, "right") > np.searchsorted(many, few - NEAR * step)
                inside = (few >= many[0]) & (few <= many[-1])
                together[a, b] = together[b, a] = np.mean(near & inside) > 0.1
    return np.flatnonzero((together.sum(axis=1) == 1) & (columns > 1))
