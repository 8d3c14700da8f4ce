"""Fitting a PEtab problem by its own objective, in which the noise's parameters maximise the likelihood too.

The model is fitted under given σ's, and those are then set to their best for that fit, until nothing more is gained.
Each of the two steps raises the likelihood. Where σ depends on the model too, `petab_scoring` goes on from there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy.linalg import block_diag

from odr_pyomo.api.petab_scoring import Estimate, estimates, fitted_values, maximise
from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.io.petab.noise import filled
from odr_pyomo.io.sources import Source
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings, ResultWarning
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
    starts: list[Estimate] = []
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
            fitted = fitted_values(run(True, as_it_stands=True), noise)
            values = values if evaluates else noise.likeliest(values, fitted)
            starts.append((values, fitted))
    values = values | {name: value for name, value in filled(values).items() if name in noise.parameters}
    for count in range(1, MOST_ROUNDS + 1):
        result = first() if count == 1 else run(complete, starts=1)
        used, std, fitted = values, noise.std(values, fitted), fitted_values(result, noise)
        ends = result.findings.starts if count == 1 and "starts" in problem.given else ends
        result = replace(result, findings=replace(result.findings, starts=ends))
        if evaluates or noise.is_fixed or result.stopped_early:
            break
        values = noise.likeliest(values | estimates(result, values), fitted)
        if complete and noise.follows_model:
            break
        if abs(noise.cost(used, std, fitted) - noise.cost(values, noise.std(values, fitted), fitted)) < SETTLED:
            break
    else:
        message = f"The noise levels were still changing after {MOST_ROUNDS} fits. Start again from these estimates."
        warnings = (*result.findings.warnings, ResultWarning("not_converged", message))
        result = replace(result, findings=replace(result.findings, warnings=warnings))
    if noise.parameters:
        covariance = noise.covariance(filled(used), fitted) * (not evaluates)
        own = {name: used[name] for name in noise.parameters}
        result = replace(result, findings=_with_parameters(result.findings, own, covariance))
    if complete and noise.follows_model and not (evaluates or result.stopped_early):
        return maximise(source, result, [*starts, (values, fitted)], lambda plain: once(plain, True))
    return result


def _unexplained(result: Analysis) -> float:
    """The weighted squares of the errors, as a share of those of the measurements about their columns' means."""
    problem, record = result.findings.problem, result.findings.problem.record
    weights = problem.measurement_std**-2.0
    means = np.bincount(record.column, weights * record.value) / np.bincount(record.column, weights)
    variation = weights @ (record.value - means[record.column]) ** 2
    return float(weights @ loss_of(problem).errors(result.findings.point) ** 2 / (variation or 1.0))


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
