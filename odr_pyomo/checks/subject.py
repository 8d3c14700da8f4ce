"""What a check may look at."""

from __future__ import annotations

from dataclasses import dataclass, field

from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.findings import Findings, ResultWarning


@dataclass(frozen=True, eq=False)
class Subject:
    """The result under examination."""

    findings: Findings
    #: The linearisation at the solution, where there is one.
    here: Linearisation | None
    #: The columns whose errors the user knows to be correlated.
    declared_correlation: Mask
    #: What the checks before have found.
    found: list[ResultWarning] = field(default_factory=list)

    def warned(self, *codes: str) -> bool:
        return any(warning.code in codes for warning in self.found)
