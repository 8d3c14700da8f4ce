"""A new member of a population, from as few samples as it has: none leave it the typical one, with all the spread.

It starts as the fitted runs were declared to, and its deviations have the population as their prior.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from odr_pyomo.discretisation import elements, landing, mesh
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.estimate.reweighting import fitted_values
from odr_pyomo.estimate.starts.integration import integrated
from odr_pyomo.objective.likelihood import column_scale
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.objective.loss import weighted_at
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.limits import MIN_TIMES
from odr_pyomo.problem.problem import Point, Problem, Record, Run
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results import new_data
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.new_data import NewValues
from odr_pyomo.results.predict.ensemble import process_noise
from odr_pyomo.results.predict.new_run import like_run, measurement_std
from odr_pyomo.solvers.embedded import Embedded

#: Each round refines the mesh, moves the events and sizes the noise by the fit of the last.
MOST_ROUNDS = 8
#: The width of the prior that holds θ, as a share of its own prior's or of its standard error.
PINNED = 1e-5


def has_members(findings: Findings) -> bool:
    """Whether a new run is fitted here. A map, a delay and a triggered event have meshes of their own kind."""
    system = findings.problem.system
    triggered = any(event.trigger is not None for event in system.events)
    return bool(system.effects) and not (system.discrete or system.delays() or triggered)


def _first_states(result: Analysis, data: Trajectory) -> Floats:
    """Those that every fitted run was given alike, or that a column of `data` gives. NaN for the others."""
    system, record = result.findings.problem.system, result.findings.problem.record
    known = record.known[record.edges[:-1]]
    first = np.where((known == known[0]).all(axis=0), known[0], np.nan)
    for state in new_data.started_by_columns(result):
        values = new_data.column(system, data, state)
        first[system.states.index(state)] = next(iter(values[~np.isnan(values)]), np.nan)
    return first


def warmed_up(
    result: Analysis, like: int, data: Trajectory, cells: NewValues, run: Run, warmup: float
) -> tuple[Findings, float, Mask, int] | None:
    """The fit of the first `cells`, the time at which it ends, which rows it used, and at how many times.

    `run` has the inputs and the events of `data`. It is None where the samples are too few for a start that is open.
    """
    findings, system, times = result.findings, result.findings.problem.system, np.unique(cells.t)
    if not has_members(findings):
        return None
    used = int(warmup) if warmup == int(warmup) else min(max(round(warmup * len(times)), MIN_TIMES), len(times) // 2)
    used = min(used, len(times) - 1)
    early, first = cells.t < times[used], _first_states(result, data)
    column, row = np.nonzero(~np.isnan(cells.values) & early)
    settled = {*(c.state for c in system.conditions if c.runs is None), *(effect.state for effect in system.effects)}
    if len(row) < len({*np.array(system.states)[np.isnan(first)].tolist()} - settled):
        return None
    declared = (result.settings.get("initial") or {}).get("time") is not None
    rows = new_data.times_on(new_data.clock_of(result, like), data)
    start = findings.problem.record.runs[like].mesh[0] if declared else rows.min()
    start = min(start, times[0], *(min(o.listed, o.time) for o in run.events))
    # The mesh reaches the first time to score, since even a fit to no sample needs one step.
    end = max(times[used], start + 1e-3 * np.ptp(findings.problem.record.runs[like].mesh))
    knots = np.concatenate([[], *(s.jumps if s.interpolation == "hold" else s.times for s in run.signals)])
    points = np.unique([start, end, *times[:used], *knots[(knots > start) & (knots < end)]])
    measured: dict[str, Any] = {"time": cells.t[row], "column": column, "value": cells.values[column, row]}
    run = replace(run, mesh=points, initial=first, guess=first, censoring=cells.sides[column, row], **measured)
    own = _on_new_member(findings, run, like)
    return own, float(times[used - 1] if used else own.problem.record.times[0]), early, used


@np.errstate(all="ignore")
def _on_new_member(findings: Findings, run: Run, like: int) -> Findings:
    """`findings` with `run` as its only one. θ keeps its value and covariance, with the parameters of run `like`."""
    own = like_run(findings, like)
    conditions = tuple(c for c in findings.problem.system.conditions if c.runs is None)
    system, theta, fitted = replace(own.problem.system, conditions=conditions), own.point.theta, findings.problem.record
    first = findings.point.states[fitted.edges[:-1]].mean(axis=0)
    first[system.effect_states] = 0.0
    first = np.where(np.isnan(run.initial), first, run.initial)
    held = PINNED * np.where(own.std > 0, np.minimum(own.std, own.problem.prior_std), own.problem.prior_std)
    q, step = process_noise(findings), fitted.usual_step

    def on(record: Record, signal: Floats) -> Problem:
        steps = np.where(record.steps > 0, record.steps, np.inf)[:, None]
        return replace(
            own.problem,
            system=system,
            record=record,
            measurement_std=measurement_std(findings, record.column, signal),
            dynamics_std=q / np.sqrt(steps),
            process_noise=q,
            prior_mean=theta,
            prior_std=held,
            working=None,
            tangent=None,
        )

    knots = landing.with_switches(system, Record((run,)))
    record = elements.collocated(elements.divided(knots, np.clip(np.ceil(knots.steps / (3 * step)), 1, 50).astype(int)))
    record = landing.landed(system, record, theta, own.problem.active, 0.0)
    point, signal = Point(np.tile(first, (len(record.times), 1)), theta), record.value
    states = integrated(on(record, signal), point)
    point = point if states is None else Point(states, theta)
    for _ in range(MOST_ROUNDS):
        problem = on(record, signal)
        solution = Fitter(Embedded()).fit(weighted_at(problem, point, _scales(findings, problem)), point, 1e-4)
        if solution.laplace is None:
            raise ConvergenceError(f"The values of {run.name} cannot be estimated. Check its doses and its units.")
        here, signal = linearise(solution.problem, solution.point), fitted_values(solution.problem, solution.point)
        error, size = here.truncation()
        if (excess := size / mesh.DETECTABLE_WHEN_CHEAP) > 1:
            record = elements.refined(record, here.truncation_shares(error), excess, 3 * len(record.times))
        record = landing.landed(system, record, theta, problem.active, 0.01 * step, solution.point.states[:1])
        same = np.allclose(measurement_std(findings, record.column, signal), problem.measurement_std, 0.02, 0)
        if same and record is problem.record and solution.converged:
            break
        point = mesh.moved(solution.point, problem.record, record)
    problem = replace(solution.problem, prior_mean=own.problem.prior_mean, prior_std=own.problem.prior_std)
    return replace(own, problem=problem, point=Point(solution.point.states, theta), outliers=np.zeros(0, dtype=np.intp))


def _scales(findings: Findings, problem: Problem) -> Floats:
    """For each measurement the scale of its likelihood, or NaN where it is plain least squares."""
    record = problem.record
    scales = np.where(record.censoring != 0, problem.measurement_std, np.nan)
    for c, column in enumerate(problem.system.columns):
        if column.likelihood is not None:
            scales[record.column == c] = column_scale(findings.problem, c)
    return scales
