"""`not_converged`: the last fit stopped short of its optimum."""

from __future__ import annotations

from collections.abc import Iterator

from odr_pyomo.checks.subject import Subject
from odr_pyomo.problem.findings import ResultWarning


def check(subject: Subject) -> Iterator[ResultWarning]:
    outcome = subject.findings.outcome
    if not outcome.converged:
        yield ResultWarning("not_converged", f"The final fit did not converge. {outcome.advice}")
