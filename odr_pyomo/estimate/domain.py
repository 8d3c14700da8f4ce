"""Where the expressions are defined."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import sympy as sp

from odr_pyomo.errors import InputError, blame
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.arrays import Indices, Mask
from odr_pyomo.problem.formulas.expressions import divisors, symbol_names, to_text
from odr_pyomo.problem.problem import Point, Problem, Record
from odr_pyomo.problem.system import System


def _expressions(system: System, active: Mask) -> Iterator[tuple[sp.Expr, tuple[str, ...]]]:
    """Each expression of a model, and the declaration that it comes from."""
    for state, known in zip(system.states, system.known, strict=True):
        yield from ((part, ("equations", system.labels[state])) for part in sp.Add.make_args(known))
    for k in np.flatnonzero(active[: len(system.coefficients)]):
        yield system.coefficients[k].term, ("terms",)
    for column in system.columns:
        yield column.expression, ("observations", system.labels[column.name])


def _crossings(record: Record, values: np.ndarray) -> Indices:
    """The mesh points after which `values` changes sign within a run."""
    signs = np.broadcast_to(np.sign(values), record.times.shape)
    return np.flatnonzero((signs[:-1] * signs[1:] < 0) & (record.steps[:-1] > 0))


def _at(record: Record, n: int) -> str:
    run = f" in {record.runs[record.run_of[n]].name}" if len(record.runs) > 1 else ""
    return f"near time {record.times[n]:g}{run}"


@np.errstate(all="ignore")
def pole(problem: Problem, point: Point) -> str:
    """Names a denominator of the model that crosses zero along the trajectory. Empty where none does."""
    if below := problem.system.divisors(problem.active):
        evaluate = Evaluation(problem.system, problem.record, point, problem.active)
        for divisor in below:
            for n in _crossings(problem.record, evaluate(divisor))[:1]:
                return f"the denominator {to_text(divisor)} crosses zero {_at(problem.record, n)}"
    return ""


@np.errstate(all="ignore")
def refuse_undefined(system: System, record: Record, point: Point, unseen: set[str]) -> None:
    """Refuse an expression that is undefined on the smoothed data. Those of `unseen` states cannot be judged."""
    everything = np.ones(system.size, dtype=bool)
    evaluate = Evaluation(system, record, point, everything)
    for expression, key in dict(_expressions(system, everything)).items():
        names = symbol_names(expression)
        if names & unseen:
            continue
        text, advice = to_text(expression), "Remove it, or shift the data or change the parameters' starts."
        with blame(*key):
            for n in np.flatnonzero(~np.isfinite(np.broadcast_to(evaluate(expression), record.times.shape)))[:1]:
                values = {name: np.broadcast_to(evaluate.names[name], record.times.shape)[n] for name in names}
                where = ", ".join(f"{name} = {value:.4g}" for name, value in sorted(values.items()))
                raise InputError(
                    f"The term {text} is undefined on the data {_at(record, int(n))}, where {where}. {advice} "
                    "If only noise takes a state below zero, declare it `nonnegative`."
                )
            for divisor in divisors(expression):
                for n in _crossings(record, evaluate(divisor))[:1]:
                    raise InputError(
                        f"The denominator {to_text(divisor)} of {text} crosses zero on the data {_at(record, n)}. "
                        f"{advice}"
                    )
