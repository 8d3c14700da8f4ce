"""A random law as `Findings`.

All else in the toolkit works on the least-squares problem over the path. So the findings hold that problem, with
three things fixed at the filter's answer: the σ of each measurement, σdt = g/√h along the filtered states, and a
`Tangent` in θ that stands for the rest of the marginal. Its optimum is then the filter's θ, beside the smoothed path.
The estimates, their errors and the evidence are the filter's own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from odr_pyomo.checks import ambiguity
from odr_pyomo.checks.numerics import convergence
from odr_pyomo.checks.subject import Subject
from odr_pyomo.estimate.budget import spent_warning
from odr_pyomo.estimate.diffusion.fitter import RandomFit
from odr_pyomo.estimate.entries import positions
from odr_pyomo.estimate.fitter import Fitter
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.adjustment import OUTLIER, Adjustment
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.findings import STOPPED_EARLY, Findings, ResultWarning, Visit
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.problem.random_law import DiffusionTerm, RandomLaw
from odr_pyomo.problem.tangent import Tangent
from odr_pyomo.search.diffusion.trial import RandomTrial
from odr_pyomo.search.growth.library import as_declared
from odr_pyomo.search.reporting import weighed
from odr_pyomo.solvers.embedded import Embedded

NOTE = "a filter maximised the likelihood of this random law"
#: In the least-squares problem, g is at least this share of its rms.
FAINTEST = 0.03
#: A parameter whose error is this share of its prior's is held by the prior alone.
UNFIXED = 0.5


@np.errstate(all="ignore")
def findings_of(trial: RandomTrial, fitter: Fitter) -> Findings:
    fit, system, record = trial.chosen.fit, trial.hyper.specification.system, trial.hyper.record
    place = positions(fit.fitter.joint)
    own = np.array([place[name] for name in system.names], dtype=np.intp)
    active, variance, outliers = fit.active[own], _error_variances(fit), _outliers(fit)
    std = np.sqrt(variance)
    std[outliers] = np.maximum(std, np.abs(fit.track.innovation))[outliers]
    problem, point = _held(_frozen(trial, own, std), Point(fit.track.mean, fit.theta[own]))
    outcome, solver = Outcome("optimal" if fit.converged else "iteration_limit"), "embedded"
    if fitter.solver.sees_edits and (solution := fitter.fit(problem, point, 0.0)).converged:
        point, solver = solution.point, solution.solver

    inclusion = weighed(trial.chosen.models, len(fit.active))["inclusion"]
    names, errors = [column.name for column in system.columns], np.sqrt(fit.covariance.diagonal())
    noise = np.array([np.sqrt(variance[record.column == c].mean()) for c in range(len(names))])
    least = np.array([variance[record.column == c].min() for c in range(len(names))])
    set_aside = (Adjustment(OUTLIER, names[c], False) for c in np.unique(record.column[outliers]))
    findings = Findings(
        problem=replace(problem, system=as_declared(system, active)),
        point=point,
        covariance=fit.covariance[np.ix_(own[active], own[active])],
        evidence=float(fit.evidence),
        solver=solver,
        outcome=outcome,
        unidentifiable=((errors > UNFIXED * fit.fitter.prior_std)[own] & ~system.informed),
        noise=noise,
        proportional=np.where(_grows(fit), 1 - least / noise**2, 0.0),
        outliers=outliers,
        **weighed(_drifts(trial.chosen.models, own) if system.candidates else (), system.size),
        path=(Visit.of(problem, float(fit.evidence)),),
        solver_note=NOTE,
        adjustments=(*trial.hyper.specification.search.adjustments, *set_aside),
        considered=trial.considered,
        random_law=_random_law(trial, point, inclusion),
    )
    return replace(findings, warnings=tuple(_warnings(trial, findings)))


def _drifts(models: Sequence[tuple[Mask, float]], own: Indices) -> list[tuple[Mask, float]]:
    """Each drift with the nats of all models that hold it: the answer's first, and then the likeliest."""
    found: dict[bytes, tuple[Mask, float]] = {}
    for model, gap in models:
        before = found.get(key := model[own].tobytes(), (None, np.inf))[1]
        found[key] = model[own], -float(np.logaddexp(-before, -gap))
    chosen, *others = found.values()
    return [chosen, *sorted(others, key=lambda other: other[1])]


def _grows(fit: RandomFit) -> Mask:
    """The columns whose errors grow with the signal."""
    joint, first = fit.fitter.joint, 2 * len(fit.law.states)
    growing = {c.state for c, is_in in zip(joint.coefficients, fit.active, strict=False) if is_in and c.term != 1}
    return np.array([d in growing or not joint.known[d].is_number for d in range(first, first + len(joint.columns))])


def _error_variances(fit: RandomFit) -> Floats:
    grid, record = fit.fitter.grid, fit.fitter.grid.setting.record
    names = grid.given(grid.of_mesh)[-1] | fit.law.parameters(record.run_of)
    variance = fit.law.seen(fit.track.mean.T[:, None], None, names)[1][record.column, 0, record.point]
    variance = variance + grid.setting.variance
    return np.maximum(variance, (1e-4 * fit.track.std) ** 2)


