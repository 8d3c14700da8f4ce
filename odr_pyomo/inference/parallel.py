"""Independent pieces of work, spread over processes. The results do not depend on how many there are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """`count` processes, or one for each core."""

    count: int | None = None

    def map(self, work: Callable[..., list[Result]], items: Sequence[Item], *shared: Any) -> list[Result]:
        """The results of ``work(some items, *shared)`` for all `items`, in order.

        Each worker gets one batch, so that it sets up what is `shared` only once.
        """
        import joblib

        count = min(self.count or joblib.cpu_count(), len(items))
        if count <= 1:
            return work(items, *shared)
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            batches = joblib.Parallel(count, max_nbytes=None)(
                joblib.delayed(work)(items[n::count], *shared) for n in range(count)
            )
        return [batches[n % count][n // count] for n in range(len(items))]
