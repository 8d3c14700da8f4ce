"""Where an exported run begins."""

from __future__ import annotations

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings


def run_start(findings: Findings, run: int) -> tuple[float, Floats]:
    """The first time of a run, and its states then. The events of that very time have happened."""
    record = findings.problem.record
    own = record.runs[run]
    time = float(own.distinct_times[0])
    return time, findings.point.states[record.edges[run] + own.mesh.searchsorted(time)]
