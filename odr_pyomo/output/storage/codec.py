"""Dataclasses as strict JSON, and back, guided by their type annotations alone.

A dataclass is an object with a key for each field, so the names of the fields are the file format. A new field needs
a default, which earlier files then get. A field with ``compare=False`` is derived from the others, and is not stored.

    annotation                          in the file
    bool, int, str, Literal, X | None   itself
    float, Floats                       numbers, with null for NaN, and "inf" and "-inf"
    Indices, Mask                       whole numbers
    any array that is empty             {"shape": [0, 3]}, which nested lists cannot say
    sp.Expr                             text
    tuple, list, frozenset              a list
    dict, Mapping                       a list of pairs, which keeps its order when a file is reformatted

Only annotations choose the classes that are made: a file never does.
"""

from __future__ import annotations

import dataclasses
import types
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
import sympy as sp

from odr_pyomo.output.storage.formulas import read_formula, write_formula
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.results.plain import numbers

_ARRAYS: dict[Any, Any] = {Floats: float, Indices: np.intp, Mask: bool}


class UnknownKey(ValueError):
    """A key that no field has. Its one argument is the key's place."""


def write(value: Any, hint: Any) -> Any:
    """`value`, which has the annotation `hint`, as plain values."""
    if value is None:
        return None
    hint = _without_none(hint)
    if hint in _ARRAYS and not np.size(value):
        return {"shape": list(np.shape(value))}
    if hint in (float, Floats):
        return numbers(value)
    if hint in _ARRAYS:
        return np.asarray(value, dtype=np.intp).tolist()
    if hint in (bool, int, str):
        return hint(value)
    if hint is sp.Expr:
        return write_formula(value)
    if _is_dataclass(hint):
        return {name: write(getattr(value, name), own) for name, own in _fields(hint).items()}
    items = list(value.items() if isinstance(value, Mapping) else value)
    return [write(item, own) for item, own in zip(items, _item_hints(hint, len(items)), strict=True)]


def read(plain: Any, hint: Any, place: str) -> Any:
    """What `write` made `plain` from. A `ValueError` names the `place` of anything malformed."""
    if plain is None and type(None) in get_args(hint):
        return None
    hint = _without_none(hint)
    if hint in _ARRAYS:
        return _array(plain, _ARRAYS[hint], place)
    if hint in (int, float):
        number = _array([plain], hint, place)
        _expect(number.shape == (1,), place, "a number")
        return hint(number[0])
    if hint in (bool, str):
        _expect(isinstance(plain, hint), place, "text" if hint is str else "true or false")
        return plain
    if hint is sp.Expr:
        return read_formula(read(plain, str, place))
    if _is_dataclass(hint):
        return _instance(plain, hint, place)
    _expect(isinstance(plain, list), place, "a list")
    hints, kind = _item_hints(hint, len(plain)), get_origin(hint)
    _expect(len(hints) == len(plain), place, f"a list of {len(hints)}")
    items = (read(item, own, f"{place}[{n}]") for n, (item, own) in enumerate(zip(plain, hints, strict=True)))
    return dict(items) if kind is Mapping else kind(items)


def _instance(plain: Any, kind: Any, place: str) -> Any:
    _expect(isinstance(plain, dict), place, "an object")
    hints = _fields(kind)
    for key in sorted(plain.keys() - hints.keys()):
        raise UnknownKey(f"{place}.{key}")
    for field in dataclasses.fields(kind):
        if field.name in hints.keys() - plain.keys() and field.default is field.default_factory:  # both are MISSING
            raise ValueError(f"it lacks `{place}.{field.name}`")
    return kind(**{key: read(item, hints[key], f"{place}.{key}") for key, item in plain.items()})


def _array(plain: Any, kind: Any, place: str) -> Any:
    if isinstance(plain, dict):
        for key in sorted(plain.keys() - {"shape"}):
            raise UnknownKey(f"{place}.{key}")
        shape = read(plain.get("shape"), list[int], f"{place}.shape")
        _expect(0 in shape, place, "empty")
        return np.zeros(shape, kind)
    _expect(isinstance(plain, list), place, "a list")
    try:
        values = np.array(plain, dtype=float)
    except (ValueError, TypeError):
        raise ValueError(f"`{place}` is not made of numbers") from None
    with np.errstate(invalid="ignore"):
        array = values.astype(kind, copy=False)
    _expect(kind is float or np.array_equal(array, values), place, "made of 0 and 1" if kind is bool else "whole")
    return array


def _expect(holds: bool, place: str, what: str) -> None:
    if not holds:
        raise ValueError(f"`{place}` is not {what}")


def _is_dataclass(hint: Any) -> bool:
    return isinstance(hint, type) and dataclasses.is_dataclass(hint)


@cache
def _fields(kind: Any) -> dict[str, Any]:
    """The annotation of each field that is stored."""
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind) if field.init and field.compare}


def _without_none(hint: Any) -> Any:
    if get_origin(hint) in (Union, types.UnionType):
        (hint,) = (part for part in get_args(hint) if part is not type(None))
    return type(get_args(hint)[0]) if get_origin(hint) is Literal else hint


def _item_hints(hint: Any, count: int) -> Sequence[Any]:
    """The annotation of each item of a collection that has `count`. An item of a mapping is a pair."""
    kind, parts = get_origin(hint), get_args(hint)
    if kind in (dict, Mapping):
        return [types.GenericAlias(tuple, parts)] * count
    if kind not in (tuple, list, frozenset):
        raise TypeError(f"A field of type {hint} cannot be stored: see the table in {__name__}.")
    return parts if kind is tuple and Ellipsis not in parts else [parts[0]] * count
