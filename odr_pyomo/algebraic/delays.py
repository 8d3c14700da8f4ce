"""Delays in the Pyomo model: ``delayed[call, t]`` is the value of one call of `delay` at time t.

A delayed state is a weighted sum of earlier `state` variables. Which ones depends on the lag, so where that is
estimated each member is its first-order expansion about `lag_anchor`. `anchor` writes them anew about the model's
own values, and a fit is solved again until that changes nothing. It is then exact in value and slope.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import SumExpression

from odr_pyomo.discretisation.delays import Past, interpolation
from odr_pyomo.problem import functions
from odr_pyomo.problem.expressions import to_text, translate
from odr_pyomo.problem.problem import Problem

#: A lag is settled once a solve moves it by less than this share of the mean step.
SETTLED, MOST_SOLVES = 1e-5, 30


def add_delays(m: Any, problem: Problem, names: dict[Any, dict[str, Any]], forms: Any) -> None:
    """Add the components, and let the formulas find them through `names`, which has a table for each time."""
    calls = {to_text(call): call for call in problem.system.delays()}
    if not calls:
        return
    m.delays = pyo.Set(initialize=list(calls), dimen=1)
    m.lag = pyo.Expression(m.delays, m.time, rule=lambda _, c, *t: translate(calls[c].args[1])(names[t], forms))
    m.lag_anchor = pyo.Param(m.delays, m.time, mutable=True, initialize=-1.0, within=pyo.Reals)
    m.delayed = pyo.Expression(m.delays, m.time, initialize=0.0, doc="an earlier value, expanded about lag_anchor")
    for t, table in names.items():
        table[functions.PAST] = lambda call, _, t=t: m.delayed[to_text(call), *t]


def anchor(m: Any) -> bool:
    """Expand each delay about the lag that the model holds now, and say whether that had moved."""
    if m.component("delayed") is None:
        return False
    problem = m.odr_origin.problem
    system, record, count, moved = problem.system, problem.record, len(m.time), False
    members = [list(family.values()) for family in (m.delayed, m.lag, m.lag_anchor)]
    states, past = list(m.state.values()), Past(system, record, None)
    for number, call in enumerate(system.delays()):
        delayed, lags, anchors = (family[number * count : (number + 1) * count] for family in members)
        now, before = np.array([pyo.value(lag) for lag in lags]), np.array([each.value for each in anchors])
        if np.array_equal(now, before):
            continue
        moved |= bool(np.abs(now - before).max() > SETTLED * record.steps.mean())
        name, varies = call.args[0].name, bool(call.args[1].free_symbols)
        if name in system.states:
            own = states[system.states.index(name) * count :][:count]
            values, slopes = (_sums(own, *interpolation(record, now, order)) for order in (0, 1))
        else:
            values, slopes = (past(each, now).tolist() for each in (call, functions.delay_slope(*call.args, 1)))
        for n, lag in enumerate(now.tolist()):
            anchors[n].value = lag
            delayed[n].set_value(values[n] + slopes[n] * (lags[n] - anchors[n]) if varies else values[n])
    return moved


def settled(m: Any, outcome: Any, solve: Callable[[], Any]) -> Any:
    """The outcome of the last solve, once one has left the lags where it found them."""
    for _ in range(MOST_SOLVES):
        if not (anchor(m) and outcome.converged):
            return outcome
        outcome = solve()
    return replace(outcome, status="failed", message="the estimated lags do not settle")


def _sums(variables: list[Any], nodes: Any, weights: Any) -> list[Any]:
    rows = (zip(*pair, strict=True) for pair in zip(nodes.tolist(), weights.tolist(), strict=True))
    parts = ([weight * variables[n] for n, weight in row if weight] for row in rows)
    return [SumExpression(own) if own else 0.0 for own in parts]