def _outliers(fit: RandomFit) -> Indices:
    """The wild values after which the next one has come back. After any other, the state itself has jumped."""
    record, track = fit.fitter.grid.setting.record, fit.track
    wild = np.flatnonzero((track.weight[:-1] < 0.01) & (np.diff(record.column) == 0) & (np.diff(record.point) > 0))
    back = np.abs(track.innovation[wild + 1]) < np.abs(track.innovation[wild]) / 3
    return wild[back]


def _frozen(trial: RandomTrial, own: Indices, measurement_std: Floats) -> Problem:
    fit, hyper, steps = trial.chosen.fit, trial.hyper, trial.hyper.record.steps
    squares = fit.along[1].T
    rms = np.sqrt(squares.mean(axis=0))
    hyper = replace(hyper, slack=np.where(rms > 0, rms, hyper.target), noisy=rms > 0)
    problem = hyper.problem(fit.active[own])
    within = np.maximum((squares + np.roll(squares, -1, axis=0)) / 2, (FAINTEST * rms) ** 2)
    return replace(
        problem,
        measurement_std=measurement_std,
        correlation=0 * problem.correlation,
        dynamics_std=np.where(
            rms > 0, np.sqrt(within / np.where(steps > 0, steps, np.inf)[:, None]), problem.dynamics_std
        ),
        prior_mean=fit.fitter.prior_mean[own],
        prior_std=fit.fitter.prior_std[own],
        working=None,
    )


def _held(problem: Problem, point: Point) -> tuple[Problem, Point]:
    """The best path under this θ, and the problem with the tangent that makes θ the best beside that path."""
    pinned = replace(
        problem, prior_mean=point.theta, prior_std=1e-9 * np.minimum(problem.prior_std, np.abs(point.theta) + 1e-100)
    )
    solution = Fitter(Embedded()).fit(pinned, point, 1e-6, 30)
    if solution.laplace is None:
        return problem, point
    point = Point(solution.point.states, point.theta)
    try:
        quadratic = linearise(problem, point).unconstrained
    except np.linalg.LinAlgError:
        return problem, point
    slope = quadratic.gradient + (quadratic.theta - quadratic.prior_mean) / quadratic.prior_std**2
    return replace(problem, tangent=Tangent(quadratic.scatter(-slope, 0 * point.theta), point.theta)), point


def _random_law(trial: RandomTrial, point: Point, inclusion: Floats) -> RandomLaw:
    fit, system, record = trial.chosen.fit, trial.hyper.specification.system, trial.hyper.record
    joint, n = fit.fitter.joint, len(system.states)
    own = [k for k, c in enumerate(joint.coefficients) if fit.active[k] and n <= c.state < 2 * n]
    terms = [
        DiffusionTerm(
            joint.coefficients[k].state - n, joint.coefficients[k].term, float(fit.theta[k]), float(inclusion[k])
        )
        for k in own
    ]
    errors = np.zeros((n, n))
    for i, j, k in fit.law.links:
        errors[i, j] = errors[j, i] = np.sqrt(fit.covariance[k, k])
    later = ~np.isin(record.point, record.starts)
    law = RandomLaw(
        known=joint.known[n : 2 * n],
        terms=tuple(terms),
        covariance=fit.covariance[np.ix_(own, own)],
        correlation=fit.law.correlation()[0],
        correlation_std=errors,
        clipped=(),
        log_likelihood=-fit.quadratic.value,
        coverage=float(np.mean(np.abs(fit.track.innovation / fit.track.std)[later] < 1.96)),
    )
    evaluate = Evaluation(system, record, point, np.zeros(system.size, dtype=bool))
    return replace(law, clipped=tuple(d for d, g in enumerate(law.squares()) if np.min(evaluate(sp.S(g))) < 0))


def _warnings(trial: RandomTrial, findings: Findings) -> Iterator[ResultWarning]:
    system, left = findings.problem.system, trial.leftover
    if trial.chosen.stopped:
        message = "The search was stopped. This is the best random law so far; terms and errors may change."
        yield ResultWarning(STOPPED_EARLY, f"{message} Allow it more time.")
    yield from [spent_warning()] * trial.chosen.cut_short
    yield from trial.hyper.specification.search.warnings
    yield from (ResultWarning(*doubt) for doubt in trial.hyper.specification.noise.doubts)
    subject = Subject(findings, None, np.zeros(len(system.columns), dtype=bool))
    yield from convergence.check(subject)
    yield from ambiguity.check(subject)
    if left.shape or left.wave:
        cause = "the states in a way that no term explains" if left.shape > left.wave else "a wave in time"
        message = f"{max(left.shape, left.wave):.1%} of the forecast errors go with {cause}. Add `terms` or an input."
        yield ResultWarning("library_inadequate", message)
    if left.memory:
        yield ResultWarning(
            "correlated_residuals",
            f"Earlier forecast errors foretell {left.memory:.1%} of the next, so the noise is not quite white, and a "
            "state may be missing. The error bars allow for this, and the law is an approximation.",
        )
    if loose := [name for name, unfixed in zip(system.names, findings.unidentifiable, strict=True) if unfixed]:
        message = f"The data do not fix {', '.join(loose)}. Give a `value` to one of those that trade off, or a prior."
        yield ResultWarning("unidentifiable", message)
