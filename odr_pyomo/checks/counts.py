"""Whole numbers that scatter as counts do, and were fitted as Gaussian."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from odr_pyomo.checks.subject import Subject
from odr_pyomo.fitting.findings import ResultWarning

#: A count's variance is its mean or more. The readings of a converter are whole numbers too, and far more precise.
LEAST_VARIANCE = 0.3
#: Counts that span less than this factor have much the same σ, so that least squares weighs them rightly.
LEAST_RANGE = 3.0


def check(subject: Subject) -> Iterator[ResultWarning]:
    findings, names = subject.findings, []
    system, record = findings.problem.system, findings.problem.record
    for c, column in enumerate(system.columns):
        values = record.value[record.column == c]
        if column.likelihood is None and values.min() >= 0 and np.array_equal(values, np.round(values)):
            scattered = findings.noise[c] ** 2 > LEAST_VARIANCE * values.mean() or findings.problem.process_noise.any()
            names += [system.labels[column.name]] * bool(scattered and values.max() > LEAST_RANGE * values.min())
    if names:
        yield ResultWarning(
            "whole_numbers",
            f"The values of {', '.join(names)} are whole numbers, and were fitted with Gaussian noise. If they are "
            'counts, declare their noise as { kind = "poisson" }, or as "negative_binomial" where they scatter more.',
        )
