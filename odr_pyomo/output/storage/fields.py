"""The `stored` part of a field's result file, and what must hold between its parts beyond their types."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from odr_pyomo.output.storage.stored import check_shapes, check_system
from odr_pyomo.problem.fields.findings import LINES, WEAK, FieldFindings
from odr_pyomo.problem.fields.space import FREE, NO_FLUX, PERIODIC, VALUES
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class StoredField:
    findings: FieldFindings
    data: tuple[Trajectory, ...]
    held_out: tuple[Trajectory, ...]


def check_field(stored: StoredField) -> None:
    """Raise `ValueError` where the parts do not fit each other."""
    findings = stored.findings
    system, space = findings.system, findings.space
    check_system(system)
    named = {*space.fields} <= {*system.states} and {*space.axes} <= {*system.inputs} and space.time == system.time
    if not named or len(space.axes) not in (1, 2) or findings.rule not in (WEAK, LINES):
        raise ValueError("the fields, their axes or their rule do not fit the system")
    for part in (findings, *findings.rivals):
        check_shapes(part, active=system.size)
    check_shapes(findings, theta=system.size, covariance=(findings.active.sum(),) * 2, noise=len(space.fields))
    check_shapes(findings, finite=False, inclusion=system.size)
    for _, boundary in zip(space.fields, findings.boundaries, strict=True):
        strangers = any(symbol_names(formula) - {*space.coordinates} for formula in boundary.values)
        count = 2 * (boundary.kind == VALUES)
        if strangers or boundary.kind not in (FREE, NO_FLUX, PERIODIC, VALUES) or len(boundary.values) != count:
            raise ValueError("a boundary is malformed")
    for _, grid in zip(stored.data, findings.states, strict=True):
        check_shapes(grid, values=(len(system.states), *grid.shape))
        if len(grid.axes) != len(space.coordinates) or not all(
            len(a) > 1 and (np.diff(a) > 0).all() for a in grid.axes
        ):
            raise ValueError("the axes of a grid do not rise")
