"""Constraints by name: bounds and linear ties on θ, conserved quantities, and bounds on the states."""

from __future__ import annotations

import ast
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import Declarations, listed, resolve
from odr_pyomo.declarations.library import equation_of
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.errors import InputError, blame, unknown
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.formulas.expressions import (
    derivative,
    not_allowed,
    parse,
    single,
    symbol_names,
    syntax_tree,
    to_text,
)
from odr_pyomo.problem.system import Relations, System

#: A row of `Relations`: its weights on θ, its offset, whether it is an equality, and how it was declared.
Row = tuple[Floats, float, bool, str]
_SIGNS = {ast.Eq: 1, ast.Gt: 1, ast.GtE: 1, ast.Lt: -1, ast.LtE: -1}
#: The most summands that the rate of a conserved quantity may have once it is multiplied out.
MAX_SUMMANDS = 10_000


def no_relations(size: int) -> Relations:
    return Relations(np.zeros((0, size)), np.zeros(0), np.zeros(0, dtype=bool), ())


def constrain(system: System, roles: Roles, words: Vocabulary, declared: Declarations) -> System:
    """`system` with its declared constraints, once they are known to be compatible."""
    lower, upper = system.state_lower.copy(), system.state_upper.copy()
    rows: list[Row] = []
    for k, parameter in enumerate(system.parameters, len(system.coefficients)):
        for bound, sign, text in ((parameter.lower, 1, ">="), (parameter.upper, -1, "<=")):
            if math.isfinite(bound):
                weights = sign * np.eye(1, system.size, k)[0]
                rows.append((weights, -sign * bound, False, f"{parameter.name} {text} {bound:g}"))
    for k, c in ((k, c) for k, c in enumerate(system.coefficients) if c.follows is not None):
        weights = np.zeros(system.size)
        weights[[k, c.follows]] = 1.0, -1.0
        rows.append((weights, 0.0, True, f"{system.names[k]} == {system.names[c.follows or 0]}"))
    for label in listed(declared.get("nonnegative"), "nonnegative"):
        lower[system.states.index(resolve(label, roles.among(roles.states), "state", "nonnegative"))] = 0.0
    with blame("relations"):
        for text in listed(declared.get("relations"), "relations"):
            for difference, equal in _comparisons(text, system, roles, words):
                if symbol_names(difference) & set(system.states):
                    _bound_state(difference, equal, text, system, lower, upper)
                else:
                    rows += _rows(difference, equal, text, system)
    with blame("conserved"):
        for formula in listed(declared.get("conserved"), "conserved"):
            text = f"{formula} is conserved"
            for balance in _balances(parse(formula, words.scope), text, system):
                rows += _rows(balance, True, text, system)
    with blame("relations" if declared.get("relations") else "conserved"):
        _refuse_contradictions(rows)
    if rows:
        matrix, offset, is_equality = (np.array([row[k] for row in rows]) for k in range(3))
        system = replace(system, relations=Relations(matrix, offset, is_equality, tuple(row[3] for row in rows)))
    return replace(system, state_lower=lower, state_upper=upper)


def _weight(k: int) -> sp.Symbol:
    return sp.Symbol(f"θ {k}")


