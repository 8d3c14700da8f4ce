"""A state may jump at an event that nobody listed, such as a refill or a sensor's reset."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from odr_pyomo.declarations.dynamics.events import clear_jumps
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.explanations.alternative import Alternative
from odr_pyomo.explanations.order import has_inputs
from odr_pyomo.fitting.findings import ResultWarning
from odr_pyomo.problem.names import unused
from odr_pyomo.problem.problem import Run
from odr_pyomo.search.stage import Stage

#: Nats for each jump, beside those of its amount.
JUMP_COST = 8.0
#: More jumps than this are part of the dynamics.
MOST_JUMPS = 6
#: A jump is at least this many times the steps on either side of it, and this share of its column's spread.
STEEP, LARGE = 3.0, 0.3


def jump(specification: Specification, _: Stage) -> Iterator[Alternative]:
    """An event with an estimated amount at each sample that a measured state reaches by a clear jump."""
    system, declared = specification.system, specification.search.declared
    if not specification.search.grow or system.events or system.discrete or has_inputs(system):
        return
    found = [
        (run.name, system.states[d], *own)
        for run in specification.record.runs
        for c, d in enumerate(system.direct.tolist())
        if d >= 0
        for own in _steps(run, c)
    ]
    if not 0 < len(found) <= MOST_JUMPS:
        return
    events: list[dict[str, Any]] = []
    parameters, places = dict(declared.get("parameters", {})), []
    for run, state, before, after, size in found:
        name = unused(f"jump_{state}", [*system.labels, *parameters, *declared.get("definitions", ())])
        parameters[name] = {"start": size}
        events.append({"time": after, "add": {state: name}, "runs": [run], "measured": "after"})
        where = f" in {run}" * (len(specification.record.runs) > 1)
        places.append(f"{state} between times {before:g} and {after:g}{where}")
    message = (
        f"No equation explains the jump of {', nor of '.join(places)}. Each is taken as an event at the later time. "
        "If you know the cause, list it under `events`. Forecasts hold no further jumps."
    )
    changes, warning = {"events": events, "parameters": parameters}, ResultWarning("unlisted_event", message)
    yield Alternative("events at the jumps", changes, JUMP_COST * len(found), warning=warning)


def _steps(run: Run, column: int) -> Iterator[tuple[float, float, float]]:
    """The two times and the size of each jump that stands alone. An outlier or a fast swing has steep neighbours."""
    times, values = run.time[run.column == column], run.value[run.column == column]
    times, first = np.unique(times, return_index=True)
    steps = np.pad(np.diff(values[first]), 2)
    for before, after in clear_jumps(times, values[first]).tolist():
        k = int(np.searchsorted(times, before)) + 2
        beside = np.abs(steps[[k - 2, k - 1, k + 1, k + 2]]).max()
        even = after - before < STEEP * np.median(np.diff(times))
        if 3 < k < len(steps) - 4 and even and abs(steps[k]) > max(STEEP * beside, LARGE * values.std()):
            yield before, after, float(steps[k])
