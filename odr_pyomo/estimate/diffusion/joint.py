"""The joint system of a random law: the drift's candidates, then those of the noise. See `filtering.law`."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations, combinations_with_replacement

import numpy as np
import sympy as sp

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.problem import Point, Record
from odr_pyomo.problem.system import Coefficient, Relations, System

#: With more variables than this, a product in a state's diffusion holds that state.
FEW_VARIABLES = 3
#: A lone state's diffusion may hold its powers up to this one.
HIGHEST_ALONE = 4
#: No two noises are more alike than this.
MOST_CORRELATED = 0.99
#: The noise of an unmeasured state multiplies that state's variance by at most this share in a step. Beyond, its
#: transitions are far from Gaussian, and the filter would take the term for a way to follow bursts in the data.
MOST_FEEDBACK = 0.2
#: A diffusion is held above zero at so many points for each state, leaving out this share at each end of its range.
LANDMARKS, MOST_LANDMARKS, OUTSKIRTS = 20, 50, 0.005
#: They are moved this share of the way to the centre, so that a diffusion may reach zero at the edge of the data.
INWARDS = 0.05


def diffusion_terms(system: System, d: int) -> list[sp.Expr]:
    """The candidates for g² of state `d`: the products of up to two variables, where an angle is its sine or cosine."""
    if system.states[d] in dict(system.wandering).values():
        return [sp.S.One]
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


def landmarks(path: Floats) -> Indices:
    """Points that are spread over where the path has been, but for its outskirts, which may be measurement noise."""
    some = np.arange(0, len(path), 1 + len(path) // 2000)
    unit = (path[some] - path.mean(axis=0)) / (path.std(axis=0) + 1e-300)
    low, high = np.quantile(unit, [OUTSKIRTS, 1 - OUTSKIRTS], axis=0)
    inner = ((unit >= low) & (unit <= high)).all(axis=1)
    some, unit, chosen = some[inner], unit[inner], [0]
    distance = np.full(len(some), np.inf)
    for _ in range(min(LANDMARKS * path.shape[1], MOST_LANDMARKS)):
        distance = np.minimum(distance, ((unit - unit[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(distance.argmax()))
    return some[np.unique(chosen)]


def _noise(specification: Specification) -> tuple[list[sp.Expr], list[Coefficient]]:
    """The known part of each equation of the joint system, and the candidates of those that are for the noise."""
    system, noise = specification.system, specification.noise
    n, declared = len(system.states), {name: (known, is_open) for name, known, is_open in system.diffusion}
    known, added, symbols = list(system.known), list[Coefficient](), [*map(sp.Symbol, system.states)]
    for d, (name, given) in enumerate(zip(system.states, noise.process.tolist(), strict=True)):
        formula, is_open = declared.get(name, (sp.Float(given**2) if given > 0 else sp.S.Zero, np.isnan(given)))
        known.append(formula)
        written = {part.as_independent(*symbols, as_Add=False)[1] for part in sp.Add.make_args(formula) if part != 0}
        added += [Coefficient(n + d, term) for term in diffusion_terms(system, d) if is_open and term not in written]
    noisy = [known[n + d] != 0 or any(c.state == n + d for c in added) for d in range(n)]
    for c, (column, own) in enumerate(zip(system.columns, noise.columns, strict=True)):
        known.append((own.std or 0) ** 2 + (own.relative or 0) ** 2 * column.expression**2)
        if not own.known:
            added.append(Coefficient(2 * n + c, sp.S.One, required=True))
        if not own.known and own.kind != "constant":
            added.append(Coefficient(2 * n + c, column.expression**2, required=own.kind == "proportional"))
    for i, j in combinations(range(n), 2):
        added += [Coefficient(len(known), sp.S.One)] * (noisy[i] and noisy[j])
        known.append(sp.S.Zero)
    return known, added


def joint_system(specification: Specification, record: Record, path: Floats, least: Floats) -> System:
    """No g² that is searched for is negative along the `path`, and no column's errors have a variance below `least`."""
    system, (known, added) = specification.system, _noise(specification)
    n, count, old = len(system.states), len(system.coefficients), system.relations
    states = (
        *system.states,
        *(f"diffusion of {name}" for name in system.states),
        *(f"noise of {column.name}" for column in system.columns),
        *(f"correlation of {one} and {other}" for one, other in combinations(system.states, 2)),
    )
    inner = path - INWARDS * (path - path.mean(axis=0))
    evaluate = Evaluation(system, record, Point(inner, np.ones(system.size)), np.zeros(system.size, dtype=bool))
    places, outputs = landmarks(path), np.array([c.state for c in added])
    values = np.array([np.broadcast_to(evaluate(c.term), len(path))[places] for c in added], dtype=float).T
    rows = [(row * (outputs == d), 0.0) for d in range(n, 2 * n) if known[d] == 0 and d in outputs for row in values]
    for c, one in zip(added, np.eye(len(added)), strict=True):
        if c.state >= 2 * n + len(least):
            rows += [(one, MOST_CORRELATED), (-one, MOST_CORRELATED)]
        elif c.state >= 2 * n:
            rows.append((one, -least[c.state - 2 * n] * (c.term == 1)))
        elif c.state - n not in system.direct and c.term == sp.Symbol(system.states[c.state - n]) ** 2:
            rows.append((-one, MOST_FEEDBACK / record.usual_step))
    matrix = np.zeros((len(old.offset) + len(rows), system.size + len(added)))
    matrix[: len(old.offset)] = np.insert(old.matrix, [count] * len(added), 0.0, axis=1)
    for row, (weights, _) in enumerate(rows, len(old.offset)):
        matrix[row, count : count + len(added)] = weights
    offsets, equal = [offset for _, offset in rows], np.zeros(len(rows), dtype=bool)
    relations = Relations(matrix, np.append(old.offset, offsets), np.append(old.equal, equal), ())
    coefficients = (*system.coefficients, *added)
    return replace(system, states=states, known=tuple(known), coefficients=coefficients, relations=relations)
