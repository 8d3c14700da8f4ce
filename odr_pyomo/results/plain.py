"""Values as strict JSON can hold them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.problem.formulas.expressions import to_text


def numbers(values: Any) -> Any:
    """A number, or an array as nested lists, that strict JSON can hold."""
    array = np.asarray(values, dtype=float)
    if np.isfinite(array).all():
        return array.tolist()
    cells = array.astype(object)
    cells[np.isnan(array)], cells[array == np.inf], cells[array == -np.inf] = None, "inf", "-inf"
    return cells.tolist()


def plain(value: Any) -> Any:
    """A setting as JSON can hold it. Of a function or another object, only the name is kept."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return numbers(value)
    if isinstance(value, sp.Basic):
        return to_text(value)
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | set | frozenset | range):
        return [plain(entry) for entry in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
