"""From a specification to findings: search, make the reported fit, and assess it."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from odr_pyomo.algebraic.workspace import Edit
from odr_pyomo.checks import diagnostics, identifiability, misfit
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation.rules import scheme_of
from odr_pyomo.errors import ConvergenceError, InputError
from odr_pyomo.estimate.entries import Model
from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.estimate.noise.determinant import with_determinant
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.shortcuts import EditedFitter, PyomoFitter
from odr_pyomo.estimate.starts.scaling import with_scales_held
from odr_pyomo.objective.linalg.quadratic import Minimum, Quadratic
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.findings import (
    LOCAL_OPTIMUM,
    SMOOTH_ERRORS,
    STOPPED_EARLY,
    Considered,
    Findings,
    ResultWarning,
    Rival,
    StartEnd,
    Visit,
)
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.adjustments import with_adjustments
from odr_pyomo.search.advice import what_would_help
from odr_pyomo.search.diffusion.findings import findings_of
from odr_pyomo.search.diffusion.rival import RandomRival, Trial
from odr_pyomo.search.explain import explain
from odr_pyomo.search.for_simulation.choice import for_simulation
from odr_pyomo.search.growth.library import as_declared, with_rivals
from odr_pyomo.search.proposers.restarts import best_of_starts
from odr_pyomo.search.terms import paper
from odr_pyomo.search.terms.greedy import Search
from odr_pyomo.search.terms.state import Accepted, model_of
from odr_pyomo.solvers.choice import choose, default_name
from odr_pyomo.solvers.contract import Solver
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.runtime.supervision import OutOfTime, Supervision
from odr_pyomo.solvers.runtime.workers import Workers

log = logging.getLogger("odr_pyomo")

FINAL_ITERATIONS = 300
#: Beyond this many entries of X, the Pyomo model costs many times the whole search, for the same answer.
LARGEST_FOR_PYOMO = 40_000
#: The fit of such a record ends within this squared distance of its minimum, in standard errors.
LONG_RECORD_TOLERANCE = 1e-5
#: The warnings that put a misfit down to the model or the data.
BLAMES = ("library_inadequate", "uninformative", "correlated_residuals")
MOST_RIVALS, FAINTEST_RIVAL = 10, 1e-3


@dataclass(frozen=True)
class Plan:
    """Who fits the candidates, and who makes the reported fit."""

    searching: Fitter
    reporting: Fitter | None = None
    method: str = "greedy"
    workers: Workers = field(default_factory=Workers)
    note: str = ""

    @property
    def edited(self) -> bool:
        return self.searching.workspace.edit is not None


def plan(
    solver: str | Solver | None,
    options: Mapping[str, Any] | None,
    verbose: bool,
    edit: Edit | None,
    supervision: Supervision | None = None,
) -> Plan:
    """A named solver does all. Otherwise the embedded one does the search, as far as an edit allows."""
    if solver is not None:
        return Plan(PyomoFitter(choose(solver, options, verbose), edit, supervision=supervision))
    name = default_name()
    if name == "embedded" and edit is not None:
        raise InputError(
            "`edit` needs a solver that works on the Pyomo model, and none is installed. "
            "Install one, for example with `pip install pyomo-pounce`."
        )
    fitter = (Fitter if edit is None else EditedFitter)(choose(name, options, verbose), edit, edit is None, supervision)
    if name == "embedded":
        return Plan(fitter, note="no Pyomo solver is installed")
    return Plan(fitter) if edit is not None else Plan(Fitter(Embedded(), supervision=fitter.supervision), fitter)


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


def infer(specification: Specification, how: Plan) -> Findings:
    """The findings to report."""
    usual = _searched_and_fitted(specification, how)
    if usual.random_law or any(warning.code == STOPPED_EARLY for warning in usual.warnings):
        return usual
    return for_simulation(specification, usual, lambda rival: _searched_and_fitted(rival, how))


def _searched_and_fitted(specification: Specification, how: Plan) -> Findings:
    """Run the search, if there are terms to choose, and the final fit. If stopped, return the best so far."""
    supervision = how.searching.supervision
    try:
        with supervision.enforced():
            found = search(specification, how)
            limited = supervision.limits_reached()
            findings = findings_of(found, how.searching) if isinstance(found, Trial) else finish(found, how)
        if limited:
            findings = replace(findings, warnings=(ResultWarning("solver_limit", limited), *findings.warnings))
    except (KeyboardInterrupt, OutOfTime) as stop:
        if supervision.best is None:
            raise
        hyper, solution = supervision.best
        findings = assess(solution, False, hyper, edited=how.edited)
        cause = "reached its time limit" if isinstance(stop, OutOfTime) else "was interrupted"
        part = ", on a part of the record" * (hyper.specification.record.value.size < specification.record.value.size)
        advice = "Run it again to carry on from its checkpoints." if supervision.checkpoints else "Allow it more time."
        message = f"The search {cause}. This is the best model so far{part}; terms and errors may change. {advice}"
        warnings = (ResultWarning(STOPPED_EARLY, message), *findings.warnings)
        return replace(findings, warnings=warnings, path=(Visit.of(solution.problem, findings.evidence),))
    finally:
        supervision.best = None
        specification.system.cache.clear()  # for a long record, most of the memory in use
    return findings


def search(specification: Specification, how: Plan) -> Searched | Trial:
    fitter = how.searching
    if not how.edited:
        specification = with_scales_held(specification)
    if how.method == "paper":
        if specification.system.diffusion:
            raise InputError("The paper's procedure has no place for a `diffusion`. Leave `method` out.")
        if specification.system.nonnegative.any():
            raise InputError("The paper's procedure cannot search among reactions. Leave `method` out.")
        hyper, smooth = paper.hyperparameters_for(specification, fitter)
        best, path = paper.eliminate(hyper, smooth, fitter, how.workers)
        return Searched(hyper, best.active, best.point, path, [])
    if not scheme_of(specification.record).marginal:
        last = _search_under_other_rule(specification, fitter)
        return _in_one_library(last.hyper, last, last.path)
    rival = RandomRival(specification, fitter)
    if random_law := rival.before_the_queue():
        return random_law
    specification, ends = best_of_starts(specification, fitter, how.workers)
    found = explain(specification, fitter, how.workers)
    if random_law := rival.after_the_queue(found):
        return random_law
    searched = _in_one_library(found.stage.tuned.hyper, found.stage.search, found.schedule.path)
    warnings = (*found.warnings, *filter(None, [what_would_help(found)]))
    return replace(searched, starts=ends, warnings=warnings, considered=found.considered)


def _in_one_library(hyper: Hyperparameters, last: Search, path: list[Visit]) -> Searched:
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
    if how.method != "paper":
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
    findings = replace(findings, considered=found.considered)
    return replace(findings, starts=found.starts, path=tuple(path), solver_note=note, warnings=warnings)


def _search_under_other_rule(specification: Specification, fitter: Fitter) -> Search:
    """Only the integral rule's marginal can choose the σ's, so it does, and the search goes on from its answer."""
    hyper, point = paper.hyperparameters_for(specification, fitter, search=True)
    active = specification.system.complete(point.theta != 0)
    last = Search(fitter, hyper, fitter.fit(hyper.problem(active), point), final=True)
    last.run()
    return last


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
    weights = np.exp(-np.array([gap for _, gap in models]))
    weights /= weights.sum()
    rivals = [Rival(active, float(weight)) for (active, _), weight in zip(models, weights, strict=True)]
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
        inclusion=np.clip(weights @ [active for active, _ in models], 0, 1) if models else np.full(system.size, np.nan),
        unidentifiable=np.zeros(system.size, dtype=bool),
        noise=np.array([_rms(std[column == c]) for c in range(len(system.columns))]),
        proportional=measurement.share if measurement else np.zeros(len(system.columns)),
        outliers=np.flatnonzero(std < problem.measurement_std),
        rivals=tuple(rival for rival in rivals[1 : 1 + MOST_RIVALS] if rival.weight > FAINTEST_RIVAL),
        weight=rivals[0].weight if rivals else None,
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
