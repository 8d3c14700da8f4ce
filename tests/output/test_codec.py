"""A dataclass survives strict JSON by its annotations alone."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pytest
import sympy as sp

from odr_pyomo.output.storage import codec
from odr_pyomo.problem.arrays import Floats, Mask


@dataclass(frozen=True)
class Inner:
    formula: sp.Expr
    pair: tuple[int, float] = (0, 0.0)
    fate: Literal["won", "lost"] | None = None
    names: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Outer:
    values: Floats | None = None
    mask: Mask | None = None
    table: dict[int, tuple[Inner, ...]] = field(default_factory=dict)
    derived: int = field(default=0, compare=False)


def through_json(value):
    return codec.read(json.loads(json.dumps(codec.write(value, Outer), allow_nan=False)), Outer, "top")


def test_fields_read_back():
    table = {3: (Inner(sp.sin(sp.Symbol("pi")) / sp.Symbol("step"), (2, -np.inf), "won", frozenset("ab")),)}
    back = through_json(Outer(np.array([1.0, np.nan, np.inf]), np.array([True, False]), table, derived=5))
    np.testing.assert_array_equal(back.values, [1.0, np.nan, np.inf])
    assert back.mask.tolist() == [True, False] and back.mask.dtype == bool
    assert (back.table, back.derived) == (table, 0)
    assert through_json(Outer(np.zeros((0, 3)))).values.shape == (0, 3)


def test_a_file_from_before_a_field_gets_its_default():
    assert codec.read({"formula": "x"}, Inner, "top") == Inner(sp.Symbol("x"))


@pytest.mark.parametrize(
    ("plain", "message"),
    [
        ({"table": [[1, [{}]]]}, "lacks `top.table[0][1][0].formula`"),
        ({"table": [[1.5, []]]}, "`top.table[0][0]` is not whole"),
        ({"table": [[1]]}, "`top.table[0]` is not a list of 2"),
        ({"table": {}}, "`top.table` is not a list"),
        ({"mask": [2]}, "`top.mask` is not made of 0 and 1"),
        ({"values": [[1], [1, 2]]}, "`top.values` is not made of numbers"),
        ({"values": {"shape": [10**6, 10**6]}}, "`top.values` is not empty"),
        ({"derived": 1}, "top.derived"),
    ],
)
def test_what_is_malformed_is_named(plain, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        codec.read(plain, Outer, "top")
