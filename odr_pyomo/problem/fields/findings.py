"""What inference on a field returns: plain data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.fields.grid import Grid
from odr_pyomo.problem.fields.space import Boundary, Space
from odr_pyomo.problem.findings import Considered, Findings, ResultWarning, Rival
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.system import System

#: The two discretisations of the loss.
WEAK, LINES = "weak", "lines"


@dataclass(frozen=True, eq=False)
class FieldFindings:
    """The chosen partial differential equations, with everything that is known about them."""

    system: System
    space: Space
    boundaries: tuple[Boundary, ...]
    rule: str
    theta: Floats
    active: Mask
    #: Of the active entries of θ, in their order.
    covariance: Floats
    evidence: float
    outcome: Outcome
    #: The estimate of every state, for each run.
    states: tuple[Grid, ...]
    #: The rms standard deviation of each field's errors.
    noise: Floats
    #: The squared distance of the data from the equations, in units of the noise, and what noise alone would leave.
    misfit: float
    expected: float
    #: The share of the motion beyond the noise that the equations leave unexplained.
    unexplained: float
    #: For each entry of θ, or NaN where it was not computed.
    inclusion: Floats
    rivals: tuple[Rival, ...] = ()
    weight: float | None = None
    considered: tuple[Considered, ...] = ()
    warnings: tuple[ResultWarning, ...] = ()
    solver: str = "embedded"
    #: The number of values that were set aside as spikes.
    outliers: int = 0

    # What is said of the terms of ordinary equations holds for these, and reads `problem.active` and `point.theta`.
    problem = point = property(lambda self: self)
    std = vars(Findings)["std"]

    @property
    def unidentifiable(self) -> Mask:
        """None is withheld: a warning names those that only their prior holds."""
        return np.zeros_like(self.active)
