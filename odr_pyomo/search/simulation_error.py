"""A fit by simulation error: exact dynamics, with all that they miss counted as white noise.

The usual procedure takes its first noise level from the roughness of the data. On a precise record of a rig that
the model only approximates, that is hundreds of times below the misfit, and the equations cannot be tightened. This
one comes from above: it declares a wide level, fits, and narrows the level to what the fit leaves.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.objective.likelihood import about
from odr_pyomo.objective.loss import loss_of
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.findings import POSSIBLE_LIMIT, SENSOR_DRIFT, STOPPED_EARLY, UNLISTED_EVENT, Findings
from odr_pyomo.search import procedure
from odr_pyomo.simulation.free_run import free_run, regular
from odr_pyomo.solvers.runtime.supervision import OutOfTime

log = logging.getLogger("odr_pyomo")

#: The first level, as a share of each column's spread.
WIDE = 0.2
#: The levels are settled once they change by less than this factor.
SETTLED, MOST_ROUNDS = 1.02, 5
#: A fit is doubted that leaves this share of the motion unexplained.
POOR = 0.05
#: The warnings that only a search can give.
FROM_THE_SEARCH = (
    "ambiguous_model",
    "hidden_convention",
    "local_optimum",
    POSSIBLE_LIMIT,
    SENSOR_DRIFT,
    UNLISTED_EVENT,
)


def infer(specification: Specification, how: procedure.Plan) -> Findings:
    """The usual findings, unless the fit fails, or is poor for the start that it had, and this one does better."""
    columns, noise = specification.noise.columns, specification.noise
    open_ = any(not column.known for column in columns) and all(column.likelihood is None for column in columns)
    plain = noise.dynamics_std is None and not np.nan_to_num(noise.process).any() and not specification.system.effects
    if not (open_ and plain and how.method != "paper" and scheme_of(specification.record).marginal):
        return procedure.infer(specification, how)
    try:
        usual = procedure.infer(specification, how)
    except ConvergenceError:
        if (other := _from_above(specification, how)) is None:
            raise
        return other
    if not _doubtful(specification, usual) or (other := _from_above(specification, how)) is None:
        return usual
    with np.errstate(all="ignore"):  # the error of a run that blows up is infinite
        return other if np.sum(np.log(free_run(other).rmse / _errors(usual))) < -0.05 else usual


def _doubtful(specification: Specification, findings: Findings) -> bool:
    """Complete equations that fit poorly, though no process noise was found that could be the reason."""
    stopped = any(warning.code == STOPPED_EARLY for warning in findings.warnings)
    if stopped or specification.system.candidates or not findings.problem.active.any():
        return False
    exact = not np.isnan(specification.noise.process).any()
    if not exact and (findings.problem.process_noise.any() or np.all(findings.noise < _spreads(specification))):
        return False
    return bool(free_run(findings).unexplained.max() > POOR or np.any(findings.noise > _spreads(specification) / 2))


def _errors(findings: Findings) -> Floats:
    return np.nan_to_num(free_run(findings).rmse, nan=np.inf)


def _spreads(specification: Specification) -> Floats:
    record = specification.record
    return np.array([record.value[record.column == c].std() for c in range(len(specification.system.columns))])


def _from_above(specification: Specification, how: procedure.Plan) -> Findings | None:
    log.info("fitting by simulation error, from a wide noise level")
    noise, spreads = specification.noise, _spreads(specification)
    unknown = np.array([not own.known for own in noise.columns])
    levels = WIDE * (np.full(len(spreads), spreads[unknown].mean()) if noise.shared else spreads)
    columns = tuple(
        own if own.known else replace(own, std=float(level), kind=None, correlation=own.correlation or 0.0)
        for own, level in zip(noise.columns, levels, strict=True)
    )
    declared = replace(noise, columns=columns, process=np.zeros_like(noise.process))
    try:
        wide = procedure.infer(replace(specification, noise=declared), how)
        if not wide.outcome.converged or any(warning.code == STOPPED_EARLY for warning in wide.warnings):
            return None
        with how.searching.supervision.enforced():
            return _narrowed(wide, unknown, noise.shared, how)
    except (ConvergenceError, OutOfTime):
        return None


def _narrowed(wide: Findings, unknown: Mask, shared: bool, how: procedure.Plan) -> Findings | None:
    """The same model under the noise levels that its own errors show."""
    problem, point, record = wide.problem, wide.point, wide.problem.record
    unknowns = problem.active.sum() + np.isnan(record.known[record.edges[:-1]]).sum()
    freedom = np.bincount(record.column, kept := regular(wide)) * max(1 - unknowns / len(record.column), 0.1)
    for _ in range(MOST_ROUNDS):
        squares = np.bincount(record.column, kept * (loss_of(problem).errors(point) / problem.measurement_std) ** 2)
        ratio = np.sqrt(squares[unknown].sum() / freedom[unknown].sum() if shared else squares / freedom)
        ratio = np.where(unknown, np.maximum(ratio, 0.1), 1.0)
        common = float(np.exp(np.log(ratio).mean()))
        problem = replace(
            problem,
            measurement_std=problem.measurement_std * ratio[record.column],
            state_std=problem.state_std * common,
            dynamics_std=problem.dynamics_std * common,
        )
        if (working := problem.working) is not None:
            scaled = replace(working, scale=working.scale * ratio[record.column])
            problem = about(replace(problem, working=scaled), working.mean)
        solution = how.searching.fit(problem, point, 0.0, procedure.FINAL_ITERATIONS)
        if solution.laplace is None:
            return None
        problem, point = solution.problem, solution.point
        if np.abs(np.log(ratio)).max() < np.log(SETTLED):
            break
    solution, note = procedure.reported(solution, how)
    found = procedure.assess(solution, wide.full_hessian, edited=how.edited)
    doubts = tuple(warning for warning in wide.warnings if warning.code in FROM_THE_SEARCH)
    carried = ("inclusion", "rivals", "weight", "path", "outliers", "starts", "adjustments")
    search = {name: getattr(wide, name) for name in carried}
    return replace(found, **search, solver_note=note, warnings=(*doubts, *found.warnings))