def _comparisons(text: str, system: System, roles: Roles, words: Vocabulary) -> Iterator[tuple[sp.Expr, bool]]:
    """Each comparison in `text` as an expression that must be zero (True) or not negative (False)."""

    def coefficient(node: ast.expr) -> sp.Expr:
        match node:
            case ast.Subscript(value=ast.Name(id="coefficient"), slice=ast.Tuple(elts=[state, term])):
                label = str(state.value) if isinstance(state, ast.Constant) else ast.unparse(state)
                d = system.states.index(equation_of(label, roles))
                wanted = parse(term.value if isinstance(term, ast.Constant) else ast.unparse(term), words.scope)
                offered = {c.candidate: k for k, c in enumerate(system.coefficients) if c.state == d}
                if wanted not in offered:
                    raise unknown(f"candidate of {system.states[d]}", to_text(wanted), map(to_text, offered))
                return _weight(offered[wanted])
        raise not_allowed(node)

    tree = syntax_tree(text)
    if not isinstance(tree, ast.Compare) or any(type(op) not in _SIGNS for op in tree.ops):
        raise InputError(f"{text!r} is no comparison. Use ==, <= or >=, as in 'coefficient[x, y] >= 0'.")
    of_one_run = {p.name: sp.Symbol(p.name) for p in system.parameters if p.run is not None}
    scope = replace(words.scope, names={**of_one_run, **words.names}, special=coefficient)
    sides = [single(side, scope) for side in (tree.left, *tree.comparators)]
    for left, op, right in zip(sides, tree.ops, sides[1:], strict=False):
        yield _SIGNS[type(op)] * (left - right), isinstance(op, ast.Eq)


def _bound_state(gap: sp.Expr, equal: bool, text: str, system: System, lower: Floats, upper: Floats) -> None:
    name, *others = symbol_names(gap)
    slope = derivative(gap, name)
    if equal or others or not slope.is_number:
        raise InputError(
            f"{text!r} is not a bound on one state, such as 'x <= 1'. Declare a constant sum under "
            "`conserved`; add any other constraint on the states with `edit`."
        )
    d, bound = system.states.index(name), float(-gap.xreplace({sp.Symbol(name): 0}) / slope)
    lower[d], upper[d] = (max(lower[d], bound), upper[d]) if slope > 0 else (lower[d], min(upper[d], bound))
    if lower[d] >= upper[d]:
        raise InputError(f"With {text!r}, {name} lies between {lower[d]:g} and {upper[d]:g}. Loosen one bound.")


def _rows(gap: sp.Expr, equal: bool, text: str, system: System) -> Iterator[Row]:
    """The rows of one comparison: one, or one a run where it holds a parameter that differs by run."""
    entries = {_weight(k).name: [k] for k in range(len(system.coefficients))}
    entries |= {p.name: [k] for k, p in enumerate(system.parameters, len(entries))} | system.by_symbol
    slopes = {name: derivative(gap, name) for name in symbol_names(gap)}
    for name, slope in slopes.items():
        if name not in entries:
            raise InputError(f"{text!r} holds {name}, which is no coefficient and no parameter of any term.")
        if not slope.is_number:
            raise InputError(f"{text!r} is not linear in the coefficients and parameters. Add it with `edit`.")
    offset = float(gap.xreplace(dict.fromkeys(gap.free_symbols, sp.S.Zero)))
    for run in range(max((len(entries[name]) for name in slopes), default=1)):
        weights = np.zeros(system.size)
        for name, slope in slopes.items():
            weights[entries[name][run % len(entries[name])]] += float(slope)
        if weights.any():
            yield weights, offset, equal, text
        elif offset < 0 or (equal and offset != 0):
            raise InputError(f"{text!r} cannot hold with these equations. Correct it, or add '+ ...' to one.")


