"""The terms that a mechanism's energies may hold, and what each adds to its equations.

With L = ½ q'ᵀM(q)q' − V(q, u) and the friction R(q'), Lagrange's equation for coordinate i is

    Σⱼ Mᵢⱼ qⱼ'' + Σⱼ Mᵢⱼ' qⱼ' − ½ q'ᵀ(∂M/∂qᵢ)q' + ∂V/∂qᵢ + Rᵢ = 0

This is linear in the weights of the terms of M, V and R, and one weight may enter several equations.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from odr_pyomo.estimate.priors import DEGREE_COST, TERM_COST, VARIABLE_COST
from odr_pyomo.search.growth.forms import parsed

#: The letters of the weights: of an inertia, a potential, an input's work and a friction.
INERTIA, POTENTIAL, WORK, FRICTION = "MKBC"


@dataclass(frozen=True)
class Coordinate:
    position: sp.Symbol
    velocity: sp.Symbol
    #: The position's rate is this times the velocity. It is one unless the two are measured in different units.
    pace: sp.Expr
    #: The position in radians, where it may be an angle, and whether it is known to be one.
    phase: sp.Expr | None
    periodic: bool


@dataclass(frozen=True, eq=False)
class Term:
    """One term of an energy, with weight one."""

    letter: str
    #: What it adds to L. For a friction, the first of its forces.
    formula: sp.Expr
    cost: float
    #: What it adds to each equation beside M·q'', and to the entries of M.
    force: Mapping[int, sp.Expr]
    mass: Mapping[tuple[int, int], sp.Expr] = field(default_factory=dict)

    def enters(self, i: int) -> bool:
        return self.force.get(i, 0) != 0 or any(i in entry for entry in self.mass)


def terms_of(coordinates: Sequence[Coordinate], inputs: Sequence[sp.Symbol]) -> list[Term]:
    terms = []
    for shape, degree in _shapes(coordinates):
        slopes = {i: q.pace * shape.diff(q.position) for i, q in enumerate(coordinates) if shape.has(q.position)}
        cost = TERM_COST + DEGREE_COST * degree + VARIABLE_COST * len(slopes)
        for i, j in itertools.combinations_with_replacement(range(len(coordinates)), 2) if degree <= 2 else ():
            terms.append(_inertia([q.velocity for q in coordinates], i, j, shape, slopes, cost))
        if slopes:  # its force is of one degree less
            n = shape.exp if shape.is_Pow else 1
            terms.append(Term(POTENTIAL, -shape / n, cost - DEGREE_COST, {i: s / n for i, s in slopes.items()}))
        if degree == 1:
            terms += [Term(WORK, u * shape, cost, {i: -u * s for i, s in slopes.items()}) for u in inputs]
    for i, q in enumerate(coordinates):
        for load in (sp.S.One, *inputs) if q.periodic else ():  # the work of a torque is not periodic
            terms.append(Term(WORK, load * q.position, TERM_COST + DEGREE_COST, {i: -load * q.pace}))
    return [*terms, *_frictions([q.velocity for q in coordinates])]


def _shapes(coordinates: Sequence[Coordinate]) -> Iterator[tuple[sp.Expr, int]]:
    """Functions of the positions, each with its degree."""
    lengths = [q.position for q in coordinates if not q.periodic]
    phases = {q.position: q.phase for q in coordinates if q.phase is not None}
    yield sp.S.One, 0
    yield from ((x**n, n) for x in lengths for n in (1, 2, 3, 4))
    yield from ((x * y, 2) for x, y in itertools.combinations(lengths, 2))
    for angle, phase in phases.items():
        yield from ((wave, 2) for wave in (sp.sin(phase) ** 2, sp.cos(phase) ** 2, sp.sin(2 * phase)))
        yield from ((x * f(phase), 2) for x in lengths if x != angle for f in (sp.cos, sp.sin))
    for signs in itertools.product((1, 0, -1), repeat=len(phases)):
        if signs > (0,) * len(phases):  # of a sum and its negative, one will do
            total = sp.Add(*(sign * phase for sign, phase in zip(signs, phases.values(), strict=True)))
            yield from ((f(total), 1) for f in (sp.cos, sp.sin))


def _inertia(
    speeds: Sequence[sp.Symbol], i: int, j: int, shape: sp.Expr, slopes: Mapping[int, sp.Expr], cost: float
) -> Term:
    """Mᵢⱼ = Mⱼᵢ = `shape`."""
    entries = sorted({(i, j), (j, i)})
    square = speeds[i] * speeds[j] * len(entries) / 2
    force = {k: -slope * square for k, slope in slopes.items()}
    for row, column in entries:
        force[row] = sp.Add(force.get(row, 0), *(slope * speeds[k] * speeds[column] for k, slope in slopes.items()))
    return Term(INERTIA, shape * square, cost, force, dict.fromkeys(entries, shape))


def _frictions(speeds: Sequence[sp.Symbol]) -> Iterator[Term]:
    """Viscous, quadratic and dry on each coordinate. Between two: a joint, and its cross term for any other units."""
    cost = TERM_COST + VARIABLE_COST
    for i, v in enumerate(speeds):
        for law, degree in (("v", 0), ("v*abs(v)", 2), ("sign(v)", 2)):
            force = parsed(law).xreplace({sp.Symbol("v"): v})
            yield Term(FRICTION, force, cost + DEGREE_COST * degree, {i: force})
    for (i, v), (j, w) in itertools.combinations(enumerate(speeds), 2):
        yield Term(FRICTION, v - w, cost + VARIABLE_COST, {i: v - w, j: w - v})
        yield Term(FRICTION, w, cost + VARIABLE_COST + DEGREE_COST, {i: w, j: v})
