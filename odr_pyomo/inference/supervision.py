"""Keeping a long search safe: a time limit, the best model so far, and a guard on solvers that crash or hang."""

from __future__ import annotations

import contextlib
import logging
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from odr_pyomo.errors import OdrError
from odr_pyomo.inference.journal import Journal
from odr_pyomo.solvers.contract import Job, Outcome, Solver

if TYPE_CHECKING:
    from odr_pyomo.inference.conditions import Conditions
    from odr_pyomo.inference.route import Solution

log = logging.getLogger("odr_pyomo")

#: A solve hangs once it has taken this many seconds, and this many times the slowest solve that finished.
LEAST_PATIENCE, PATIENCE_FACTOR = 30.0, 30.0
#: Before any solve has finished: seconds for each entry of X and active term. That is some 100 times the usual.
FIRST_PATIENCE = 2e-3


class OutOfTime(BaseException):
    """The time limit has passed. Like Ctrl-C, it is not an error, and no `except Exception` may swallow it."""


class _Hung(BaseException):
    pass


@dataclass(eq=False)
class Supervision:
    journal: Journal | None = None
    #: On the clock of `time.time`, which worker processes share.
    deadline: float = float("inf")
    #: Seconds for one solve, in place of the automatic limit.
    solver_timeout: float | None = None
    best: tuple[Conditions, Solution, float] | None = field(default=None, repr=False)
    slowest: float = 0.0

    def offer(self, conditions: Conditions, solution: Solution, score: float) -> None:
        """Keep `solution` if it is the best so far. Scores on different data do not compare: the later data win."""
        if self.best is None or self.best[0].specification is not conditions.specification or score < self.best[2]:
            self.best = conditions, solution, score

    def check(self) -> None:
        """Stop once the time is up and there is something to return."""
        if self.best is not None and time.time() > self.deadline:
            raise OutOfTime

    def for_worker(self) -> Supervision:
        return Supervision(
            self.journal, self.deadline if self.best else float("inf"), self.solver_timeout, None, self.slowest
        )

    def guarded(self, solver: Solver, job: Job) -> Outcome:
        """Solve. If the solver crashes or hangs, that is the outcome of this one fit."""
        first = FIRST_PATIENCE * job.point.states.size * job.problem.active.sum()
        patience = self.solver_timeout or max(LEAST_PATIENCE, PATIENCE_FACTOR * self.slowest or first)
        left = max(self.deadline - time.time(), 0.01) if self.best else float("inf")
        started = time.monotonic()
        try:
            with _alarm(min(patience, left)):
                outcome = solver.solve(job)
        except _Hung:
            self.check()
            outcome = Outcome("failed", None, f"it was stopped after {patience:.3g} s; `solver_timeout` allows more")
        except OdrError:
            raise
        except Exception as error:
            outcome = Outcome("failed", None, f"it raised {type(error).__name__}: {error}")
        else:
            self.slowest = max(self.slowest, time.monotonic() - started)
            return outcome
        log.warning("The solver %s gave no answer for one candidate: %s", solver.name, outcome.message)
        return outcome


@contextlib.contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    """After `seconds`, kill the processes that the block started and raise `_Hung`.

    Code in this process can be interrupted only in the main thread, and only where there are signals.
    """
    import psutil

    before, rung = set(psutil.Process().children(recursive=True)), threading.Event()
    interruptible = hasattr(signal, "pthread_kill") and threading.current_thread() is threading.main_thread()

    def ring() -> None:
        rung.set()
        for child in set(psutil.Process().children(recursive=True)) - before:
            with contextlib.suppress(psutil.Error):
                child.kill()
        # A solver that lost its process returns by itself, and cleans up on its way.
        if interruptible and not done.wait(1.0):
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGALRM)

    def interrupt(*_: object) -> None:
        if not done.is_set():
            raise _Hung

    done, timer = threading.Event(), threading.Timer(min(seconds, threading.TIMEOUT_MAX), ring)
    previous = signal.signal(signal.SIGALRM, interrupt) if interruptible else None
    timer.start()
    try:
        yield
    finally:
        done.set()
        timer.cancel()
        timer.join()
        if interruptible:
            signal.signal(signal.SIGALRM, previous or signal.SIG_DFL)
    if rung.is_set():
        raise _Hung
