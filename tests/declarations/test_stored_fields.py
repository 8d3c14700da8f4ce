"""A dataclass field survives strict JSON by its annotation alone."""

from __future__ import annotations

import json
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from odr_pyomo.output.storage import fields
from odr_pyomo.problem.arrays import Floats, Mask


@dataclass(frozen=True)
class Inner:
    formula: sp.Expr
    pair: tuple[int, float] = (0, 0.0)


@dataclass(frozen=True, eq=False)
class Outer:
    untouched: str = "same"
    values: Floats | None = None
    mask: Mask | None = None
    table: dict[int, tuple[Inner, ...]] = field(default_factory=dict)


def test_fields_read_back_and_defaults_are_not_written():
    table = {3: (Inner(sp.Symbol("x"), (2, -np.inf)),)}
    plain = fields.write(Outer(values=np.array([1.0, np.nan, np.inf]), mask=np.array([True, False]), table=table), str)
    assert "untouched" not in plain
    back = Outer(**fields.read(Outer, json.loads(json.dumps(plain, allow_nan=False)), sp.Symbol))
    np.testing.assert_array_equal(back.values, [1.0, np.nan, np.inf])
    assert back.mask.tolist() == [True, False]
    assert back.table == table
