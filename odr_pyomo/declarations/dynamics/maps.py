"""`discrete`: the equations give the next value. The mesh is then every step, measured or not."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import listed, table
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.problem import Record, Rule, Run
from odr_pyomo.problem.system import System

#: Steps may differ by this share, as months do, and still be one step each.
UNEVEN = 0.12
#: The most steps that there may be for each one that is measured.
SPARSEST = 20
_NOT_FOR_MAPS = {
    "order": "To use earlier values, add candidates such as 'delay(x, 1)'.",
    "rule": "A map needs no discretisation.",
    "angles": "A map's steps are too long to tell the turns apart.",
    "reactions": "Reactions give rates.",
}


def with_rates(declared: Mapping[str, Any], rates: Mapping[str, str]) -> dict[str, Any]:
    """The declarations with further hidden states, which change at these `rates`: in a map, by so much a step."""
    own = {state: f"{state} + ({rate})" if declared.get("discrete") else rate for state, rate in rates.items()}
    hidden = [*listed(declared.get("hidden"), "hidden"), *rates]
    return {**declared, "hidden": hidden, "equations": table(declared.get("equations"), None, "equations") | own}


def refuse_continuous(declared: Mapping[str, Any]) -> None:
    for key in (key for key in _NOT_FOR_MAPS if declared.get(key)):
        with blame(key):
            raise InputError(f"`{key}` does not go with `discrete`. {_NOT_FOR_MAPS[key]} Remove one of them.")


def as_map(system: System, record: Record, step: float | None = None) -> Record:
    """`record` under the rule of a map, whose `step` is by default the shortest in the data."""
    if any(shift.free_symbols for shift in system.time_shifts):
        raise InputError("With `discrete`, no parameter may be the time of an event. Give the time of its step.")
    step = step or _shortest_step(record)
    for call in system.delays():
        lag = call.args[1]
        if not lag.is_number or abs(float(lag) / step - round(float(lag) / step)) > UNEVEN / 4:
            raise InputError(f"With `discrete`, the lag of {to_text(call)} must be a multiple of the step, {step:g}.")
    return Record(tuple(replace(run, mesh=_every_step(run, step)) for run in record.runs), Rule("map"))


def _shortest_step(record: Record) -> float:
    gaps = np.concatenate([np.diff(run.distinct_times) for run in record.runs])
    gaps = gaps[gaps > 1e-9 * gaps.max()]
    return float(gaps[gaps < gaps.min() * (1 + 2 * UNEVEN)].mean())


def check_steps(name: str, times: Floats, step: float) -> Indices:
    """The number of steps from each of the rising `times` to the next. Any that is not whole is refused."""
    steps = np.diff(times) / step
    counts = np.round(steps).astype(np.intp)
    for n in np.flatnonzero(np.abs(steps - counts) > UNEVEN * np.minimum(np.sqrt(counts), 2))[:1]:
        raise InputError(
            f"With `discrete`, all times must be whole steps apart. The step is {step:g}, but {name} goes from "
            f"{times[n]:g} to {times[n + 1]:g}. Number the steps in a column, and name it with `time`."
        )
    return counts


def _every_step(run: Run, step: float) -> Floats:
    times = run.distinct_times
    counts = check_steps(run.name, times, step)
    if counts.sum() > SPARSEST * len(times):
        raise InputError(
            f"With `discrete`, the step is the shortest in the data, {step:g}, so {run.name} has {counts.sum():,} "
            f"steps and only {len(times):,} of them measured. Check its times."
        )
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), times)
