"""The `stored` part of a result file, and what must hold between its parts beyond their types."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from odr_pyomo.declarations.keywords import choice
from odr_pyomo.discretisation.rules import SCHEMES
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.experiment import correlated_pairs
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.interpolation import INTERPOLATIONS
from odr_pyomo.problem.names import identifier
from odr_pyomo.problem.problem import Record
from odr_pyomo.problem.random_law import RandomLaw
from odr_pyomo.problem.system import System
from odr_pyomo.problem.trajectory import Trajectory

#: No setting of a rule is this large, and a larger one would take all memory.
LARGEST_SETTING = 1000


@dataclass(frozen=True, eq=False)
class Stored:
    findings: Findings
    data: tuple[Trajectory, ...]
    held_out: tuple[Trajectory, ...]
    edited: bool
    #: `Working.scale`, where some measurement has a likelihood. The rest of `Problem.working` follows from the fit.
    scales: Floats | None = None


def check(stored: Stored) -> None:
    """Raise `ValueError` where the parts do not fit each other."""
    findings, problem = stored.findings, stored.findings.problem
    system, record = problem.system, problem.record
    check_system(system)
    _check_record(record, system)
    size, states, columns = system.size, len(system.states), len(system.columns)
    points, values = len(record.times), len(record.value)
    for part in (problem, *findings.rivals, *findings.path):
        check_shapes(part, active=size)
    check_shapes(problem, correlation=columns, dynamics_std=(points, states), process_noise=states, state_std=states)
    check_shapes(problem, finite=False, measurement_std=values, prior_mean=size, prior_std=size)
    check_shapes(problem, spreads=len(system.effects), effect_correlations=len(correlated_pairs(system.effects)))
    check_shapes(findings.point, states=(points, states), theta=size)
    check_shapes(
        findings, covariance=(problem.active.sum(),) * 2, unidentifiable=size, noise=columns, proportional=columns
    )
    check_shapes(findings, finite=False, inclusion=size)
    check_shapes(stored, finite=False, scales=values)
    if problem.tangent is not None:
        check_shapes(problem.tangent, slope=size, centre=size)
    if (law := findings.random_law) is not None:
        _check_random_law(law, system)
    for visit in findings.path:
        check_shapes(visit, dynamics_std=states)
    _positions("outliers", findings.outliers, values)
    if {len(stored.data), len(stored.held_out)} - {0, len(record.runs)}:
        raise ValueError("the data do not match the runs")


def check_system(system: System) -> None:
    states, rows, columns = len(system.states), len(system.relations.offset), [c.name for c in system.columns]
    symbols = {*system.states, *system.inputs, system.time, *system.by_symbol}
    symbols |= {event.column for event in system.events if event.column}
    if any(identifier(name) != name for name in (*symbols, *columns, *(p.name for p in system.parameters))):
        raise ValueError("a name is not an identifier")
    if len(system.known) != states or {*system.states, *system.inputs, *columns} - {*system.labels}:
        raise ValueError("the states, their equations and their labels do not match")
    formulas = (
        *system.known,
        *(coefficient.term for coefficient in system.coefficients),
        *(term for _, term in (*system.candidates.values(), *system.derived)),
        *(part.expression for part in system.columns),
        *system.other_formulas,
    )
    if strangers := {name for formula in formulas for name in symbol_names(formula)} - symbols:
        raise ValueError(f"a formula holds the unknown name {min(strangers)!r}")
    if any(identifier(name) != name or state not in system.states for name, state in system.wandering):
        raise ValueError("a parameter that wanders has no state")
    check_shapes(system, finite=False, state_lower=states, state_upper=states)
    check_shapes(system.relations, matrix=(rows, system.size), offset=rows, equal=rows)
    _positions("state", [state for state, _ in system.candidates.values()], states)
    _positions("alternatives", [k for group in system.alternatives for option in group for k in option], system.size)


def _check_random_law(law: RandomLaw, system: System) -> None:
    states, symbols = len(system.states), {*system.states, *system.inputs, system.time, *system.by_symbol}
    check_shapes(law, covariance=(len(law.terms),) * 2, correlation=(states, states), correlation_std=(states, states))
    _positions("state", [*law.clipped, *(own.state for own in law.terms)], states)
    if len(law.known) != states or any(symbol_names(square) - symbols for square in law.squares()):
        raise ValueError("the diffusion does not match the states")
    if np.linalg.eigvalsh(law.correlation)[0] <= 0:
        raise ValueError("`correlation` is not positive definite")


def _check_record(record: Record, system: System) -> None:
    rule, states = record.rule, len(system.states)
    choice(rule.name, tuple(SCHEMES), "rule")
    _positions("rule", [rule.order, rule.window, rule.p, rule.q], LARGEST_SETTING)
    for run in record.runs:
        count = len(run.column)
        check_shapes(run, mesh=len(run.mesh), column=count, time=count, value=count, censoring=count)
        check_shapes(run, finite=False, initial=states, guess=states)
        _positions("column", run.column, len(system.columns))
        _positions("event", [occurrence.event for occurrence in run.events], len(system.events))
        placed = np.isin(np.append(run.time, run.breaks), run.mesh).all()
        if (np.diff(run.mesh) <= 0).any() or not placed or len(run.signals) != len(system.inputs):
            raise ValueError("a run does not fit its mesh")
        for signal in (*run.signals, *run.speeds.values()):
            check_shapes(signal, times=len(signal.times), values=len(signal.times))
            choice(signal.interpolation, INTERPOLATIONS, "interpolation")


def check_shapes(part: Any, finite: bool = True, **shapes: Any) -> None:
    """Each field of `part` that is named has that shape, unless it is None."""
    for name, shape in shapes.items():
        if (array := getattr(part, name)) is None:
            continue
        if not np.array_equal(np.shape(array), np.atleast_1d(shape)):
            raise ValueError(f"`{name}` has the wrong length")
        if finite and not np.isfinite(array).all():
            raise ValueError(f"`{name}` is not finite")


def _positions(name: str, values: Any, count: int) -> None:
    if np.ndim(values) != 1 or not np.isin(values, np.arange(count)).all():
        raise ValueError(f"`{name}` is out of range")
