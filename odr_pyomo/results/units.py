"""The unit of each fitted number, where the user's units settle it."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.checks.wording import left_side
from odr_pyomo.declarations.units import known_units, rate_of
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.units import times


def entries(findings: Findings) -> dict[str, Any]:
    """The key `units` of the result object, or nothing."""
    system, active = findings.problem.system, findings.problem.active
    if not system.units:
        return {}
    algebra, weights = known_units(system, named=True), []
    for k in np.flatnonzero(active[: len(system.coefficients)]).tolist():
        term = system.term(k, active)
        for state in (system.states[d] for d, _ in system.shares[k]):
            own = {} if term == 1 else algebra.of(term)
            weights.append((state, term, times((algebra.of(rate_of(system, state)), 1), (own, -1))))
    parameters = (system.parameter(k) for k in np.flatnonzero(active).tolist() if k >= len(system.coefficients))
    return {
        "units": {
            "variables": {
                n: algebra.text(algebra.of(sp.Symbol(n))) for n in (*system.states, *system.inputs, system.time)
            },
            "terms": [{"state": s, "term": to_text(term), "unit": algebra.text(unit)} for s, term, unit in weights],
            "parameters": {p.name: algebra.text(algebra.of(sp.Symbol(p.symbol))) for p in parameters},
        }
    }


def lines(findings: Findings) -> list[str]:
    """One for each number whose unit is known."""
    if not (units := entries(findings).get("units")):
        return []
    system = findings.problem.system
    rows = [(f"{t['term']} in {left_side(system, t['state'])}", t["unit"]) for t in units["terms"]]
    rows = [(f"the weight of {name}", unit) for name, unit in rows] + list(units["parameters"].items())
    known = [f"  {name}: {'none' if unit == '1' else unit}" for name, unit in rows if unit is not None]
    return ["Units:", *known] if known else []
