"""Whether the doses that were put before a dose at steady state were enough to reach it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.findings import Findings, ResultWarning

#: A steady state is reached once a measured column has less than this share of its size still to go.
REMAINING = 2e-3
#: No more doses than this are put before one.
MOST_DOSES = 200


@np.errstate(all="ignore")
def doses_lacking(findings: Findings, steady: Iterable[tuple[str | None, float, float]]) -> int:
    """How many more it takes, for the slowest of the doses at these runs, times and intervals.

    From one trough to the next the rise shrinks by a fixed ratio, which gives what is left of it.
    """
    problem, record, lacking = findings.problem, findings.problem.record, 0
    columns, names = [column.expression for column in problem.system.columns], [run.name for run in record.runs]
    values = Evaluation(problem.system, record, findings.point, problem.active, columns).values[:, -len(columns) :]
    for run, time, interval in steady:
        span = record.spans[names.index(run) if run in names else 0]
        t, before = record.times[span], time - interval * (np.arange(3) + 1e-6)
        for own in values[span].T if t[-1] >= before[0] else ():
            last, earlier = np.abs(np.diff(np.interp(before, t, own)))
            ratio, size = min(last / earlier, 0.995), np.abs(own[(t >= before[1]) & (t <= time)]).max()
            if (left := last * ratio / (1 - ratio) / size) > REMAINING and last > REMAINING / 100 * size:
                lacking = max(lacking, math.ceil(math.log(REMAINING / 2 / left) / math.log(ratio)))
    return lacking


def with_warning(findings: Findings, count: int, lacking: int) -> Findings:
    message = (
        f"{count} earlier doses do not reach the steady state that SS declares, so the estimates are biased. It would "
        f"take about {count + lacking}: set `steady_doses`, or check that the equations have a steady state."
    )
    return replace(findings, warnings=(ResultWarning("not_converged", message), *findings.warnings))
