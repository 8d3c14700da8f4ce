"""A state may jump at an event that nobody listed, such as a dose, a refill or a sensor's reset."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odr_pyomo.declarations.dynamics.events import clear_jumps
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.problem.adjustment import JUMP, Adjustment
from odr_pyomo.problem.findings import UNLISTED_EVENT, ResultWarning
from odr_pyomo.problem.names import unused
from odr_pyomo.problem.problem import Run
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.terms.stage import Stage

#: Nats for each jump, beside those of its amount.
JUMP_COST = 8.0
#: Beyond this many jumps, those of one state in one direction share their amount.
MOST_AMOUNTS = 20
#: Jumps of one cause differ by their size over this, at least, since each falls elsewhere within its step.
ALIKE = 20.0
#: A jump is at least this many times the steps on either side of it, and this share of its column's spread.
STEEP, LARGE = 3.0, 0.3
#: A warning names this many jumps.
MOST_NAMED = 4


@dataclass(frozen=True)
class Leap:
    """A step between two samples."""

    run: str
    state: str
    before: float
    after: float
    size: float


def jump(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    """An event with an estimated amount at each sample that a measured state reaches by a clear jump."""
    system, settings = specification.system, specification.search
    if system.events or system.discrete or not (settings.grow or stage.hyper.estimated.any()):
        return
    leaps = [
        Leap(run.name, system.states[d], before, after, size)
        for run in specification.record.runs
        for c, d in enumerate(system.direct.tolist())
        if d >= 0
        for before, after, size in _steps(run, c)
        # Where terms are still to be found, a fast response to a step in an input explains it as well.
        if not (settings.open_states and _driven(run, before, after))
    ]
    if leaps:
        yield replace(as_events(specification, leaps), rereads=True)


def as_events(specification: Specification, leaps: Sequence[Leap], alike: bool = False) -> Alternative:
    """An event at the later sample of each leap.

    Leaps that are `alike` have one cause, such as a reset at a threshold. They pay once, and have much the same size.
    """
    if not leaps:
        return Alternative("no events", {})
    system, declared = specification.system, specification.search.declared
    events: list[dict[str, Any]] = list(declared.get("events", ()))
    parameters, names = dict(declared.get("parameters", {})), dict[Any, str]()
    for leap in leaps:
        group = leap if len(leaps) <= MOST_AMOUNTS else (leap.state, leap.size > 0)
        if group not in names:
            taken = [*system.labels, *parameters, *declared.get("definitions", ())]
            names[group] = unused(f"jump_{leap.state}", taken)
            sizes = np.abs([other.size for other in leaps if other.state == leap.state])
            mean, std = (sizes.mean(), max(sizes.std(), sizes.mean() / ALIKE)) if alike else (0.0, 3 * sizes.max())
            prior = {"prior_mean": math.copysign(mean, leap.size), "prior_std": float(std)}
            parameters[names[group]] = {"start": float(leap.size), **prior}
        add = {leap.state: names[group]}
        events.append({"time": float(leap.after), "add": add, "runs": [leap.run], "measured": "after"})
    several = len(specification.record.runs) > 1
    places = [
        f"{leap.state} between times {leap.before:.12g} and {leap.after:.12g}" + f" in {leap.run}" * several
        for leap in leaps[:MOST_NAMED]
    ]
    more = f", nor {len(leaps) - MOST_NAMED} more" * (len(leaps) > MOST_NAMED)
    message = (
        f"No equation explains the jump of {', nor of '.join(places)}{more}. Each is taken as an event at the later "
        "time, in that run alone: forecasts and new runs hold no jumps. If you know the cause, list it under `events`."
    )
    return Alternative(
        "events at the jumps",
        {"events": events, "parameters": parameters},
        JUMP_COST + math.log(ALIKE) if alike else JUMP_COST * len(leaps),
        ResultWarning(UNLISTED_EVENT, message),
        adopts=tuple(dict.fromkeys(Adjustment(JUMP, leap.state) for leap in leaps)),
    )


def _driven(run: Run, before: float, after: float) -> bool:
    """Whether some input moves by much of its spread at about that time."""
    times = np.array([2 * before - after, before, after])
    return any(
        np.ptp(signal(times)) > LARGE * signal.values.std() + 1e-9 * abs(signal.values[0]) for signal in run.signals
    )


def _steps(run: Run, column: int) -> Iterator[tuple[float, float, float]]:
    """The two times and the size of each jump that stands alone. An outlier or a fast swing has steep neighbours."""
    times, values = run.time[run.column == column], run.value[run.column == column]
    times, first = np.unique(times, return_index=True)
    steps = np.pad(np.diff(values[first]), 2)
    for before, after in clear_jumps(times, values[first]).tolist():
        k = int(np.searchsorted(times, before)) + 2
        beside = np.abs(steps[[k - 2, k - 1, k + 1, k + 2]]).max()
        even = after - before < STEEP * np.median(np.diff(times))
        # With one sample on a side, a jump is no more than that value set aside.
        if 2 < k < len(steps) - 3 and even and abs(steps[k]) > max(STEEP * beside, LARGE * values.std()):
            yield before, after, float(steps[k])
