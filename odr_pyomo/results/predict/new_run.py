"""The states of a run that the fit has not seen, estimated under the fitted equations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp

from odr_pyomo.declarations.dynamics.maps import as_map
from odr_pyomo.declarations.noise import ColumnNoise, Noise
from odr_pyomo.declarations.relations import no_relations
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation.landing import with_switches
from odr_pyomo.discretisation.schemes.maps import map_step
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.noise.outliers import suspects
from odr_pyomo.estimate.noise.smoothing import Series
from odr_pyomo.objective.likelihood import column_scale
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.problem import Point, Record, Run
from odr_pyomo.results.predict.ensemble import process_noise
from odr_pyomo.results.predict.events import with_values
from odr_pyomo.search import procedure
from odr_pyomo.search.plan import plan_for


def like_run(findings: Findings, like: int) -> Findings:
    """`findings` with only the parameters of the run `like`, and no conditions. The record is still the old one."""
    problem, system, theta = findings.problem, findings.problem.system, findings.point.theta
    keep = np.array([True] * len(system.coefficients) + [p.run in (None, like) for p in system.parameters], dtype=bool)
    relations = system.relations
    own = replace(
        system,
        parameters=tuple(replace(p, run=None) for p in system.parameters if p.run in (None, like)),
        conditions=(),  # the new run need not be seen from its start
        relations=replace(
            relations,
            matrix=relations.matrix[:, keep],
            offset=relations.offset + relations.matrix[:, ~keep] @ theta[~keep],
        ),
    )
    priors = {"prior_mean": problem.prior_mean[keep], "prior_std": problem.prior_std[keep]}
    return replace(
        findings,
        problem=replace(problem, system=own, active=problem.active[keep], **priors),
        point=Point(findings.point.states, theta[keep]),
        covariance=findings.covariance[np.ix_(keep[problem.active], keep[problem.active])],
    )


def on_new_run(findings: Findings, run: Run, like: int) -> Findings:
    """`findings` with `run` as its only one. θ keeps its value and covariance, with the parameters of run `like`."""
    problem, system, theta = findings.problem, findings.problem.system, findings.point.theta
    (seen, column), alike = np.unique(run.column, return_inverse=True), like_run(findings, like)
    own = replace(
        alike.problem.system,
        columns=tuple(system.columns[c] for c in seen),
        effects=tuple(replace(e, spread=s, group=None) for e, s in zip(system.effects, problem.spreads, strict=True)),
    )
    values = {sp.Symbol(symbol): sp.Float(theta[ks[like % len(ks)]]) for symbol, ks in system.by_symbol.items()}
    fixed = replace(
        own,
        known=tuple(side.xreplace(values) for side in system.right_hand_side(theta, problem.active)),
        coefficients=(),
        parameters=(),
        columns=tuple(replace(c, expression=c.expression.xreplace(values)) for c in own.columns),
        relations=no_relations(0),
        alternatives=(),
        **with_values(system, values),
    )
    q = process_noise(findings)
    noise = Noise(
        columns=tuple(
            ColumnNoise(std=column_scale(problem, c), outliers=True, correlation=0.0, likelihood=likelihood)
            if (likelihood := system.columns[c].likelihood)
            else ColumnNoise(error_bars=True, outliers=True, correlation=float(problem.correlation[c]))
            for c in seen.tolist()
        ),
        error_bars=measurement_std(findings, run.column, run.value),
        process=q,
        shared=False,
        dynamics_std=None,
        prior_std=np.empty(0),
    )
    record = Record((replace(run, column=column, guess=_most_alike(findings, run)),))
    record = with_switches(fixed, as_map(fixed, record, map_step(problem.record)) if system.discrete else record)
    plan = plan_for("embedded", None, False, None)
    try:
        found = procedure.infer(Specification(fixed, record, noise), plan)
    except ConvergenceError:  # these data do not follow the equations, which is for the score to show
        free = np.where(np.isin(system.states, list(system.rates.values())), q, np.nan)
        found = procedure.infer(Specification(fixed, record, replace(noise, process=free)), plan)
    kept = {name: getattr(alike.problem, name) for name in ("active", "prior_mean", "prior_std")}
    return replace(
        alike,
        problem=replace(found.problem, system=own, **kept),
        point=Point(found.point.states, alike.point.theta),
        outliers=found.outliers,
        warnings=(*findings.warnings, *found.warnings),
    )


def _most_alike(findings: Findings, run: Run) -> Floats:
    """The fitted state whose measurements are nearest the first of `run`. Hidden states start from it."""
    record, distance = findings.problem.record, np.zeros(len(findings.point.states))
    for c in np.unique(run.column).tolist():
        own, first = record.column == c, np.median(run.value[run.column == c][:3])
        gaps = np.abs(record.value[own] - first) / record.value[own].std()
        order = np.argsort(record.point[own], kind="stable")
        distance += np.interp(np.arange(len(distance)), record.point[own][order], gaps[order]) ** 2
    return findings.point.states[np.argmin(distance)]


def suspect_cells(t: Floats, values: Floats) -> Mask:
    """Which of `values` (columns × rows) may be bad cells. To leave a good one out of a warm-up costs little."""
    found = np.zeros(values.shape, dtype=bool)
    for c, column in enumerate(values):
        if len(rows := np.flatnonzero(~np.isnan(column))) >= 5 and np.ptp(column[rows]):
            found[c, rows] = suspects(Series(np.zeros(len(rows), dtype=np.intp), t[rows], column[rows])) > 0
    return found


def measurement_std(findings: Findings, column: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The σ that the fit expects of new measurements of these columns and sizes."""
    record, share = findings.problem.record, findings.proportional[column]
    power = np.bincount(record.column, record.value**2) / np.bincount(record.column)
    return findings.noise[column] * np.sqrt(np.maximum(1 - share + share * value**2 / power[column], 1e-6))
