"""Independent pieces of work, on local processes or on a Dask cluster. Results do not depend on which.

Both are used through `concurrent.futures.Executor`, and do their own scheduling.
"""

from __future__ import annotations

import logging
import multiprocessing
import os
import pickle
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, Self, TypeVar

from odr_pyomo.errors import InputError, OdrError
from odr_pyomo.solvers.threads import one_thread

log = logging.getLogger("odr_pyomo")

Result = TypeVar("Result")

CONNECTION_SECONDS = 10
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class _Task:
    """A call as one opaque object: Dask would search plain arguments for tasks of its own."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self.work = work

    def __call__(self) -> Any:
        with one_thread():
            return self.work()


class Workers:
    """`count` local processes (by default one for each core), or the cluster whose `scheduler` has that address.

    Processes start when first needed, and end with the `with` block. One local worker is this process itself.
    """

    def __init__(self, count: int | None = None, scheduler: str | None = None) -> None:
        self.count, self.scheduler = count, scheduler
        self._executor: Executor | None = None
        self._client: Any = None
        self._cleanup = ExitStack()

    @property
    def requested(self) -> bool:
        """Whether the user asked for several. Starting them takes a second, which quick work does not repay."""
        return self.scheduler is not None or (self.count or 1) > 1

    def __enter__(self) -> Self:
        if self.scheduler is not None:
            self._started()  # a wrong address must show before any computing
        return self

    def __exit__(self, *_: object) -> None:
        self._executor = self._client = None
        self._cleanup.close()

    def each(
        self, work: Callable[..., Result], items: Sequence[Any], *shared: Any
    ) -> Iterator[tuple[int, Result | Exception]]:
        """The number and the result of ``work(item, *shared)`` for each item as it finishes, or what it raised."""
        waiting = {number: _Task(partial(work, item, *shared)) for number, item in enumerate(items)}
        while waiting:
            for number, result in self._run(dict(waiting)):
                if not isinstance(result, BrokenExecutor):
                    del waiting[number]
                    yield number, result
            # A local process that dies takes all unfinished work with it. What was running is tried alone.
            for number in list(waiting)[: self._size()]:
                ((_, result),) = self._run({number: waiting.pop(number)})
                yield number, _died() if isinstance(result, BrokenExecutor) else result

    def map(self, work: Callable[..., list[Result]], items: Sequence[Any], *shared: Any) -> list[Result]:
        """The results of ``work(some items, *shared)`` for all `items`, in order.

        Each worker gets one batch, so that it sets up what is `shared` only once.
        """
        count, batches = min(self._size(), len(items)), {}
        for number, batch in self.each(work, [items[n::count] for n in range(count)], *shared):
            if isinstance(batch, Exception):
                raise batch
            batches[number] = batch
        return [batches[n % count][n // count] for n in range(len(items))]

    def _size(self) -> int:
        if self.scheduler is not None:
            self._started()
            return max(len(self._client.nthreads()), 1)
        if self.count is None:
            from joblib import cpu_count

            self.count = cpu_count()
        return self.count

    def _started(self) -> Executor | None:
        if self._executor is None and self.scheduler is not None:
            self._client = self._cleanup.enter_context(_connected(self.scheduler))
            self._executor = self._client.get_executor(pure=False)
        elif self._executor is None and self._size() > 1:
            from joblib.externals.loky import ProcessPoolExecutor

            # A worker that is killed cannot remove its solver's files, so they all go in one folder.
            scratch = self._cleanup.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            pool = ProcessPoolExecutor(self.count, initializer=_serve, initargs=(os.getpid(), scratch), env=_ONE_THREAD)
            self._cleanup.callback(pool.shutdown, kill_workers=True)
            self._executor = pool
        return self._executor

    def _run(self, tasks: Mapping[int, _Task]) -> Iterator[tuple[int, Any]]:
        executor, futures, broken = self._started(), {}, False
        for number, task in tasks.items():
            try:
                if executor is None:
                    yield number, task()
                else:
                    futures[executor.submit(task)] = number
            except Exception as error:
                broken |= isinstance(error, BrokenExecutor)
                yield number, _unsendable() if executor and isinstance(error, TypeError) else error
        for future in as_completed(futures):
            try:
                result = future.result()
            except pickle.PicklingError:
                result = _unsendable()
            except Exception as error:
                broken |= isinstance(error, BrokenExecutor)
                result = _died() if type(error).__name__ == "KilledWorker" else error
            yield futures[future], result
        if broken:
            self.__exit__()


def _died() -> OdrError:
    return OdrError("A worker process died each time that it tried this work. It may need more memory than there is.")


def _unsendable() -> InputError:
    return InputError(
        "The `edit`, the solver or another option cannot be pickled, and so cannot go to another process. "
        "Let it hold no open file or lock, or set `workers=1`."
    )


def _connected(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A `scheduler` needs Dask. Install it with `pip install distributed`.") from None
    try:
        client = Client(address, timeout=CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}. Check the address.") from None
    if not client.nthreads():
        log.warning("The cluster at %s has no worker yet. Work will wait for one.", address)
    return client


def _serve(parent: int, scratch: str) -> None:
    """Set up a local worker. Ctrl-C is its parent's to handle, and it does not outlive its parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tempfile.tempdir = scratch

    def watch() -> None:
        import psutil

        while os.getppid() == parent:
            time.sleep(0.2)
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    if os.name == "posix":  # elsewhere an orphan keeps its parent's number
        # Under any other method Pyomo's locks have names, and each worker that is ended would cause a warning.
        multiprocessing.set_start_method("fork", force=True)
        threading.Thread(target=watch, daemon=True).start()
