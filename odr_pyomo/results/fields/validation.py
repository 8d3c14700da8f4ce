"""How well a field's equations, run on their own, match data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from odr_pyomo.declarations.fields.edges import MEASURED, first_profiles
from odr_pyomo.declarations.fields.specification import check_samples, choose_rule, samples_of
from odr_pyomo.declarations.keywords import number
from odr_pyomo.errors import InputError
from odr_pyomo.estimate.fields.scattered import first_profile
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.fields.grid import Grid, Samples
from odr_pyomo.problem.fields.space import FREE
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results.fields import forecast
from odr_pyomo.results.fields.analysis import FieldAnalysis
from odr_pyomo.results.summary import finite
from odr_pyomo.search.fields.procedure import scheme_for
from odr_pyomo.solvers.runtime.workers import Workers

#: A run is kept at the data's times up to this many, and else interpolated between so many.
MOST_TIMES = 400


def split(runs: Sequence[Trajectory], share: Any) -> tuple[tuple[Trajectory, ...], tuple[Trajectory, ...]]:
    """Each run without the last `share` of its times, and those."""
    if not 0 < number(share, "holdout") < 1:
        raise InputError(f"`holdout` is a share between 0 and 1, such as 0.2, not {share!r}.")
    parts = []
    for run in runs:
        times = np.unique(run.t)
        late = run.t >= times[min(max(round((1 - share) * len(times)), 1), len(times) - 1)]
        if late.all():
            raise InputError("A run with one time has nothing to keep back. Leave out `holdout`.")
        parts.append([Trajectory(run.t[rows], run.x[rows], run.names, name=run.name) for rows in (~late, late)])
    return tuple(kept for kept, _ in parts), tuple(held for _, held in parts)


def _smoothed(result: FieldAnalysis, run: Trajectory, samples: Samples) -> Grid:
    """The states of new data, by a smoother that knows nothing of the equations."""
    findings = result.findings
    check_samples([samples], [run], findings.space, findings.system.labels)
    unknown = np.full(len(findings.noise), np.nan)
    own = replace(
        result.specification(), runs=(samples,), noise=unknown, first={}, rule=choose_rule(None, [samples], False)
    )
    return scheme_for(own, Workers()).smooth_states(0)


def _errors(
    result: FieldAnalysis, like: int, boundary: Any, samples: Samples, along: Grid, start: Floats, begin: float
) -> tuple[Floats, Floats, list[str]]:
    """The measurements after `begin`, the forecast of each, and what went wrong."""
    findings = result.findings
    later = samples.points[:, 0] > begin
    times = np.unique(np.append(samples.points[later, 0], begin))
    times = times if len(times) <= MOST_TIMES else np.linspace(begin, times[-1], MOST_TIMES)
    boundaries = forecast.declared_edges(findings, boundary)
    forecast.check_edges(findings, boundaries, may_follow=True)
    ran = forecast.run_forward(findings, findings.theta, like, boundaries, along, start, begin, times)
    fields = [findings.system.states.index(name) for name in findings.space.fields]
    whole = len(ran.axes[0]) == len(times)
    predicted = ran.at(samples.points[later])[:, fields] if whole else np.full(samples.values[later].shape, np.inf)
    return samples.values[later], predicted, forecast.troubles(ran, times)


def _summary(result: FieldAnalysis, boundary: Any, parts: Sequence[tuple[Floats, Floats, list[str]]]) -> dict[str, Any]:
    measured, predicted = np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])
    columns = {}
    for j, name in enumerate(result.findings.space.fields):
        known = ~np.isnan(measured[:, j])
        if not known.any():
            raise InputError(f"The data hold no value of {name} after the forecast's start. Give later ones.")
        square = np.mean((measured[known, j] - predicted[known, j]) ** 2)
        figures = {"rmse": finite(np.sqrt(square)), "r2": finite(1 - square / measured[known, j].var())}
        columns[name] = {"count": int(known.sum()), **figures, "noise": float(result.findings.noise[j])}
    followed = any(own.kind == FREE for own in forecast.declared_edges(result.findings, boundary))
    messages = list(dict.fromkeys(message for part in parts for message in part[2]))
    return {"columns": columns, "edges": MEASURED if followed else "declared", "messages": messages}


def _from_first(result: FieldAnalysis, samples: Samples, along: Grid) -> tuple[Floats, float]:
    """The first profile of `along`, or that of the measurements where the fit held it so."""
    findings, begin = result.findings, float(along.axes[0][0])
    start = forecast.profile(along, begin, along.axes[1:])
    for name, formula in first_profiles(result.settings.get("initial"), findings.space, findings.system.labels).items():
        if formula is None:
            start[findings.system.states.index(name)] = first_profile(
                samples, findings.space.fields.index(name), along.axes[1:]
            )
    return start, begin


@np.errstate(all="ignore")
def free_run(result: FieldAnalysis) -> dict[str, Any]:
    """Over the fitted data, from their first profile."""
    runs = enumerate(zip(result.samples, result.findings.states, strict=True))
    return _summary(
        result, None, [_errors(result, n, None, s, grid, *_from_first(result, s, grid)) for n, (s, grid) in runs]
    )


@np.errstate(all="ignore")
def score(result: FieldAnalysis, runs: Sequence[Trajectory], like: Sequence[int], boundary: Any) -> dict[str, Any]:
    """Data that begin just after the fitted run `like` go on from its end, and others from their own first profile."""
    findings, parts = result.findings, []
    followed = any(own.kind == FREE for own in forecast.declared_edges(findings, boundary))
    for run, number_ in zip(runs, like, strict=True):
        samples, fitted = samples_of(run, findings.space, findings.system.labels), findings.states[number_]
        if not len(samples.points):
            raise InputError("The data hold no measurement. Give some.")
        times, end = result.samples[number_].axes[0], float(fitted.axes[0][-1])
        if end < samples.points[:, 0].min() <= end + 2 * np.diff(times).max():
            along = fitted
            if followed:  # the edges go on as the old and the new data say together
                old = result.samples[number_]
                both = Samples(np.vstack([old.points, samples.points]), np.vstack([old.values, samples.values]))
                along = _smoothed(result, run, both)
            start, begin = forecast.profile(fitted, end, along.axes[1:]), end
        else:
            along = _smoothed(result, run, samples)
            start, begin = _from_first(result, samples, along)
        parts.append(_errors(result, number_, boundary, samples, along, start, begin))
    return _summary(result, boundary, parts)
