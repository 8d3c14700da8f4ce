"""Equations of a size that a solver can judge.

A solver accepts a fixed absolute error in each constraint. Where the rates are 1e-9, any first guess meets that, and is
called optimal. Where they are 1e12, rounding alone exceeds it. So each such equation is multiplied through by a power
of ten. The variables keep the user's units.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.arrays import Floats

#: An equation whose right-hand side is typically within these sizes is left as it is.
LEAST, GREATEST = 1e-3, 1e6


@np.errstate(all="ignore")
def factors(fitted: Evaluation, states: Floats) -> list[float]:
    """For each state, what its equation is multiplied by."""
    record = fitted.record
    sizes = np.abs(np.where(np.isfinite(fitted.values), fitted.values, 0.0))[record.steps > 0].mean(axis=0)
    if not fitted.system.discrete:  # a state that was at rest in the data may move in the user's problem
        sizes = np.maximum(sizes, np.abs(states).max(axis=0) * len(record.runs) / record.steps.sum())
    return [1 if LEAST <= size <= GREATEST or not size else 10.0 ** -math.floor(math.log10(size)) for size in sizes]


def derivative(state: Any, time: Any, by_state: Mapping[str, float]) -> Any:
    """The DerivativeVar of `state`, whose equations have these factors."""
    variable = DerivativeVar(state, wrt=time, initialize=0.0)
    if any(factor != 1 for factor in by_state.values()):  # not a subclass, which the Simulator would not recognise
        variable.set_derivative_expression = partial(_discretise, variable, by_state)
    return variable


def _discretise(variable: Any, by_state: Mapping[str, float], formula: Callable[..., Any]) -> None:
    """Write the equations of the discretisation, in the place of Pyomo's own, which have no factor.

    A discretiser hands their `formula` to the variable, and then skips each point at which that raises IndexError.
    """

    def rule(_: Any, s: str, t: float) -> Any:
        try:
            return by_state[s] * variable[s, t] == by_state[s] * formula(s, t)
        except IndexError:
            return pyo.Constraint.Skip

    # The Simulator knows such equations by the end of their name.
    variable.parent_block().scaled_derivative_disc_eq = pyo.Constraint(variable.index_set(), rule=rule)
    DerivativeVar.set_derivative_expression(variable, _nowhere)


def _nowhere(*_: Any) -> Any:
    raise IndexError
