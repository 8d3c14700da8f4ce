"""The equations as a scientist would write them. The text, the LaTeX and the report all show this form.

the numbers inside a chosen term are written out            1.5*x*y/(1.2 + x)
the user's definitions keep their names                     mu*X
a flux or a denominator that terms share is named once       J, where J = s/(1.5 + s + 0.7*p)
a balance of forces stays one                                m*x'' + c*cos(y)*y'' = F
a variable that lies far from zero is taken from its offset  -0.1*(p - 101325)

Each estimate has as many digits as the model needs to run as it was fitted: see rounding.py.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from sympy.printing.str import StrPrinter

from odr_pyomo.checks.wording import primed
from odr_pyomo.estimate.priors import FAR_FROM_ZERO
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas.functions import delay
from odr_pyomo.problem.names import rate_name, unprimed
from odr_pyomo.problem.system import System
from odr_pyomo.results.digits import Rounded, in_full, leading_place
from odr_pyomo.results.laboratory.products import with_factor, with_references
from odr_pyomo.results.laboratory.quantities import typical
from odr_pyomo.results.rounding import Entry, Role, Weight, with_enough_digits
from odr_pyomo.results.shared_parts import shared_parts
from odr_pyomo.search import start_values

#: A constant that a shift of the variables leaves within this many standard errors of zero is not shown, unless
#: the model runs otherwise without it.
NEGLIGIBLE = 2.5
#: Larger expressions are not searched for definitions.
MOST_OPERATIONS = 2000
#: An event's times are listed up to this many, or if they are evenly spaced.
MOST_TIMES = 12


class Figure(sp.Symbol):
    """A rounded number, which SymPy is not to compute with."""


@dataclass(frozen=True, eq=False)
class WrittenSummand:
    """`term` times the combination `weights` of θ."""

    term: sp.Expr
    weights: Floats
    number: Rounded
    identifiable: bool
    inclusion: float


@dataclass(frozen=True, eq=False)
class WrittenEquation:
    state: str
    known: sp.Expr
    summands: tuple[WrittenSummand, ...]
    #: Its left side, where that is more than the state's rate.
    left: sp.Expr | None = None


@dataclass(frozen=True, eq=False)
class Jump:
    """An event: the new value of each state that it changes, and its times in words and formulas."""

    changes: tuple[tuple[str, sp.Expr], ...]
    when: tuple[str | sp.Expr, ...]


@dataclass(frozen=True, eq=False)
class WrittenLaw:
    equations: tuple[WrittenEquation, ...]
    jumps: tuple[Jump, ...]
    #: Each column that is no plain state, and each declared history.
    observations: tuple[tuple[str, sp.Expr], ...]
    history: tuple[tuple[str, sp.Expr], ...]
    #: The definitions that all those use.
    definitions: tuple[tuple[str, sp.Expr], ...]
    #: Each parameter, by its entry of θ.
    parameters: dict[int, Rounded]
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


def with_rates(system: System) -> dict[str, str]:
    """The primed name of each state, and of each rate that a balance may hold, such as x'' for x_ddot."""
    names = primed(system)
    rates = {rate_name(*unprimed(f"{name}'")): f"{name}'" for name in names.values()} if system.balances else {}
    return {rate: name for rate, name in rates.items() if rate not in system.labels} | names


def _figure(value: float, place: int) -> sp.Expr:
    """`value`, rounded to the decimal `place`: 0 for units, -1 for tenths."""
    size = abs(round(value, -place))
    plain = size >= 1e-4 and (size < 1e7 or place <= 0) and place > -9
    text = f"{size:.{max(-place, 0)}f}" if plain else f"{size:.{max(math.floor(math.log10(size or 1)) - place, 0)}e}"
    return Figure(text) if value >= 0 else -Figure(text)


@kept_on_argument
def law(findings: Findings) -> WrittenLaw:
    """For showing with standard errors."""
    return _rounded(findings, errors=True)


@kept_on_argument
def law_without_errors(findings: Findings) -> WrittenLaw:
    return _rounded(findings, errors=False)


def _rounded(findings: Findings, errors: bool) -> WrittenLaw:
    form, system = _unrounded(findings), findings.problem.system

    def usual(number: Rounded, identifiable: bool) -> Rounded:
        if errors and identifiable:
            return number
        return replace(Rounded.to_digits(number.value, 3 if errors else 4, number.std), omitted=number.omitted)

    numbers, roles = [], list[Role]()
    for equation in form.equations:
        for summand in equation.summands:
            meanings = {sp.Symbol(name): body for name, body in system.definitions}
            meanings |= {offset: sp.Float(offset.name) for offset in summand.term.atoms(Figure)}
            numbers.append(usual(summand.number, summand.identifiable))
            roles.append(Weight(((system.states.index(equation.state), summand.term.xreplace(meanings)),)))
    for k, number in form.parameters.items():
        numbers.append(_inside_a_term(number) if k in form.inner else usual(number, not findings.unidentifiable[k]))
        roles.append(Entry(k))
    numbers = with_enough_digits(findings, numbers, roles)

    parameters = dict(zip(form.parameters, numbers[len(numbers) - len(form.parameters) :], strict=True))
    figures = {}
    for k in form.inner:  # its own line gives its error too, and so has a digit more than the term
        own, inside = form.parameters[k], parameters[k]
        figures[sp.Symbol(system.parameter(k).symbol)] = _figure(inside.value, inside.place)
        parameters[k] = replace(own, place=min(own.place, inside.place))
    weights, equations = iter(numbers), []
    taken = (*system.labels, *system.states, *system.by_symbol, system.time, *dict(system.definitions))
    shown, parts = shared_parts([[s.term for s in each.summands] for each in form.equations], figures, taken)
    definitions = (*((name, body.xreplace(figures)) for name, body in parts), *form.definitions)
    for equation in form.equations:
        summands = [replace(s, term=shown[s.term].xreplace(figures), number=next(weights)) for s in equation.summands]
        equations.append(replace(equation, summands=tuple(s for s in summands if not s.number.omitted)))
    return replace(form, equations=tuple(equations), definitions=definitions, parameters=parameters)


def _inside_a_term(number: Rounded) -> Rounded:
    """To the first digit of its standard error, with two digits at least and usually six at most."""
    digits = leading_place(number.value) - number.place if number.std else 6
    return Rounded.to_digits(number.value, min(max(digits, 2), 6), number.std)


def _unrounded(findings: Findings) -> WrittenLaw:
    """The law with its inner parameters by name, and each number to its own standard error."""
    system, active = findings.problem.system, findings.problem.active
    entries, equations = np.flatnonzero(active[: len(system.coefficients)]).tolist(), []
    used: set[str] = set()
    # A required term is added to a solved rate, and is no part of the balances as they were written.
    added = {system.states[d] for k in entries for d, _ in system.shares[k]} & {state for state, *_ in system.balances}
    balances = {state: sides for state, *sides in system.balances if not added}

    def named(formulas: Mapping[str, sp.Expr]) -> tuple[tuple[str, sp.Expr], ...]:
        return tuple((name, _named(findings, formula, used)) for name, formula in formulas.items())

    for d, state in enumerate(system.dynamic_states):
        if state in system.rates.values():
            continue
        if state in balances:
            left, right = (_named(findings, side, used) for side in balances[state])
            equations.append(WrittenEquation(state, right, (), left))
            continue
        summands = []
        for k in (k for k in entries if d in dict(system.shares[k])):
            term = _named(findings, system.term(k, active), used)
            summands.append(_summand(findings, term, dict(system.shares[k])[d] * (np.arange(system.size) == k), k))
        equations.append(WrittenEquation(state, _named(findings, system.known[d], used), tuple(summands)))
    jumps = tuple(Jump(named(dict(e.changes)), tuple(_when(findings, k))) for k, e in enumerate(system.events))
    observations = named({system.reading(c): c.expression for c in system.columns if c.expression != sp.Symbol(c.name)})
    first = {sp.Symbol(name): sp.Function(name)(sp.Symbol("start")) for name, _ in system.history}
    history = tuple((name, formula.xreplace(first)) for name, formula in named(dict(system.history)))
    definitions: list[tuple[str, sp.Expr]] = []
    while pending := [(name, e) for name, e in system.definitions if name in used and name not in dict(definitions)]:
        definitions += [(name, _named(findings, e, used, name)) for name, e in pending]
    inner = _inner(findings, equations, definitions)
    for name, values in zip(system.states, findings.point.states.T, strict=True):
        equations = _about_offset(findings, equations, sp.Symbol(name), values)
    theta, std = findings.point.theta.tolist(), (findings.std * (findings.solver_note != start_values.NOTE)).tolist()
    parameters = {k: Rounded.to_error(theta[k], std[k]) for k in np.flatnonzero(active).tolist()[len(entries) :]}
    return WrittenLaw(tuple(equations), jumps, observations, history, tuple(definitions), parameters, inner)


def _when(findings: Findings, number: int) -> Iterator[str | sp.Expr]:
    """The times of one event. Those of a column are the user's own data, and are not repeated."""
    system, runs = findings.problem.system, findings.problem.record.runs
    event = system.events[number]
    by_run = {run.name: own for run in runs if (own := [o for o in run.events if o.event == number])}
    if event.trigger is not None:
        level, moving = event.trigger.as_independent(*map(sp.Symbol, system.states), as_Add=True)
        sign, count = -1 if moving.could_extract_minus_sign() else 1, sum(map(len, by_run.values()))
        yield from ("when ", sign * moving, " rises to " if sign > 0 else " falls to ", -sign * level)
        yield f" ({count} in the data)"
        return
    schedules = {tuple(sorted(o.listed for o in own)) for own in by_run.values()}
    # A shift that is known is in the listed times already.
    estimated = any(o.estimate is not None for own in by_run.values() for o in own)
    shift, times = typical(system, event.shift) * int(estimated), max(schedules, key=len, default=())

    def exactly(time: float) -> sp.Expr:
        return int(np.sign(time)) * Figure(in_full(abs(time)))

    def listing(items: list[str | sp.Expr]) -> list[str | sp.Expr]:
        return [part for item in items for part in (", ", item)][1:]

    if len(schedules) == 1 and len(times) == 1:
        yield from ("at time ", exactly(times[0]) + shift)
    else:
        shared = len(schedules) == 1 and not event.column
        yield f"at {len(times) if shared else sum(map(len, by_run.values()))} times"
        yield from (", each later by ", shift) * (shift != 0)
        even = len(times) > 4 and np.ptp(np.diff(times)) <= 8 * np.spacing(np.abs(times).max())
        if shared and (even or len(times) <= MOST_TIMES):
            shown = [*map(exactly, times[:2]), "...", exactly(times[-1])] if even else list(map(exactly, times))
            yield from (" than " if shift != 0 else ": ", *listing(shown))
    if 0 < len(by_run) < len(runs) and not event.column:
        yield from (", in ", *listing([sp.Symbol(name) for name in by_run]))


