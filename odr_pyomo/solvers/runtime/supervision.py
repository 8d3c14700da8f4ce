"""Keeping a long search safe: a time limit, the best model so far, and a guard on solvers that crash or hang."""

from __future__ import annotations

import contextlib
import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from odr_pyomo.algebraic.workspace import Edit
from odr_pyomo.errors import ConvergenceError, InputError, OdrError
from odr_pyomo.problem.findings import STOPPED_EARLY, ResultWarning
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.solvers.contract import Job, Solver
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.failures import explained
from odr_pyomo.solvers.runtime.checkpoints import Checkpoints
from odr_pyomo.solvers.runtime.interruption import watchdog
from odr_pyomo.solvers.signals import callers_signals

log = logging.getLogger("odr_pyomo")

#: A solve hangs once it has taken this many seconds, and this many times the slowest solve that finished.
LEAST_TIMEOUT, TIMEOUT_FACTOR = 30.0, 30.0
#: Before any solve has finished: seconds for each entry of X and active term. That is some 100 times the usual.
FIRST_TIMEOUT = 2e-3
#: Seconds beyond the time limit in which to find a first model, without which there is nothing to return.
OVERTIME = 5.0


class OutOfTime(BaseException):
    """The time limit has passed. Like Ctrl-C, it is not an error, and no `except Exception` may swallow it."""


class _Hung(BaseException):
    pass


@dataclass(eq=False)
class Supervision:
    checkpoints: Checkpoints | None = None
    #: On the clock of `time.time`, which worker processes share.
    deadline: float = math.inf
    #: Seconds for one solve, in place of the automatic limit.
    solver_timeout: float | None = None
    #: What to return if the work is stopped, and its score.
    best: Any = field(default=None, repr=False)
    score: float = math.inf
    slowest: float = 0.0
    #: Whether the process that sent this copy to a worker has a model to return.
    parent_has_model: bool = False
    #: What stopped another search of the same call, and so stops this one as soon as it has a model.
    ended_by: type[BaseException] | None = None
    #: When the search for a first model is given up.
    final_deadline: float = math.inf
    #: The number of fits, and the outcomes of those that a limit among the solver's options cut short.
    fits: int = 0
    cut_short: tuple[Outcome, ...] = ()

    @property
    def left(self) -> float:
        """Seconds until the work must stop."""
        if not (self.best or self.parent_has_model):
            return self.final_deadline - time.time()
        return 0.0 if self.ended_by else self.deadline - time.time()

    def offer(self, answer: Any, score: float, anew: bool = False) -> None:
        """Keep `answer` if it is the best so far, or if the scores start `anew`."""
        if self.best is None or anew or score < self.score:
            self.best, self.score = answer, score

    def check(self) -> None:
        if self.left <= 0:
            raise self.ended_by or OutOfTime

    def end(self, cause: BaseException) -> None:
        """Stop at the first chance, as `cause` stopped another search."""
        self.ended_by = type(cause)

    def for_worker(self) -> Supervision:
        return replace(self, best=None, parent_has_model=self.best is not None)

    @contextlib.contextmanager
    def enforced(self) -> Iterator[None]:
        """Hold one analysis to the time limit, wherever it is when that passes."""
        self.fits, self.cut_short = 0, ()
        if self.deadline == math.inf:
            yield
            return
        self.final_deadline = min(self.final_deadline, max(self.deadline, time.time()) + OVERTIME)
        try:
            with watchdog(lambda: self.left, self.ended_by or OutOfTime):
                yield
        except OutOfTime:
            if self.best is None:
                raise ConvergenceError(
                    "The time limit passed before a first fit had converged, so there is no model to return. "
                    "Allow more time."
                ) from None
            raise

    def stopped(self, stop: BaseException, part: str = "") -> ResultWarning:
        """The warning on the best model so far, which may be that of a `part` of the record."""
        cause = "reached its time limit" if isinstance(stop, OutOfTime) else "was interrupted"
        advice = "Run it again to carry on from its checkpoints." if self.checkpoints else "Allow it more time."
        message = f"The search {cause}. This is the best model so far{part}; terms and errors may change. {advice}"
        return ResultWarning(STOPPED_EARLY, message)

    def limits_reached(self) -> str:
        """A warning if the solver's own limits have cut fits short. If they cut most, no model was fairly judged."""
        if not self.cut_short:
            return ""
        count = f"A limit among the solver's options ended {len(self.cut_short)} of {self.fits} fits"
        if 2 * len(self.cut_short) > self.fits:
            raise ConvergenceError(f"{count}, so the result would be arbitrary. {self.cut_short[0].advice}")
        return f"{count}, so a better model may have been passed over. {self.cut_short[0].advice}"

    def solve(self, solver: Solver, job: Job, edit: Edit | None = None) -> Outcome:
        """Solve `job`, or restore it from its checkpoint."""
        self.check()
        if self.checkpoints is None:
            outcome = self._solve(solver, job)
        else:
            entry = self.checkpoints.entry(job, solver, edit)
            if (restored := self.checkpoints.restore(entry, job)) is None:
                self.checkpoints.write(entry, job, restored := self._solve(solver, job))
            outcome = restored
        early = outcome.iterations is not None and outcome.iterations < job.max_iterations
        self.fits += 1
        if outcome.status in ("time_limit", "node_limit") or (outcome.status == "iteration_limit" and early):
            self.cut_short += (outcome,)
        return explained(outcome, job)

    def _solve(self, solver: Solver, job: Job) -> Outcome:
        if solver.sees_edits:
            job.model  # noqa: B018 (an error in the user's edit is not the solver's, and must not be caught)
        job.deadline = time.time() + self.left
        outcome = solver.solve(job) if isinstance(solver, Embedded) else self.guarded(solver, job)
        if not isinstance(outcome, Outcome):
            raise InputError(f"The solver {solver.name!r} returned {outcome!r}. It must return an Outcome.")
        if outcome.converged and "model" in vars(job):
            from odr_pyomo.algebraic.integers import refuse_relaxed

            refuse_relaxed(job.model, solver.name)
        if outcome.status == "time_limit" and job.overdue:
            raise self.ended_by or OutOfTime
        return outcome

    def _timeout(self, job: Job) -> float:
        first = FIRST_TIMEOUT * job.point.states.size * job.problem.active.sum()
        return self.solver_timeout or max(LEAST_TIMEOUT, TIMEOUT_FACTOR * self.slowest or first)

    def guarded(self, solver: Solver, job: Job) -> Outcome:
        """Solve. If the solver crashes or hangs, that is the outcome of this one fit."""
        timeout, started = self._timeout(job), time.time()
        job.deadline = started + min(timeout, self.left + 0.01)
        with callers_signals():
            try:
                with watchdog(lambda: job.deadline - time.time(), _Hung, kill=True):
                    outcome = solver.solve(job)
            except _Hung:
                outcome = Outcome("time_limit")
            except OdrError:
                raise
            except Exception as error:
                outcome = Outcome("failed", None, f"it raised {type(error).__name__}: {error}")
        if not isinstance(outcome, Outcome):
            return outcome
        if job.overdue and not outcome.converged:
            self.check()
            outcome = Outcome("failed", None, f"it was stopped after {timeout:.3g} s; `solver_timeout` allows more")
        if outcome.status == "failed" and outcome.iterations is None:
            log.warning("The solver %s gave no answer for one candidate: %s", solver.name, outcome.message)
        else:
            self.slowest = max(self.slowest, time.time() - started)
        return outcome
