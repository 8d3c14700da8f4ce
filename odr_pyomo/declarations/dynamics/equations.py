"""`equations` as written: each state's rate, or a balance M(x)·x' = f in which the rates appear linearly.

Balances are solved here, once, so that every later step sees x' = M⁻¹f. A term to discover is a part of f.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from odr_pyomo.declarations.roles import Roles
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import Scope, derivative, not_allowed, symbol_names, translate
from odr_pyomo.problem.names import rate_name

#: Stands for the terms that are still to be discovered.
REST = sp.Symbol("...")
#: The inverse of a larger full matrix is too long a formula to work with.
MOST_COUPLED = 6

#: For each state whose `...` is a force in a balance: the factor with which that enters each rate, a column of M⁻¹.
Gains = dict[str, dict[str, sp.Expr]]


def rate_symbols(roles: Roles, scope: Scope) -> dict[str, sp.Symbol]:
    """For each state that has an equation of its own, the symbol of its rate: x' is x_dot, and x'' is x_ddot."""
    found = {}
    for state in (state for state in roles.states if state not in roles.rates.values()):
        root, order = state, 1
        while root in roles.rates:
            root, order = roles.rates[root], order + 1
        if rate_name(root, order) not in scope.names:
            found[state] = sp.Symbol(rate_name(root, order))
    return found


def equation_scope(scope: Scope, rates: Mapping[str, sp.Symbol]) -> Scope:
    def rest(node: ast.expr) -> sp.Expr:
        if isinstance(node, ast.Constant) and node.value is Ellipsis:
            return REST
        raise not_allowed(node)

    return replace(scope, names={**scope.names, **{rate.name: rate for rate in rates.values()}}, special=rest)


def as_written(
    balances: Sequence[tuple[sp.Expr, sp.Expr]], written: Collection[str], rates: Mapping[str, sp.Symbol]
) -> tuple[tuple[str, sp.Expr, sp.Expr], ...]:
    """The two sides of each balance, with a state whose rate they settle. Only if all are complete."""
    held = set().union(*(side.free_symbols for sides in balances for side in sides))
    states = [state for state, rate in rates.items() if rate in held and state not in written]
    shown = zip(states, balances, strict=True) if REST not in held else ()
    return tuple((state, left, right) for state, (left, right) in shown)


def solved(
    parts: Mapping[str, sp.Expr], balances: Mapping[str, sp.Expr], written: set[str], rates: Mapping[str, sp.Symbol]
) -> tuple[dict[str, sp.Expr], Gains]:
    """Each state's rate with no rate in it, and the gains.

    `parts` are the right-hand sides, of which the user has `written` some.

    `balances` are further expressions that are zero, by label. They settle the rates that have no equation.
    """
    symbols = set(rates.values())
    if not balances and not any(part.free_symbols & symbols for part in parts.values()):
        return dict(parts), {}
    used = set().union(*(e.free_symbols for e in (*parts.values(), *balances.values()))) & symbols
    in_balances = set().union(*(e.free_symbols for e in balances.values()))
    unsettled = [s for s, rate in rates.items() if s not in written and rate in in_balances]
    if len(unsettled) != len(balances):
        with blame("equations", next(iter(balances))):
            raise InputError(
                f"{len(balances)} equations have a formula on the left, and they must settle {len(unsettled)} rates "
                f"({', '.join(map(str, map(rates.get, unsettled)))}). Write one equation for each state, and declare "
                "the `order` of any that is above the first."
            )
    involved = [s for s, rate in rates.items() if rate in used or parts[s].free_symbols & symbols]
    zeros = dict(zip(unsettled, balances.values(), strict=True))
    rows = [zeros[s] if s in zeros else parts[s] - rates[s] for s in involved]
    unknowns, none = [rates[s] for s in involved], dict.fromkeys(symbols, sp.S.Zero)
    matrix = sp.Matrix([[-derivative(row, rate.name) for rate in unknowns] for row in rows])
    with blame("equations"):
        switched = any(g.free_symbols & symbols for row in rows for g in functions.kinks(row))
        if switched or matrix.free_symbols & {*symbols, REST}:
            raise InputError(
                "The highest derivatives must appear linearly, as in \"m*x'' + c*cos(x)*y''\". If one is squared or "
                "inside a function, it may be a state: declare its `order`."
            )
        sides = [row.xreplace(none) for row in rows]
        result = dict(zip(involved, _solution(matrix, [s.xreplace({REST: 0}) for s in sides], involved), strict=True))
        gains: Gains = {}
        for i in (i for i, side in enumerate(sides) if side.has(REST)):
            if sides[i].diff(REST) not in (1, -1):
                raise InputError("`...` must be added to the rest of its equation, as in '-k*x + ...'.")
            column = _solution(matrix, [sp.Integer(j == i) for j in range(len(sides))], involved)
            own = {state: gain for state, gain in zip(involved, column, strict=True) if gain != 0}
            home = next(state for state in (involved[i], *own) if state in own and state not in gains)
            result[home] += REST
            gains[home] = own
    return {**parts, **result}, {home: own for home, own in gains.items() if own != {home: 1}}


