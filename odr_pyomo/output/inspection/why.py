"""Why a term is in or out: the change in evidence if it alone were dropped, or added."""

from __future__ import annotations

import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import resolve
from odr_pyomo.declarations.laboratory.reactions import reaction_entry
from odr_pyomo.errors import ConvergenceError, InputError, unknown
from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.formulas.expressions import Scope, parse, symbol_names, to_text
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.system import System
from odr_pyomo.results import diffusion
from odr_pyomo.results.analysis import Analysis
from odr_pyomo.results.display import WIDTH, plus_minus
from odr_pyomo.search.plan import plan_for
from odr_pyomo.search.reporting import FINAL_ITERATIONS, curvature
from odr_pyomo.solvers.runtime.workers import one_thread


def why(result: Analysis, model: Any, state: str, term: Any) -> dict[str, Any]:
    """The keys are listed in docs/pyomo.md. The other model is refitted under the same σ's and the same edit.

    `model` is the Pyomo model of a result that was edited by hand.
    """
    findings, system = result.findings, result.findings.problem.system
    k = _entry(system, state, term)
    selected = bool(findings.problem.active[k])
    answer = {
        "state": system.states[system.candidates[k][0]],
        "term": system.coefficients[k].name if system.nonnegative[k] else to_text(system.candidates[k][1]),
        "selected": selected,
        "change": None,
        "refitted": False,
        "coefficient": float(findings.point.theta[k]) if selected else None,
        "std": float(findings.std[k]) if selected else None,
        "inclusion": None if np.isnan(findings.inclusion[k]) else float(findings.inclusion[k]),
        "note": "",
    }
    if diffusion.varying(findings):
        return answer | {"note": "Under a random law only its `inclusion` is known."}
    other = findings.problem.active.copy()
    other[k] = not selected
    other = system.complete(other)
    if other[k] == selected:
        return answer | {"note": "The term is declared as required."}
    if system.clashes(other):
        return answer | {"note": "The term is an alternative to one that is in, and cannot join it."}
    with one_thread():
        fitter = _fitter(result, model)
        base = fitter.fit(findings.problem, findings.point, 0.0, FINAL_ITERATIONS)
        if not base.converged:
            raise ConvergenceError(f"The model itself could not be refitted. {base.outcome.advice}")
        by_hand = result.edited and result.edit is None
        if by_hand and abs(_evidence(base, findings.full_hessian) - findings.evidence) > 0.01:
            raise InputError("The model has changed since this result was made. Call `odr.from_model` again.")
        if fitter.workspace.model is not None and k in fitter.workspace.model.odr_origin.locked:
            return answer | {"note": "The edit fixes this coefficient."}
        return answer | _switch(fitter, base, other, k, findings.full_hessian)


def _entry(system: System, state: str, term: Any) -> int:
    labels = {name: system.labels[name] for name in system.states}
    d = system.states.index(resolve(str(state).removesuffix("'"), labels, "state"))
    # A coefficient comes before the same term of a denominator.
    offered = {
        c: k for k, (owner, c) in reversed(system.candidates.items()) if owner == d and not system.nonnegative[k]
    }
    if system.nonnegative.any() and (not offered or ">" in str(term)):
        return reaction_entry(system, str(term))
    if not offered:
        raise InputError(f"The equation of {system.states[d]} is complete, so it has no candidate terms to ask about.")
    names = {system.time, *system.labels}.union(*map(symbol_names, offered))
    wanted = parse(term, Scope({name: sp.Symbol(name) for name in names}, advice=""))
    if wanted not in offered:
        advice = "To try another term, add it to the library with `terms`."
        raise unknown(f"candidate of {system.states[d]}", to_text(wanted), map(to_text, reversed(offered)), advice)
    return offered[wanted]


def _fitter(result: Analysis, model: Any) -> Fitter:
    """One that sees whatever the result was edited with."""
    findings = result.findings
    if not result.edited:
        return plan_for("embedded", None, False, None).searching
    from odr_pyomo.solvers.installed import KNOWN, missing

    # The result's own solver may be the only one that can solve its edit.
    same = any(known.name == findings.solver and known.sees_edits and not missing(known.name) for known in KNOWN)
    fitter = plan_for(findings.solver if same else None, None, False, result.edit or (lambda model: None)).searching
    if result.edit is None:
        fitter.workspace.adopt(result.new_model() if model is None else model)
    else:
        fitter.workspace.solved(findings.problem, findings.point)
    return fitter


def _evidence(solution: Solution, full: bool) -> float:
    quadratic, minimum = curvature(solution, full)
    return float(quadratic.evidence(minimum))


def _switch(fitter: Fitter, base: Solution, other: Mask, k: int, full: bool) -> dict[str, Any]:
    """Refit the model `other`. Where that fails, the closed form about `base` gives the change."""
    assert base.laplace is not None
    system, adding = base.problem.system, bool(other[k])
    quadratic = base.laplace.wider(np.flatnonzero(base.active | other))
    here, there = quadratic.minimise(base.active), quadratic.minimise(other)
    if here is None or there is None:
        return {"note": "The constraints cannot hold in that model."}
    theta = np.where(system.selectable, quadratic.scatter(there.theta, base.point.theta), base.point.theta)
    trial = fitter.fit(replace(base.problem, active=other), Point(base.point.states, theta), 0.0, 100)
    found: dict[str, Any] = {"change": float(quadratic.evidence(there) - quadratic.evidence(here))}
    if not trial.converged:
        return found | {"note": "That model does not converge, so the change is a linear estimate."}
    try:
        found = {"change": _evidence(trial, full) - _evidence(base, full), "refitted": True}
    except ConvergenceError:
        note = "That model's full Hessian is not positive definite, so the change is by Gauss-Newton."
        found = {"change": float(trial.evidence - base.evidence), "refitted": True, "note": note}
    if adding:
        quadratic, minimum = curvature(trial, full and "note" not in found)
        std = np.linalg.norm(minimum.root[np.searchsorted(quadratic.index, k)])
        found |= {"coefficient": float(trial.point.theta[k]), "std": float(std)}
    return found


def in_words(answer: dict[str, Any]) -> str:
    """What `why` returns, in a few sentences."""
    selected, change = answer["selected"], answer["change"]
    sentences = [f"{answer['term']} is {'in' if selected else 'not in'} {answer['state']}'."]
    if answer["coefficient"] is not None:
        value = plus_minus(answer["coefficient"], answer["std"])
        sentences.append(f"Its coefficient {'is' if selected else 'would be'} {value}.")
    if change is not None:
        verdict = "worse" if change > 0 else "better"
        sentences.append(f"{'Dropping' if selected else 'Adding'} it changes -log E by {change:+.2f} nats: {verdict}.")
        if change < 0 and not selected:
            sentences.append("The search also charges each term for its prior odds.")
    return textwrap.fill(" ".join([*sentences, answer["note"]]), WIDTH)
