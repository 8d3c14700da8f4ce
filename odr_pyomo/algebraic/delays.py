"""Delays in the Pyomo model: ``delayed[call, t]`` is the value of one call of `delay` at time t.

A delayed state is a weighted sum of earlier `state` variables. Which ones depends on the lag, so where that is
estimated each member holds only near `lag_anchor`: a held input exactly within a few steps, and anything else to
second order. `anchor` writes them anew about the model's own values.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import SumExpression

from odr_pyomo.discretisation.cells import cells
from odr_pyomo.discretisation.delays import Past, interpolation, is_estimated
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import to_text, translate
from odr_pyomo.problem.problem import Problem, Record, Signal

#: In steps of the mesh: how far a lag may move from its anchor under an expansion, and under a held input.
SETTLED, WINDOW = 0.01, 4.0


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
        name, varies, step = call.args[0].name, bool(call.args[1].free_symbols), record.steps.mean()
        signals = [run.signals[system.inputs.index(name)] for run in record.runs if name in system.inputs]
        held = varies and bool(signals) and all(signal.interpolation == "hold" for signal in signals)
        moved |= bool(np.abs(now - before).max() > (WINDOW / 2 if held else SETTLED) * step)
        estimated = is_estimated(system, call)
        if name in system.states:
            own = states[system.states.index(name) * count :][:count]
            parts = [_sums(own, *interpolation(record, now, estimated, order)) for order in range(1 + 2 * varies)]
        else:
            calls = [call, *(functions.delay_slope(*call.args, order) for order in (1, 2) if varies and not held)]
            parts = [past(each, now).tolist() for each in calls]
        if held and estimated:
            parts = [_held(record, signals, now, lags, WINDOW * step)]
        for n, lag in enumerate(now.tolist()):
            anchors[n].value, value = lag, parts[0][n]
            if len(parts) > 1:
                change = lags[n] - anchors[n]
                value += change * (parts[1][n] + change * parts[2][n] / 2)
            delayed[n].set_value(value)
    return moved


def _held(record: Record, signals: list[Signal], now: Floats, lags: list[Any], window: float) -> list[Any]:
    """The mean of a held input over each cell: its earlier level, and a share of each jump near the cell."""
    own, ramp, values = cells(record), functions.pyomo_forms()["ramp"], []
    for signal, span in zip(signals, record.spans, strict=True):
        jumps = signal.jumps
        levels = signal(np.append(signal.times[0], jumps)).tolist()
        ends = np.searchsorted(jumps, own.edges[:, span] - now[span] + (own.radii[:, span] + window) * [[-1], [1]])
        for n, first, last in zip(range(span.start, span.stop), *ends.tolist(), strict=True):
            (low, high), (before, after), value = own.edges[:, n].tolist(), own.radii[:, n].tolist(), levels[first]
            for j, time in enumerate(jumps[first:last].tolist(), first):
                share = ramp(high - time - lags[n], after) - ramp(low - time - lags[n], before)
                value += (levels[j + 1] - levels[j]) / (high - low) * share
            values.append(value)
    return values


def _sums(variables: list[Any], nodes: Any, weights: Any) -> list[Any]:
    rows = (zip(*pair, strict=True) for pair in zip(nodes.tolist(), weights.tolist(), strict=True))
    parts = ([weight * variables[n] for n, weight in row if weight] for row in rows)
    return [SumExpression(own) if own else 0.0 for own in parts]