def _solution(matrix: sp.Matrix, sides: list[sp.Expr], states: list[str]) -> list[sp.Expr]:
    """Block by block, by Cramer's rule. Its only divisor is the determinant, so no pivot can vanish."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

    pattern = np.array([[entry != 0 for entry in row] for row in matrix.tolist()])
    row_of = maximum_bipartite_matching(csr_array(pattern))
    singular = InputError(f"The equations do not settle the rates of {', '.join(states)}: their matrix is singular.")
    if (row_of < 0).any():
        raise singular
    labels = connected_components(csr_array(pattern[row_of]), connection="strong")[1]
    found: dict[int, sp.Expr] = {}
    while len(found) < len(states):
        for block in (np.flatnonzero(labels == label).tolist() for label in np.unique(labels)):
            rows = row_of[block].tolist()
            needs = {*np.flatnonzero(pattern[rows].any(axis=0)).tolist()} - {*block}
            if block[0] in found or not needs <= found.keys():
                continue
            if len(block) > MOST_COUPLED:
                raise InputError(f"Over {MOST_COUPLED} rates are coupled. Solve for some of them by hand.")
            own = matrix.extract(rows, block)
            if _is_singular(own):
                raise singular
            given = [sides[i] - sp.Add(*(matrix[i, j] * found[j] for j in needs)) for i in rows]
            for k, column in enumerate(block):
                signed = ((-1) ** (i + k) * _determinant(own.minor_submatrix(i, k)) * f for i, f in enumerate(given))
                found[column] = sp.Add(*signed) / _determinant(own)
    # Products of typed numbers would print as 0.9799999999999999.
    tidy = {n: sp.Float(float(f"{float(n):.15g}")) for rate in found.values() for n in rate.atoms(sp.Float)}
    return [found[column].xreplace(tidy) for column in range(len(states))]


def _determinant(matrix: sp.Matrix) -> sp.Expr:
    """By minors, with nothing multiplied out."""
    if not matrix.rows:
        return sp.S.One
    entries = ((j, entry) for j, entry in enumerate(matrix.row(0)) if entry != 0)
    return sp.Add(*((-1) ** j * entry * _determinant(matrix.minor_submatrix(0, j)) for j, entry in entries))


@np.errstate(all="ignore")
def _is_singular(matrix: sp.Matrix) -> bool:
    """Whether the determinant is only rounding at some arbitrary values of the names."""
    names = sorted(set().union(*map(symbol_names, matrix)))
    values = {name: 0.5 + 0.3 * np.sin(1.7 * k + 1) for k, name in enumerate(names)} | {functions.PAST: lambda *_: 0.6}
    numbers = np.array([[translate(entry)(values, functions.NUMPY) for entry in row] for row in matrix.tolist()], float)
    size = np.prod(np.abs(numbers).max(axis=1)) * np.prod(
        np.abs(numbers / np.abs(numbers).max(axis=1)[:, None]).max(axis=0)
    )
    return bool(np.isfinite(size) and abs(np.linalg.det(numbers)) < 1e-13 * size)
