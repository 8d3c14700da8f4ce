"""A Pyomo model as it stands after a user's changes: what it now encodes, and what it may not become."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from odr_pyomo.algebraic.blocks import own_constraints
from odr_pyomo.algebraic.builder import origin, read_point, theta_variables
from odr_pyomo.discretisation.rules import operators
from odr_pyomo.errors import InputError
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.problem import Problem


def only_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(
            f"The model must have one active objective, and has {len(objectives)}. To add a term, write "
            "`model.objective.expr += term`."
        )
    if objectives[0].sense != pyo.minimize:
        raise InputError("The objective is a loss and must be minimised. To reward a term, subtract it.")
    return objectives[0]


def side_constraints(model: Any) -> Iterator[Any]:
    """The active constraints beside those that make up the loss: declared relations, and an edit's own."""
    for family in model.component_objects(pyo.Constraint, active=True):
        if not any(family is own for own in own_constraints(model)):
            yield from (constraint for constraint in family.values() if constraint.active)


def encoded_terms(model: Any) -> Mask:
    """The entries of θ that are in the model now: those that are free, or fixed away from zero."""
    system, theta = origin(model).problem.system, theta_variables(model)
    held = np.array([v.fixed and bool(v.value) for v in theta], dtype=bool)
    active = np.array([not v.fixed for v in theta], dtype=bool) | (held & system.selectable)
    return active | (system.complete(active) & ~system.selectable)


def encoded_problem(model: Any) -> Problem:
    """The problem that `model` encodes now, after any change to its σ's or to which terms are fixed."""
    problem, count = origin(model).problem, len(model.coefficient)
    dynamics_std, live = problem.dynamics_std.copy(), operators(problem.record).live
    dynamics_std[live] = _widths(model.dynamics_std, zero=True).reshape(len(model.states), -1).T
    return replace(
        problem,
        active=encoded_terms(model),
        measurement_std=_widths(model.measurement_std),
        dynamics_std=dynamics_std,
        prior_mean=np.append(np.zeros(count), [entry.value for entry in model.parameter_mean.values()]),
        prior_std=np.append(_widths(model.coefficient_std), _widths(model.parameter_std)),
    )


def _widths(parameter: Any, zero: bool = False) -> Floats:
    entries = list(parameter.values())
    values = np.array([entry.value for entry in entries], dtype=float)
    for i in np.flatnonzero(~(np.isfinite(values) & ((values >= 0) if zero else (values > 0)))):
        least = "not negative" if zero else "above zero"
        raise InputError(f"{entries[i].name} is {values[i]:g}, but a standard deviation must be finite and {least}.")
    return values


@np.errstate(all="ignore")
def check_equations(model: Any, problem: Problem, rhs: Floats) -> None:
    """Refuse a model whose `rhs` has other values than the equations that its result would state."""
    stated = Evaluation(problem.system, problem.record, read_point(model), problem.active).values.T
    differs = np.abs(rhs.reshape(stated.shape) - stated) > 1e-6 * np.abs(stated).max(axis=1, keepdims=True)
    for i in np.flatnonzero(differs):
        raise InputError(
            f"{list(model.rhs.values())[i].name} has been changed, so the result would state other equations than "
            "those solved. Declare the new part under `equations`, `terms` or `parameters` instead."
        )
