"""What a user may declare, as plain data. Python keywords and the model file's keys are the same words."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any, TypeAlias, TypedDict, get_type_hints

import numpy as np
import sympy as sp

from odr_pyomo.errors import InputError, blame, unknown
from odr_pyomo.problem.names import identifier, rate_name, unprimed

Formula: TypeAlias = str | float | sp.Expr


class Declarations(TypedDict, total=False):
    """The keywords of `discover` and `fit` that describe the problem. docs/model-file.md explains each.

    A keyword's mark names the table that holds it in the model file, where "reading" is a part of [data]. One with
    no mark is a table by itself. A flag of the command line is passed on if it has the name of a keyword.
    """

    # How files are read.
    time: Annotated[str, "reading"]
    time_unit: Annotated[str, "reading"]
    run: Annotated[str | Sequence[str], "reading"]
    day_first: Annotated[bool, "reading"]
    decimal: Annotated[str, "reading"]
    sheet: Annotated[str, "reading"]
    quantity: Annotated[str, "reading"]
    steady_doses: Annotated[int, "reading"]
    space: Annotated[str | Sequence[str], "reading"]
    # What the columns are.
    states: Annotated[Sequence[str], "data"]
    inputs: Annotated[Sequence[str] | Mapping[str, Formula], "data"]
    interpolation: Annotated[str | Mapping[str, str], "data"]
    hidden: Annotated[Sequence[str], "data"]
    order: Annotated[Mapping[str, int] | int | str, "data"]
    errors: Annotated[Mapping[str, str], "data"]
    angles: Annotated[Sequence[str] | Mapping[str, float], "data"]
    discrete: Annotated[bool, "data"]
    doses: Annotated[Mapping[str, str], "data"]
    # The candidates.
    degree: Annotated[int | None, "library"]
    derivatives: Annotated[int, "library"]
    terms: Annotated[Sequence[Formula], "library"]
    denominator: Annotated[Mapping[str, Any], "library"]
    libraries: Mapping[str, Mapping[str, Any]]
    require: Annotated[Mapping[str, Sequence[Formula]], "library"]
    exclude: Annotated[Sequence[Formula] | Mapping[str, Sequence[Formula]], "library"]
    alternatives: Annotated[Sequence[Sequence[Formula]], "library"]
    varies: Annotated[Mapping[str, Sequence[Formula]], "library"]
    #: Both a table of its own and a key of [library], which are joined.
    reactions: Annotated[Mapping[str, Any], "library"]
    families: Mapping[str, Callable[..., Any] | Sequence[Formula]]
    # How far the search looks.
    grow: Annotated[bool, "library"]
    shapes: Annotated[Sequence[str], "library"]
    without_shapes: Annotated[Sequence[str], "library"]
    effort: Annotated[str, "method"]
    # What is known.
    parameters: Mapping[str, Mapping[str, Any]]
    definitions: Mapping[str, Formula]
    equations: Mapping[str, Formula]
    diffusion: Mapping[str, Formula]
    observations: Mapping[str, Formula]
    initial: Mapping[str, Any]
    boundary: Mapping[str, Any] | str
    history: Mapping[str, Formula]
    events: Sequence[Mapping[str, Any]]
    derived: Mapping[str, Formula]
    units: Mapping[str, str]
    noise: Mapping[str, Any] | float
    relations: Annotated[Sequence[str], "constraints"]
    conserved: Annotated[Sequence[Formula], "constraints"]
    nonnegative: Annotated[Sequence[str], "constraints"]
    # How the loss is made.
    rule: Annotated[str | Mapping[str, Any], "method"]
    dynamics_std: Annotated[Any, "method"]
    coefficient_std: Annotated[Any, "method"]
    shared_noise: Annotated[bool, "method"]
    correlated: Annotated[Sequence[Sequence[str]], "method"]
    hessian: Annotated[str, "method"]
    starts: Annotated[int, "method"]
    evaluate: Annotated[bool, "method"]


def _keys_of(*marks: str | None) -> tuple[str, ...]:
    hints = get_type_hints(Declarations, include_extras=True)
    return tuple(key for key, hint in hints.items() if getattr(hint, "__metadata__", [None])[0] in marks)


READING_KEYS = _keys_of("reading")
#: The model file's tables whose keys are declarations themselves.
GROUPS = {"data": _keys_of("reading", "data")} | {g: _keys_of(g) for g in ("library", "constraints", "method")}
#: The declarations that are a table of the model file, or a list of tables.
TABLES = _keys_of(None)


def table(value: Any, allowed: Iterable[str] | None = None, *key: str, kind: str = "keyword") -> dict[str, Any]:
    """`value` as a dictionary, whose keys are all `allowed` where that is given."""
    with blame(*key):
        if value is None:
            return {}
        if not isinstance(value, Mapping):
            raise InputError(f"{_place(key)} must be a table of names and values, not {value!r}.")
    for name in value if allowed is not None else ():
        if name not in (allowed or ()):
            with blame(*key, str(name)):
                raise unknown(f"key in {_place(key)}:" if key else kind, name, allowed or ())
    return {str(name): entry for name, entry in value.items()}


def listed(value: Any, *key: str) -> list[Any]:
    """`value` as a list. A lone text or expression is a list of one."""
    if value is None:
        return []
    if isinstance(value, str | sp.Basic):
        return [value]
    with blame(*key):
        if isinstance(value, Mapping) or not isinstance(value, Iterable):
            raise InputError(f"{_place(key)} must be a list, not {value!r}.")
    return list(value)


def axis_names(value: Any) -> list[str]:
    """The columns that `space` names."""
    names = [str(name).strip() for name in (value.split(",") if isinstance(value, str) else listed(value, "space"))]
    if not 1 <= len(set(names)) == len(names) <= 2:
        with blame("space"):
            raise InputError(f"`space` names one or two different columns, as ['x'] or ['x', 'y'], not {value!r}.")
    return names


def number(value: Any, *key: str, least: float = -math.inf, infinite: bool = False) -> float:
    """`value` as a finite float, no less than `least`."""
    with blame(*key):
        if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real) or value != value:
            raise InputError(f"{_place(key)} must be a number, not {value!r}.")
        if isinstance(value, int) and abs(value) > sys.float_info.max:
            value = math.inf if value > 0 else -math.inf
        if value < least or (math.isinf(value) and not infinite):
            floor = f" and at least {least:g}" if least > -math.inf else ""
            raise InputError(f"{_place(key)} must be finite{floor}, not {value!r}.")
    return float(value)


def positive(value: Any, *key: str) -> float:
    """`value` as a float above zero."""
    with blame(*key):
        if number(value, *key) <= 0:
            raise InputError(f"{_place(key)} must be above zero, not {value!r}.")
    return float(value)


def whole(value: Any, *key: str, least: int = 0, most: int = 10**9) -> int:
    """`value` as an integer from `least` to `most`."""
    with blame(*key):
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise InputError(f"{_place(key)} must be a whole number, not {value!r}.")
        if not least <= int(value) <= most:
            raise InputError(f"{_place(key)} must be from {least} to {most}, not {value}.")
    return int(value)


def flag(value: Any, *key: str) -> bool:
    """`value` as true or false."""
    with blame(*key):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{_place(key)} must be true or false, not {value!r}.")
    return bool(value)


def choice(value: Any, choices: Sequence[str], *key: str) -> str:
    """`value` as one of `choices`."""
    with blame(*key):
        if not isinstance(value, str) or value not in choices:
            raise unknown(_place(key), value, choices)
    return value


def resolve(name: Any, labels: Mapping[str, str], kind: str, *key: str, advice: str = "") -> str:
    """The identifier that `name` refers to, given as a key or a value of `labels` (identifier: label).

    Unless it is a label, ``x'`` refers to the derivative ``x_dot``.
    """
    text = str(name)
    root, primes = unprimed(text)
    safe = rate_name(identifier(root), primes) if primes else identifier(text)
    for found in (*(k for k, label in labels.items() if label == text), text, safe):
        if found in labels:
            return found
    with blame(*key):
        raise unknown(kind, text, labels.values(), advice)


def resolved(
    entries: Mapping[str, Any], find: Callable[[str], str], *key: str
) -> dict[str, tuple[tuple[str, ...], Any]]:
    """Each entry with its place, under the name that `find` gives its key. No name may be meant twice."""
    found: dict[str, tuple[tuple[str, ...], Any]] = {}
    for label, entry in entries.items():
        with blame(*key, label):
            name = find(label)
            if name in found:
                raise InputError(f"In {_place(key)}, {found[name][0][-1]!r} and {label!r} mean the same. Keep one.")
        found[name] = ((*key, label), entry)
    return found


def per_run(value: Any, runs: int, *key: str) -> list[Any]:
    """One value for each run, from one for all or a list."""
    if not isinstance(value, list | tuple | np.ndarray):
        return [value] * runs
    with blame(*key):
        if len(value) != runs:
            raise InputError(f"{_place(key)} lists {len(value)} values for {runs} runs. Give one a run.")
    return list(value)


def _place(key: Sequence[str]) -> str:
    return f"`{'.'.join(key)}`"
