"""The right-hand side f(t, x) for Pyomo's variables and expressions, in a model of the user's own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import resolve
from odr_pyomo.errors import InputError
from odr_pyomo.objective.evaluation import translate
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.formulas.functions import delay, pyomo_forms
from odr_pyomo.results import summary
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.predict.draws import used_names
from odr_pyomo.results.predict.inputs import check_span, inputs_for

Function = Callable[[Any, Any], Any]


def _is_pyomo(value: Any) -> bool:
    return hasattr(value, "is_expression_type")


def _holds_pyomo(x: Any) -> bool:
    if isinstance(x, np.ndarray):
        return x.dtype == object and any(map(_is_pyomo, x.flat))
    return _is_pyomo(x) or (isinstance(x, list | tuple) and any(map(_is_pyomo, x)))


def taking_pyomo(result: Analysis, run: int, inputs: Any, numeric: Callable[[Any], Function]) -> Function:
    """`numeric(inputs)`, but where the time, a state or an input is Pyomo's, it returns a list of expressions."""
    system = result.findings.problem.system
    variables: dict[str, Any] = {}
    if isinstance(inputs, Mapping):
        labels = {u: system.labels[u] for u in system.inputs}
        variables = {resolve(label, labels, "input"): u for label, u in inputs.items() if _is_pyomo(u)}
        inputs = {label: u for label, u in inputs.items() if not _is_pyomo(u)} if variables else inputs
    on_numbers = numeric(inputs)
    states = system.dynamic_states

    def right_hand_side(t: Any, x: Any) -> Any:
        if not (variables or _holds_pyomo(x) or _is_pyomo(t)):
            return on_numbers(t, x)
        names = {system.time: t, **dict(zip(states, _states(x, states), strict=True))}
        names |= {name: _at(name, variable, t) for name, variable in variables.items()}
        names = {s.name: float(value) for s, value in summary.named_values(result.findings, run).items()} | names
        sides = _sides(result)
        for name in used_names(result.findings, columns=False) & set(system.inputs) - {*names, *system.constants}:
            names[name] = _known_input(result, run, inputs, name, t)
        return [translate(side)(names, pyomo_forms()) for side in sides[: len(states)]]

    return right_hand_side


def _sides(result: Analysis) -> list[sp.Expr]:
    problem = result.findings.problem
    sides = problem.system.right_hand_side(result.findings.point.theta, problem.active)
    for call in (call for side in sides for call in side.atoms(delay)):
        raise InputError(f"{to_text(call)} needs more than the present state. Use `to_pyomo`, which holds the past.")
    return sides


def _states(x: Any, names: tuple[str, ...]) -> list[Any]:
    if _is_pyomo(x) and x.is_indexed():
        x = [x[name] for name in names] if all(name in x for name in names) else list(x.values())
    values = [x] if _is_pyomo(x) else list(x)
    if len(values) != len(names) or any(np.ndim(v) if not _is_pyomo(v) else v.is_indexed() for v in values):
        raise InputError(f"x must hold one variable, expression or number for each of {', '.join(names)}.")
    return [value if _is_pyomo(value) else float(value) for value in values]


def _at(name: str, variable: Any, t: Any) -> Any:
    if not variable.is_indexed():
        return variable
    if _is_pyomo(t) or t not in variable:
        raise InputError(f"The input {name} is {variable.name}, which has no member for the time {t}.")
    return variable[t]


def _known_input(result: Analysis, run: int, inputs: Any, name: str, t: Any) -> Any:
    signal = inputs_for(result, run, inputs, columns=False)[name]
    if hasattr(signal, "expression"):
        return translate(signal.expression)({signal.time: t}, pyomo_forms())  # type: ignore[attr-defined]
    if _is_pyomo(t):
        raise InputError(
            f"The input {name} is known at given times only. Pass a number for t, or a formula for {name}."
        )
    check_span(result, {name: signal}, float(t), float(t))
    return float(np.ravel(signal(np.array([t], dtype=float)))[0])
