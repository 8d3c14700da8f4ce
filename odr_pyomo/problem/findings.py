"""What inference returns: plain data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps

import numpy as np

from odr_pyomo.problem.adjustment import JUMP, Adjustment
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.cache import Value, cache_of
from odr_pyomo.problem.events import Occurrence
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.problem.random_law import RandomLaw

#: The code of the warning on a search that did not finish.
STOPPED_EARLY = "stopped_early"
#: That of the warning on a fit that is known not to be the best.
LOCAL_OPTIMUM = "local_optimum"
#: That of the warning on a search that its budget has cut short.
BUDGET_SPENT = "budget_spent"
#: The codes of the warnings on a reading of the data.
POSSIBLE_LIMIT, SENSOR_DRIFT, UNLISTED_EVENT = "possible_limit", "sensor_drift", "unlisted_event"
#: Those of the warnings on small errors that are no random noise.
INTERPOLATED, ROUNDED, SMOOTH_ERRORS = "interpolated_values", "rounded_values", "smooth_errors"
#: That of the remark on noise that went through a filter.
FILTERED = "filtered_noise"
#: That of the remark on a column that takes no part in the law.
IDLE_COLUMN = "idle_column"
#: That of the remark that a linear model has forecast best.
LINEAR_MODEL = "linear_model"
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


@dataclass(frozen=True, eq=False)
class Visit:
    """A model on the path of the search."""

    active: Mask
    evidence: float
    #: The median σdt of each state, under which `evidence` holds.
    dynamics_std: Floats

    @staticmethod
    def of(problem: Problem, evidence: float) -> Visit:
        rows = problem.dynamics_std[problem.dynamics_std.any(axis=1)]
        return Visit(problem.active, evidence, np.median(rows, axis=0) if len(rows) else problem.dynamics_std[0])


@dataclass(frozen=True, eq=False)
class Rival:
    """A model and its posterior probability among those that the search looked at."""

    active: Mask
    weight: float


@dataclass(frozen=True)
class Considered:
    """A hypothesis that was scored, and how many nats it is behind the answer."""

    description: str
    behind: float


@dataclass(frozen=True)
class ResultWarning:
    """A warning on the result."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


@dataclass(frozen=True, eq=False)
class Findings:
    """The chosen model with everything that is known about it."""

    problem: Problem
    point: Point
    #: Of the active entries of θ, in their order.
    covariance: Floats
    evidence: float
    solver: str
    outcome: Outcome
    #: For each entry of θ, or NaN where it was not computed.
    inclusion: Floats
    #: The entries of θ that only their prior holds.
    unidentifiable: Mask
    #: The rms standard deviation of each column, and the share of its variance that grows with the signal.
    noise: Floats
    proportional: Floats
    #: The measurements that were set aside as outliers.
    outliers: Indices
    #: The other good models, best first, and the chosen model's own weight among them.
    rivals: tuple[Rival, ...] = ()
    weight: float | None = None
    path: tuple[Visit, ...] = ()
    warnings: tuple[ResultWarning, ...] = ()
    full_hessian: bool = False
    #: Why the reported fit is not from the solver that the default prefers.
    solver_note: str = ""
    #: Where each start ended, if several were asked for.
    starts: tuple[StartEnd, ...] = ()
    adjustments: tuple[Adjustment, ...] = ()
    #: The other readings of the data and noise models. Other sets of terms are the `rivals`.
    considered: tuple[Considered, ...] = ()
    #: Where a filter has fitted the drift together with its diffusion. `problem` then holds the noise fixed.
    random_law: RandomLaw | None = None

    def planned_events(self, run: int) -> tuple[Occurrence, ...]:
        """The events that a new run like `run` has too. Jumps are only looked for where none was declared."""
        found = any(adjustment.kind == JUMP for adjustment in self.adjustments)
        return () if found else self.problem.record.runs[run].events

    @property
    def std(self) -> Floats:
        """The standard error of each entry of θ. It is zero for one that is out."""
        std = np.zeros(len(self.point.theta))
        std[self.problem.active] = np.sqrt(self.covariance.diagonal())
        return std


#: What is said of a fit, and changes nothing that its equations do.
_REMARKS = ("warnings", "considered", "starts", "path", "solver_note", "adjustments", "unidentifiable")


def kept_on_fit(function: Callable[[Findings], Value]) -> Callable[[Findings], Value]:
    """Like `kept_on_argument`, for a function that reads none of the remarks. A copy with others shares its value."""

    @wraps(function)
    def kept(findings: Findings) -> Value:
        key = tuple(id(getattr(findings, own.name)) for own in fields(findings) if own.name not in _REMARKS)
        # The entry holds `findings`, so that no other object takes one of those ids.
        return cache_of(findings.point).recent(function, key, lambda: (findings, function(findings)), 1)[1]

    return kept
