"""The residual blocks in the Pyomo model: exact rows are constraints, and any others a part of `prior_loss`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
import sympy as sp

from odr_pyomo.objective.blocks import BLOCKS, blocks_of
from odr_pyomo.problem.problem import Problem


def add_blocks(m: Any, problem: Problem, at: Callable[[sp.Expr, int], Any]) -> None:
    """`at(expression, n)` is an expression in the model's variables at mesh point n."""
    for name, block in blocks_of(problem).items():
        if block.covariance is None:
            m.add_component(name, pyo.ConstraintList(doc=block.doc))
            for n, i in np.argwhere(block.held).tolist():
                m.component(name).add(at(block.formulas[i], n) == 0)
            continue
        whitener, points = np.linalg.inv(np.linalg.cholesky(block.covariance)).tolist(), block.points.tolist()
        weighted = [[(w, formula) for w, formula in zip(row, block.formulas, strict=True) if w] for row in whitener]
        units = [sum(w * at(formula, n) for w, formula in row) for row in weighted for n in points]
        m.add_component(name, pyo.Expression(expr=0.5 * pyo.quicksum(unit**2 for unit in units), doc=block.doc))
        m.prior_loss.expr = m.prior_loss.expr + m.component(name)


def own_constraints(m: Any) -> list[Any]:
    """The families of constraints that are part of the loss, and no restriction on it."""
    return [own for own in m.component_objects(pyo.Constraint) if own.name in ("dynamics", "observation", *BLOCKS)]
