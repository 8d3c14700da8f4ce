"""Initial values that are no plain numbers: formulas of the parameters, and a start at steady state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import flag, per_run, resolve, resolved, table
from odr_pyomo.declarations.roles import Roles
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.experiment import Condition
from odr_pyomo.problem.formulas.expressions import parse, symbol_names
from odr_pyomo.problem.trajectory import Trajectory

STEADY = "steady"


def initial_conditions(
    data: Sequence[Trajectory],
    roles: Roles,
    words: Vocabulary,
    declared: Mapping[str, Any],
    sides: Mapping[str, sp.Expr | None],
) -> tuple[dict[str, Any], tuple[Condition, ...]]:
    """`initial` with a guess in place of each such value, and the conditions that settle those.

    `sides` holds the right-hand side of each state that may be steady, or None where terms are yet to be found.
    """
    entries, states, count = table(declared.get("initial"), None, "initial"), roles.among(roles.states), len(data)
    own = {key: entries.pop(key) for key in ("time", STEADY, "before") if key in entries and key not in states}
    given = resolved(entries, lambda label: resolve(label, states, "state"), "initial")
    if flag(own.get(STEADY, False), "initial", STEADY):
        given = dict.fromkeys(sides, (("initial", STEADY), STEADY)) | given
    for rate, state in roles.rates.items():
        if state in given and _is_steady(given[state][1], words):
            given.setdefault(rate, given[state])
    before = _before(own.get("before"), roles, words)
    plain: dict[str, Any] = {}
    runs: dict[tuple[str, sp.Expr], list[str]] = {}
    steady: dict[tuple[int, tuple[str, ...]], list[str]] = {}
    settled: list[list[str]] = [[] for _ in data]
    for state, (key, entry) in given.items():
        values, formulas = per_run(entry, count, *key), dict[Any, sp.Expr]()
        for r, value in enumerate(values):
            with blame(*key):
                if _is_steady(value, words):
                    if sides.get(state) is None:
                        raise InputError(f"{state} can start at steady state only if its equation is complete.")
                    settled[r].append(state)
                    own_guess = value.get("guess") if isinstance(value, Mapping) else None
                    values[r] = {"guess": _first_value(data[r], roles, state) if own_guess is None else own_guess}
                elif isinstance(value, str | sp.Basic):
                    formula = formulas[value] = formulas.get(value) or parse(value, words.scope)
                    if state in symbol_names(formula):
                        raise InputError(f"The initial value of {state} is a formula of itself. Use another name.")
                    if symbol_names(formula) - words.constants.keys():
                        runs.setdefault((state, sp.Symbol(state) - formula), []).append(words.runs[r])
                        values[r] = {"guess": _at_starts(formula, words, r)}
        plain[states[state] if key[-1] == STEADY or key[-1] not in entries or state in roles.rates else key[-1]] = (
            values
        )
    for r, names in enumerate(settled):
        steady.setdefault((before.index(before[r]), tuple(names)), []).append(words.runs[r])
    for (r, group), names in steady.items():
        rates = {state: side.xreplace(before[r]) for state in group if (side := sides[state]) is not None}
        for state in _independent(rates, roles.states):
            runs.setdefault((state, rates[state]), []).extend(names)
    if "before" in own and not any(settled):
        with blame("initial", "before"):
            raise InputError("`initial.before` says under what a steady state was reached, and no state starts at one.")
    if not (runs or any(settled)):
        return {**entries, **{key: own[key] for key in own.keys() & {"time"}}}, ()
    plain["time"] = own.get("time", [float(run.t.min()) for run in data])
    return plain, tuple(Condition(*key, None if len(names) == count else tuple(names)) for key, names in runs.items())


def _is_steady(value: Any, words: Vocabulary) -> bool:
    """The word steady, or { steady = true, guess = 3 }, whose guess tells one steady state from another."""
    if isinstance(value, Mapping):
        return value.get(STEADY) is True and value.keys() <= {STEADY, "guess"}
    return isinstance(value, str) and value.strip() == STEADY and STEADY not in words.names


def _before(entry: Any, roles: Roles, words: Vocabulary) -> list[dict[sp.Symbol, sp.Expr]]:
    """For each run, the values that inputs, constants and states had while the system settled."""
    found: list[dict[sp.Symbol, sp.Expr]] = [{} for _ in words.runs]
    names = {name: words.labels[name] for name in (*roles.inputs, *words.constants, *roles.states, *words.parameters)}
    advice = (
        "What changes at the start must be a sampled input, a state, a parameter or a constant that differs by run."
    )
    for label, values in table(entry, None, "initial", "before").items():
        with blame(*(key := ("initial", "before", label))):
            symbol = sp.Symbol(resolve(label, names, "name", advice=advice))
            for run, value in zip(found, per_run(values, len(found), *key), strict=True):
                run[symbol] = parse(value, words.scope)
    return found


def _first_value(run: Trajectory, roles: Roles, state: str) -> float:
    """A guess of the steady state. That of a hidden state is found by the first fit."""
    values = roles.values(run, state)[np.argsort(run.t, kind="stable")]
    return float(next(iter(values[~np.isnan(values)]), 0.0))


def _at_starts(formula: sp.Expr, words: Vocabulary, run: int) -> float:
    values = {name: group[run % len(group)].start for name, group in words.parameters.items()}
    values |= {name: each[run] for name, each in words.constants.items()}
    value = formula.xreplace({symbol: sp.Float(values.get(symbol.name, 0.0)) for symbol in formula.free_symbols})
    return float(value) if value.is_number and value.is_real else 0.0


def _independent(rates: Mapping[str, sp.Expr], states: Sequence[str]) -> list[str]:
    """The states whose rates are no fixed combination of the earlier ones', as they are under a conservation law."""
    rng, kept, rows = np.random.default_rng(0), [], list[np.ndarray]()
    symbols = sorted({symbol for rate in rates.values() for symbol in rate.free_symbols}, key=str)
    fixed = {symbol: sp.Float(rng.uniform(0.5, 1.5)) for symbol in symbols if symbol.name not in states}
    points = [{s: sp.Float(rng.uniform(0.5, 1.5)) for s in symbols} | fixed for _ in range(len(rates) + 3)]
    for state, rate in rates.items():
        if not symbol_names(rate) & set(states):
            if rate != 0:
                with blame("initial"):
                    raise InputError(f"The rate of {state} holds no state, so it has no steady state. Give it a value.")
            continue
        values = [rate.xreplace(point) for point in points]
        row = np.array([float(v) if v.is_number and v.is_real else rng.normal() for v in values])
        row = row / np.abs(row).max() if row.any() else rng.normal(size=len(row))
        if np.linalg.matrix_rank(np.array([*rows, row]), tol=1e-12) > len(rows):
            kept.append(state)
            rows.append(row)
    return kept
