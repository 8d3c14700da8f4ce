"""The caller's own signals, such as the SIGALRM of a timeout, while a solver runs."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class _FromHandler(BaseException):
    """Carries what the caller's signal handler raised past each `except Exception`."""


def in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def callers_signals() -> Iterator[None]:
    """What a signal handler raises within the block comes out of it, and is not taken for a solver's crash."""
    handlers = {n: signal.getsignal(n) for n in signal.valid_signals()} if in_main_thread() else {}
    handlers = {n: h for n, h in handlers.items() if callable(h) and h is not signal.default_int_handler}
    raised: list[Exception] = []

    def relay(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)  # type: ignore[index, operator, misc]
        except Exception as error:
            raised.append(error)
            raise _FromHandler from None

    for number in handlers:
        signal.signal(number, relay)
    try:
        with contextlib.suppress(_FromHandler):
            yield
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is relay:  # the handler may have installed another
                signal.signal(number, handler)
    if raised:
        raise raised[0]
