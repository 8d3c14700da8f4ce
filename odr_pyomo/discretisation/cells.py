"""Jumps whose place is estimated, as means over the cells of the mesh.

A step has no slope by its time or its threshold, so no solver could move it. Its mean over a cell has one. Each
mesh point's cell is as wide as the point's weight in ∫ · dt under the rule, so the integral of a step is exact
wherever it lies, and every row is exact once the mesh lands on it. The cells' edges are rounded, which leaves the
integral alone and makes the slope continuous.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from odr_pyomo.discretisation.rules import operators, piece_starts, trapezoid_weights
from odr_pyomo.problem import functions
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.expressions import derivative, symbol_names
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.system import System

#: The radius of an edge, as a share of the narrower cell beside it: within a smooth piece, and at its ends.
ROUNDING, ROUNDING_AT_ENDS = 0.5, 0.03
#: A point has no cell of its own if it weighs less than this share of the steps beside it.
SLIGHT = 0.02

CENTRE, WIDTH, RADIUS_BEFORE, RADIUS_AFTER = (sp.Symbol(f"cell {s}") for s in ("centre", "width", "before", "after"))


@dataclass(frozen=True, eq=False)
class Cells:
    """For each mesh point: the two edges of its cell (2 × points), and the radius of each."""

    edges: Floats
    radii: Floats


@kept_on_argument
def cells(record: Record) -> Cells:
    rule, starts, steps = operators(record), piece_starts(record), record.steps
    plain = trapezoid_weights(record)
    weights = steps @ rule.average if rule.scheme.marginal else plain
    piece = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    own = np.flatnonzero((weights > SLIGHT * plain) & (plain > 0))
    where, count = piece[own], len(starts) - 1
    widths = weights[own] * np.bincount(piece, steps)[where] / np.bincount(where, weights[own], count)[where]
    opening, closing = np.diff(where, prepend=-1) > 0, np.diff(where, append=count) > 0
    total = np.cumsum(widths)
    upper = record.times[starts[where]] + total - np.maximum.accumulate((total - widths) * opening)
    upper[closing] = (record.times + steps)[starts[where[closing] + 1] - 1]
    lower = np.where(opening, record.times[starts[where]], np.roll(upper, 1))
    after = np.where(closing, ROUNDING_AT_ENDS, ROUNDING) * np.minimum(widths, np.roll(widths, -1))
    # A point with no weight, as that of an event, takes the cell that its time lies in.
    pairs = zip(record.runs, np.searchsorted(own, record.edges), np.searchsorted(own, record.edges[1:]), strict=False)
    cell = np.concatenate([a + np.searchsorted(lower[a + 1 : b], run.mesh, "right") for run, a, b in pairs])
    cell[own] = np.arange(len(own))
    return Cells(np.array([lower, upper])[:, cell], np.array([np.roll(after, 1), after])[:, cell])


def speed_of(name: str) -> sp.Symbol:
    return sp.Symbol(f"speed of {name}")


def cell_values(system: System, record: Record) -> dict[str, Floats]:
    """The symbols of this module at each mesh point."""
    own = cells(record)
    arrays = (own.edges.mean(axis=0), own.edges[1] - own.edges[0], *own.radii)
    values = dict(zip((s.name for s in (CENTRE, WIDTH, RADIUS_BEFORE, RADIUS_AFTER)), arrays, strict=True))
    for name in (*system.states, *system.inputs):
        values[speed_of(name).name] = np.array([run.speeds.get(name, 0.0) for run in record.runs])[record.run_of]
    return values


def estimated_switches(system: System, expression: sp.Expr) -> list[sp.Expr]:
    """The expressions at whose zeros `expression` jumps, and that both a parameter and the passing of time move."""
    moving = {system.time, *system.states, *system.inputs} - {*system.constants}
    found = ((g, symbol_names(g)) for g in functions.kinks(expression, jumps_only=True))
    return [g for g, names in found if names & moving and names & system.by_symbol.keys()]


def share_above_zero(system: System, switch: sp.Expr) -> sp.Expr:
    """The share of a cell in which `switch` is positive. A state is taken to move at its greatest speed."""
    switch = averaged(system, switch)
    pace = derivative(switch, system.time)
    slopes = {name: derivative(switch, name) for name in (*system.states, *system.inputs)}
    slopes |= {call.args[0].name: sp.S.One for call in switch.atoms(functions.delay)}
    speed = functions.Abs(pace) + sp.Add(*(functions.Abs(s) * speed_of(name) for name, s in slopes.items()))
    speed = speed if speed.is_number else functions.maximum(speed, 1e-100)
    since = functions.clip((switch / speed).xreplace({sp.Symbol(system.time): CENTRE}), -2 * WIDTH, 2 * WIDTH)
    rising = functions.at_least(pace, 0)
    ahead, behind = (functions.where(rising, *radii) for radii in ((RADIUS_AFTER, RADIUS_BEFORE)[::s] for s in (1, -1)))
    return (functions.ramp(since + WIDTH / 2, ahead) - functions.ramp(since - WIDTH / 2, behind)) / WIDTH


def averaged(system: System, expression: sp.Expr) -> sp.Expr:
    """`expression` with each estimated jump replaced by its mean over a cell."""
    switches = estimated_switches(system, expression) if system.parameters else []
    if not switches:
        return expression
    function = functions.function_of(expression)
    if function and function.jumps and (switch := function.kinks(*expression.args)[0]) in switches:
        share = share_above_zero(system, switch)
        return 2 * share - 1 if isinstance(expression, sp.sign) else share
    if isinstance(expression, functions.where) and estimated_switches(system, expression.args[0]):
        condition, *branches = expression.args
        if any(_may_be_undefined(branch, symbol_names(condition) & system.by_symbol.keys()) for branch in branches):
            return functions.where(condition, *(averaged(system, branch) for branch in branches))
        share, a, b = (averaged(system, part) for part in expression.args)
        return functions.where(share, share * a, 0) + functions.where(1 - share, (1 - share) * b, 0)
    return expression.func(*(averaged(system, part) for part in expression.args))


def _may_be_undefined(branch: sp.Expr, parameters: set[str]) -> bool:
    """Whether a branch such as √(t − ts) ends where its condition does, so that it has no mean over that cell."""
    limited = [power.base for power in branch.atoms(sp.Pow) if not (power.exp.is_integer or power.exp.is_negative)]
    limited += [c.args[0] for c in branch.atoms(sp.Function) if (f := functions.function_of(c)) and f.domain[0] == 0]
    return any(part.is_Add and symbol_names(part) & parameters for part in limited)
