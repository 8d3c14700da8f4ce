"""A result in the forms that other programs take."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.discretisation.schemes.maps import map_step
from odr_pyomo.errors import InputError
from odr_pyomo.predict.draws import dynamics
from odr_pyomo.predict.inputs import check_span, inputs_for, spans
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.results import summary
from odr_pyomo.results.analysis import Analysis


def to_sympy(result: Analysis, run: int | None) -> list[sp.Eq]:
    system = result.findings.problem.system
    t = sp.Symbol(system.time)
    varying = [name for name in (*system.states, *system.inputs) if name not in system.constants]
    functions = {sp.Symbol(name): sp.Function(name)(t) for name in varying}

    def left(x: sp.Expr) -> sp.Expr:
        return x.subs(t, t + sp.nsimplify(map_step(result.findings.problem.record))) if system.discrete else x.diff(t)

    return [
        sp.Eq(left(functions[sp.Symbol(state)]), side.xreplace(functions))
        for state, side in summary.equations(result.findings, run).items()
    ]


def to_function(result: Analysis, run: int, inputs: Any) -> Callable[[Any, Any], Floats]:
    findings, states = result.findings, result.findings.problem.system.states
    held = findings.point.states[findings.problem.record.edges[run], findings.problem.system.effect_states]
    states = states[: len(states) - len(held)]  # a run's deviations from its population come last
    signals = inputs_for(result, run, inputs, columns=False)
    slope, known = dynamics(findings, findings.point.theta, run, signals), spans(result, signals)

    def right_hand_side(t: Any, x: Any) -> Floats:
        t, x = np.asarray(t, dtype=float), np.asarray(x, dtype=float)
        if x.shape[:1] != (len(states),):
            raise InputError(f"x has shape {x.shape}. Its first axis must run over {', '.join(states)}.")
        if any(t.min() < first or t.max() > last for first, last in known.values()):
            check_span(result, signals, float(t.min()), float(t.max()))
        if len(held):
            return slope(t, np.concatenate([x, np.multiply.outer(held, np.ones(x.shape[1:]))]))[: len(states)]
        return slope(t, x)

    return right_hand_side
