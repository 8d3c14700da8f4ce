"""Times of events that are given as dates."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import listed
from odr_pyomo.errors import InputError, blame
from odr_pyomo.io.moments import moment
from odr_pyomo.problem.trajectory import Trajectory


def dated_events(events: Any, clocks: Sequence[Trajectory | None]) -> Any:
    """`events`, with each date among their times turned into a number on the clock of the runs."""

    def number(time: Any) -> Any:
        if isinstance(time, list | tuple):
            return [number(each) for each in time]
        # As a formula, 2024-10-12 would be the number 2002.
        if not (isinstance(time, datetime.date | np.datetime64) or re.match(r"\s*\d{4}-\d\d-\d\d", str(time))):
            return time
        with blame("events"):
            if len(found := {moment(time, clock, "events.time") for clock in clocks}) > 1:
                raise InputError(f"The runs begin on different dates, so {time} is no one time. List it in a `column`.")
        return found.pop()

    def converted(entry: Any) -> Any:
        if not isinstance(entry, Mapping):
            return entry
        return {key: number(value) if key in ("time", "until") else value for key, value in entry.items()}

    return (
        None
        if events is None
        else list(map(converted, [events] if isinstance(events, Mapping) else listed(events, "events")))
    )
