"""How many digits each estimate needs, so that the model as it is printed runs as the fitted one does.

A standard error does not say. Two coefficients may each be uncertain by half, while the data fix their difference to
one part in a million. So the model is run with its numbers rounded, and in each run and column it must stay close to
the free run of the fit:

    rms((rounded − free run) / σ) ≤ max(OF_NOISE, OF_MISFIT · rms((data − free run) / σ))

Until it does, the numbers whose rounding disturbs the equations most get more digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.findings import Findings
from odr_pyomo.results.digits import Rounded
from odr_pyomo.simulation.free_run import FreeRun, free_run, predictable_run, regular, rerun

#: A quarter of the noise adds 3% to the rms error. Process noise can leave the free run far from the data, and then
#: the noise of the sensor is a needlessly fine measure.
OF_NOISE, OF_MISFIT = 0.25, 0.02
#: Leaving a term out helps a reader more than leaving digits out, and may cost this many times as much.
FOR_A_TERM = 2.0
#: σ counts as this share of its column's spread at least, since the integrator's own error is not far below.
LEAST_NOISE = 1e-6
#: Each trial is one free run. After this many, every digit is shown.
MOST_TRIALS = 8


@dataclass(frozen=True)
class Weight:
    """The role of a number that multiplies a term: each equation that it enters, and the term there."""

    terms: tuple[tuple[int, sp.Expr], ...]


@dataclass(frozen=True)
class Entry:
    """The role of a number that is a parameter, at this entry of θ."""

    index: int


@dataclass(frozen=True)
class Start:
    """The role of a number that sets a state at the start of a run. The state moves by `slope` times its error."""

    run: int
    state: int
    slope: float = 1.0


Role = Weight | Entry | Start


@np.errstate(all="ignore")
def with_enough_digits(findings: Findings, numbers: Sequence[Rounded], roles: Sequence[Role]) -> list[Rounded]:
    """`numbers`, each with its own digits or more."""

    def excess(against: FreeRun) -> float:
        slack = FOR_A_TERM if any(number.omitted for number in numbers) else 1.0
        return _excess(against, roles, [number.error for number in numbers]) / slack

    # Looking for chaos takes three more runs, which most results can do without.
    if (factor := excess(free_run(findings))) > 1 and predictable_run(findings) is not free_run(findings):
        factor = excess(predictable_run(findings))
    if factor <= 1:
        return list(numbers)
    levers = _levers(findings, roles)
    for _ in range(MOST_TRIALS):
        limit = np.max(levers * np.abs([number.error for number in numbers])) / np.clip(factor, 2, 100)
        numbers = [n.within(limit / lever) if lever else n for n, lever in zip(numbers, levers, strict=True)]
        if (factor := excess(predictable_run(findings))) <= 1:
            return list(numbers)
    return [number.within(0.0) for number in numbers]


def _changed(findings: Findings, roles: Sequence[Role], errors: Sequence[float]) -> Findings:
    """The findings with each number off by its error."""
    problem, system = findings.problem, findings.problem.system
    known, theta, states = list(system.known), findings.point.theta.copy(), findings.point.states.copy()
    for role, error in zip(roles, errors, strict=True):
        if isinstance(role, Entry):
            theta[role.index] += error
        elif isinstance(role, Start):  # a constant of a run holds for all its stretches
            rows = problem.record.edges if system.dynamic[role.state] else problem.record.spans
            states[rows[role.run], role.state] += role.slope * error
        elif error:
            for d, term in role.terms:
                known[d] += sp.Float(error) * term
    problem = replace(problem, system=replace(system, known=tuple(known)))
    return replace(findings, problem=problem, point=replace(findings.point, states=states, theta=theta))


def _excess(free: FreeRun, roles: Sequence[Role], errors: Sequence[float]) -> float:
    """How far `errors` move the free run, as a multiple of what is allowed, in the worst run and column."""
    if not any(errors):
        return 0.0
    findings, problem, record = free.findings, free.findings.problem, free.findings.problem.record
    changed, stretches = _changed(findings, roles, errors), list(free.stretches)
    if all(isinstance(role, Start) for role in roles):
        stretches = [s for s in stretches if (changed.point.states[s[0]] != findings.point.states[s[0]]).any()]
    covered = np.zeros(len(record.times), dtype=bool)
    for first, last in stretches:
        covered[first + 1 : last + 1] = True
    compared = covered[record.point] & regular(findings) & np.isfinite(free.errors)
    if not compared.any():
        return 0.0
    std = problem.measurement_std
    if problem.working is not None:
        std = np.where(np.isnan(problem.working.scale), std, problem.working.std)
    std = np.maximum(std, LEAST_NOISE * np.nan_to_num(np.sqrt(free.variance))[record.column])
    group = (record.run_of[record.point] * len(problem.system.columns) + record.column)[compared]

    def rms(values: Floats) -> Floats:
        return np.sqrt(np.bincount(group, (values / std)[compared] ** 2) / np.maximum(np.bincount(group), 1))

    moved = np.nan_to_num(rms(rerun(changed, stretches).errors - free.errors), nan=np.inf)
    return float(np.nanmax(moved / np.maximum(OF_NOISE, OF_MISFIT * rms(free.errors)), initial=0.0))


def _levers(findings: Findings, roles: Sequence[Role]) -> Floats:
    """Roughly how many σ a unit error in each number moves some state or column by. It serves only to rank them.

    An error in a rate builds up for as long as its state remembers, or for the whole stretch.
    """
    problem, system = findings.problem, findings.problem.system
    here = Evaluation(system, problem.record, findings.point, problem.active, [c.expression for c in system.columns])
    forgetting = np.abs(np.einsum("ddp->dp", here.by_state[: len(system.states)])) + 1 / free_run(findings).horizon
    scales = [*(forgetting * problem.state_std[:, None]), *findings.noise]

    def lever(role: Role) -> float:
        if isinstance(role, Start):
            return abs(role.slope) / float(problem.state_std[role.state])
        slopes = here.by_theta(role.index) if isinstance(role, Entry) else ((d, here(term)) for d, term in role.terms)
        sizes = (np.atleast_1d(np.abs(slope) / scales[output]) for output, slope in slopes)
        return max((float(np.mean(np.where(np.isfinite(size), size, 0.0))) for size in sizes), default=0.0)

    return np.array([lever(role) for role in roles])
