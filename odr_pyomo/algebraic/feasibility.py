"""Which constraints of an edit cannot hold, by name."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.repn import generate_standard_repn
from scipy import sparse

from odr_pyomo.algebraic.builder import origin
from odr_pyomo.algebraic.edits import side_constraints
from odr_pyomo.errors import InputError

#: low ≤ Σ weights·variables ≤ high, as its variables, weights, low and high.
Row = tuple[list[Any], list[float], float, float]


def outside(value: float, low: float | None, high: float | None, room: float = 0.0) -> bool:
    """Whether `value` misses its bounds by more than rounding and `room`."""
    room += 1e-12 * abs(value)
    return (low is not None and value < low - room) or (high is not None and value > high + room)


def constraint_name(constraint: Any) -> str:
    """A constraint's name, or for a declared relation its text."""
    model = constraint.model()
    if constraint.parent_component() is model.relation:
        relations = origin(model).problem.system.relations
        rows = np.flatnonzero(relations.equal | (np.count_nonzero(relations.matrix, axis=1) > 1))
        if constraint.index() <= len(rows):
            return repr(relations.texts[rows[constraint.index() - 1]])
    return str(constraint.name)


def few(names: Iterable[str], most: int = 4) -> str:
    listed = list(dict.fromkeys(names))
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" if len(listed) > most else "")


def refuse_contradictions(model: Any) -> None:
    """Name a smallest set of linear constraints and bounds that no values meet, whatever the dynamics."""
    for variable in model.component_data_objects(pyo.Var):
        low, high = variable.bounds
        if low is not None and high is not None and low > high:
            raise InputError(f"The edit is infeasible: {variable.name} must lie between {low:g} and {high:g}.")
        if variable.fixed and outside(variable.value, low, high):
            raise InputError(f"The edit is infeasible: {variable.name} is fixed at {variable.value:g}, out of bounds.")
    groups: dict[str, list[Row]] = {}
    variables: dict[int, Any] = {}
    for constraint in side_constraints(model):
        linear = generate_standard_repn(constraint.body, quadratic=False)
        if not linear.is_linear():
            _refuse_out_of_range(constraint)
        else:
            family = constraint.parent_component()
            name = constraint_name(constraint) if family is model.relation or len(family) <= 8 else family.name
            low, high = _limits(constraint.lb, constraint.ub)
            row = (list(linear.linear_vars), list(linear.linear_coefs), low - linear.constant, high - linear.constant)
            groups.setdefault(name, []).append(row)
            variables.update({id(variable): variable for variable in linear.linear_vars})
    for variable in (variable for variable in variables.values() if variable.bounds != (None, None)):
        name = variable.name if len(variables) <= 100 else variable.parent_component().name
        groups.setdefault(f"the bounds of {name}", []).append(([variable], [1.0], *_limits(*variable.bounds)))

    def feasible(names: Iterable[str]) -> bool:
        return _feasible([row for name in names for row in groups[name]], variables)

    culprits = list(groups)
    if feasible(culprits):
        return
    for name in list(culprits):
        if not feasible(other for other in culprits if other != name):
            culprits.remove(name)
    verdict = "cannot hold together" if len(culprits) > 1 else "cannot hold"
    raise InputError(f"The edit is infeasible: {few(culprits, 8)} {verdict}. Loosen or remove a constraint.")


def _refuse_out_of_range(constraint: Any) -> None:
    """Interval arithmetic proves some nonlinear constraints impossible, which takes a solver long to find."""
    least, most = compute_bounds_on_expr(constraint.body)
    if (least is not None and outside(least, None, constraint.ub)) or (
        most is not None and outside(most, constraint.lb, None)
    ):
        raise InputError(f"The edit is infeasible: {constraint.name} cannot hold for any values. Loosen or remove it.")


def _limits(low: float | None, high: float | None) -> tuple[float, float]:
    return -np.inf if low is None else low, np.inf if high is None else high


def _feasible(rows: list[Row], variables: dict[int, Any]) -> bool:
    if all(low <= 0 <= high for _, _, low, high in rows):
        return True
    from scipy.optimize import LinearConstraint, milp

    # The LP solver's tolerance is absolute, so each variable and each row is brought to unit size.
    column = {key: k for k, key in enumerate(variables)}
    weights = [w * (abs(v.value or 0) or 1.0) for row in rows for v, w in zip(*row[:2], strict=True)]
    places = [column[id(variable)] for row in rows for variable in row[0]]
    pointers = np.cumsum([0, *(len(row[0]) for row in rows)])
    matrix = sparse.csr_array((weights, places, pointers), (len(rows), len(column) + 1), dtype=float)
    norms = np.sqrt(matrix.power(2).sum(axis=1))
    norms[norms == 0] = 1.0
    low, high = np.array([row[2:] for row in rows]).T / norms
    limits = LinearConstraint(sparse.diags_array(1 / norms) @ matrix, low, high)
    return bool(milp(np.zeros(matrix.shape[1]), constraints=limits, bounds=(-np.inf, np.inf)).status != 2)


def unmet_constraints(model: Any, infeasible: bool) -> str:
    """What the constraints have to do with a solver's giving up at the values that `model` holds. May be empty."""
    constraints, misses = list(side_constraints(model)), []
    for constraint in constraints:
        value, (low, high) = pyo.value(constraint.body, exception=False), _limits(constraint.lb, constraint.ub)
        if isinstance(value, int | float) and outside(value, low, high, 1e-6 * abs(value) + 1e-9):
            misses.append((max(low - value, value - high), constraint_name(constraint)))
    if misses:
        return f"it could not meet the constraint {few(name for _, name in sorted(misses, reverse=True))}"
    names = few(
        constraint_name(c) if c.parent_component() is model.relation else c.parent_component().name for c in constraints
    )
    return f"the dynamics cannot hold together with {names or 'the bounds and the fixed values'}" * infeasible
