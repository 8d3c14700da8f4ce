"""What is declared of a field at the edges of space, and at its first time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from odr_pyomo.declarations.keywords import resolve, table
from odr_pyomo.errors import InputError, blame
from odr_pyomo.problem.fields.space import FREE, NO_FLUX, PERIODIC, VALUES, Boundary, Space
from odr_pyomo.problem.formulas.expressions import Scope, parse

#: Under `initial`, the word for holding the first profile at its measurements.
MEASURED = "measured"


def of_place(formula: Any, space: Space, advice: str) -> sp.Expr:
    """A formula of time and space alone."""
    return parse(formula, Scope({name: sp.Symbol(name) for name in space.coordinates}, advice=advice))


def by_field(value: Any, space: Space, labels: Mapping[str, str], key: str) -> dict[str, Any]:
    """A table by field, from one such or from a word for all of them."""
    entries = dict.fromkeys(space.fields, value) if isinstance(value, str) else table(value, None, key)
    fields = {name: labels[name] for name in space.fields}
    return {resolve(label, fields, "field", key, label): entry for label, entry in entries.items()}


def boundaries(value: Any, space: Space, labels: Mapping[str, str]) -> tuple[Boundary, ...]:
    """One for each field."""
    found = dict.fromkeys(space.fields, Boundary())
    advice = f'A boundary is "{NO_FLUX}", "{PERIODIC}", a value, or a pair of values for the two ends.'
    for name, entry in by_field(value, space, labels, "boundary").items():
        with blame("boundary", labels[name]):
            if isinstance(entry, str) and entry in (FREE, NO_FLUX, PERIODIC):
                found[name] = Boundary(entry)
                continue
            ends = list(entry) if isinstance(entry, list | tuple) else [entry, entry]
            if len(ends) != 2:
                raise InputError(f"The boundary of {labels[name]} lists {len(ends)} values. {advice}")
            found[name] = Boundary(VALUES, tuple(of_place(end, space, advice) for end in ends))
    if len({boundary.kind == PERIODIC for boundary in found.values()}) > 1:
        with blame("boundary"):
            raise InputError('Space is periodic for all fields or for none. Write boundary = "periodic".')
    return tuple(found.values())


def first_profiles(value: Any, space: Space, labels: Mapping[str, str]) -> dict[str, sp.Expr | None]:
    """For each field whose first profile is held, its formula, or None for its measurements."""
    found: dict[str, sp.Expr | None] = {}
    for name, entry in by_field(value, space, labels, "initial").items():
        with blame("initial", labels[name]):
            advice = f'A first profile is a formula of {", ".join(space.axes)}, or "{MEASURED}".'
            found[name] = None if isinstance(entry, str) and entry == MEASURED else of_place(entry, space, advice)
    return found
