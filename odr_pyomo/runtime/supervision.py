"""Keeping a long search safe: a time limit, the best model so far, and a guard on solvers that crash or hang."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from odr_pyomo.errors import OdrError
from odr_pyomo.runtime.checkpoints import Checkpoints
from odr_pyomo.solvers.contract import Job, Outcome, Solver

log = logging.getLogger("odr_pyomo")

#: A solve hangs once it has taken this many seconds, and this many times the slowest solve that finished.
LEAST_PATIENCE, PATIENCE_FACTOR = 30.0, 30.0
#: Before any solve has finished: seconds for each entry of X and active term. That is some 100 times the usual.
FIRST_PATIENCE = 2e-3
#: Seconds for an overdue solver to return by itself, and for one to clean up after it was killed or interrupted.
GRACE, CLEANING = 1.0, 10.0


class OutOfTime(BaseException):
    """The time limit has passed. Like Ctrl-C, it is not an error, and no `except Exception` may swallow it."""


class _Hung(BaseException):
    pass


@dataclass(eq=False)
class Supervision:
    checkpoints: Checkpoints | None = None
    #: On the clock of `time.time`, which worker processes share.
    deadline: float = float("inf")
    #: Seconds for one solve, in place of the automatic limit.
    solver_timeout: float | None = None
    #: What to return if the work is stopped, and its score.
    best: Any = field(default=None, repr=False)
    score: float = float("inf")
    slowest: float = 0.0
    #: Whether the process that sent this copy to a worker has a model to return.
    covered: bool = False
    #: What is raised at the deadline.
    stop: type[BaseException] = OutOfTime

    @property
    def left(self) -> float:
        """Seconds until the deadline, which holds only once there is something to return."""
        return self.deadline - time.time() if self.best or self.covered else float("inf")

    def offer(self, answer: Any, score: float, anew: bool = False) -> None:
        """Keep `answer` if it is the best so far, or if the scores start `anew`."""
        if self.best is None or anew or score < self.score:
            self.best, self.score = answer, score

    def check(self) -> None:
        if self.left <= 0:
            raise self.stop

    def end(self, cause: BaseException) -> None:
        """Stop at the first chance, as `cause` stopped another search."""
        self.deadline, self.stop = 0.0, type(cause)

    def for_worker(self) -> Supervision:
        return replace(self, best=None, covered=self.best is not None)

    def guarded(self, solver: Solver, job: Job) -> Outcome:
        """Solve. If the solver crashes or hangs, that is the outcome of this one fit."""
        first = FIRST_PATIENCE * job.point.states.size * job.problem.active.sum()
        patience = self.solver_timeout or max(LEAST_PATIENCE, PATIENCE_FACTOR * self.slowest or first)
        started = time.monotonic()
        try:
            with _alarm(min(patience, self.left + 0.01)):
                outcome = solver.solve(job)
        except _Hung:
            self.check()
            outcome = Outcome("failed", None, f"it was stopped after {patience:.3g} s; `solver_timeout` allows more")
        except OdrError:
            raise
        except Exception as error:
            outcome = Outcome("failed", None, f"it raised {type(error).__name__}: {error}")
        else:
            if not isinstance(outcome, Outcome) or outcome.status != "failed" or outcome.iterations is not None:
                self.slowest = max(self.slowest, time.monotonic() - started)
                return outcome
        log.warning("The solver %s gave no answer for one candidate: %s", solver.name, outcome.message)
        return outcome


def _children() -> set[Any]:
    """This process's own children. Most often it has none, which the system tells without a search."""
    if hasattr(os, "waitid"):
        try:
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        except ChildProcessError:
            return set()
    import psutil

    return set(psutil.Process().children())


def _kill(children: set[Any]) -> None:
    import psutil

    for child in children:
        with contextlib.suppress(psutil.Error):
            for process in (child, *child.children(recursive=True)):
                with contextlib.suppress(psutil.Error):
                    process.kill()


@contextlib.contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    """After `seconds`, kill the processes that the block started and raise `_Hung`.

    Code in this process can be interrupted only in the main thread, and only where there are signals.
    """
    before, rung = _children(), threading.Event()
    interruptible = hasattr(signal, "pthread_kill") and threading.current_thread() is threading.main_thread()

    def ring() -> None:
        rung.set()
        due = time.monotonic() + GRACE
        while not done.wait(0.05):
            if started := _children() - before:
                _kill(started)
                before.update(started)
                due = time.monotonic() + CLEANING  # a solver that lost its process returns by itself
            elif interruptible and time.monotonic() > due:
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGALRM)
                due = time.monotonic() + CLEANING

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
