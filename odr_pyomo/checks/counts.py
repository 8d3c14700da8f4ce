"""Whole numbers that scatter as counts do, and were fitted as Gaussian."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from odr_pyomo.checks.subject import Subject
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.problem.problem import Record

#: A count's variance is its mean or more. Rounded readings are whole numbers too, and far more precise.
LEAST_VARIANCE = 0.3
#: The same for the scatter between neighbours, from which no fit has taken a part.
LEAST_SCATTER = 0.5
#: Over this range the σ of counts changes threefold, so that least squares weighs them badly.
WIDE_RANGE = 10.0
#: Over a narrower one, the data must show their scatter growing with the mean, by this many nats.
CLEAR_GROWTH = 3.0
#: The median of a squared standard normal.
_MEDIAN_SQUARE = 0.455


def check(subject: Subject) -> Iterator[ResultWarning]:
    findings, names = subject.findings, []
    system, record = findings.problem.system, findings.problem.record
    for c, column in enumerate(system.columns):
        values = record.value[record.column == c]
        if column.likelihood is None and values.min() >= 0 and np.array_equal(values, np.round(values)):
            scattered = findings.noise[c] ** 2 > LEAST_VARIANCE * values.mean() or findings.problem.process_noise.any()
            wide = bool(values.max() > WIDE_RANGE * values.min())
            names += [system.labels[column.name]] * bool(scattered and _like_counts(*_local_scatter(record, c), wide))
    if names:
        yield ResultWarning(
            "whole_numbers",
            f"The values of {', '.join(names)} are whole numbers, and were fitted with Gaussian noise. If they are "
            'counts, declare their noise as { kind = "poisson" }, or as "negative_binomial" where they scatter more.',
        )


def _local_scatter(record: Record, column: int) -> tuple[Floats, Floats]:
    """About each inner sample, its level and an estimate of its variance, from the line through its neighbours.

    The fit's own errors would not do: under a poor model they are large, whatever was measured.
    """
    levels, variances = [], []
    for run in record.runs:
        t, y = run.time[run.column == column], run.value[run.column == column]
        span = t[2:] - t[:-2]
        share = np.divide(t[1:-1] - t[:-2], span, out=np.full(len(span), 0.5), where=span > 0)
        line = (1 - share) * y[:-2] + share * y[2:]
        levels.append((y[:-2] + y[1:-1] + y[2:]) / 3)
        variances.append((y[1:-1] - line) ** 2 / (1 + share**2 + (1 - share) ** 2))
    return np.concatenate(levels), np.concatenate(variances)


def _like_counts(levels: Floats, variances: Floats, wide: bool) -> bool:
    levels, variances = levels[levels > 0], variances[levels > 0]
    if not len(levels) or np.median(variances / levels) < LEAST_SCATTER * _MEDIAN_SQUARE:
        return False
    gain = len(levels) / 2 * (np.log(variances.mean() / (variances / levels).mean()) - np.log(levels).mean())
    return bool(wide or gain > CLEAR_GROWTH)
