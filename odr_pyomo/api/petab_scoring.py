"""Maximum likelihood where σ holds a parameter of the model, or the fitted value.

Least squares under fixed σ's misses what the size of the errors says about θ: the gradient of −log p has the further
term Σ (1 − e²/σ²) ∇log σ. A squared error e² has the mean σ²(θ) and the deviation √2 σ². Fitting those as further
measurements, beside the real ones, adds just that term and its Fisher information. So each fit is one step of
Fisher scoring, and the covariance of the last is that of the maximum-likelihood estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from odr_pyomo.checks import diagnostics
from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.io.petab.noise import NoiseTable, rows_of
from odr_pyomo.io.sources import Source
from odr_pyomo.objective.likelihood import negative_logs, working_data
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.findings import STOPPED_EARLY, Findings, ResultWarning
from odr_pyomo.results.analysis import Analysis

#: The steps end when one changes the log-likelihood by less than this.
SETTLED, MOST_STEPS = 1e-3, 40
#: The parameters' values, and the fitted value of each row of the measurement table.
Estimate = tuple[dict[str, float], Floats]


def maximise(
    source: Source, weighted: Analysis, starts: list[Estimate], once: Callable[[Source], Analysis]
) -> Analysis:
    """From the likeliest of `starts`. `weighted` is the fit under fixed σ's, which is kept if no step succeeds."""
    problem = source.petab
    assert problem is not None
    noise = problem.noise

    def cost(estimate: Estimate) -> float:
        total = noise.cost(estimate[0], noise.std(*estimate), estimate[1], problem.priors)
        return total if math.isfinite(total) else math.inf

    here = min(starts, key=cost)
    best, least, last, share = weighted, math.inf, cost(here), 1.0
    ending = [ResultWarning("not_converged", "The likelihood was still changing. Start again from these estimates.")]
    for _ in range(MOST_STEPS):
        with source.located():
            runs, declared = problem.with_variances(source.runs, *here)
        try:
            step = once(replace(source, runs=runs, declared=cast(Declarations, declared), summary=(), petab=None))
        except ConvergenceError:
            break
        if step.stopped_early:
            ending = [warning for warning in step.findings.warnings if warning.code == STOPPED_EARLY]
            break
        step = replace(weighted, findings=_without_variances(step.findings, weighted.findings))
        reached = here[0] | estimates(step, here[0]), fitted_values(step, noise)
        if cost(reached) < least:
            ratio = (noise.std(*reached) / noise.std(*here))[table_rows(step)]
            best, least = replace(step, findings=_rescaled(step.findings, ratio)), cost(reached)
        if abs(cost(reached) - cost(here)) < SETTLED and cost(reached) < least + SETTLED:
            ending = []
            break
        share = min(1.0, 1.25 * share) if cost(reached) < last else share / 2  # the steps overshoot
        values = {name: value + share * (reached[0][name] - value) for name, value in here[0].items()}
        here, last = (values, here[1] + share * (reached[1] - here[1])), cost(reached)
    warnings = weighted.findings.warnings if best is weighted else _warnings(best.findings)
    return replace(best, findings=replace(best.findings, warnings=(*warnings, *ending)))


def _warnings(findings: Findings) -> tuple[ResultWarning, ...]:
    """The checks are made again on the real measurements. What the data cannot fix stays as the whole fit found it."""
    problem = findings.problem
    kept = (warning for warning in findings.warnings if warning.code == "unidentifiable")
    try:
        checked = list(diagnostics.warnings(findings, linearise(problem, findings.point), problem.correlation > 0))
    except np.linalg.LinAlgError:
        checked = list(diagnostics.warnings(findings, None, problem.correlation > 0))
    return (*checked, *kept)


def estimates(result: Analysis, names: Mapping[str, float]) -> dict[str, float]:
    system, theta = result.findings.problem.system, result.findings.point.theta
    return {name: float(theta[own].mean()) for name, own in system.by_symbol.items() if name in names}


def table_rows(result: Analysis) -> Indices:
    """The row of the measurement table of each of a record's measurements, which go by run, column and time."""
    system, rows = result.findings.problem.system, []
    for run in result.data:
        order = np.argsort(run.t, kind="stable")
        for label in (system.labels[column.name] for column in system.columns):
            rows.append(rows_of(run, label)[order][~np.isnan(run.x[order, run.names.index(label)])])
    return np.concatenate(rows)


def fitted_values(result: Analysis, noise: NoiseTable) -> Floats:
    """By row of the measurement table."""
    problem, fitted = result.findings.problem, np.full(len(noise.measured), np.nan)
    if len(rows := table_rows(result)) == len(problem.record.value):  # a search may be stopped on a part of them
        fitted[rows] = problem.record.value - loss_of(problem).errors(result.findings.point)
    return fitted


def _without_variances(findings: Findings, weighted: Findings) -> Findings:
    """With the real measurements alone, whose columns come first."""
    problem, count = findings.problem, len(weighted.problem.system.columns)
    real, fitted = problem.record.column < count, problem.record.value - loss_of(problem).errors(findings.point)
    evidence = findings.evidence - float(negative_logs(problem, fitted)[~real].sum())
    runs = []
    for run in problem.record.runs:
        own = run.column < count
        runs.append(replace(run, time=run.time[own], column=run.column[own], value=run.value[own], censoring=None))
    gone = {column.name for column in problem.system.columns[count:]}
    labels = {name: label for name, label in problem.system.labels.items() if name not in gone}
    system = replace(problem.system, columns=problem.system.columns[:count], labels=labels)
    record, std = replace(problem.record, runs=tuple(runs)), problem.measurement_std[real]
    working = problem.working and working_data(system, record, problem.working.scale[real], fitted[real], std)
    problem = replace(problem, system=system, record=record, measurement_std=std, working=working)
    return replace(
        findings,
        problem=replace(problem, correlation=problem.correlation[:count]),
        evidence=evidence,
        noise=findings.noise[:count],
        proportional=findings.proportional[:count],
        starts=weighted.starts,
    )


def _rescaled(findings: Findings, ratio: Floats) -> Findings:
    """With each σ as it is at the end of the step, so that the likelihood is that of the reported values."""
    problem = findings.problem
    std, working = problem.measurement_std * ratio, problem.working
    working = working and working_data(problem.system, problem.record, working.scale * ratio, working.mean, std)
    return replace(findings, problem=replace(problem, measurement_std=std, working=working))
