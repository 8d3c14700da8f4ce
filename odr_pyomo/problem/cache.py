"""Derived values, kept on the object that they derive from, so that no analysis shares one with another."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar

Owner = TypeVar("Owner")
Value = TypeVar("Value")


class Cache:
    """The last few values of each kind. A copy, or a pickle, is empty."""

    def __init__(self) -> None:
        self._kinds: dict[Hashable, list[tuple[tuple[Any, ...], Any]]] = {}

    def recent(self, kind: Hashable, key: tuple[Any, ...], make: Callable[[], Value], keep: int) -> Value:
        """The value for `key`. Before a new one is made, all but `keep` − 1 others of its kind are released."""
        entries = self._kinds.setdefault(kind, [])
        for known, value in entries[:]:
            if known == key:
                return value
        known = value = None  # type: ignore[assignment]
        del entries[keep - 1 :]
        entries.insert(0, (key, made := make()))
        return made

    def clear(self) -> None:
        self._kinds.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()


def cache_of(owner: object) -> Cache:
    return vars(owner).setdefault("_derived", Cache())


def kept_on_argument(function: Callable[[Owner], Value]) -> Callable[[Owner], Value]:
    """Like `cached_property`, for a function of one frozen dataclass that is defined in a lower layer."""

    @wraps(function)
    def kept(owner: Owner) -> Value:
        return cache_of(owner).recent(function, (), lambda: function(owner), 1)

    return kept
