"""`correlated_residuals`: successive errors are alike."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from odr_pyomo.checks.information import bystanders
from odr_pyomo.checks.subject import Subject
from odr_pyomo.estimate.noise.correlation import overcounting
from odr_pyomo.objective.innovations import left_over
from odr_pyomo.problem.findings import ResultWarning


def check(subject: Subject) -> Iterator[ResultWarning]:
    findings, declared = subject.findings, subject.declared_correlation
    if subject.here is None or subject.warned("uninformative"):
        return
    problem = findings.problem
    counts = ~np.isin(np.arange(len(problem.system.columns)), bystanders(findings))
    names = {column.name for column, counted in zip(problem.system.columns, counts, strict=True) if counted}
    if found := {name: rho for name, rho in left_over(problem, findings.point).items() if name in names}:
        rho = max(found.values())
        yield ResultWarning(
            "correlated_residuals",
            f"The residuals of {', '.join(found)} are correlated in time (up to {rho:.2f} at lag 1), so the error "
            f"bars are too narrow, perhaps {overcounting(rho):.1f} times or more, and small terms may be spurious. "
            "The data may have been filtered, or the model may miss something slow.",
        )
    elif (modelled := np.flatnonzero((problem.correlation > 0) & ~declared & counts)).size:
        yield ResultWarning(
            "correlated_residuals",
            f"The errors of {', '.join(problem.system.columns[c].name for c in modelled)} are correlated in time "
            f"(up to {problem.correlation[modelled].max():.2f} at lag 1). The error bars allow for that, but would "
            "still be too narrow if the cause is a missing term and not the sensor.",
        )
