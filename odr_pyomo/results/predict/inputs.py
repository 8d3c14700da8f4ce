"""The inputs of a forecast as functions of time: those that the user gives, and else those on record."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import resolve
from odr_pyomo.errors import InputError
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import Scope, parse
from odr_pyomo.problem.names import identifier
from odr_pyomo.problem.problem import Signal
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.results import new_data
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.predict import events
from odr_pyomo.results.predict.draws import used_names
from odr_pyomo.simulation.signals import Formula, Inputs


def on_record(result: Analysis, run: int, later: Trajectory | None = None) -> dict[str, Signal]:
    """Each input of a run, through the rows that were kept back, or else through the `later` ones."""
    problem, clock = result.findings.problem, new_data.clock_of(result, run)
    signals = dict(zip(problem.system.inputs, problem.record.runs[run].signals, strict=True))
    later = later or (result.held[run] if result.held else None)
    if later is None:
        return signals
    for name, own in signals.items():
        t, values = new_data.times_on(clock, later), new_data.column(problem.system, later, name)
        joined = new_data.signal(np.r_[own.times, t], np.r_[own.values, values], own.interpolation)
        signals[name] = joined or own
    return signals


def inputs_for(result: Analysis, run: int, given: Any, columns: bool = True) -> dict[str, Callable[[Floats], Any]]:
    """The inputs that the model uses. `given` is a table by name, or data with a column for each."""
    system, clock = result.findings.problem.system, new_data.clock_of(result, run)
    inputs: dict[str, Any] = dict(on_record(result, run))
    listed = events.continued(result, run)
    if given is not None and not (system.inputs or events.columns(system)):
        raise InputError("This model has no sampled inputs. Leave `inputs` out.")
    if isinstance(given, Mapping):
        for label, value in given.items():
            name = resolve(label, {u: system.labels[u] for u in system.inputs}, "input")
            inputs[name] = _function(name, value, inputs[name].interpolation, system.time, clock)
    elif given is not None:
        data, *more = new_data.read(result, given, [*system.inputs, *events.columns(system)], {})
        listed = events.continued(result, run, data)
        t = new_data.times_on(clock, data)
        found = {u: new_data.signal(t, new_data.column(system, data, u), inputs[u].interpolation) for u in inputs}
        if more or not (any(found.values()) or listed):
            raise InputError(f"`inputs` must hold one run, with a column for any of: {', '.join(system.inputs)}.")
        for name, new in found.items():
            if new is not None:  # the record fills the time before the new samples
                old = inputs[name]
                early = old.times < new.times[0]
                times, values = np.r_[old.times[early], new.times], np.r_[old.values[early], new.values]
                inputs[name] = Signal(times, values, new.interpolation)
    used = used_names(result.findings, columns)
    return {name: function for name, function in inputs.items() if name in used} | listed


def spans(result: Analysis, inputs: Inputs) -> dict[str, tuple[float, float]]:
    """The times over which each sampled input is known. One sampling step past either end is not yet a guess."""
    known = {}
    for name, signal in inputs.items():
        if isinstance(signal, Signal) and name not in result.findings.problem.system.constants:
            grace = 1.001 * np.median(np.diff(signal.times)) if len(signal.times) > 1 else 0.0
            known[name] = float(signal.times[0] - grace), float(signal.times[-1] + grace)
    return known


def check_span(result: Analysis, inputs: Inputs, first: float, last: float) -> None:
    """Refuse to guess an input beyond its samples."""
    for name, (start, end) in spans(result, inputs).items():
        signal = inputs[name]
        if isinstance(signal, Signal) and (first < start or last > end):
            raise InputError(
                f"The input {name} is known from time {signal.times[0]:g} to {signal.times[-1]:g}, but is needed "
                f"at {first if first < start else last:g}. Give it under `inputs` as a number, a formula of time or "
                f"a table (on the command line, --input {name}={signal.values[-1]:g} or --inputs FILE)."
            )


def _function(name: str, value: Any, interpolation: str, time: str, clock: Trajectory | None) -> Any:
    if isinstance(value, tuple | list) and len(value) == 2:
        samples = Trajectory(*value, name=f"inputs.{name}")
        if samples.x.shape[1] == 1 and (signal := new_data.signal(samples.t, samples.x[:, 0], interpolation)):
            return signal
    elif isinstance(value, str | sp.Basic | int | float | np.number):
        names = dict.fromkeys([time, identifier(clock.time_name if clock else time)], sp.Symbol(time))
        scope = Scope(names, advice="An input may depend on the time only.")
        return Formula(parse(float(value) if isinstance(value, np.number) else value, scope), time)
    elif callable(value):
        return lambda t: _call(name, value, t)
    raise InputError(f"The input {name} must be a number, a formula of time, a function, or a pair (times, values).")


def _call(name: str, function: Callable[[Any], Any], t: Any) -> Any:
    """`function` at each of `t`, whether or not it takes arrays."""
    if isinstance(t, float):
        with suppress(TypeError, ValueError, IndexError, AttributeError):
            if isinstance(value := function(t), int | float) and math.isfinite(value):
                return value
        return _call(name, function, np.array([t]))[0]
    try:
        values = np.asarray(function(t), dtype=float)
    except (TypeError, ValueError):
        values = None
    if values is None or values.shape != np.shape(t):
        times, place = np.unique(t, return_inverse=True)
        values = np.array([function(time) for time in times.tolist()], dtype=float)
        if values.size != len(times):
            raise InputError(f"The function for the input {name} must return one number for a time.")
        values = values.ravel()[place].reshape(np.shape(t))
    if not np.isfinite(values).all():
        raise InputError(f"The input {name} is not finite near time {np.max(t):g}. Check its function.")
    return values
