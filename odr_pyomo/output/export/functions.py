"""A result in the forms that other programs take."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.discretisation.schemes.maps import map_step
from odr_pyomo.errors import InputError
from odr_pyomo.output.export.run_start import run_start
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.results import diffusion, summary
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.digits import in_full
from odr_pyomo.results.predict.draws import dynamics
from odr_pyomo.results.predict.inputs import check_span, inputs_for, spans
from odr_pyomo.simulation.equations import Equations, Slope

log = logging.getLogger("odr_pyomo")


def _warn_of_events(result: Analysis, run: int | None) -> None:
    """A right-hand side cannot hold them, and an integrator that is given it alone would pass them by."""
    system, runs = result.findings.problem.system, result.findings.problem.record.runs
    begins = {r: run_start(result.findings, r)[0] for r in (range(len(runs)) if run is None else [run])}
    happening = {o.event for r, first in begins.items() for o in runs[r].events if o.time > first}
    if changed := sorted({state for k in happening for state, _ in system.events[k].changes}):
        log.warning(
            "These equations hold between the events that change %s. Apply those yourself, or use `simulate` or "
            "`to_sbml`, which hold them.",
            ", ".join(changed),
        )


def to_sympy(result: Analysis, run: int | None) -> list[sp.Eq]:
    system = result.findings.problem.system
    _warn_of_events(result, run)
    t = sp.Symbol(system.time)
    varying = [name for name in (*system.states, *system.inputs) if name not in system.constants]
    functions = {sp.Symbol(name): sp.Function(name)(t) for name in varying}

    def left(x: sp.Expr) -> sp.Expr:
        step = sp.Rational(in_full(map_step(result.findings.problem.record)))
        return x.subs(t, t + step) if system.discrete else x.diff(t)

    def right(side: sp.Expr) -> sp.Expr:
        return side.xreplace(functions).replace(sp.Function("delay"), lambda x, lag: x.subs(t, t - lag))

    sides = summary.equations(result.findings, run)
    if diffusion.varying(result.findings):
        squares = diffusion.squares(result.findings, summary.named_values(result.findings, run))
        sides |= {state: sides[state] + sp.sqrt(g) * sp.Function(f"xi_{state}")(t) for state, g in squares.items()}
    return [sp.Eq(left(functions[sp.Symbol(state)]), right(side)) for state, side in sides.items()]


def diffusion_function(result: Analysis, run: int, inputs: Any) -> Callable[[Any, Any], Floats]:
    """The matrix g(t, x) of dx = f dt + g dW. Its first two axes run over the states."""
    findings, law = result.findings, result.findings.random_law
    own = findings.problem.process_noise[findings.problem.system.dynamic]
    root = np.linalg.cholesky(law.correlation) if law else np.eye(len(own))

    @cache
    def squares() -> Slope:
        assert law is not None
        signals = inputs_for(result, run, inputs, columns=False)
        return Equations(findings, findings.point.theta, run, signals, law.squares()).observe

    def matrix(t: Any, x: Any) -> Floats:
        x = np.asarray(x, dtype=float)
        sizes = np.maximum(squares()(t, x), 0.0) if law else np.multiply.outer(own**2, np.ones(x.shape[1:]))
        return np.einsum("i...,ij->ij...", np.sqrt(sizes), root)

    return matrix


def to_function(result: Analysis, run: int, inputs: Any) -> Callable[[Any, Any], Floats]:
    findings, states = result.findings, result.findings.problem.system.dynamic_states
    held = findings.point.states[findings.problem.record.edges[run], len(states) :]
    _warn_of_events(result, run)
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
