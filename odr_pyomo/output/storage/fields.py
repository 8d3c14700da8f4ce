"""Fields of dataclasses as plain values, and back, guided by their type annotations.

To store something new, give a stored dataclass a field with a default. It is written under its own name whenever
it differs from that default, so its name is part of the file format. An annotation may be built from bool, int,
float, str, Floats, Indices, Mask, sp.Expr, None, tuples, dictionaries and other dataclasses. Only annotations
choose the classes that are made: a file never does.
"""

from __future__ import annotations

import dataclasses
import types
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.results.plain import numbers

_ARRAYS: dict[Any, Any] = {Floats: float, Indices: np.intp, Mask: bool}


@cache
def _fields(kind: Any) -> dict[str, tuple[dataclasses.Field[Any], Any]]:
    """Each field with its annotation. One that takes no part in comparisons is a cache."""
    hints = typing.get_type_hints(kind)
    return {f.name: (f, hints[f.name]) for f in dataclasses.fields(kind) if f.init and f.compare}


def _is_default(field: dataclasses.Field[Any], value: Any) -> bool:
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    if isinstance(value, np.ndarray) or isinstance(default, np.ndarray):
        return isinstance(default, np.ndarray) and np.array_equal(value, default)
    return value is default or value == default


def _parts(hint: Any, count: int) -> Sequence[Any]:
    """The annotation of each of `count` items."""
    parts = typing.get_args(hint)
    return parts if typing.get_origin(hint) is tuple and Ellipsis not in parts else [parts[0]] * count


def _without_none(hint: Any) -> Any:
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        (hint,) = (part for part in typing.get_args(hint) if part is not type(None))
    return type(typing.get_args(hint)[0]) if typing.get_origin(hint) is typing.Literal else hint


def write(value: Any, formula: Callable[[sp.Expr], str], skip: Collection[str] = ()) -> dict[str, Any]:
    """The fields of a dataclass that differ from their defaults, but for those to `skip`."""

    def plain(item: Any, hint: Any) -> Any:
        if item is None:
            return None
        hint = _without_none(hint)
        if hint in (float, Floats):
            return numbers(item)
        if hint in (bool, int, str):
            return hint(item)
        if hint in _ARRAYS:
            return np.asarray(item).tolist()
        if hint is sp.Expr:
            return formula(item)
        if dataclasses.is_dataclass(hint):
            return write(item, formula)
        if isinstance(item, Mapping):
            keys, values = typing.get_args(hint)
            return [[plain(key, keys), plain(entry, values)] for key, entry in item.items()]
        return [plain(*pair) for pair in zip(item, _parts(hint, len(item)), strict=True)]

    kind: Any = type(value)
    own = ((name, getattr(value, name), *about) for name, about in _fields(kind).items() if name not in skip)
    return {name: plain(item, hint) for name, item, field, hint in own if not _is_default(field, item)}


def read(
    kind: Any, entry: Mapping[str, Any], formula: Callable[[str], sp.Expr], skip: Collection[str] = ()
) -> dict[str, Any]:
    """The keywords for the dataclass `kind` that `write` put into `entry`."""

    def restored(item: Any, whole: Any) -> Any:
        if item is None and type(None) in typing.get_args(whole):
            return None
        hint = _without_none(whole)
        if hint is float:
            return np.nan if item is None else float(item)
        if hint in (bool, int, str):
            return hint(item)
        if hint in _ARRAYS:
            return np.array(item, dtype=_ARRAYS[hint])
        if hint is sp.Expr:
            return formula(item)
        if isinstance(hint, type) and dataclasses.is_dataclass(hint):
            return hint(**read(hint, item, formula))
        if typing.get_origin(hint) in (dict, Mapping):
            keys, values = typing.get_args(hint)
            return {restored(key, keys): restored(value, values) for key, value in item}
        items = [restored(*pair) for pair in zip(item, _parts(hint, len(item)), strict=True)]
        return items if typing.get_origin(hint) is list else tuple(items)

    own = _fields(kind).items()
    return {name: restored(entry[name], hint) for name, (_, hint) in own if name in entry and name not in skip}


def advisory(kind: Any, name: str) -> bool:
    """Whether a reader that ignores this field still reads the model rightly: ``metadata={"advisory": True}``."""
    return bool(_fields(kind)[name][0].metadata.get("advisory"))
