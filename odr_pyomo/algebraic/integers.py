"""The discrete parts of an edit. A continuous solver drops them without a word, so its answer is checked."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from odr_pyomo.errors import InputError

#: MINLP solvers take a value this near to a whole number for that number.
TOLERANCE = 1e-5
_WAY_OUT = "Choose one that knows integer variables, such as 'bonmin'."


def _integers(model: Any) -> Iterator[Any]:
    return (v for v in model.component_data_objects(pyo.Var) if not (v.fixed or v.is_continuous()))


def relaxed(model: Any) -> str:
    """The first integer variable or special ordered set that the model's values break. Empty if there is none."""
    for variable in _integers(model):
        if variable.value is not None and abs(variable.value - round(variable.value)) > TOLERANCE:
            return f"{variable.name} takes whole values only, and is {variable.value:.6g}"
    for group in model.component_data_objects(pyo.SOSConstraint, active=True):
        members = sorted(group.get_items(), key=lambda item: item[1])
        used = [n for n, (variable, _) in enumerate(members) if abs(variable.value or 0) > TOLERANCE]
        if used and used[-1] - used[0] >= group.level:
            return f"{group.name} is a special ordered set, and too many of its members are not zero"
    return ""


def refuse_discrete(model: Any, solver: str) -> None:
    """For a solver that is known to be continuous."""
    for variable in _integers(model):
        raise InputError(f"The solver {solver!r} would ignore that {variable.name} takes whole values only. {_WAY_OUT}")
    for group in model.component_data_objects(pyo.SOSConstraint, active=True):
        raise InputError(f"The solver {solver!r} would ignore the special ordered set {group.name}. {_WAY_OUT}")


def refuse_relaxed(model: Any, solver: str) -> None:
    """For any solver, once it has claimed an optimum."""
    if broken := relaxed(model):
        raise InputError(f"The solver {solver!r} has solved a relaxed problem: {broken}. {_WAY_OUT}")
