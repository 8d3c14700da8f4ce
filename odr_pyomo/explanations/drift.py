"""A sensor may drift. Its readings are then the truth plus a slope times the time since the run began."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.explanations.alternative import Alternative
from odr_pyomo.fitting.findings import ResultWarning
from odr_pyomo.noise.tuning import LinearModel
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.search.stage import Stage

SENSOR_DRIFT = "sensor_drift"
#: Nats for the slope and for the looking.
DRIFT_COST = 12.0
#: A drift is tried where it takes up this share of what exact dynamics leave beyond the noise.
EXPLAINED = 0.5


@np.errstate(all="ignore")
def drift(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """The data less the drift that would best reconcile the present model with exact dynamics."""
    hyper, solution, settings = stage.tuned.hyper, stage.solution, specification.search
    problem, system = solution.problem, solution.problem.system
    if not (solution.converged and hyper.estimated.any()) or problem.working is not None:
        return
    try:
        here = LinearModel(stage.hyper, solution).under(replace(hyper, slack=hyper.target))
        own = here.whitened(np.flatnonzero(solution.active))
        basis = own @ here.step.minimum.root
        residual = here.residual + own @ (here.step.minimum.theta - here.quadratic().theta)
    except np.linalg.LinAlgError:
        return
    record, excess = problem.record, max(float(residual @ residual) - len(problem.record.value), 0.0) / 2
    first = np.array([run.mesh[0] for run in record.runs])
    found: list[tuple[float, float, str]] = []
    for c, d in enumerate(system.direct.tolist()):
        if d >= 0 and c not in here.loss.row_columns:
            shift = np.zeros((*solution.point.states.shape, 1))
            shift[:, d, 0] = (record.times - first[record.run_of]) * (here.loss.precision[:, d] > 0)
            column = here.factor.whiten(here.loss.band.apply(here.blocks, shift).reshape(-1, 1))[:, 0]
            column -= basis @ (basis.T @ column)
            slope = float(column @ residual / (column @ column))
            found.append((float(np.nan_to_num(slope * (column @ residual) / 2)), slope, system.columns[c].name))
    gain, slope, name = max(found, default=(0.0, 0.0, ""))
    if gain > max(DRIFT_COST, EXPLAINED * excess) and not any(w.code == SENSOR_DRIFT for w in settings.warnings):
        message = (
            f"The sensor of {name} seems to drift by {slope:.2g} for each unit of time, which explains the data better "
            "than any noise does. That drift, from zero at the start of each run, has been subtracted. "
            "Check the sensor, or model it under `observations`."
        )
        data = tuple(
            _less(run, system.labels[name], slope * (run.t - t)) for run, t in zip(settings.data, first, strict=True)
        )
        yield Alternative(f"a drift in {name}", {}, DRIFT_COST, data, ResultWarning(SENSOR_DRIFT, message))


def _less(run: Trajectory, label: str, drift: np.ndarray) -> Trajectory:
    return Trajectory(**{**vars(run), "x": run.x - np.outer(drift, np.array(run.names) == label)})
