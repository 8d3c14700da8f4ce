"""Forecasts of what accumulates between samples: each row of the forecast is taken as one more sample."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Problem
from odr_pyomo.problem.system import System
from odr_pyomo.simulation.signals import Inputs
from odr_pyomo.simulation.timing import SCHEDULE, EventSchedule, schedule_of


def _emptied(system: System, schedule: EventSchedule) -> dict[int, list[int]]:
    """The events that empty some states at each sample of a column, with those states."""
    measured = {column.name for column in system.columns}
    return {
        k: [system.states.index(state) for state, _ in event.changes]
        for k, event in enumerate(schedule.events)
        if event.column in measured and event.measured_before and all(value == 0 for _, value in event.changes)
    }


def counters(system: System) -> list[int]:
    """The states that only add something up from one sample to the next."""
    return [d for own in _emptied(system, EventSchedule(system.events, ())).values() for d in own]


def without_samples(problem: Problem, run: int, inputs: Inputs) -> Inputs:
    """`inputs` with a schedule in which the data's own samples empty nothing."""
    system = problem.system
    if not (own := _emptied(system, EventSchedule(system.events, ()))):
        return inputs
    schedule = schedule_of(system, problem.record.runs[run], inputs)
    emptying = _emptied(system, schedule)
    kept = tuple(occurrence for occurrence in schedule.occurrences if occurrence.event not in emptying)
    replaced: Any = EventSchedule((*schedule.events, *(system.events[k] for k in own if not emptying)), kept)
    return {**inputs, SCHEDULE: replaced}


def per_row(problem: Problem, run: int, inputs: Inputs, blocks: Iterable[Floats]) -> Iterator[Floats]:
    """`blocks` of times × states × copies, in which a state that no sample empties grows from one row to the next."""
    schedule = schedule_of(problem.system, problem.record.runs[run], inputs)
    happen = {occurrence.event for occurrence in schedule.occurrences}
    states, before = [d for k, own in _emptied(problem.system, schedule).items() if k not in happen for d in own], None
    for block in blocks:
        if states and len(block):
            totals, block = block[:, states], block.copy()
            block[:, states] = np.diff(totals, axis=0, prepend=0.0 if before is None else before)
            before = totals[-1:]
        yield block
