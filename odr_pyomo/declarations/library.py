"""The candidate terms of each equation, and the part of it that is known."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.dynamics.angles import periodic_monomials
from odr_pyomo.declarations.dynamics.equations import REST, as_written, equation_scope, rate_symbols, solved
from odr_pyomo.declarations.keywords import Declarations, listed, resolve, resolved, table, whole
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.errors import InputError, blame, unknown
from odr_pyomo.problem.arrays import Indices
from odr_pyomo.problem.formulas.expressions import parse, parse_terms, symbol_names, to_text
from odr_pyomo.problem.limits import MAX_CANDIDATES, MAX_EXPONENT
from odr_pyomo.problem.names import unprimed, unused
from odr_pyomo.problem.system import Coefficient, Parameter

#: The degree of the library when none is declared. It covers mass action and most textbook systems.
DEFAULT_DEGREE = 2
LIBRARY_KEYS = ("degree", "terms", "denominator")


def known_parts(roles: Roles, words: Vocabulary, declared: Declarations) -> tuple[list[sp.Expr], list[bool]]:
    """Each state's known part, and whether terms remain to be discovered."""
    rates = {} if declared.get("discrete") else rate_symbols(roles, words.scope)
    scope, balances = equation_scope(words.scope, rates), {}
    parts = dict.fromkeys(roles.states, REST) | dict.fromkeys(roles.idle, sp.S.Zero)
    parts.update({state: sp.Symbol(rate) for rate, state in roles.rates.items()})
    written = {}
    for label, formula in table(declared.get("equations"), None, "equations").items():
        with blame("equations", label):
            if label not in roles.labels.values() and re.search(r"[-+*/]", label) and re.search(r"['’′″]|_d+ot", label):
                balances[label] = parse(label, scope), parse(formula, scope)
                continue
            state, primes = _named(label, roles)
            expression = parse(formula, scope)
            if primes <= 1 and expression == parts[state] != REST:
                continue  # x' = x_dot, which `order` has declared already
            if expression.diff(REST) not in (0, 1, -1):
                raise InputError(f"In {formula!r}, `...` must be added to the rest, as in '-k*x + ...'.")
            written[label] = expression
    given = {state: expression for state, (_, expression) in _by_state(written, roles, "equations").items()}
    zeros = {label: right - left for label, (left, right) in balances.items()}
    parts, words.gains = solved(parts | given, zeros, set(given), rates)
    words.balances = as_written(list(balances.values()), given, rates)
    moved = {state for state, part in parts.items() if part.has(REST)}.union(*words.gains.values())
    words.rates = {rates[state].name: part for state, part in parts.items() if state in rates and state not in moved}
    return [p.xreplace({REST: sp.S.Zero}) for p in parts.values()], [p.has(REST) for p in parts.values()]


def equation_of(label: str, roles: Roles, *key: str) -> str:
    """The state whose equation `label` names. For a state of higher order that is its highest derivative."""
    above = {lower: rate for rate, lower in roles.rates.items()}
    with blame(*key):
        (named, primes), order = _named(label, roles), 1
        state = named
        while state in above:
            state, order = above[state], order + 1
        if primes not in (0, order):
            raise InputError(
                f"{label} is a derivative of order {primes}, but the equation of {named} is of order {order}. "
                f"Correct the primes, or declare `order = {{ {named} = {primes} }}`."
            )
    return state


def _named(label: str, roles: Roles) -> tuple[str, int]:
    """The state in an equation's label, and the number of primes after it."""
    states = roles.among(roles.states)
    root, primes = (label, 0) if label in states.values() else unprimed(label)
    return resolve(root, states, "state"), primes


