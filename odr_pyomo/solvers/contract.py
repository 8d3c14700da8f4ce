"""What every solver is given, and what it gives back."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

from odr_pyomo.problem.problem import Point, Problem

#: Every status, with what to do about it.
ADVICE = {
    "optimal": "",
    "iteration_limit": (
        "The solver ran out of iterations. Give parameters better starts, use a smaller library, or raise the "
        "limit with the solver option `max_iter`."
    ),
    "time_limit": "The solver ran out of time. Raise its own time limit among the solver options, or remove it.",
    "node_limit": "The solver reached its limit on nodes or solutions. Raise it among the solver options.",
    "infeasible": (
        "No point meets all the constraints. Look for constraints or edits that contradict each other, the "
        "initial values or the exact dynamics."
    ),
    "diverged": "The iterates left the region where the model is finite. Start nearer to the solution.",
    "failed": "The solver stopped without an optimum. Read its log with `solver_log`, or try another solver.",
}


@dataclass(frozen=True)
class Outcome:
    """How a solve ended. `status` is optimal, infeasible, diverged, failed, or a limit: see solvers.md."""

    status: str
    iterations: int | None = None
    #: The solver's own words.
    message: str = ""
    #: What to do in this case, in place of the usual advice for the status.
    remedy: str = ""

    def __post_init__(self) -> None:
        if self.status not in ADVICE:
            raise ValueError(f"The status {self.status!r} is not one of: {', '.join(ADVICE)}.")

    @property
    def converged(self) -> bool:
        return self.status == "optimal"

    @property
    def advice(self) -> str:
        """The cause of a failure and the way out."""
        remedy = self.remedy or ADVICE[self.status]
        return f"{remedy} ({self.message})" if self.message else remedy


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
