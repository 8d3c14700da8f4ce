"""A result in the forms that other programs take."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from odr_pyomo.errors import InputError
from odr_pyomo.frontends import drive, new_data, summary
from odr_pyomo.frontends.files import csv_text
from odr_pyomo.inference import mesh
from odr_pyomo.inference.forecast import dynamics
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.names import unused
from odr_pyomo.problem.problem import Record, Run
from odr_pyomo.problem.trajectory import Trajectory

if TYPE_CHECKING:
    from odr_pyomo.frontends.result import Discovery


def to_sympy(result: Discovery, run: int | None) -> list[sp.Eq]:
    system = result._findings.problem.system
    t = sp.Symbol(system.time)
    varying = [name for name in (*system.states, *system.inputs) if name not in system.constants]
    functions = {sp.Symbol(name): sp.Function(name)(t) for name in varying}
    return [
        sp.Eq(functions[sp.Symbol(state)].diff(t), side.xreplace(functions))
        for state, side in summary.equations(result._findings, run).items()
    ]


def to_function(result: Discovery, run: int, inputs: Any) -> Callable[[Any, Any], Floats]:
    findings, states = result._findings, result._findings.problem.system.states
    signals = drive.inputs_for(result, run, inputs, columns=False)
    slope, spans = dynamics(findings, findings.point.theta, run, signals), drive.spans(result, signals)

    def right_hand_side(t: Any, x: Any) -> Floats:
        t, x = np.asarray(t, dtype=float), np.asarray(x, dtype=float)
        if x.shape[:1] != (len(states),):
            raise InputError(f"x has shape {x.shape}. Its first axis must run over {', '.join(states)}.")
        if any(t.min() < first or t.max() > last for first, last in spans.values()):
            drive.check_span(result, signals, float(t.min()), float(t.max()))
        return slope(t, x)

    return right_hand_side


def states_at(result: Discovery, run: int, times: Floats) -> Floats:
    """The estimated states at rising times within a run. They are NaN in a gap that the fit did not bridge."""
    record = result._findings.problem.record
    own, none = record.runs[run], np.empty(0)
    wanted = Run(own.name, times, none, none.astype(np.intp), none, own.initial, own.guess)
    states = mesh.carried(result._findings.point.states[record.spans[run]], Record((own,)), Record((wanted,)))
    return np.where(own.in_break(times)[:, None], np.nan, states)


def denoised(result: Discovery, run: int) -> Trajectory:
    own, clock = result._findings.problem.record.runs[run], new_data.clock_of(result, run)
    times = np.unique(own.time if clock is None else clock.t)
    times = times[(times >= own.mesh[0]) & (times <= own.mesh[-1] + 1e-9 * np.ptp(own.mesh))]
    return Trajectory(
        times,
        states_at(result, run, times),
        result._findings.problem.system.states,
        name=own.name,
        time_name=clock.time_name if clock else "t",
        time_unit=clock.time_unit if clock else None,
        time_origin=clock.time_origin if clock else None,
    )


def states_csv(result: Discovery) -> str:
    """The time and the states. With several runs, a last column names the run."""
    system, count = result._findings.problem.system, len(result._findings.problem.record.runs)
    runs, several = [denoised(result, r) for r in range(count)], count > 1
    rows = ([*row, *[run.name] * several] for run in runs for row in np.column_stack([run.t, run.x]).tolist())
    return csv_text([unused("t", system.states), *system.states, *[unused("run", system.states)] * several], rows)
