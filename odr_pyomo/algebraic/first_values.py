"""Each run's first states in the Pyomo model: the conditions on them, and the prior of the run's deviations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
import sympy as sp

from odr_pyomo.objective.coupling import population_covariance
from odr_pyomo.objective.first_values import condition_points
from odr_pyomo.problem.problem import Problem


def add_first_values(m: Any, problem: Problem, at: Callable[[sp.Expr, int], Any]) -> None:
    """`at(expression, n)` is an expression in the model's variables at mesh point n."""
    system, record = problem.system, problem.record
    if system.conditions:
        m.initial_condition = pyo.ConstraintList(doc="initial values that are formulas, or at steady state")
        for n, i in np.argwhere(condition_points(problem)).tolist():
            m.initial_condition.add(at(system.conditions[i].expression, n) == 0)
    if system.effects:
        whitener = np.linalg.inv(np.linalg.cholesky(population_covariance(problem))).tolist()
        weighted = [[(w, e) for w, e in zip(row, system.effects, strict=True) if w] for row in whitener]
        firsts = record.edges[:-1].tolist()
        units = [sum(w * at(sp.Symbol(e.state), n) for w, e in row) for row in weighted for n in firsts]
        m.population_loss = pyo.Expression(
            expr=0.5 * pyo.quicksum(unit**2 for unit in units), doc="each run's deviations"
        )
        m.prior_loss.expr = m.prior_loss.expr + m.population_loss


def own_constraints(m: Any) -> list[Any]:
    """The families of constraints that are part of the loss, and no restriction on it."""
    return [m.dynamics, m.observation, *([m.initial_condition] if hasattr(m, "initial_condition") else [])]
