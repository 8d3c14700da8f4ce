"""Advice on a failed solve that fits the problem at hand. A solver's status alone does not tell what to change."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odr_pyomo.discretisation.rules import operators
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Problem
from odr_pyomo.solvers.contract import Job


def explained(outcome: Outcome, job: Job) -> Outcome:
    """`outcome`, with the remedies that the problem leaves open."""
    if not isinstance(job.problem, Problem):  # a field's has none of these
        return outcome
    if outcome.status == "diverged":
        return replace(outcome, remedy=_against_divergence(job))
    if outcome.status != "infeasible" or _has_constraints(job):
        return outcome
    problem = job.problem
    message = "" if "constraints" in outcome.message else outcome.message
    if problem.dynamics_std[operators(problem.record).live].all() or not _states_are_bounded(job):
        # Values within bounds always exist, and so does a trajectory that follows them.
        remedy = (
            "The solver lost its way on a problem that has solutions. Give parameters better starts, or try "
            "another solver."
        )
        return Outcome("failed", outcome.iterations, "", remedy)
    remedy = (
        "The solver found no trajectory that follows the exact dynamics within the bounds. Give parameters better "
        "starts, widen the bounds, or allow process noise."
    )
    return replace(outcome, message=message, remedy=remedy)


def _has_constraints(job: Job) -> bool:
    """Whether anything but bounds and the dynamics restricts the unknowns."""
    if "model" in vars(job):
        from odr_pyomo.algebraic.edits import side_constraints

        held = sum(variable.fixed for variable in job.model.state.values())
        return any(True for _ in side_constraints(job.model)) or held > int(np.isfinite(job.problem.record.known).sum())
    relations = job.problem.system.relations
    if (relations.equal | (np.count_nonzero(relations.matrix, axis=1) > 1)).any():
        return True
    # A bound that excludes zero cannot hold while its term is out.
    out = job.problem.system.selectable & ~job.problem.active
    return bool((relations.matrix[:, out].any(axis=1) & (relations.offset < 0)).any())


def _states_are_bounded(job: Job) -> bool:
    if "model" in vars(job):
        return any(variable.bounds != (None, None) for variable in job.model.state.values())
    return job.problem.system.bounded


def _unbounded_parameters(problem: Problem) -> list[str]:
    system = problem.system
    limited = system.relations.matrix.any(axis=0)
    return [
        parameter.name
        for k, parameter in enumerate(system.parameters, len(system.coefficients))
        if problem.active[k] and not (limited[k] or system.selectable[k])
        if not np.isfinite([parameter.lower, parameter.upper]).any()
    ]


def _against_divergence(job: Job) -> str:
    problem, free = job.problem, _unbounded_parameters(job.problem)
    if "model" in vars(job):
        free = [name for name in free if job.model.parameter[name].bounds == (None, None)]
    ways = ["start nearer to the solution"]
    ways += [f"give bounds to {', '.join(free[:6])}"] * bool(free)
    ways += ["declare states `nonnegative` where a term needs it"] * (not _states_are_bounded(job))
    ways += ["allow process noise"] * (not problem.process_noise.all())
    return f"The iterates left the region where the model is finite. You could {', or '.join(ways)}."