def _summand(findings: Findings, term: sp.Expr, weights: Floats, k: int) -> WrittenSummand:
    """`k` is the coefficient whose inclusion it takes."""
    own = weights[findings.problem.active]
    std = math.sqrt(max(float(own @ findings.covariance @ own), 0.0))
    value, loose = float(weights @ findings.point.theta), findings.unidentifiable[weights != 0].any()
    return WrittenSummand(term, weights, Rounded.to_error(value, std), not loose, float(findings.inclusion[k]))


def _named(findings: Findings, e: sp.Expr, used: set[str], but: str = "") -> sp.Expr:
    """`e` with the name of each definition in its place, the longest first, wherever that shortens it."""
    system = findings.problem.system
    e, definitions = typical(system, e), [(name, typical(system, body)) for name, body in system.definitions]
    if sp.count_ops(e) > MOST_OPERATIONS:
        return e
    limit = sp.count_ops(dict(definitions)[but]) if but else math.inf
    # One name may fit a product only once another has been taken out of it.
    for name, body in 2 * sorted(definitions, key=lambda pair: -sp.count_ops(pair[1])):
        if (
            0 < sp.count_ops(body) < limit
            and body.free_symbols
            and type(body) is not delay
            and body.free_symbols <= e.free_symbols
        ):
            e = with_factor(e, sp.Symbol(name), body)
            e = min(e, e.subs(body, sp.Symbol(name)), key=sp.count_ops)
            used.update([name] * e.has(sp.Symbol(name)))
    return with_references(e, lambda number: Figure(in_full(number)))


