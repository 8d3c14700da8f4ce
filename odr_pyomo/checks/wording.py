"""States, terms and models in words, the same in warnings and in the printed result."""

from __future__ import annotations

import numpy as np
import sympy as sp

from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.system import System


def primed(system: System) -> dict[str, str]:
    """Each state's name, with a derivative such as x_dot written as x'."""
    names: dict[str, str] = {}
    for state in system.states:
        names[state] = f"{names[system.rates[state]]}'" if state in system.rates else state
    return names


def left_side(system: System, state: str) -> str:
    """x', x'' or x[k+1]."""
    return primed(system)[state] + ("[k+1]" if system.discrete else "'")


def candidate(system: System, k: int) -> str:
    """Entry `k` of θ in words, such as ``x*y in z'``."""
    if system.nonnegative[k]:
        return system.coefficients[k].name
    (d, term), names = system.candidates[k], primed(system)
    text = "a constant" if term == 1 else to_text(term.xreplace({sp.Symbol(s): sp.Symbol(n) for s, n in names.items()}))
    return f"{text} in {'the denominator of ' * (k >= len(system.coefficients))}{left_side(system, system.states[d])}"


def difference(system: System, chosen: Mask, other: Mask, most: int | None = None) -> str:
    """How the model `other` differs from `chosen`. It names the `most` terms each way."""

    def listed(entries: Mask) -> str:
        names = [candidate(system, k) for k in np.flatnonzero(entries & system.selectable).tolist()]
        return ", ".join(names[:most]) + (f", {len(names) - most} more" if most and len(names) > most else "")

    parts = (("adds", listed(other & ~chosen)), ("drops", listed(chosen & ~other)))
    return " and ".join(f"{verb} {terms}" for verb, terms in parts if terms)
