"""Fitting a PEtab problem by its own objective, in which the noise's parameters maximise the likelihood too.

The model is fitted under given σ's, and those are then set to their best for that fit, until nothing more is gained.
Each of the two steps raises the likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy.linalg import block_diag

from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.fitting.findings import Findings, ResultWarning
from odr_pyomo.io.petab.noise import Noise, filled, rows_of
from odr_pyomo.io.sources import Source
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.system import Parameter
from odr_pyomo.results.analysis import Analysis

#: The rounds end when new σ's would change the log-likelihood by less than this.
SETTLED, MOST_ROUNDS = 0.01, 10
#: A fit is poor that leaves this share of the data's variation unexplained. It is made again from more starts.
POOR, MORE_STARTS = 0.1, 8


def solve(source: Source, complete: bool, once: Callable[[Source, bool], Analysis]) -> Analysis:
    """`once` analyses ordinary declarations, whose equations are complete or not."""
    problem = source.petab
    assert problem is not None
    noise, values, evaluates = problem.noise, dict(problem.nominal), bool(problem.given.get("evaluate"))
    fitted, summary = noise.measured, source.summary
    ends: Any = ()  # where each start ended, which only the first round tries

    def run(complete: bool, **more: Any) -> Analysis:
        nonlocal summary
        with source.located():
            declared = problem.declared(source.runs, values, noise.std(values, fitted), not complete, **more)
        own, summary = replace(source, declared=cast(Declarations, declared), summary=summary, petab=None), ()
        return once(own, complete)

    def first() -> Analysis:
        """Nominal values are often the best that are known. Other starts are tried only if they lead to a poor fit."""
        if evaluates or not (complete and known) or "starts" in problem.given:
            return run(complete)
        try:
            near = run(complete, starts=1)
        except ConvergenceError:
            return run(complete, starts=MORE_STARTS)
        if near.stopped_early or _unexplained(near) < POOR:
            return near
        with suppress(ConvergenceError):
            other = run(complete, starts=MORE_STARTS)
            return other if not other.stopped_early and _unexplained(other) < _unexplained(near) else near
        return near

    # A σ that is far too small for the start would keep the first fit from converging.
    known = all(math.isfinite(values[str(name)]) for name in problem.modelled)
    if noise.follows_fit if evaluates else known and not noise.is_fixed:
        with suppress(*() if evaluates else (ConvergenceError,)):
            fitted = _fitted(run(True, as_it_stands=True), noise)
            values = values if evaluates else noise.likeliest(values, fitted)
    values = values | {name: value for name, value in filled(values).items() if name in noise.parameters}
    for count in range(1, MOST_ROUNDS + 1):
        result = first() if count == 1 else run(complete, starts=1)
        used, std, fitted = values, noise.std(values, fitted), _fitted(result, noise)
        ends = result.findings.starts if count == 1 and "starts" in problem.given else ends
        result = replace(result, findings=replace(result.findings, starts=ends))
        if evaluates or noise.is_fixed or result.stopped_early:
            break
        system, theta = result.findings.problem.system, result.findings.point.theta
        estimates = {name: float(theta[own].mean()) for name, own in system.by_symbol.items() if name in values}
        values = noise.likeliest(values | estimates, fitted)
        if abs(noise.cost(used, std, fitted) - noise.cost(values, noise.std(values, fitted), fitted)) < SETTLED:
            break
    else:
        message = f"The noise levels were still changing after {MOST_ROUNDS} fits. Start again from these estimates."
        warnings = (*result.findings.warnings, ResultWarning("not_converged", message))
        result = replace(result, findings=replace(result.findings, warnings=warnings))
    if not noise.parameters:
        return result
    covariance = noise.covariance(filled(used), fitted) * (not evaluates)
    return replace(
        result, findings=_with_parameters(result.findings, {n: used[n] for n in noise.parameters}, covariance)
    )


def _unexplained(result: Analysis) -> float:
    """The weighted squares of the errors, as a share of those of the measurements about their columns' means."""
    problem, record = result.findings.problem, result.findings.problem.record
    weights = problem.measurement_std**-2.0
    means = np.bincount(record.column, weights * record.value) / np.bincount(record.column, weights)
    variation = weights @ (record.value - means[record.column]) ** 2
    return float(weights @ loss_of(problem).errors(result.findings.point) ** 2 / (variation or 1.0))


def _fitted(result: Analysis, noise: Noise) -> Floats:
    """By row of the measurement table. A record's measurements go by run, then by column, then by time."""
    problem, rows = result.findings.problem, []
    for run in result.data:
        order = np.argsort(run.t, kind="stable")
        for label in (problem.system.labels[column.name] for column in problem.system.columns):
            rows.append(rows_of(run, label)[order][~np.isnan(run.x[order, run.names.index(label)])])
    fitted = np.full(len(noise.measured), np.nan)
    if len(own := np.concatenate(rows)) == len(problem.record.value):  # a search may be stopped on a part of them
        fitted[own] = problem.record.value - loss_of(problem).errors(result.findings.point)
    return fitted


def _with_parameters(findings: Findings, values: Mapping[str, float], covariance: Floats) -> Findings:
    """With the noise's parameters at the end of θ, where results look for the estimates."""
    problem, system, own = findings.problem, findings.problem.system, np.array(list(values.values()))

    def longer(array: Any, tail: Any) -> Any:
        return np.concatenate([array, np.broadcast_to(tail, len(own)).astype(array.dtype)])

    system = replace(
        system,
        parameters=(*system.parameters, *(Parameter(name, name, value) for name, value in values.items())),
        labels=system.labels | {name: name for name in values},
        relations=replace(system.relations, matrix=np.pad(system.relations.matrix, ((0, 0), (0, len(own))))),
    )
    widths = np.where(covariance.diagonal() > 0, np.sqrt(covariance.diagonal()), 1.0)
    priors = {"prior_mean": longer(problem.prior_mean, own), "prior_std": longer(problem.prior_std, widths)}
    return replace(
        findings,
        problem=replace(problem, system=system, active=longer(problem.active, True), **priors),
        point=replace(findings.point, theta=longer(findings.point.theta, own)),
        covariance=block_diag(findings.covariance, covariance) if findings.covariance.size else covariance,
        inclusion=longer(findings.inclusion, np.nan),
        unidentifiable=longer(findings.unidentifiable, False),
        rivals=tuple(replace(rival, active=longer(rival.active, True)) for rival in findings.rivals),
        path=tuple(replace(visit, active=longer(visit.active, True)) for visit in findings.path),
    )
