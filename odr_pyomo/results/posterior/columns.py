"""From draws of the unknowns to the columns of the posterior, which are the rows of `estimates`, and back."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.problem import Problem
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.laboratory.levels import levels
from odr_pyomo.results.laboratory.quantities import derived_draws, typical
from odr_pyomo.results.tables import initial_name


def _term_name(problem: Problem, k: int, d: int) -> str:
    system = problem.system
    return f"coefficient[{system.states[d]}, {to_text(typical(system, system.term(k, problem.active)))}]"


def _own_name(problem: Problem, k: int) -> str:
    """The column that holds entry `k` of θ itself."""
    system = problem.system
    if k >= len(system.coefficients):
        return system.names[k]
    coefficient = system.coefficients[k]
    return f"rate[{coefficient.name}]" if coefficient.reaction else _term_name(problem, k, coefficient.state)


def columns(result: Analysis, theta: Floats, values: Floats, first: Floats) -> dict[str, Floats]:
    """The draws are on the first axis of `theta`, the levels' `values` and the `first` states of each run."""
    problem, system, runs = result.findings.problem, result.findings.problem.system, result.findings.problem.record.runs
    found: dict[str, Any] = defaultdict(float)
    for k in np.flatnonzero(problem.active).tolist():
        found[_own_name(problem, k)] = theta[:, k]
        for d, share in system.shares[k] if system.nonnegative[k] else ():
            found[_term_name(problem, k, d)] += share * theta[:, k]
    found |= {level.name: level.shown(problem, own) for level, own in zip(levels(result), values.T, strict=True)}
    first = np.clip(first, system.state_lower, system.state_upper)
    for r, run in enumerate(runs):
        found |= {initial_name(state, run.name, len(runs)): first[:, r, d] for d, state in enumerate(system.states)}
        for effect, deviation in zip(system.effects, first[:, r, system.effect_states].T, strict=True):
            centre = theta[:, system.names.index(effect.of)]
            found[f"individual[{effect.of}, {run.name}]"] = (
                centre * np.exp(deviation) if effect.log else centre + deviation
            )
    return dict(found) | derived_draws(result.findings, theta.T)


def unknowns(result: Analysis, table: Any) -> tuple[Floats, Floats]:
    """θ and the levels' values in each row of a table with such columns."""
    problem, own = result.findings.problem, levels(result)
    names = [*(_own_name(problem, k) for k in np.flatnonzero(problem.active).tolist()), *(level.name for level in own)]
    if missing := [name for name in names if name not in getattr(table, "columns", ())]:
        raise InputError(f"`posterior` must be a table from this result's `posterior()`, but it lacks {missing[0]}.")
    try:
        numbers = np.array(table[names], dtype=float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if not (numbers.size and np.isfinite(numbers).all()):
        raise InputError("`posterior` must have rows, and a number in every cell. Pass draws from `posterior()`.")
    theta, values = np.tile(result.findings.point.theta, (len(numbers), 1)), numbers[:, len(names) - len(own) :]
    theta[:, problem.active] = numbers[:, : len(names) - len(own)]
    for level, column in zip(own, values.T, strict=True):
        column[:] = level.shown(problem, column, back=True)
    return theta, values
