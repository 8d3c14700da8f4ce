"""Single cells of the data: those set aside, each named as the user would look for it, and those beyond a limit."""

from __future__ import annotations

from typing import Any

import numpy as np

from odr_pyomo.declarations.laboratory.cells import absurd
from odr_pyomo.objective.likelihood import column_scale
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.new_data import column


def outliers(result: Analysis) -> list[dict[str, Any]]:
    """The values that the fit set aside, and before them those too absurd to enter it."""
    findings, data = result.findings, result.data
    system, record = findings.problem.system, findings.problem.record
    cells: list[tuple[int, int, float, float, int | None]] = []
    for c, measured in enumerate(system.columns if data else ()):
        values, fitted = [column(system, run, measured.name) for run in data], record.value[record.column == c]
        far = np.split(absurd(np.concatenate(values)), np.cumsum([len(run.t) for run in data])[:-1])
        for r, rows in enumerate(far):
            cells += [
                (r, c, data[r].t[i], values[r][i], int(i)) for i in np.flatnonzero(rows) if values[r][i] not in fitted
            ]
    for i in findings.outliers.tolist():
        r, c, time, row = record.run_of[record.point[i]], record.column[i], record.times[record.point[i]], None
        if data and len(same := np.flatnonzero(column(system, data[r], system.columns[c].name) == record.value[i])):
            row = int(same[np.argmin(np.abs(data[r].t[same] - time))])
        cells.append((r, c, time, record.value[i], row))
    return [
        {"run": record.runs[r].name, "column": system.columns[c].name, "time": float(time), "value": float(value)}
        | _place(data[r] if data else None, row, system.labels[system.columns[c].name])
        for r, c, time, value, row in cells
    ]


def _place(run: Trajectory | None, row: int | None, label: str) -> dict[str, Any]:
    if run is None or row is None or label not in run.names:
        return {"file": None, "row": None, "place": None}
    line = 0 if run.lines is None else run.lines[row] if run.lines.ndim == 1 else run.lines[row, run.names.index(label)]
    return {"file": run.file, "row": int(line or row + 1), "place": run.place(row, label)}


def distribution(findings: Findings, c: int) -> dict[str, Any]:
    """A column's likelihood with its parameter, and its censored values. Empty for plain Gaussian errors."""
    problem, record, found = findings.problem, findings.problem.record, dict[str, Any]()
    if (likelihood := problem.system.columns[c].likelihood) is not None:
        found["kind"] = likelihood.name
        if likelihood.parameter:
            found[likelihood.parameter] = float(likelihood.from_scale(column_scale(problem, c)))
    for sign, word in ((-1, "below"), (1, "above")):
        if len(limits := record.value[(record.column == c) & (record.censoring == sign)]):
            found[word] = {"count": len(limits), "limits": np.unique(limits).tolist()}
    return found
