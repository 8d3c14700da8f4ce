"""Results of formats 1 and 2, which share one layout. Format 2 only added keys.

`in_format_3` moves the keys that have changed their place or form, and leaves every other where it is, so the codec
refuses one that it does not know.
"""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np

from odr_pyomo.problem.adjustment import ANGLE, CLIPPING, DRIFT, JUMP, OUTLIER, Adjustment
from odr_pyomo.problem.findings import SENSOR_DRIFT, UNLISTED_EVENT
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.laboratory.cells import outliers

Plain = dict[str, Any]

#: The keys that stood at the top of `stored`, by the object that holds them now.
_RECORD, _POINT = "runs rule", "states theta added"
_PROBLEM = (
    "system active measurement_std correlation dynamics_std process_noise state_std prior_mean prior_std marginal"
)
_FINDINGS = (
    "covariance evidence solver solver_note outcome inclusion unidentifiable noise proportional outliers rivals "
    "weight path full_hessian"
)
#: What was saved of the last round of reweighting.
_WORKING = ("mean", "value", "std", "offset", "saturated")


def in_format_3(stored: Plain) -> Plain:
    """`stored`, which is changed in place."""

    def gathered(name: str, keys: str) -> Plain:
        return stored.pop(name, {}) | {key: stored.pop(key) for key in keys.split()}

    record, point = gathered("record", _RECORD), gathered("point", _POINT)
    problem = gathered("problem", _PROBLEM) | {"record": record}
    findings = gathered("findings", _FINDINGS) | {"problem": problem, "point": point}
    size = _system(problem["system"])
    for model in (problem, *findings["rivals"], *findings["path"]):
        _mask(model, "active", size)
    _mask(findings, "unidentifiable", size)
    findings["warnings"] = stored.pop("cautions")
    findings["covariance"] = findings["covariance"] or {"shape": [0, 0]}
    point["added"] = [list(pair) for pair in point["added"].items()]
    if working := problem.pop("working", None):
        stored["scales"] = working.pop("scale")
        problem |= {f"working.{key}": value for key, value in working.items() if key not in _WORKING}
    for run in (*stored["data"], *stored["held_out"]):
        _trajectory(run)
    stored["findings"] = findings
    return stored


def _system(system: Plain) -> int:
    """Returns the length of θ."""
    size, relations = len(system["coefficients"]) + len(system["parameters"]), system["relations"]
    system["state_lower"], system["state_upper"] = system.pop("state_bounds")
    for parameter in system["parameters"]:
        parameter["lower"], parameter["upper"] = parameter.pop("bounds")
        if divides := parameter["divides"]:
            parameter["divides"] = [divides.pop("state"), divides.pop("term")]
            parameter |= {f"divides.{key}": value for key, value in divides.items()}
    relations["matrix"] = relations["matrix"] or {"shape": [0, size]}
    _mask(relations, "equal", len(relations["offset"]))
    return size


def _mask(holder: Plain, key: str, size: int) -> None:
    """A mask was the list of its positions."""
    if (positions := set(holder[key])) - set(range(size)):
        raise ValueError(f"`{key}` is out of range")
    holder[key] = [int(k in positions) for k in range(size)]


def _trajectory(run: Plain) -> None:
    """Consecutive lines were given by the first, and limits by their cells, with null for one that is not known."""
    rows, columns = len(run["t"]), len(run["names"])
    run.setdefault("file", None)
    if isinstance(first := run.setdefault("lines", None), int):
        run["lines"] = list(range(first, first + rows))
    for side, not_known in (("below", "inf"), ("above", "-inf")):
        if (cells := run.setdefault(side, None)) is not None:
            run[side] = [[None] * columns for _ in range(rows)]
            for row, column, limit in cells:
                run[side][row][column] = not_known if limit is None else limit


def with_adjustments(result: Analysis) -> Analysis:
    """`result` with the adjustments that it shows, since these formats list none. Each is taken to matter."""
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
