"""Independent pieces of work, on local processes or on a Dask cluster. Results do not depend on which.

Both are used through `concurrent.futures.Executor`, and do their own scheduling.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from odr_pyomo.errors import InputError, OdrError

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECTION_SECONDS = 10
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class WorkerDied(OdrError):
    """A piece of work ended the process that ran it, each time that it was tried."""


def _on_one_thread(work: Callable[..., Result], *arguments: Any) -> Result:
    with threadpool_limits(1, "blas"):
        return work(*arguments)


@dataclass(frozen=True)
class Workers:
    """`count` local processes (by default one for each core), or the cluster whose `scheduler` has that address."""

    count: int | None = None
    scheduler: str | None = None

    @property
    def requested(self) -> bool:
        """Whether the user asked for several. Starting them takes a second, which quick work does not repay."""
        return self.scheduler is not None or (self.count or 1) > 1

    @contextmanager
    def _executor(self) -> Iterator[tuple[Executor | None, int]]:
        """The executor and its size. One local worker is this process itself."""
        if self.scheduler is None:
            from joblib import cpu_count
            from joblib.externals.loky import get_reusable_executor

            count = self.count or cpu_count()
            pool = get_reusable_executor(count, env=_ONE_THREAD) if count > 1 else None
            try:
                yield pool, count
            except BaseException:
                if pool is not None:
                    pool.shutdown(kill_workers=True)
                raise
            return
        try:
            from distributed import Client

            client = Client(self.scheduler, timeout=CONNECTION_SECONDS, set_as_default=False)
        except ImportError:
            raise InputError("A `scheduler` needs Dask. Install it with `pip install distributed`.") from None
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {self.scheduler}: {error}. Check the address."
            ) from None
        with client:
            yield client.get_executor(pure=False), max(len(client.nthreads()), 1)

    def each(
        self, work: Callable[..., Result], items: Sequence[Item], *shared: Any
    ) -> Iterator[tuple[int, Result | Exception]]:
        """The number and the result of ``work(item, *shared)`` for each item as it finishes, or what it raised."""
        broken = []
        with self._executor() as (executor, _):
            for number, result in _run(executor, work, dict(enumerate(items)), shared):
                if isinstance(result, BrokenExecutor):
                    broken.append(number)
                else:
                    yield number, result
        # A local process that dies takes all unfinished work with it. Run alone, each piece shows if it was the cause.
        for number in sorted(broken):
            with self._executor() as (executor, _):
                ((_, result),) = _run(executor, work, {number: items[number]}, shared)
            died = WorkerDied("Its worker process died twice. It may need more memory than there is.")
            yield number, died if isinstance(result, BrokenExecutor) else result

    def map(self, work: Callable[..., list[Result]], items: Sequence[Item], *shared: Any) -> list[Result]:
        """The results of ``work(some items, *shared)`` for all `items`, in order.

        Each worker gets one batch, so that it sets up what is `shared` only once.
        """
        with self._executor() as (_, size):
            count = min(size, len(items))
        batches: dict[int, list[Result]] = {}
        for number, batch in self.each(work, [items[n::count] for n in range(count)], *shared):
            if isinstance(batch, Exception):
                raise batch
            batches[number] = batch
        return [batches[n % count][n // count] for n in range(len(items))]


def _run(
    executor: Executor | None, work: Callable[..., Result], items: dict[int, Any], shared: Sequence[Any]
) -> Iterator[tuple[int, Result | Exception]]:
    futures = {}
    for number, item in items.items():
        try:
            if executor is None:
                yield number, _on_one_thread(work, item, *shared)
            else:
                futures[executor.submit(_on_one_thread, work, item, *shared)] = number
        except Exception as error:
            yield number, error
    for future in as_completed(futures):
        try:
            yield futures[future], future.result()
        except Exception as error:
            yield futures[future], error
