"""Jumps whose place depends on a parameter or a state, as means over the cells of the mesh.

A step has no slope by its time or its threshold, so no solver could move it. Its mean over a cell has one. Each
mesh point's cell is as wide as the point's weight in ∫ · dt under the rule, so the integral of a step is exact
wherever it lies, and every row is exact once it has a step of its own. The cells' edges are rounded, which leaves the
integral alone and makes the slope continuous.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from odr_pyomo.discretisation.rules import operators, piece_starts, scheme_of, trapezoid_weights
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import derivative, symbol_names
from odr_pyomo.problem.problem import Record, Run
from odr_pyomo.problem.system import System

#: The radius of an edge, as a share of the narrower cell beside it: within a smooth piece, and at its ends.
ROUNDING, ROUNDING_AT_ENDS = 0.5, 0.03
#: A point has no cell of its own if it weighs less than this share of the steps beside it.
SLIGHT = 0.1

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
    where, count, points = piece[own], len(starts) - 1, np.arange(len(steps))
    # Any other point joins the next cell of its piece, or else the last one. That of an event has no weight at all.
    cell = np.minimum(np.searchsorted(own, points), len(own) - 1)
    cell = np.where(where[cell] == piece, cell, np.maximum(np.searchsorted(own, points) - 1, 0))
    cell += record.run_of[own[cell]] < record.run_of
    merged = np.maximum(np.bincount(cell, weights, len(own)), SLIGHT * plain[own])
    widths = merged * np.bincount(piece, steps)[where] / np.bincount(where, merged, count)[where]
    opening, closing = np.diff(where, prepend=-1) > 0, np.diff(where, append=count) > 0
    total = np.cumsum(widths)
    upper = record.times[starts[where]] + total - np.maximum.accumulate((total - widths) * opening)
    upper[closing] = (record.times + steps)[starts[where[closing] + 1] - 1]
    lower = np.where(opening, record.times[starts[where]], np.roll(upper, 1))
    after = np.where(closing, ROUNDING_AT_ENDS, ROUNDING) * np.minimum(widths, np.roll(widths, -1))
    return Cells(np.array([lower, upper])[:, cell], np.array([np.roll(after, 1), after])[:, cell])


def speed_of(name: str) -> sp.Symbol:
    return sp.Symbol(f"speed of {name}")


def cell_values(system: System, record: Record) -> dict[str, Floats]:
    """The symbols of this module at each mesh point."""
    own = cells(record)
    arrays = (own.edges.mean(axis=0), own.edges[1] - own.edges[0], *own.radii)
    values = dict(zip((s.name for s in (CENTRE, WIDTH, RADIUS_BEFORE, RADIUS_AFTER)), arrays, strict=True))
    each = [(run, rough_speeds(system, record, run)) for run in record.runs]
    for name in (*system.states, *system.inputs):
        parts = (
            run.speeds[name](run.mesh) if name in run.speeds else own.get(name, 0.0) + 0 * run.mesh for run, own in each
        )
        values[speed_of(name).name] = np.concatenate(list(parts))
    return values


def moving_switches(system: System, expression: sp.Expr) -> list[sp.Expr]:
    """The expressions at whose zeros `expression` jumps, where that place moves with the unknowns.

    In a map nothing lies between the steps, so there a known threshold stays sharp.
    """
    if not expression.atoms(sp.Function):
        return []
    varying = {system.time, *system.states, *system.inputs} - {*system.constants}
    unknown = {*system.by_symbol, *(() if system.discrete else system.states)}
    found = ((g, symbol_names(g)) for g in functions.kinks(expression, jumps_only=True))
    return [g for g, names in found if names & varying and names & unknown]


@kept_on_argument
def thresholds(system: System) -> dict[sp.Expr, list[sp.Expr]]:
    """For each formula that has any, the moving switches that watch a state or an input."""
    watched, parts = (
        {*system.states, *system.inputs} - {*system.constants},
        [*system.known, *(c.term for c in system.coefficients)],
    )
    found = {
        part: [g for g in moving_switches(system, part) if symbol_names(g) & watched] for part in dict.fromkeys(parts)
    }
    return {part: own for part, own in found.items() if own}


def rough_speeds(system: System, record: Record, run: Run) -> dict[str, float]:
    """A greatest rate for each variable that a threshold watches, until a fit shows its own.

    A speed of zero makes a threshold sharp.
    """
    switches = [g for own in thresholds(system).values() for g in own]
    if not switches or (
        scheme_of(record).error is None and not any(symbol_names(g) & system.by_symbol.keys() for g in switches)
    ):
        return {}

    def sweeps(values: Floats) -> float:
        """How many times a series covers its range, with the noise averaged out."""
        means = np.array([part.mean() for part in np.array_split(values, max(min(len(values) // 5, 100), 1))])
        return max(float(np.abs(np.diff(means)).sum() / (np.ptp(values) or 1.0)), 1.0)

    series = {c.name: run.value[run.column == k] for k, c in enumerate(system.columns) if (run.column == k).any()}
    span, usual = np.ptp(run.mesh), np.median([np.ptp(own) for own in series.values()])
    # Between the steps of a map nothing moves, so its band is one that a few of the values fall in.
    pace = (1.0 if system.discrete else max(map(sweeps, series.values()))) / span
    found: dict[str, float] = {}
    for d, name in enumerate(system.states):
        given = np.nan_to_num(np.fmax(abs(run.initial[d]), abs(run.guess[d])))
        size = np.ptp(series[name]) if name in series else found.get(system.rates.get(name, ""), given or usual)
        found[name] = float(3 * pace * size)
    for name, signal in zip(system.inputs, run.signals, strict=True):
        found[name] = float(3 * np.ptp(signal.values) * (1.0 if system.discrete else sweeps(signal.values)) / span)
    # An amount may rest at exactly zero, as before a first dose, and must not count as half above it.
    for name in {str(g.as_coeff_Mul()[1]) for g in switches} & found.keys() - system.rates.keys():
        found[name] *= name in series and min(series[name].max(), -series[name].min()) > 0.1 * np.ptp(series[name])
    return {name: float(found[name]) for g in switches for name in symbol_names(g) & found.keys()}


def share_above_zero(system: System, switch: sp.Expr, tie: float = 0.0) -> sp.Expr:
    """The share of a cell in which `switch` is positive. Where it rests at zero, it has the sign of `tie`."""
    switch = averaged(system, switch)
    pace = derivative(switch, system.time)
    slopes = {name: derivative(switch, name) for name in (*system.states, *system.inputs)}
    slopes |= {call.args[0].name: sp.S.One for call in switch.atoms(functions.delay)}
    speed = functions.Abs(pace) + sp.Add(*(functions.Abs(s) * speed_of(name) for name, s in slopes.items()))
    speed = speed if speed.is_number else functions.maximum(speed, 1e-100)
    since = functions.clip(
        ((switch + 1e-80 * tie) / speed).xreplace({sp.Symbol(system.time): CENTRE}), -2 * WIDTH, 2 * WIDTH
    )
    rising = functions.at_least(pace, 0)
    ahead, behind = (functions.where(rising, *radii) for radii in ((RADIUS_AFTER, RADIUS_BEFORE)[::s] for s in (1, -1)))
    return (functions.ramp(since + WIDTH / 2, ahead) - functions.ramp(since - WIDTH / 2, behind)) / WIDTH


def averaged(system: System, expression: sp.Expr) -> sp.Expr:
    """`expression` with each moving jump replaced by its mean over a cell."""
    if not (switches := moving_switches(system, expression)):
        return expression
    function = functions.function_of(expression)
    if function and function.jumps and (switch := function.kinks(*expression.args)[0]) in switches:
        at_zero = float(function.numpy(*[0.0] * len(expression.args)))
        share = share_above_zero(system, switch, 0.0 if isinstance(expression, sp.sign) else 2 * at_zero - 1)
        return 2 * share - 1 if isinstance(expression, sp.sign) else share
    if isinstance(expression, functions.where) and moving_switches(system, expression.args[0]):
        condition, *branches = expression.args
        if any(_may_be_undefined(branch, symbol_names(condition) - {system.time}) for branch in branches):
            return functions.where(condition, *(averaged(system, branch) for branch in branches))
        share, a, b = (averaged(system, part) for part in expression.args)
        return functions.where(share, share * a, 0) + functions.where(1 - share, (1 - share) * b, 0)
    return expression.func(*(averaged(system, part) for part in expression.args))


def _may_be_undefined(branch: sp.Expr, names: set[str]) -> bool:
    """Whether a branch such as √(t − ts) ends where its condition does, so that it has no mean over that cell."""
    limited = [
        power.base
        for power in branch.atoms(sp.Pow)
        if not power.exp.is_integer or (power.base.is_Symbol and power.exp.is_negative)
    ]
    limited += [c.args[0] for c in branch.atoms(sp.Function) if (f := functions.function_of(c)) and f.domain[0] == 0]
    return any(symbol_names(part) & names for part in limited)