def build_coefficients(
    roles: Roles, words: Vocabulary, declared: Declarations, known: Sequence[sp.Expr], open_: Sequence[bool]
) -> list[Coefficient]:
    """One coefficient for each candidate of each equation. Denominators add their parameters to `words`."""
    names = (*roles.states, *roles.inputs, *roles.formula_inputs)
    variables = [words.names[name] for name in names if name not in roles.idle]

    def expand(library: Mapping[str, Any], *key: str) -> list[sp.Expr]:
        terms = []
        if library.get("degree") is not None:
            with blame(*key, "degree"):
                degree = whole(library["degree"], *key, "degree", most=MAX_EXPONENT)
                terms = periodic_monomials(variables, roles.angles, degree)
        return _distinct([*terms, *_terms(library.get("terms"), words, *key, "terms")])

    shared: dict[str, Any] = {key: declared.get(key) for key in LIBRARY_KEYS}
    if shared["degree"] is None and shared["terms"] is None and any(open_):
        shared["degree"] = DEFAULT_DEGREE
    common = expand(shared)
    own = _by_state(declared.get("libraries"), roles, "libraries")
    require = _by_state(declared.get("require"), roles, "require")
    exclude = declared.get("exclude")
    banned = _by_state(exclude, roles, "exclude") if isinstance(exclude, Mapping) else {}
    nowhere = [] if isinstance(exclude, Mapping) else _terms(exclude, words, "exclude")
    complete = (part for part, is_open in zip(known, open_, strict=True) if not is_open)
    free = set(words.parameters).difference(*map(symbol_names, complete))
    coefficients: list[Coefficient] = []
    offered: list[sp.Expr] = []
    for d, state in enumerate(roles.states):
        key, entry = own.get(state, ((), shared))
        library = table(entry, LIBRARY_KEYS, *key)
        if key and not open_[d]:
            with blame(*key):
                raise InputError(f"{state} has a library, but its equation is complete. Add '+ ...' to it.")
        listing = expand(library, *key) if key and library.keys() - {"denominator"} else common
        terms = listing if open_[d] else []
        offered += terms
        require_key, required = require.get(state, ((), None))
        needed = _terms(required, words, *require_key)
        exclude_key, excluded = banned.get(state, (("exclude",), None))
        dropped = _terms(excluded, words, *exclude_key)
        with blame(*exclude_key):
            _refuse_strangers(dropped, [*terms, *needed])
            for term in (term for term in dropped if _shape(term) in map(_shape, needed)):
                raise InputError(f"{to_text(term)} is both required and excluded in {state}. Keep one.")
        rational = open_[d] and library.get("denominator") is not None
        # Over a denominator, a term is no longer the one that the known part has.
        out = set(map(_shape, (*dropped, *nowhere, *(() if rational else _covered(known[d], free)))))
        kept = _distinct([*(term for term in terms if _shape(term) not in out), *needed])
        forced = set(map(_shape, needed))
        found = [Coefficient(d, term, _shape(term) in forced) for term in kept]
        if rational:
            key = (*key, "denominator")
            with blame(*key):
                below = expand(table(library["denominator"], ("degree", "terms"), *key), *key)
                divisor = _denominator(d, state, below, words)
            found = [replace(c, term=c.term / divisor, numerator=c.term) for c in found]
        if state in words.gains:
            with blame("equations", roles.labels[state]):
                if rational or declared.get("varies"):
                    raise InputError(
                        "Terms under a mass matrix can have no `denominator`, and cannot vary. Remove that."
                    )
            found = _as_forces(found, {roles.states.index(s): g for s, g in words.gains[state].items()}, coefficients)
        coefficients += found
        if len(coefficients) > MAX_CANDIDATES:
            raise InputError(
                f"The library makes over {MAX_CANDIDATES:,} candidates, which is the limit. "
                "Lower the degree, or give each equation its own smaller library."
            )
    with blame("exclude"):
        _refuse_strangers(nowhere, offered or common)
    return coefficients


