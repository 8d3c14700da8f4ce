"""Quantities to report that are formulas of the parameters, such as a half-life."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from odr_pyomo.declarations.keywords import table
from odr_pyomo.declarations.vocabulary import Vocabulary
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.formulas.expressions import parse, symbol_names
from odr_pyomo.problem.names import identifier


def derived_quantities(words: Vocabulary, declared: Mapping[str, Any]) -> tuple[tuple[str, sp.Expr], ...]:
    """Each name with its formula, which may use the names before it."""
    names, found = dict(words.names), []
    for label, formula in table(declared.get("derived"), None, "derived").items():
        with blame("derived", label):
            if identifier(label) in names:
                raise InputError(f"The name {label!r} is already a column, a state or a parameter. Rename it.")
            names[identifier(label)] = expression = parse(formula, replace(words.scope, names=names))
            if moving := sorted(symbol_names(expression) - {*words.parameters, *words.constants}):
                raise InputError(
                    f"{label} holds {moving[0]}, which changes with time. A derived quantity is a formula of "
                    "parameters and constants; for an initial value, make that a parameter."
                )
        found.append((label, expression))
    return tuple(found)
