"""Reasons to doubt a result, each as a warning that names its cause.

To add a check, write a module with a function `check(subject)` that yields warnings, and list it in `CHECKS`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from odr_pyomo.checks import adequacy, ambiguity, correlation, counts, information, misfit
from odr_pyomo.checks.numerics import breaks, convergence, multistart, resolution
from odr_pyomo.checks.subject import Subject
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.findings import Findings, ResultWarning

#: In the order in which their warnings are shown.
CHECKS: tuple[Callable[[Subject], Iterator[ResultWarning]], ...] = (
    convergence.check,
    breaks.check,
    information.check,
    ambiguity.check,
    adequacy.check,
    misfit.check,
    correlation.check,
    resolution.check,
    counts.check,
    multistart.check,
)


def warnings(findings: Findings, here: Linearisation | None, declared: Mask) -> Iterator[ResultWarning]:
    """All but those on identifiability. The arguments are the fields of `Subject`."""
    subject = Subject(findings, here, declared)
    for check in CHECKS:
        subject.found.extend(check(subject))
    yield from subject.found
