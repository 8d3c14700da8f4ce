"""What a result of an earlier format lacks, from what it does hold."""

from __future__ import annotations

import json
from dataclasses import replace

import numpy as np

from odr_pyomo.problem.adjustment import ANGLE, CLIPPING, DRIFT, JUMP, OUTLIER, Adjustment
from odr_pyomo.problem.findings import SENSOR_DRIFT, UNLISTED_EVENT
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.laboratory.cells import outliers


def with_adjustments(result: Analysis) -> Analysis:
    """A result that was saved without `adjustments`, with those that it shows. Each is taken to matter."""
    findings, settings = result.findings, result.settings
    system, record = findings.problem.system, findings.problem.record
    said = {warning.code: warning.message for warning in findings.warnings}
    names = [column.name for column in system.columns]
    given = "_limit" in json.dumps(settings.get("noise"))
    given |= any(run.below is not None or run.above is not None for run in result.data)
    found = [
        *((ANGLE, name) for name in system.angles if settings.get("angles") is None),
        *((CLIPPING, names[c]) for c in np.unique(record.column[record.censoring != 0]) if not given),
        *((DRIFT, name) for name in names if f"sensor of {name} " in said.get(SENSOR_DRIFT, "")),
        *((JUMP, state) for event in system.events for state, _ in event.changes if UNLISTED_EVENT in said),
        *((OUTLIER, cell["column"]) for cell in outliers(result)),
    ]
    adjustments = tuple(Adjustment(*pair) for pair in dict.fromkeys(found))
    return replace(result, findings=replace(findings, adjustments=adjustments))
