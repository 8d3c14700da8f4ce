"""Measurements of what has accumulated since the last sample: ``cases = "accumulated(beta*S*I)"``.

Each becomes a hidden state with that rate, which an event empties just after every sample.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from odr_pyomo.declarations.dynamics.maps import with_rates
from odr_pyomo.declarations.keywords import listed, number, per_run, table
from odr_pyomo.declarations.reformulation import Reformulation
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.formulas.expressions import syntax_tree
from odr_pyomo.problem.names import identifier, unused
from odr_pyomo.problem.trajectory import Trajectory


class _Counters(ast.NodeTransformer):
    """Replaces each call of `accumulated` in one column's formula by a new state, and notes its rate."""

    def __init__(self, column: str, taken: set[str]) -> None:
        self.column, self.taken, self.rates = column, taken, dict[str, str]()

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not (isinstance(node.func, ast.Name) and node.func.id == "accumulated"):
            return self.generic_visit(node)
        if len(node.args) != 1 or node.keywords:
            raise InputError("accumulated() takes one argument: the rate at which the column's quantity builds up.")
        self.taken.add(state := unused(identifier(f"{self.column}_accumulated"), self.taken))
        self.rates[state] = ast.unparse(node.args[0])
        return ast.Name(state)


class Accumulation(Reformulation):
    def apply(self, declared: Mapping[str, Any]) -> Mapping[str, Any]:
        """The declarations with a state, an equation and an event for each accumulation."""
        observations = table(declared.get("observations"), None, "observations")
        hidden, initial = listed(declared.get("hidden"), "hidden"), table(declared.get("initial"), None, "initial")
        taken, rates, events = {*map(identifier, (*map(str, hidden), *self.data[0].names))}, dict[str, str](), []
        for label, formula in list(observations.items()):
            if isinstance(formula, str) and "accumulated" in formula:
                with blame("observations", label):
                    counters = _Counters(label, taken)
                    rewritten = ast.unparse(counters.visit(syntax_tree(formula)))
                    if counters.rates:
                        observations[label], rates = rewritten, rates | counters.rates
                        events.append({"column": label, "set": dict.fromkeys(counters.rates, 0), "measured": "before"})
                        initial["time"] = _start(self.data, label, initial)
        if not rates:
            return declared
        self.states, given = list(rates), declared.get("events")
        return {
            **with_rates(declared, rates),
            "observations": observations,
            "initial": initial | dict.fromkeys(rates, 0.0),
            "events": [*([given] if isinstance(given, Mapping) else listed(given, "events")), *events],
        }


def _start(data: Sequence[Trajectory], label: str, initial: Mapping[str, Any]) -> list[float]:
    """When each run starts. The first sample needs an interval too, by default as long as the next one."""
    starts = per_run(initial.get("time"), len(data), "initial", "time")
    for r, run in enumerate(data):
        values = run.x[:, run.names.index(label)] if label in run.names else np.full(len(run.t), np.nan)
        times, stated = np.unique(run.t[~np.isnan(values)]), starts[r] is not None
        starts[r] = number(starts[r], "initial", "time") if stated else float(run.t.min())
        if len(times) and starts[r] >= times[0]:
            if stated or initial or len(times) < 2:
                raise InputError(
                    f"The first value of {label}, at time {times[0]:g}, has had no time to accumulate. Set "
                    "`initial.time` to when the counting began, or empty that cell."
                )
            starts[r] = float(2 * times[0] - times[1])
    return starts
