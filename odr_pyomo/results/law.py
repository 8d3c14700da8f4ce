"""The equations as a scientist would write them. The text, the LaTeX and the report all show this form.

the numbers inside a chosen term are written out            1.5*x*y/(1.2 + x)
the user's definitions keep their names                     mu*X
a variable that lies far from zero is taken from its offset  -0.1*(p - 101325)
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from sympy.printing.str import StrPrinter

from odr_pyomo.fitting.findings import Findings
from odr_pyomo.fitting.priors import FAR_FROM_ZERO
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.formulas.functions import delay
from odr_pyomo.results.laboratory.quantities import typical

#: A constant that a shift of the variables leaves within this many standard errors of zero is not shown.
NEGLIGIBLE = 2.5
#: Larger expressions are not searched for definitions.
MOST_OPERATIONS = 2000


class Figure(sp.Symbol):
    """A rounded number, which SymPy is not to compute with."""


@dataclass(frozen=True, eq=False)
class Summand:
    """`term` times the combination `weights` of θ."""

    term: sp.Expr
    weights: Floats
    value: float
    std: float
    identifiable: bool
    inclusion: float


@dataclass(frozen=True, eq=False)
class Equation:
    state: str
    known: sp.Expr
    summands: tuple[Summand, ...]


@dataclass(frozen=True, eq=False)
class Law:
    equations: tuple[Equation, ...]
    #: The definitions that the equations use.
    definitions: tuple[tuple[str, sp.Expr], ...]
    #: For each entry of θ that is written out, the term that holds it, with its name.
    inner: dict[int, sp.Expr]


def in_order(e: sp.Expr) -> list[sp.Expr]:
    """The terms of a sum. It does not begin with a rounded number's minus sign, as in -3.1 + x."""
    terms = e.as_ordered_terms()
    return sorted(terms, key=lambda term: bool(term.as_coeff_Mul()[0] < 0)) if e.has(Figure) else terms


class _Printer(StrPrinter):
    def _as_ordered_terms(self, e: sp.Expr, order: object = None) -> list[sp.Expr]:
        return in_order(e)

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _print_Exp1(self, _: object) -> str:
        return repr(math.e)


def written(e: sp.Expr) -> str:
    return _Printer().doprint(e)


def _figure(value: float, place: int) -> sp.Expr:
    """`value`, rounded to the decimal `place`: 0 for units, -1 for tenths."""
    size = abs(round(value, -place))
    plain = 1e-4 <= size < 1e7 and place > -9
    text = f"{size:.{max(-place, 0)}f}" if plain else f"{size:.{max(math.floor(math.log10(size or 1)) - place, 0)}e}"
    return Figure(text) if value >= 0 else -Figure(text)


@kept_on_argument
def law(findings: Findings) -> Law:
    system, active = findings.problem.system, findings.problem.active
    entries, equations = np.flatnonzero(active[: len(system.coefficients)]).tolist(), []
    used: set[str] = set()
    for d, state in enumerate(system.states):
        if state in system.rates.values() or d in system.effect_states:
            continue
        summands = []
        for k in (k for k in entries if d in dict(system.shares[k])):
            term = _named(findings, system.term(k, active), used)
            summands.append(_summand(findings, term, dict(system.shares[k])[d] * (np.arange(system.size) == k), k))
        equations.append(Equation(state, _named(findings, system.known[d], used), tuple(summands)))
    definitions: list[tuple[str, sp.Expr]] = []
    while pending := [(name, e) for name, e in system.definitions if name in used and name not in dict(definitions)]:
        definitions += [(name, _named(findings, e, used, name)) for name, e in pending]
    inner, figures = _inner(findings, equations, definitions)
    for name, values in zip(system.states, findings.point.states.T, strict=True):
        equations = _about_offset(findings, equations, sp.Symbol(name), values)
    equations = [
        replace(e, summands=tuple(replace(s, term=s.term.xreplace(figures)) for s in e.summands)) for e in equations
    ]
    return Law(tuple(equations), tuple(definitions), inner)


def _summand(findings: Findings, term: sp.Expr, weights: Floats, k: int) -> Summand:
    """`k` is the coefficient whose inclusion it takes."""
    own = weights[findings.problem.active]
    std = math.sqrt(max(float(own @ findings.covariance @ own), 0.0))
    value, loose = float(weights @ findings.point.theta), findings.unidentifiable[weights != 0].any()
    return Summand(term, weights, value, std, not loose, float(findings.inclusion[k]))