def _inner(
    findings: Findings, equations: list[WrittenEquation], definitions: list[tuple[str, sp.Expr]]
) -> dict[int, sp.Expr]:
    """The parameters that came in with a chosen term, each with that term."""
    system, places = findings.problem.system, {}
    terms = [summand.term for equation in equations for summand in equation.summands]
    for name, (k, *others) in system.by_symbol.items():
        symbol, value = sp.Symbol(name), float(findings.point.theta[k])
        holders = [term for term in terms if symbol in term.free_symbols]
        named = system.required[k] or others or any(symbol in e.free_symbols for _, e in definitions)
        if holders and value and not (named or findings.unidentifiable[k] or any(e.of == name for e in system.effects)):
            places[k] = min(holders, key=sp.count_ops)
    return places


def _about_offset(
    findings: Findings, equations: list[WrittenEquation], x: sp.Symbol, values: Floats
) -> list[WrittenEquation]:
    """In powers of x − x0, in each equation that is no longer for it. x0 is where a rate vanishes, or else round."""
    middle, width = float(values.mean()), float(np.ptp(values))
    if not width or abs(middle) <= FAR_FROM_ZERO * values.std():
        return equations
    roots = [(width / 2, middle)]
    for equation in equations:
        own = {summand.term: summand for summand in equation.summands if not summand.number.omitted}
        if x in own and sp.S.One in own and (slope := own[x].number.value):
            root = -own[sp.S.One].number.value / slope
            error = _summand(findings, x, own[sp.S.One].weights + root * own[x].weights, 0).number.std / abs(slope)
            roots += [(error, root)] * (abs(root - middle) < 3 * width and error > 0)
    error, root = min(roots)
    place = next(p for p in range(math.floor(math.log10(width)), -300, -1) if abs(round(root, -p) - root) < 2 * error)
    return [_shifted(findings, equation, x, round(root, -place), _figure(root, place)) for equation in equations]


def _shifted(
    findings: Findings, equation: WrittenEquation, x: sp.Symbol, offset: float, shown: sp.Expr
) -> WrittenEquation:
    weights: dict[sp.Expr, Floats] = {}
    summands = [summand for summand in equation.summands if summand.number.omitted]
    for summand in (summand for summand in equation.summands if not summand.number.omitted):
        rest, power = summand.term.as_independent(x, as_Add=False)
        base, n = power.as_base_exp()
        rest, n = (rest, int(n)) if base == x and n.is_Integer and n > 0 else (summand.term, 0)
        for j in range(n + 1):
            term = rest * (x - shown) ** j
            weights[term] = weights.get(term, 0.0) + math.comb(n, j) * offset ** (n - j) * summand.weights
    if len(weights) + len(summands) > len(equation.summands):
        return equation
    for term, combination in weights.items():
        parts = np.flatnonzero(combination)
        summand = _summand(findings, term, combination, int(parts[np.argmin(np.nan_to_num(findings.inclusion[parts]))]))
        omitted = len(parts) > 1 and abs(summand.number.value) <= NEGLIGIBLE * summand.number.std
        summands.append(replace(summand, number=replace(summand.number, omitted=omitted)))
    return replace(equation, summands=tuple(summands))
