"""The guesses about the data that a fit rests on, and whether its answer depends on each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.adjustment import CLIPPING, DRIFT, OUTLIER, Adjustment
from odr_pyomo.problem.findings import SENSOR_DRIFT, UNLISTED_EVENT, Findings, ResultWarning
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.search.proposers.challenges import past_the_limit

#: Values matter that, if kept, would move an estimate by this many standard errors, or raise the noise by this factor.
MOVED, NOISIER = 1.0, 1.5


def with_adjustments(findings: Findings, hyper: Hyperparameters) -> Findings:
    """`findings` with its adjustments, and the warnings on them that need the final fit."""
    problem, system, record = findings.problem, findings.problem.system, findings.problem.record
    names, errors = [column.name for column in system.columns], loss_of(problem).errors(findings.point)
    found = {(a.kind, a.column): a for a in hyper.specification.search.adjustments}
    warnings = list(_first_values(findings, errors))
    for c, name in enumerate(names):
        if (CLIPPING, name) in found:
            matters = bool(past_the_limit(problem, record.value - errors, c).any())
            found[CLIPPING, name] = Adjustment(CLIPPING, name, matters)
        if (DRIFT, name) in found:
            warnings.append(_drift(findings, c))
        if c in record.column[findings.outliers] and (OUTLIER, name) not in found:
            found[OUTLIER, name] = Adjustment(OUTLIER, name, _outliers_matter(findings, hyper, errors, c))
    return replace(findings, adjustments=tuple(found.values()), warnings=(*warnings, *findings.warnings))


@np.errstate(all="ignore")
def _outliers_matter(findings: Findings, hyper: Hyperparameters, errors: np.ndarray, c: int) -> bool:
    """By one Gauss-Newton step with that column's values at their full weight."""
    measurement, own, active = hyper.measurement, findings.problem.record.column == c, findings.problem.active
    if np.mean((errors / measurement.regular_std)[own & (findings.problem.record.censoring == 0)] ** 2) > NOISIER**2:
        return True
    kept = replace(hyper, measurement=replace(measurement, outlier_size=measurement.outlier_size * ~own))
    try:
        step = linearise(kept.problem(active), findings.point).step
    except np.linalg.LinAlgError:
        return True
    change = step.quadratic.scatter(step.minimum.theta, findings.point.theta) - findings.point.theta
    return bool(np.any((np.abs(change) > MOVED * findings.std) & (findings.std > 0)))


def _first_values(findings: Findings, errors: np.ndarray) -> Iterator[ResultWarning]:
    """A run's first value, set aside, is also what a dose just after it would leave. The data cannot tell which."""
    record, system = findings.problem.record, findings.problem.system
    run, times = record.run_of[record.point], record.times[record.point]
    for i in findings.outliers.tolist():
        own = np.flatnonzero((record.column == record.column[i]) & (run == run[i]))
        if own[0] == i and len(own) > 1 and times[own[1]] > times[i] and not system.discrete:
            where = f" in {record.runs[run[i]].name}" * (len(record.runs) > 1)
            yield ResultWarning(
                UNLISTED_EVENT,
                f"No equation explains the jump of {system.columns[record.column[i]].name} from {record.value[i]:g} "
                f"to {record.value[own[1]]:g}, between times {times[i]:.12g} and {times[own[1]]:.12g}{where}. The "
                "first value was set aside, so the fit begins after the jump. If that value is right and a dose or "
                "the like followed it, list that under `events`.",
            )
            return


def _drift(findings: Findings, c: int) -> ResultWarning:
    system = findings.problem.system
    column = system.columns[c]
    (slope,) = symbol_names(column.expression) & system.by_symbol.keys()
    return ResultWarning(
        SENSOR_DRIFT,
        f"The sensor of {column.name} seems to drift by {findings.point.theta[system.by_symbol[slope][0]]:.2g} for "
        f"each unit of time, which explains the data better than any noise does. The slope, {slope}, is estimated "
        f"with the rest. The equations are for {column.name} without the drift, and forecasts and `score` include "
        "it. Check the sensor.",
    )
