"""How a solve ended."""

from __future__ import annotations

from dataclasses import dataclass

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
