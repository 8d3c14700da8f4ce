"""What a check may look at."""

from __future__ import annotations

from dataclasses import dataclass

from odr_pyomo.fitting.findings import Findings
from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.problem.arrays import Mask


@dataclass(frozen=True, eq=False)
class Subject:
    """The result under examination."""

    findings: Findings
    #: The linearisation at the solution, where there is one.
    here: Linearisation | None
    #: The columns whose errors the user knows to be correlated.
    declared_correlation: Mask
