"""From the chosen terms to findings: the reported fit, and its assessment."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odr_pyomo.checks import diagnostics, identifiability, misfit
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.entries import Model
from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.determinant import with_determinant
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.objective.linalg.quadratic import Minimum, Quadratic
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.findings import (
    LOCAL_OPTIMUM,
    SMOOTH_ERRORS,
    Considered,
    Findings,
    ResultWarning,
    Rival,
    StartEnd,
    Visit,
)
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.adjustments import with_adjustments
from odr_pyomo.search.growth.library import as_declared, with_rivals
from odr_pyomo.search.plan import Plan
from odr_pyomo.search.terms.greedy import Search
from odr_pyomo.search.terms.state import Accepted, model_of

log = logging.getLogger("odr_pyomo")

FINAL_ITERATIONS = 300
#: Beyond this many entries of X, the Pyomo model costs many times the whole search, for the same answer.
LARGEST_FOR_PYOMO = 40_000
#: The fit of such a record ends within this squared distance of its minimum, in standard errors.
LONG_RECORD_TOLERANCE = 1e-5
#: The warnings that put a misfit down to the model or the data.
BLAMES = ("library_inadequate", "uninformative", "correlated_residuals")
MOST_RIVALS, FAINTEST_RIVAL = 10, 1e-3


@dataclass(frozen=True, eq=False)
class Searched:
    """The chosen terms and noise levels, before the final fit."""

    hyper: Hyperparameters
    active: Mask
    point: Point
    path: list[Visit]
    #: The models that the search looked at, with how many nats each is behind.
    models: list[tuple[Mask, float]]
    #: Whether the search's own fit of these terms converged.
    converged: bool = True
    #: What the search itself has to say.
    warnings: tuple[ResultWarning, ...] = ()
    starts: tuple[StartEnd, ...] = ()
    considered: tuple[Considered, ...] = ()


def in_one_library(hyper: Hyperparameters, last: Search, path: list[Visit]) -> Searched:
    """The outcome of the `last` search, in a library that holds its best model and the likeliest rivals."""
    gaps = last.models() if last.predicted else {model_of(last.best): 0.0}
    likely = [model for model, gap in gaps.items() if gap < -np.log(FAINTEST_RIVAL)][: 1 + MOST_RIVALS]
    hyper, point = with_rivals(hyper, last.best.point, likely)
    system = hyper.specification.system
    models = [(active, gap) for model, gap in gaps.items() if (active := model.within(system)) is not None]
    masks = ((visit, Model(visit.system, visit.active).within(system)) for visit in path if isinstance(visit, Accepted))
    path = [Visit(active, visit.evidence, visit.dynamics_std) for visit, active in masks if active is not None]
    return Searched(hyper, models[0][0], point, path, models if last.predicted else [], last.best.converged)


def finish(found: Searched, how: Plan) -> Findings:
    """The final fit at full precision, assessed."""
    log.info("final fit")
    limited = how.searching.supervision.limits_reached()
    if how.method != "paper":
        with how.searching.budget.look(1.0):
            hyper, point = with_determinant(found.hyper, found.active, found.point, how.searching)
        found = replace(found, hyper=hyper, point=point)
    problem, path = found.hyper.problem(found.active), found.path
    problem = replace(problem, marginal=problem.marginal and how.method != "paper")
    tolerance = LONG_RECORD_TOLERANCE * (found.point.states.size > LARGEST_FOR_PYOMO)
    solution = how.searching.fit(problem, found.point, tolerance, FINAL_ITERATIONS)
    if not solution.converged and not (found.converged and solution.laplace):
        raise ConvergenceError(f"No fit converged. {solution.outcome.advice}")
    solution, note = reported(solution, how)
    findings = assess(solution, found.hyper.specification.full_hessian, found.hyper, found.models, how.edited)
    if how.method != "paper" and problem.marginal and found.hyper.softened(by=10):
        message = (
            "The equations could be fitted only while held loosely, so they do not describe these data exactly, "
            "and the estimates may be biased. Check them, and the parameters' bounds."
        )
        findings = replace(findings, warnings=(ResultWarning("library_inadequate", message), *findings.warnings))
    if how.method != "paper":
        path = [*path, Visit.of(solution.problem, findings.evidence)]
    # A named cause takes the place of a general warning with the same code.
    general = (warning for warning in findings.warnings if warning.code not in {w.code for w in found.warnings})
    named = (
        replace(w, message=f"{w.message} {misfit.how_much(findings)}") if w.code == "library_inadequate" else w
        for w in found.warnings
    )
    warnings = (*named, *general)
    if any(warning.code in (LOCAL_OPTIMUM, SMOOTH_ERRORS) for warning in found.warnings):  # they name the cause
        warnings = tuple(warning for warning in warnings if warning.code not in BLAMES)
    warnings = (*[ResultWarning("solver_limit", limited)] * bool(limited), *warnings)
    findings = replace(findings, considered=found.considered)
    return replace(findings, starts=found.starts, path=tuple(path), solver_note=note, warnings=warnings)


def reported(solution: Solution, how: Plan) -> tuple[Solution, str]:
    """The fit to report, and why it is the embedded solver's where the default would have another."""
    if how.reporting is None:
        return solution, how.note
    if solution.point.states.size > LARGEST_FOR_PYOMO:
        return solution, "the record is too long for the Pyomo model to be worth building"
    name = how.reporting.solver.name
    log.info("solving the Pyomo model with %s", name)
    final = how.reporting.fit(solution.problem, solution.point, 0.0, FINAL_ITERATIONS)
    if not final.converged:
        return solution, f"{name} ended with status {final.outcome.status}"
    if solution.converged and final.evidence > solution.evidence + 0.1:
        return solution, f"{name} moved to a worse local optimum"
    return final, ""


