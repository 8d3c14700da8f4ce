"""Events: instants at which states jump, as at a dose, a reset or a withdrawal.

On the mesh an instant is a few points that lie rounding errors apart. The first holds the states before it, and
the last, at the time itself, those after it. Between them is one point for each change, or three where its time is
estimated: discretisation/jumps.py gives their equations.
"""

from __future__ import annotations

import itertools
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import sympy as sp

from odr_pyomo.problem.arrays import Floats


@dataclass(frozen=True)
class Event:
    """One kind of change, which may happen many times."""

    #: Each state that changes, and its new value as a formula of the values just before.
    changes: tuple[tuple[str, sp.Expr], ...]
    #: What is added to each listed time: a formula of parameters, or zero.
    shift: sp.Expr = sp.S.Zero
    #: The column of the data whose cells list the times. In `changes`, its name stands for the cell's number.
    column: str | None = None
    #: Whether a measurement at the very time shows the states before the change.
    measured_before: bool = False
    #: Where the states trigger it: what then rises through zero. Its occurrences only say where the mesh lands.
    trigger: sp.Expr | None = None

    def say(self, shown: Iterable[Container[str]]) -> list[int]:
        """Its weight for each column, where events at one time disagree on the side of a measurement.

        It is more where it changes one of the states that the column shows.
        """
        return [1 + any(state in names for state, _ in self.changes) for names in shown]

    @property
    def expressions(self) -> tuple[sp.Expr, ...]:
        return (*(value for _, value in self.changes), self.shift, *([] if self.trigger is None else [self.trigger]))


@dataclass(frozen=True)
class Occurrence:
    """One time at which an event happens in one run."""

    #: Its number among the system's events.
    event: int
    #: The time as listed, and the number in the event's column then.
    listed: float
    amount: float = 0.0
    #: Where the time is estimated, the estimate that the mesh lands on.
    estimate: float | None = None

    @property
    def time(self) -> float:
        return self.listed if self.estimate is None else self.estimate


def in_column(times: Floats, cells: Floats) -> list[tuple[float, float, int]]:
    """The time, the number and the row of each cell that is not empty."""
    rows = np.flatnonzero(~np.isnan(cells))
    return list(zip(times[rows].tolist(), cells[rows].tolist(), rows.tolist(), strict=True))


def instants(occurrences: Iterable[Occurrence]) -> Iterator[tuple[Floats, list[Occurrence]]]:
    """For each time at which something happens: its mesh points, and what happens, in order."""
    for time, group in itertools.groupby(sorted(occurrences, key=lambda o: o.time), key=lambda o: o.time):
        together = list(group)
        count = 1 + sum(1 if o.estimate is None else 3 for o in together)
        yield time - 4 * np.spacing(max(abs(time), 1e-9)) * np.arange(count, -1, -1), together
