"""The noise of a law dx = f dt + g dW, in Itô's sense: as formulas, as JSON, as text, and in the verdict."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.checks.likeness import likeness
from odr_pyomo.checks.wording import primed
from odr_pyomo.errors import InputError
from odr_pyomo.problem.findings import Findings
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.random_law import RandomLaw
from odr_pyomo.results.digits import plus_minus
from odr_pyomo.results.law import written

#: Simulated records are close to the data, or roughly like them, while they differ by no more beyond chance.
CLOSE, ROUGH = 0.05, 0.3
#: A 95% band is calibrated while its coverage is off by no more than this, beside three standard errors.
MISCOVERED = 0.015
#: A law is poor whose simulated windows run away this often.
OFTEN_LOST = 0.1


def varying(findings: Findings) -> RandomLaw | None:
    """The random law, where it has more than a constant q for each state."""
    return law if (law := findings.random_law) is not None and law.varies else None


def refuse_varying(findings: Findings, what: str, instead: str) -> None:
    if varying(findings):
        raise InputError(f"{what} cannot hold the `diffusion` of this random law. {instead}")


def squares(findings: Findings, values: Mapping[sp.Symbol, sp.Expr]) -> dict[str, sp.Expr]:
    """g² for each state with process noise, with these `values` of the parameters."""
    problem, law = findings.problem, findings.random_law
    if law is None:
        return {s: sp.Float(q**2) for s, q in zip(problem.system.states, problem.process_noise, strict=True) if q > 0}
    whole = (functions.maximum(g, 0) if d in law.clipped else g for d, g in enumerate(law.squares()))
    pairs = zip(problem.system.states, whole, strict=True)
    return {state: functions.standard(g.xreplace(values)) for state, g in pairs if g != 0}


def rounded(findings: Findings) -> dict[str, sp.Expr]:
    """Each g² that is more than a constant q, to three digits and with its parameters by name."""
    if (law := varying(findings)) is None:
        return {}
    terms = tuple(replace(own, coefficient=float(f"{own.coefficient:.3g}")) for own in law.terms)
    pairs = zip(findings.problem.system.states, replace(law, terms=terms).squares(), strict=True)
    return {state: square for state, square in pairs if square != 0}


def entries(findings: Findings, values: Mapping[sp.Symbol, sp.Expr]) -> dict[str, Any]:
    """The keys of the JSON object."""
    found: dict[str, Any] = {"diffusion": {state: to_text(g) for state, g in squares(findings, values).items()}}
    if (law := findings.random_law) is None:
        return found
    states, alike = findings.problem.system.states, likeness(findings)
    terms = [
        {"state": states[t.state], "term": to_text(t.term), "coefficient": t.coefficient, "std": std}
        | {"inclusion": t.inclusion}
        for t, std in zip(law.terms, np.sqrt(law.covariance.diagonal()).tolist(), strict=True)
    ]
    correlations = [
        {
            "states": [states[i], states[j]],
            "value": float(law.correlation[i, j]),
            "std": float(law.correlation_std[i, j]),
        }
        for i, j in np.argwhere(np.triu(law.correlation, 1)).tolist()
    ]
    own = {"terms": terms, "correlations": correlations, "coverage": law.coverage, "runaways": alike.lost}
    return found | {"random_law": own | {"distribution": alike.distribution, "autocorrelation": alike.autocorrelation}}


def lines(findings: Findings) -> Iterator[str]:
    """What follows the equations, where the noise is more than a constant."""
    if (law := varying(findings)) is None:
        return
    system, errors = findings.problem.system, np.sqrt(law.covariance.diagonal())
    names = primed(system)
    symbols = {sp.Symbol(state): sp.Symbol(name) for state, name in names.items()}
    yield "plus noise g dW in Itô's sense, with"
    for d, state in enumerate(system.states):
        text = written(law.known[d].xreplace(symbols)) if law.known[d] != 0 else ""
        for own, std in ((own, std) for own, std in zip(law.terms, errors, strict=True) if own.state == d):
            sign = (" - " if own.coefficient < 0 else " + ") if text else "-" * (own.coefficient < 0)
            text += f"{sign}({plus_minus(abs(own.coefficient), std)})"
            text += f" {written(own.term.xreplace(symbols))}" * (own.term != 1)
        if text:
            yield f"g²({names[state]}) = {text}" + ", or zero where that is negative" * (d in law.clipped)
    for i, j in np.argwhere(np.triu(law.correlation, 1)).tolist():
        value = plus_minus(law.correlation[i, j], law.correlation_std[i, j])
        yield f"a correlation of {value} between the noises of {names[system.states[i]]} and {names[system.states[j]]}"


def graded(findings: Findings) -> tuple[str, str]:
    """The grade of a random law, and its verdict without the full stop."""
    law, alike = findings.random_law, likeness(findings)
    assert law is not None
    chance = 3 * np.sqrt(0.95 * 0.05 / len(findings.problem.record.value))
    calibrated = abs(law.coverage - 0.95) <= MISCOVERED + chance
    band = f"{law.coverage:.0%} of the values lie in the 95% band of the forecast from the one before"
    figures = f"by up to {alike.distribution:.2f} in distribution and {alike.autocorrelation:.2f} in autocorrelation"
    opening = "Records simulated from this random law"
    if alike.lost > OFTEN_LOST:
        return "poor", f"{opening} often run away ({alike.lost:.0%} of them), although {band}"
    if alike.beyond_chance > ROUGH:
        return "poor", f"{opening} are unlike the data (they differ {figures}), although {band}"
    if calibrated and not alike.beyond_chance and not alike.lost:
        return "within_noise", f"{opening} match the data in distribution and autocorrelation, and {band}"
    close = calibrated and alike.beyond_chance <= CLOSE
    how = "closely" if close else "roughly"
    return "close" if close else "rough", f"{opening} match the data {how} (they differ {figures}), and {band}"