def curvature(solution: Solution, full: bool) -> tuple[Quadratic, Minimum]:
    """The quadratic that gives the evidence and the standard errors, and its minimum."""
    assert solution.laplace is not None
    if not full:
        return solution.laplace.quadratic, solution.laplace.minimum
    quadratic = solution.laplace.full()
    minimum = quadratic.minimise(solution.active)
    if minimum is None:
        raise ConvergenceError(
            "The full Hessian is not positive definite at this fit, so it gives no evidence. The data barely fix "
            "some direction: use the Gauss-Newton Hessian, or a smaller model."
        )
    return quadratic, minimum


def weighed(models: Sequence[tuple[Mask, float]], size: int) -> dict[str, Any]:
    """The findings' `inclusion`, `rivals` and `weight`, from the nats by which each model is behind the first."""
    if not models:
        return {"inclusion": np.full(size, np.nan), "rivals": (), "weight": None}
    weights = np.exp(-np.array([gap for _, gap in models]))
    weights /= weights.sum()
    chosen, *rivals = (Rival(active, weight) for (active, _), weight in zip(models, weights.tolist(), strict=True))
    return {
        "inclusion": np.clip(weights @ [active for active, _ in models], 0, 1),
        "rivals": tuple(rival for rival in rivals[:MOST_RIVALS] if rival.weight > FAINTEST_RIVAL),
        "weight": chosen.weight,
    }


def assess(
    solution: Solution,
    full: bool,
    hyper: Hyperparameters | None = None,
    models: Sequence[tuple[Mask, float]] = (),
    edited: bool = True,
) -> Findings:
    """The findings of a solution. `models` are those that the search looked at, with their gaps in nats."""
    problem, system = solution.problem, solution.problem.system
    quadratic, minimum = curvature(solution, full)
    root = quadratic.posterior_root(problem.active, minimum)[: len(quadratic.index)][problem.active[quadratic.index]]
    column, measurement = problem.record.column, hyper.measurement if hyper else None
    std = (
        problem.measurement_std
        if measurement is None
        else np.where(measurement.outlier_size > 0, measurement.regular_std, problem.measurement_std)
    )
    findings = Findings(
        problem=replace(problem, system=as_declared(system, problem.active)),
        point=solution.point,
        covariance=root @ root.T,
        evidence=float(quadratic.evidence(minimum)),
        solver=solution.solver,
        outcome=solution.outcome,
        unidentifiable=np.zeros(system.size, dtype=bool),
        noise=np.array([_rms(std[column == c]) for c in range(len(system.columns))]),
        proportional=measurement.share if measurement else np.zeros(len(system.columns)),
        outliers=np.flatnonzero(std < problem.measurement_std),
        **weighed(models, system.size),
        full_hessian=full,
    )
    findings = with_adjustments(findings, hyper) if hyper else findings
    caveat = solution.laplace.caveat if solution.laplace else ""
    first = [*findings.warnings, *[ResultWarning("edited_loss", caveat)] * bool(caveat)]
    noise = hyper.specification.noise if hyper else None
    first += [ResultWarning(*doubt) for doubt in (noise.doubts if noise else ())]
    declared = np.array([c.correlation is not None for c in noise.columns]) if noise else problem.correlation > 0
    try:
        here = linearise(problem, solution.point)
        here.step  # noqa: B018 (it raises now if it ever will)
    except np.linalg.LinAlgError:
        return replace(findings, warnings=(*first, *diagnostics.warnings(findings, None, declared)))
    loose, doubts = identifiability.assess(findings, here, noise, edited)
    return replace(
        findings, unidentifiable=loose, warnings=(*first, *diagnostics.warnings(findings, here, declared), *doubts)
    )


def _rms(values: np.ndarray) -> float:
    """Exact where all values are equal, so that a declared σ comes back as it was written."""
    return float(values[0] if np.ptp(values) == 0 else np.sqrt(np.mean(values**2)))