def _as_forces(
    found: Sequence[Coefficient], gains: Mapping[int, sp.Expr], before: Sequence[Coefficient]
) -> list[Coefficient]:
    """Each candidate times its gain, and then a copy for each other rate that it enters, whose weight follows its."""
    own = [replace(c, term=c.term * gains[c.state], plain=c.term, gain=gains[c.state]) for c in found]
    return own + [
        Coefficient(d, c.term * gain, c.required, follows=k)
        for k, c in enumerate(found, len(before))
        for d, gain in gains.items()
        if d != c.state
    ]


def build_alternatives(
    words: Vocabulary, declared: Declarations, coefficients: Sequence[Coefficient]
) -> tuple[tuple[Indices, ...], ...]:
    """For each group of alternatives, the coefficients behind each option."""
    groups = []
    with blame("alternatives"):
        for group in listed(declared.get("alternatives"), "alternatives"):
            if len(listed(group, "alternatives")) < 2:
                raise InputError(f"Alternatives come in groups, as in [['a', 'b']], but {group!r} is alone.")
            options = []
            for formula in group:
                terms = _terms([formula], words)
                _refuse_strangers(terms, [c.candidate for c in coefficients])
                options.append(np.flatnonzero([c.candidate in terms for c in coefficients]))
            if sum(any(coefficients[k].required for k in option.tolist()) for option in options) > 1:
                raise InputError(f"{list(group)} are alternatives, yet several are required. Require one.")
            groups.append(tuple(options))
    return tuple(groups)


def _by_state(value: Any, roles: Roles, key: str) -> dict[str, tuple[tuple[str, ...], Any]]:
    return resolved(table(value, None, key), lambda label: equation_of(label, roles), key)


def _terms(formulas: Any, words: Vocabulary, *key: str) -> list[sp.Expr]:
    with blame(*key):
        terms = [term for formula in listed(formulas, *key) for term in parse_terms(formula, words.scope)]
        try:
            zero = any(term.is_zero for term in terms)
        except OverflowError:
            raise InputError(f"One of the terms {formulas!r} holds a number too large to work with.") from None
        if zero:
            raise InputError(f"One of the terms {formulas!r} is zero everywhere. Remove it.")
    return terms


def _shape(term: sp.Expr) -> sp.Expr:
    """`term` without its numeric factor."""
    return term.as_coeff_Mul()[1]


def _distinct(terms: Sequence[sp.Expr]) -> list[sp.Expr]:
    """`terms` without those that are a multiple of an earlier one."""
    first: dict[sp.Expr, sp.Expr] = {}
    for term in terms:
        first.setdefault(_shape(term), term)
    return list(first.values())


def _refuse_strangers(terms: Sequence[sp.Expr], library: Sequence[sp.Expr]) -> None:
    for term in terms:
        if term not in library:
            raise unknown("library term", to_text(term), map(to_text, library))


def _covered(known: sp.Expr, free: set[str]) -> list[sp.Expr]:
    """The terms that the known part already holds with a factor of `free` parameters, as ``s`` in ``-k*s``."""
    symbols = [sp.Symbol(name) for name in free]
    pieces = (part.as_independent(*symbols, as_Add=False) for part in sp.Add.make_args(known))
    return [term for term, factor in pieces if set() < symbol_names(factor) <= free]


def _denominator(d: int, state: str, terms: Sequence[sp.Expr], words: Vocabulary) -> sp.Expr:
    """g = its first term + Σ b·term. The first coefficient is one, or g·x' − f = 0 would be solved by zero."""
    if len(terms) < 2:
        raise InputError("A denominator needs two terms or more, such as degree = 1 or terms = ['1', 'x'].")
    total = terms[0]
    for number, term in enumerate(terms[1:], 1):
        name = unused(f"b{number}_{state}", [*words.names, *words.labels])
        words.parameters[name] = [Parameter(name, name, 0.0, divides=(d, term))]
        words.labels[name], words.names[name] = name, sp.Symbol(name)
        total += words.names[name] * term
    return total
