"""What every solver is given, and what it gives back."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point, Problem


class Job:
    """One model to fit. A solver of the user's own needs `model` alone, and may heed `max_iterations`."""

    def __init__(
        self,
        problem: Problem,
        start: Point,
        load: Callable[[Problem, Point], Any],
        max_iterations: int = 300,
        tolerance: float = 0.0,
    ) -> None:
        self.problem, self._load = problem, load
        #: The start. A solver that does not use `model` leaves its answer here.
        self.point = start
        self.max_iterations = max_iterations
        #: How far from its minimum the loss may be left, in nats. Zero asks for full precision.
        self.tolerance = tolerance
        #: When the analysis must end, on the clock of `time.time`.
        self.deadline = math.inf

    @property
    def overdue(self) -> bool:
        """Whether the time limit has passed. A solver should then return the status `time_limit`."""
        return time.time() >= self.deadline

    @cached_property
    def model(self) -> Any:
        """The Pyomo model, holding the start. The solver leaves its answer in the variables."""
        return self._load(self.problem, self.point)


@runtime_checkable
class Solver(Protocol):
    """Anything with these three members can be passed as `solver`."""

    @property
    def name(self) -> str: ...

    @property
    def sees_edits(self) -> bool:
        """Whether it solves `job.model`, and so obeys whatever a user has added to it."""

    def solve(self, job: Job) -> Outcome:
        """Minimise the loss. Failure to converge is a status, not an exception."""