def _named(findings: Findings, e: sp.Expr, used: set[str], but: str = "") -> sp.Expr:
    """`e` with the name of each definition in its place, the longest first, wherever that shortens it."""
    system = findings.problem.system
    e, definitions = typical(system, e), [(name, typical(system, body)) for name, body in system.definitions]
    if not definitions or sp.count_ops(e) > MOST_OPERATIONS:
        return e
    limit = sp.count_ops(dict(definitions)[but]) if but else math.inf
    for name, body in sorted(definitions, key=lambda pair: -sp.count_ops(pair[1])):
        if (
            0 < sp.count_ops(body) < limit
            and body.free_symbols
            and type(body) is not delay
            and body.free_symbols <= e.free_symbols
        ):
            shorter = e.subs(body, sp.Symbol(name))
            if sp.count_ops(shorter) < sp.count_ops(e):
                e = shorter
                used.add(name)
    return e


def _inner(
    findings: Findings, equations: list[Equation], definitions: list[tuple[str, sp.Expr]]
) -> tuple[dict[int, sp.Expr], dict[sp.Expr, sp.Expr]]:
    """The parameters that came in with a chosen term: that term, and the number to write for each."""
    system, places, figures = findings.problem.system, {}, {}
    terms = [summand.term for equation in equations for summand in equation.summands]
    for name, (k, *others) in system.by_symbol.items():
        symbol, value, std = sp.Symbol(name), float(findings.point.theta[k]), float(findings.std[k])
        holders = [term for term in terms if symbol in term.free_symbols]
        named = system.required[k] or others or any(symbol in e.free_symbols for _, e in definitions)
        if holders and value and not (named or findings.unidentifiable[k] or any(e.of == name for e in system.effects)):
            size = math.floor(math.log10(abs(value)))
            place = min(math.floor(math.log10(std)), size - 1) if std > 1e-6 * abs(value) else size - 5
            places[k], figures[symbol] = min(holders, key=sp.count_ops), _figure(value, place)
    return places, figures


def _about_offset(findings: Findings, equations: list[Equation], x: sp.Symbol, values: Floats) -> list[Equation]:
    """In powers of x − x0, in each equation that is no longer for it. x0 is where a rate vanishes, or else round."""
    middle, width = float(values.mean()), float(np.ptp(values))
    if not width or abs(middle) <= FAR_FROM_ZERO * values.std():
        return equations
    roots = [(width / 2, middle)]
    for equation in equations:
        own = {summand.term: summand for summand in equation.summands}
        if x in own and sp.S.One in own and own[x].value:
            root = -own[sp.S.One].value / own[x].value
            error = _summand(findings, x, own[sp.S.One].weights + root * own[x].weights, 0).std / abs(own[x].value)
            roots += [(error, root)] * (abs(root - middle) < 3 * width and error > 0)
    error, root = min(roots)
    place = next(p for p in range(math.floor(math.log10(width)), -300, -1) if abs(round(root, -p) - root) < 2 * error)
    return [_shifted(findings, equation, x, round(root, -place), _figure(root, place)) for equation in equations]


def _shifted(findings: Findings, equation: Equation, x: sp.Symbol, offset: float, shown: sp.Expr) -> Equation:
    weights: dict[sp.Expr, Floats] = {}
    for summand in equation.summands:
        rest, power = summand.term.as_independent(x, as_Add=False)
        base, n = power.as_base_exp()
        rest, n = (rest, int(n)) if base == x and n.is_Integer and n > 0 else (summand.term, 0)
        for j in range(n + 1):
            term = rest * (x - shown) ** j
            weights[term] = weights.get(term, 0.0) + math.comb(n, j) * offset ** (n - j) * summand.weights
    if len(weights) > len(equation.summands):
        return equation
    summands = []
    for term, combination in weights.items():
        parts = np.flatnonzero(combination)
        summand = _summand(findings, term, combination, int(parts[np.argmin(np.nan_to_num(findings.inclusion[parts]))]))
        summands += [summand] * (len(parts) == 1 or abs(summand.value) > NEGLIGIBLE * summand.std)
    return replace(equation, summands=tuple(summands))
