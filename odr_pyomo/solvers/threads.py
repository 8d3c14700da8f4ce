"""One thread for the numerical libraries. More only slow banded problems down."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits


class _Limit:
    """BLAS's limit is the whole process's, so it is lifted only when the last thread that needs it has finished."""

    lock, users, undo = threading.Lock(), 0, ExitStack()


@contextmanager
def one_thread() -> Iterator[None]:
    with _Limit.lock:
        _Limit.undo.enter_context(threadpool_limits(1, "blas"))  # anew, since a library may have been loaded since
        _Limit.users += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if not _Limit.users:
                _Limit.undo.close()
