"""Ending a block of code that overruns, in any thread, and without disturbing the caller's own signals."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from odr_pyomo.solvers import ampl
from odr_pyomo.solvers.signals import in_main_thread

#: Seconds for an overdue block to end by itself, and for one to clean up after it was killed or interrupted.
GRACE, CLEANING = 1.0, 2.0
_POLL = 0.05


@contextlib.contextmanager
def watchdog(left: Callable[[], float], stop: type[BaseException], kill: bool = False) -> Iterator[None]:
    """Raise `stop` in the block if it is still running a moment after `left()` seconds have fallen to zero.

    With `kill`, the processes that the block has started go first. A call that blocks, such as a wait for a lock,
    can be interrupted only in the main thread, and only where there are signals.
    """
    owner, done, sent, turn = threading.current_thread(), threading.Event(), threading.Event(), threading.Lock()
    previous = signal.getsignal(signal.SIGALRM) if hasattr(signal, "pthread_kill") and in_main_thread() else None
    spared = _children(owner) if kill else set()

    def watch() -> None:
        while (seconds := left()) > 0:
            if done.wait(min(seconds, GRACE)):
                return
        due = time.monotonic() + GRACE
        while not done.wait(_POLL):
            if kill and (started := _children(owner) - spared):
                for number in started:
                    ampl.kill(number)
                spared.update(started)
                due = time.monotonic() + CLEANING  # a solver that lost its process returns by itself
            elif time.monotonic() > due:
                with turn:
                    if not done.is_set():
                        interrupt()
                due = time.monotonic() + CLEANING

    def interrupt() -> None:
        sent.set()
        if previous is None:
            _raise_in(owner, stop)
        else:
            signal.pthread_kill(owner.ident or 0, signal.SIGALRM)

    def on_alarm(number: int, frame: Any) -> None:
        if sent.is_set():
            sent.clear()
            if not done.is_set():
                raise stop
        elif callable(previous):
            previous(number, frame)
        elif previous == signal.SIG_DFL:
            signal.signal(number, previous)
            signal.raise_signal(number)

    thread = threading.Thread(target=watch, daemon=True)
    if previous is not None:
        signal.signal(signal.SIGALRM, on_alarm)
    thread.start()
    try:
        yield
    finally:
        try:
            with turn:
                done.set()
                if previous is None and sent.is_set():
                    _raise_in(owner, None)
        finally:
            done.set()
            thread.join()
            if previous is not None and signal.getsignal(signal.SIGALRM) is on_alarm:
                signal.signal(signal.SIGALRM, previous)


def _raise_in(thread: threading.Thread, kind: type[BaseException] | None) -> None:
    """Raise `kind` at the thread's next Python instruction. None withdraws one that is still to come."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), kind and ctypes.py_object(kind))


def _children(thread: threading.Thread) -> set[int]:
    """The processes that `thread` has started. Where the system does not tell, none that may be another thread's."""
    with contextlib.suppress(OSError):
        return set(map(int, Path(f"/proc/self/task/{thread.native_id}/children").read_text().split()))
    if thread is not threading.main_thread():
        return set()
    if hasattr(os, "waitid"):  # most often there are none, which this tells without a search
        try:
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        except ChildProcessError:
            return set()
    import psutil

    return {child.pid for child in psutil.Process().children()} - ampl.running
