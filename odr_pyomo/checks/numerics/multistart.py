"""`local_optimum`: of many starts only one found the best fit, so a better one may exist."""

from __future__ import annotations

from collections.abc import Iterator

from odr_pyomo.checks.subject import Subject
from odr_pyomo.problem.findings import ResultWarning

MANY = 5


def check(subject: Subject) -> Iterator[ResultWarning]:
    starts = subject.findings.starts
    if len(starts) >= MANY and sum(own.reached_best for own in starts) == 1:
        yield ResultWarning(
            "local_optimum",
            f"Only one of {len(starts)} starts reached this fit, so a better one may exist. Ask for more `starts`.",
        )
