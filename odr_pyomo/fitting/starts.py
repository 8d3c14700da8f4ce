"""Where one start of a multistart ended: plain data."""

from __future__ import annotations

from dataclasses import dataclass

from odr_pyomo.problem.arrays import Floats

#: Starts that end within this many nats of the best have reached it.
SAME_OPTIMUM = 0.1


@dataclass(frozen=True, eq=False)
class StartEnd:
    """`start` and `end` hold a value for each of the system's parameters, by the names in `names`."""

    names: tuple[str, ...]
    start: Floats
    end: Floats
    #: How many nats less likely than at the best end the data are. NaN for a start that failed.
    behind: float
    #: "converged", "stopped" at the limit of steps, or "failed" where the equations could not be solved.
    status: str

    @property
    def reached_best(self) -> bool:
        return self.behind < SAME_OPTIMUM
