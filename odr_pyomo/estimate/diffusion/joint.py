"""The joint system of a random law: the drift's candidates, then those of the noise. See `filtering.law`."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations, combinations_with_replacement

import numpy as np
import sympy as sp

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Point, Record
from odr_pyomo.problem.system import Coefficient, Relations, System

#: With more variables than this, a product in a state's diffusion holds that state.
FEW_VARIABLES = 3
#: A lone state's diffusion may hold its powers up to this one.
HIGHEST_ALONE = 4
#: No two noises are more alike than this.
MOST_CORRELATED = 0.99


def diffusion_terms(system: System, d: int) -> list[sp.Expr]:
    """The candidates for g² of state `d`: the products of up to two variables, where an angle is its sine or cosine."""
    own, variables = sp.Symbol(system.states[d]), list[sp.Expr]()
    for name in (*system.states, *(u for u in system.inputs if u not in system.constants)):
        phase = sp.Symbol(name) * (
            1 if system.angles.get(name, 2 * np.pi) == 2 * np.pi else 2 * np.pi / system.angles[name]
        )
        variables += [sp.sin(phase), sp.cos(phase)] if name in system.angles else [phase]
    pairs = combinations_with_replacement(variables, 2)
    products = [a * b for a, b in pairs if len(variables) <= FEW_VARIABLES or own in (a, b) or a == b]
    higher = [own**power for power in range(3, HIGHEST_ALONE + 1) if variables == [own]]
    return [sp.S.One, *variables, *(p for p in products if not (p.is_Pow and isinstance(p.base, sp.cos))), *higher]


def joint_system(specification: Specification, record: Record, path: Floats, least: Floats) -> System:
    """No variance is negative in the mean along the `path`, and that of each column's errors is at least `least`."""
    system, noise = specification.system, specification.noise
    n, declared = len(system.states), {name: (known, is_open) for name, known, is_open in system.diffusion}
    known, added = list(system.known), list[Coefficient]()
    for d, name in enumerate(system.states):
        given = noise.process[d]
        formula, is_open = declared.get(name, (sp.Float(np.nan_to_num(given) ** 2), np.isnan(given)))
        known.append(formula if formula else sp.S.Zero)
        written = {
            part.as_independent(*map(sp.Symbol, system.states), as_Add=False)[1] for part in sp.Add.make_args(formula)
        }
        added += [
            Coefficient(n + d, t) for t in diffusion_terms(system, d) if is_open and not (formula and t in written)
        ]
    noisy = [known[n + d] != 0 or any(c.state == n + d for c in added) for d in range(n)]
    for c, (column, own) in enumerate(zip(system.columns, noise.columns, strict=True)):
        known.append(sp.Float((own.std or 0.0) ** 2) + (own.relative or 0.0) ** 2 * column.expression**2)
        if not own.known:
            added.append(Coefficient(2 * n + c, sp.S.One, required=True))
        if not own.known and own.kind != "constant":
            added.append(Coefficient(2 * n + c, column.expression**2, required=own.kind == "proportional"))
    pairs, first = list(combinations(range(n), 2)), len(known)
    added += [Coefficient(first + p, sp.S.One) for p, (i, j) in enumerate(pairs) if noisy[i] and noisy[j]]
    states = (
        *system.states,
        *(f"diffusion of {name}" for name in system.states),
        *(f"noise of {column.name}" for column in system.columns),
        *(f"correlation of {system.states[i]} and {system.states[j]}" for i, j in pairs),
    )

    count, old = len(system.coefficients), system.relations
    evaluate = Evaluation(system, record, Point(path, np.ones(system.size)), np.zeros(system.size, dtype=bool))
    rows: list[tuple[Floats, float]] = []
    for output in sorted({c.state for c in added}):
        members = np.array([c.state == output for c in added])
        if output < 2 * n and known[output] == 0:
            rows.append(
                (members * np.array([np.mean(evaluate(c.term)) if c.state == output else 0 for c in added]), 0.0)
            )
        for k in np.flatnonzero(members) if output >= 2 * n else ():
            one = np.eye(len(added))[k]
            floor = [(one, -least[output - 2 * n] * (added[k].term == 1))] if output < first else []
            rows += floor or [(one, MOST_CORRELATED), (-one, MOST_CORRELATED)]
    matrix = np.zeros((len(old.offset) + len(rows), system.size + len(added)))
    matrix[: len(old.offset)] = np.insert(old.matrix, [count] * len(added), 0.0, axis=1)
    for row, (weights, _) in enumerate(rows, len(old.offset)):
        matrix[row, count : count + len(added)] = weights
    offset, equal = (
        np.append(old.offset, [offset for _, offset in rows]),
        np.append(old.equal, np.zeros(len(rows), bool)),
    )
    return replace(
        system,
        states=states,
        known=(*known, *[sp.S.Zero] * len(pairs)),
        coefficients=(*system.coefficients, *added),
        relations=Relations(matrix, offset, equal, ()),
    )
