"""What an explanation proposes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from odr_pyomo.fitting.findings import ResultWarning
from odr_pyomo.problem.trajectory import Trajectory


@dataclass(frozen=True)
class Alternative:
    #: For the progress line, after "trying".
    description: str
    #: Keywords of `discover`, in place of those declared.
    changes: Mapping[str, Any]
    #: Nats that it must gain, beside what its own unknowns cost.
    cost: float = 0.0
    #: The data in place of those given, where they are corrected.
    data: tuple[Trajectory, ...] | None = None
    #: What the result must say if this wins.
    warning: ResultWarning | None = None
