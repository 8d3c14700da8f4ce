"""The system's formulas as the mesh takes them. The NumPy loss and the Pyomo model both read these.

A term gains its declared history, has its moving jumps averaged over a cell, and gives way to the events at
their points. For most systems each term is just itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from odr_pyomo.discretisation import cells, jumps
from odr_pyomo.discretisation.delays import Past
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.formulas.expressions import derivative
from odr_pyomo.problem.formulas.functions import PAST, delay_slope
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.system import RUN_START, System


@dataclass(frozen=True)
class OnMesh:
    """What stands in the right-hand side for each known part, and for each coefficient's term."""

    known: tuple[sp.Expr, ...]
    terms: tuple[sp.Expr, ...]


def term_on_mesh(system: System, term: sp.Expr) -> sp.Expr:
    """Any term of f, whether the system has it or not. Its parameters must be the system's."""
    return jumps.flowing(system, cells.averaged(system, system.with_history(term)))


@kept_on_argument
def on_mesh(system: System) -> OnMesh:
    terms = tuple(c.term for c in system.coefficients)
    if not (system.events or system.history or system.parameters or cells.thresholds(system)):
        return OnMesh(system.known, terms)
    made = {term: term_on_mesh(system, term) for term in {*system.known, *terms}}
    known = (made[part] + jumps.changes(system, s) for s, part in zip(system.states, system.known, strict=True))
    return OnMesh(tuple(known), tuple(made[term] for term in terms))


@kept_on_argument
def slopes_between_jumps(system: System) -> dict[tuple[sp.Expr, str], sp.Expr]:
    """For each formula of `on_mesh` that has a threshold, its slope by each state with the jumps left out.

    The divergence that is minimised takes these. With the slope of the jump itself, a fit would gain without limit
    by lingering on the threshold, as a body under dry friction can.
    """
    own, sharp = on_mesh(system), (*system.known, *(c.term for c in system.coefficients))
    return {
        (formula, state): term_on_mesh(system, derivative(term, state))
        for formula, term in zip((*own.known, *own.terms), sharp, strict=True)
        if term in cells.thresholds(system)
        for state in system.states
    }


@kept_on_argument
def _uses_cells(system: System) -> bool:
    own = on_mesh(system)
    # The mesh follows every threshold, also one that stays sharp in the formulas.
    return bool(cells.thresholds(system)) or (
        bool(system.parameters) and any(p.has(cells.WIDTH) for p in {*own.known, *own.terms})
    )


def mesh_values(system: System, record: Record) -> dict[str, Any]:
    """At each mesh point: the time, the inputs, and whatever else the formulas hold but for states and θ."""

    def more() -> dict[str, Any]:
        values = jumps.event_values(system, record) | (cells.cell_values(system, record) if _uses_cells(system) else {})
        return values | {RUN_START.name: record.times[record.edges[record.run_of]]}

    values = {system.time: record.clock, **dict(zip(system.inputs, record.inputs, strict=True))}
    if system.events or system.history or _uses_cells(system):
        values |= system.cache.recent(mesh_values, (system, record), more, 2)
    return values


def state_values(system: System, record: Record, states: Floats) -> dict[str, Any]:
    """What the formulas read of X."""
    return {**dict(zip(system.states, np.ascontiguousarray(states.T), strict=True)), PAST: Past(system, record, states)}


def earlier_values(
    system: System, record: Record, active: Mask, value_of: Callable[[sp.Expr], Any], slopes: bool = False
) -> dict[sp.Expr, sparse.csr_array]:
    """The parts of the formulas that are linear in X at other mesh points, each with its matrix (points × flat X).

    With `slopes`, also those that only the formulas' derivatives by θ hold.
    """
    calls = [call for call in system.delays(active) if call.args[0].name in system.states]
    calls += [delay_slope(*call.args, 1) for call in calls if slopes]
    return {call: Past(system, record, None).matrix(call, value_of(call.args[1])) for call in calls}
