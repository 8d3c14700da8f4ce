"""The equations of a run, integrated over a stretch of its own mesh under its own inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.problem import Fit, Problem
from odr_pyomo.simulation.equations import Equations
from odr_pyomo.simulation.walk import Integrator, integrator_for, walk


def own_equations(fit: Fit, run: int, columns: Sequence[sp.Expr] = ()) -> Equations:
    inputs = zip(fit.problem.system.inputs, fit.problem.record.runs[run].signals, strict=True)
    return Equations(fit, fit.point.theta, run, dict(inputs), columns)


def first_points(problem: Problem) -> Indices:
    """For each run, the mesh point from which the equations need nothing unknown from before the run."""
    record, looks_back = problem.record, bool(problem.system.delays(problem.active))
    own = [np.searchsorted(run.mesh, run.mesh[0] + looks_back * run.lead_in) for run in record.runs]
    return np.minimum(record.edges[:-1] + own, record.edges[1:] - 1)


def followed(
    equations: Equations, x: Floats, times: Floats, scale: Floats, **options: Any
) -> tuple[Floats, Integrator]:
    """The states at `times`, from `x` at the first, as far as they get, and the integrator, which says why."""
    integrator = integrator_for(equations, x[:, None].copy(), float(times[0]), times, scale, **options)
    return np.concatenate(list(walk(equations, integrator, float(times[0]), times)))[:, :, 0], integrator
