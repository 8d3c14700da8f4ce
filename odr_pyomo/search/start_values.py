"""`evaluate`: the model at the start values of its parameters.

Where those settle every first state, the equations are integrated, so that the likelihood is exact however far the
model lies from the data. Otherwise the parameters are pinned, and the usual fit estimates the rest. A noise level
that is not declared is estimated in both cases.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.errors import ConvergenceError, InputError, blame
from odr_pyomo.objective.first_values import first_states, free_first
from odr_pyomo.objective.likelihood import negative_logs, working_data
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point, Problem, Record
from odr_pyomo.problem.system import Relations
from odr_pyomo.search import procedure
from odr_pyomo.search.plan import Plan
from odr_pyomo.simulation.stretch import followed, own_equations

#: Each run gets about this many mesh points beside its samples, for the plots.
DRAWN_POINTS = 100
NOTE = "the parameters are at their start values"


def evaluate(specification: Specification, how: Plan) -> Findings:
    system, noise = specification.system, specification.noise
    with blame("evaluate"):
        if system.candidates:
            raise InputError("`evaluate` needs complete equations. Use it with `fit`, and not with `discover`.")
        if how.edited:
            raise InputError("`evaluate` solves no Pyomo model, so an `edit` would have no effect. Remove one.")
        for parameter in (parameter for parameter in system.parameters if parameter.guessed):
            raise InputError(f"`evaluate` needs a `start` for every parameter, and {parameter.name} has none.")
    findings = _placeholder(specification, specification.record)
    plain = not (system.effects or len(specification.record.restarts) > len(specification.record.edges))
    if noise.may_be_exact and plain and not free_first(findings.problem).any():
        return _with_noise(specification, _integrated(_placeholder(specification, _finer(specification))))
    theta, texts = findings.point.theta, tuple(f"{p.name} == {p.start:g}" for p in system.parameters)
    pins = Relations(np.eye(len(theta)), -theta, np.ones(len(theta), dtype=bool), texts)
    columns = tuple(replace(c, outliers=bool(c.outliers), correlation=c.correlation or 0.0) for c in noise.columns)
    noise = replace(noise, process=np.nan_to_num(noise.process), columns=columns)
    pinned = replace(specification, system=replace(system, relations=pins), noise=noise, starts=1)
    return replace(procedure.infer(pinned, how), solver_note=NOTE)


def _finer(specification: Specification) -> Record:
    """The record with each long step cut into equal parts."""
    runs = []
    for run in specification.record.runs:
        parts = np.ceil(np.diff(run.mesh) / np.ptp(run.mesh) * DRAWN_POINTS - 1e-6).astype(int)
        added = [np.linspace(run.mesh[k], run.mesh[k + 1], parts[k] + 1)[1:-1] for k in np.flatnonzero(parts > 1)]
        runs.append(replace(run, mesh=np.union1d(run.mesh, np.concatenate([[], *added]))))
    return specification.record if specification.system.discrete else replace(specification.record, runs=tuple(runs))


def _placeholder(specification: Specification, record: Record) -> Findings:
    """Findings with the right θ and shapes. The states and the noise are yet to be filled in."""
    system = specification.system
    theta = np.array([parameter.start for parameter in system.parameters], dtype=float)
    shape, columns = (len(record.times), len(system.states)), np.zeros(len(system.columns))
    problem = Problem(
        system,
        record,
        active=np.ones(system.size, dtype=bool),
        measurement_std=np.ones(len(record.value)),
        correlation=np.array([own.correlation or 0.0 for own in specification.noise.columns]),
        dynamics_std=np.zeros(shape),
        process_noise=np.zeros(shape[1]),
        state_std=np.ones(shape[1]),
        prior_mean=theta,
        prior_std=np.where(theta == 0, 1.0, np.abs(theta)),
    )
    return Findings(
        problem,
        Point(np.zeros(shape), theta),
        covariance=np.zeros((system.size, system.size)),
        evidence=math.nan,
        solver="integrator",
        outcome=Outcome("optimal"),
        inclusion=np.full(system.size, np.nan),
        unidentifiable=np.zeros(system.size, dtype=bool),
        noise=columns,
        proportional=columns,
        outliers=np.empty(0, dtype=np.intp),
        solver_note=NOTE,
        adjustments=specification.search.adjustments,
    )


@np.errstate(all="ignore")
def _integrated(findings: Findings) -> Findings:
    """With the states. The first pass only finds their sizes, by which the second measures its errors."""
    system, record = findings.problem.system, findings.problem.record
    guesses = np.array([np.where(np.isnan(run.initial), np.nan_to_num(run.guess), run.initial) for run in record.runs])
    firsts = first_states(findings.problem, replace(findings.point, states=guesses[record.run_of]))
    for name in (run.name for run, first in zip(record.runs, firsts, strict=True) if not np.isfinite(first).all()):
        raise ConvergenceError(f"At the start values no first state of {name} was found. Give others, or a guess.")
    states = firsts[record.run_of]
    size = np.full(len(system.states), np.abs(firsts).max() or np.abs(record.value).max() or 1.0)
    for _ in range(2):
        problem = replace(findings.problem, state_std=1e-3 * size)
        findings = replace(findings, problem=problem, point=replace(findings.point, states=states.copy()))
        for number, (run, span) in enumerate(zip(record.runs, record.spans, strict=True)):
            equations = own_equations(findings, number)
            path, integrator = followed(equations, firsts[number], run.mesh, equations.scale)
            if len(path) < len(run.mesh):
                raise ConvergenceError(
                    f"At the start values the equations of {run.name} cannot be integrated beyond time "
                    f"{integrator.reached:g}. Give other start values."
                )
            states[span] = path
        size = np.where(states.any(axis=0), np.abs(states).max(axis=0), size)
    return replace(findings, point=replace(findings.point, states=states))


@np.errstate(all="ignore")
def _with_noise(specification: Specification, findings: Findings) -> Findings:
    """With the declared noise, and the likeliest level of any other."""
    from scipy.optimize import minimize_scalar

    noise, problem, record = specification.noise, findings.problem, findings.problem.record
    fitted = record.value - loss_of(problem).errors(findings.point)
    for c in np.unique(record.column[~np.isfinite(fitted)]).tolist():
        raise ConvergenceError(f"At the start values {problem.system.columns[c].name} is undefined. Give others.")
    scale = np.ones(len(fitted))
    for c, own in enumerate(noise.columns):
        rows = record.column == c
        if own.error_bars:
            scale[rows] = noise.error_bars[rows]
        elif own.std or own.relative:
            scale[rows] = np.hypot(own.std or 0.0, (own.relative or 0.0) * fitted[rows])
        elif own.kind == "proportional":
            scale[rows] = np.maximum(np.abs(fitted[rows]), 1e-3 * np.abs(record.value[rows]).max())

    def at(scale: Floats) -> Problem:
        std, weighted = scale.copy(), record.censoring != 0
        for c, likelihood in ((c, own.likelihood) for c, own in enumerate(noise.columns) if own.likelihood):
            weighted |= (rows := record.column == c)
            mean = np.maximum(fitted[rows], likelihood.least_mean(record.value[rows]))
            std[rows] = np.sqrt(likelihood.variance(mean, scale[rows]))
        working = working_data(problem.system, record, np.where(weighted, scale, np.nan), fitted, std)
        return replace(problem, measurement_std=std, working=working)

    unknown = [c for c, own in enumerate(noise.columns) if not own.known]
    for group in [unknown] if noise.shared and unknown else [[c] for c in unknown]:
        rows, likelihood = np.isin(record.column, group), noise.columns[group[0]].likelihood
        typical = np.sqrt(np.mean(((record.value - fitted) / scale)[rows] ** 2)) or 1e-12
        limits = likelihood.limits if likelihood and not likelihood.dimension else (typical / 100, typical * 100)
        best = minimize_scalar(
            lambda level, rows=rows: negative_logs(at(scale * np.exp(level * rows)), fitted)[rows].sum(),
            bounds=np.log(limits),
            options={"xatol": 1e-8},
        )
        scale[rows] *= np.exp(best.x)
    problem = at(scale)
    return replace(
        findings,
        problem=problem,
        evidence=float(negative_logs(problem, fitted).sum()),
        noise=np.sqrt(np.bincount(record.column, problem.measurement_std**2) / np.bincount(record.column)),
        proportional=np.array([float(own.kind == "proportional" or bool(own.relative)) for own in noise.columns]),
    )