def _balances(quantity: sp.Expr, text: str, system: System) -> list[sp.Expr]:
    """∇c · f vanishes everywhere when the factor of each of its distinct functions does."""
    if not symbol_names(quantity) & set(system.states) or symbol_names(quantity) - set(system.states):
        raise InputError(f"{text!r} needs a formula of the states and of numbers only.")
    quantity = _innermost(quantity)
    slopes = [derivative(quantity, state) for state in system.states]
    parts = [slope * known for slope, known in zip(slopes, system.known, strict=True)]
    for k, (c, shares) in enumerate(zip(system.coefficients, system.shares, strict=True)):
        parts += [int(share) * slopes[d] * _weight(k) * c.term for d, share in shares]
    if system.discrete:  # f is the next value, so that of a sum must be its present one
        if not all(slope.is_number for slope in slopes):
            raise InputError(f"With `discrete`, {text!r} needs a weighted sum of states. Or use `relations`.")
        parts += [-slope * sp.Symbol(state) for slope, state in zip(slopes, system.states, strict=True)]
    if sum(_summands(part) - 1 for part in parts) > MAX_SUMMANDS:
        raise InputError(
            f"{text!r} makes over {MAX_SUMMANDS:,} terms when it is multiplied out with the equations. "
            "Declare a simpler quantity, or use fewer candidates."
        )
    variables = sp.symbols([*system.states, *system.inputs, system.time], cls=sp.Symbol)
    factors: dict[sp.Expr, list[sp.Expr]] = defaultdict(list)
    for part in parts:
        for piece in _multiplied_out(part):
            factor, function = piece.as_independent(*variables, as_Add=False)
            factors[function].append(factor)
    balances = []
    for pieces in factors.values():
        total = sp.Add(*pieces)
        size = max(abs(float(piece.as_coeff_Mul()[0])) for piece in pieces)
        # What is left of 0.1 + 0.2 − 0.3 is rounding.
        total = sp.Add(*(p for p in sp.Add.make_args(total) if abs(p.as_coeff_Mul()[0]) > 1e-12 * size))
        balances.append(sp.numer(sp.together(total)))
    return balances


def _innermost(quantity: sp.Expr) -> sp.Expr:
    """A power or an exponential of c is conserved exactly when c is, and c is far less to multiply out."""
    varying = [part for part in quantity.args if part.free_symbols]
    outer = quantity.is_Add or quantity.is_Mul or quantity.is_Pow or isinstance(quantity, sp.exp | sp.log)
    return _innermost(varying[0]) if outer and len(varying) == 1 else quantity


def _summands(expression: sp.Expr) -> int:
    """How many summands `_multiplied_out` gives at most, without making them."""
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        power = int(expression.exp)
        return math.comb(min(_summands(expression.base), MAX_SUMMANDS) + power - 1, power)
    if expression.is_Add or expression.is_Mul:
        return (sum if expression.is_Add else math.prod)(map(_summands, expression.args))
    return 1


def _multiplied_out(expression: sp.Expr) -> list[sp.Expr]:
    """The summands of `expression` with products distributed, and denominators left as they are."""
    if expression.is_Add:
        return [piece for part in expression.args for piece in _multiplied_out(part)]
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return list(sp.Add.make_args(sp.expand_multinomial(expression, deep=False)))
    if not expression.is_Mul:
        return [expression]
    pieces = [sp.S.One]
    for factor in expression.args:
        pieces = [piece * other for piece in pieces for other in _multiplied_out(factor)]
    return pieces


def _refuse_contradictions(rows: list[Row]) -> None:
    """Name a smallest set of declarations that cannot hold together."""
    if sum(np.count_nonzero(row[0]) for row in rows) == 0 or _feasible(rows):
        return
    culprits = list(dict.fromkeys(row[3] for row in rows))
    for text in list(culprits):
        if not _feasible([row for row in rows if row[3] in culprits and row[3] != text]):
            culprits.remove(text)
    raise InputError(f"These constraints contradict each other: {'; '.join(culprits)}. Loosen or remove one.")


def _feasible(rows: list[Row]) -> bool:
    if all(offset == 0 or (offset > 0 and not equal) for _, offset, equal, _ in rows):
        return True
    from scipy.optimize import LinearConstraint, milp

    matrix, offset, equal = (np.array([row[k] for row in rows]) for k in range(3))
    # The solver's tolerance is absolute, so the smallest offset sets the unit.
    offset = offset / max(np.abs(offset[offset != 0]).min(), 1e-9 * np.abs(offset).max())
    limits = LinearConstraint(matrix, -offset, np.where(equal, -offset, np.inf))
    return milp(np.zeros(matrix.shape[1]), constraints=limits, bounds=(-np.inf, np.inf)).status != 2
