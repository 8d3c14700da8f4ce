"""The errors of predicting each measurement from those before it. Under a correct model they are independent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odr_pyomo.objective.linearisation import Linearisation
from odr_pyomo.objective.loss import Loss
from odr_pyomo.problem.limits import FINEST_NOISE
from odr_pyomo.problem.problem import Point, Problem

#: A lag-1 correlation counts once it is this large, and this many of its standard errors.
WEAKEST, SIGNIFICANT = 0.15, 4.0


@np.errstate(all="ignore")
def left_over(problem: Problem, point: Point) -> dict[str, float]:
    """The columns whose prediction errors are correlated at lag 1, which under a correct model they are not."""
    # Errors far below the noise are those of the mesh or of rounding. At its floor, they may have needed process noise.
    at_floor = problem.measurement_std.min() < 2 * FINEST_NOISE * problem.record.value.std()
    least = 0.0 if problem.process_noise.any() and at_floor else 0.1
    problem = replace(problem, process_noise=np.zeros_like(problem.process_noise))
    loss, names, first = Loss(problem), problem.system.states, 0
    measured = np.repeat(loss.operators.live[:, None], len(names), axis=1)
    if loss.observed or not (loss.measured | loss.known).all():
        # A row of η that meets an unmeasured entry predicts no measurement, so each gets a row of its own.
        loss = Loss(problem, unfolded=True)
        first, names = len(names), tuple(column.name for column in problem.system.columns)
        measured = loss.measured[:, first : first + len(names)]
    try:
        errors = Linearisation(loss, point).residual.reshape(loss.count, -1)[:, first : first + len(names)]
    except np.linalg.LinAlgError:
        return {}
    found = {}
    for name, column, real in zip(names, errors.T, measured.T, strict=True):
        series = column[real]
        rho = float(series[1:] @ series[:-1] / max(series @ series, 1e-300))
        if rho > WEAKEST and rho * np.sqrt(len(series)) > SIGNIFICANT and np.mean(series**2) > least:
            found[name] = rho
    return found
