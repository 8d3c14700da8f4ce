"""From a field's specification to its findings: the readings, their searches, the reported fit and its checks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from odr_pyomo.checks.fields import Subject, warnings
from odr_pyomo.declarations.fields.specification import FieldSpecification, specify_field
from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.fields.fitting import Fit, Fitter, allowed
from odr_pyomo.estimate.fields.gridded import Gridded
from odr_pyomo.estimate.fields.priors import beliefs
from odr_pyomo.estimate.fields.scattered import Scattered
from odr_pyomo.estimate.fields.scheme import Scheme
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.fields.findings import WEAK, FieldFindings
from odr_pyomo.problem.findings import Considered, Rival
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.system import System
from odr_pyomo.problem.trajectory import Trajectory
from odr_pyomo.search.fields.terms import TOLERANCE, Search

#: The steps of a fit that is no trial, and the nats by which the reported one may fall short of its minimum.
STEPS, PRECISION = 40, 0.003
#: Nats for the second order in time, for each field.
ORDER_COST = 3.0
#: Unasked, it is tried where χ² is this many times what noise may leave, and there are this many times.
LACKING, FEWEST_TIMES = 1.5, 10
MOST_RIVALS = 5


@dataclass(frozen=True, eq=False)
class Searched:
    specification: FieldSpecification
    scheme: Scheme
    search: Search

    @property
    def score(self) -> float:
        return self.search.best.score + ORDER_COST * len(self.specification.system.rates)

    @property
    def description(self) -> str:
        return f"of the {'second' if self.specification.system.rates else 'first'} order in time"


def scheme_for(specification: FieldSpecification, like: Scheme | None = None) -> Scheme:
    if specification.rule == WEAK:
        return Gridded(specification, like if isinstance(like, Gridded) else None)
    return Scattered(specification, like if isinstance(like, Scattered) else None)


@np.errstate(all="ignore")
def infer(
    data: Sequence[Trajectory], declared: Declarations, complete: bool, overdue: Callable[[], bool]
) -> FieldFindings:
    """The second order in time is tried where the first leaves more than noise."""
    specification = specify_field(data, declared, complete)
    readings = [_searched(specification, None, overdue)]
    search, times = readings[0].search, min(len(run.axes[0]) for run in specification.runs)
    lacks = 2 * search.best.local.value > LACKING * allowed(search.fitter.loss.expected) and times >= FEWEST_TIMES
    if specification.choose_order and not search.stopped and (lacks or declared.get("order") == "auto"):
        second = specify_field(data, {**declared, "order": 2})
        rival = _searched(second, readings[0].scheme, overdue)
        # With no terms at all it follows any steady trend, so it must not win by being short alone.
        if rival.search.best.local.value < search.best.local.value or rival.score > readings[0].score:
            readings.append(rival)
    best = min(readings, key=lambda reading: reading.score)
    considered = tuple(Considered(own.description, own.score - best.score) for own in readings if len(readings) > 1)
    return replace(finish(best), considered=considered)


def _searched(specification: FieldSpecification, like: Scheme | None, overdue: Callable[[], bool]) -> Searched:
    scheme = scheme_for(specification, like)
    prior, search = beliefs(specification, scheme), None
    for stage in range(scheme.stages):
        fitter = Fitter(specification.system, scheme.loss(stage), prior)
        fit = None if search is None else _refit(fitter, search.best, TOLERANCE)
        fit = fit or fitter.fit(specification.system.required, prior.start, None, STEPS, TOLERANCE)
        if fit is None:
            raise ConvergenceError(
                "The equations cannot be evaluated on this field: they are undefined somewhere, or no parameters meet "
                "the relations. Give the parameters a `start`, `min` and `max`, and check each division and root."
            )
        search = Search(specification, fitter, fit, overdue, stopped=search is not None and search.stopped)
        search.run(grow=stage == scheme.stages - 1)
    assert search is not None
    return Searched(specification, scheme, search)


def _refit(fitter: Fitter, fit: Fit, tolerance: float) -> Fit | None:
    return fitter.fit(fit.active, fit.theta, fit.local, STEPS, tolerance)


def finish(found: Searched) -> FieldFindings:
    """The reported fit, and all that is said of it."""
    specification, scheme, search = found.specification, found.scheme, found.search
    system, fitter = specification.system, search.fitter
    fit = before = _refit(fitter, search.best, PRECISION) or search.best
    if (loss := scheme.refined(fit.local)) is not None:
        finer = replace(fitter, loss=loss)
        if (better := _refit(finer, fit, PRECISION)) is not None:
            fitter, fit = finer, better
    expected = fitter.loss.expected
    models = [(fit.active, 0.0), *_distinct(system, fit.active, search.models())]
    weights = np.exp([-gap for _, gap in models])
    weights /= weights.sum()
    searched = bool((system.selectable & ~system.required).any())
    inclusion = np.where(system.selectable & searched, weights @ np.array([own for own, _ in models]), np.nan)
    rivals = tuple(Rival(own, float(w)) for (own, _), w in zip(models[1:], weights[1:], strict=True) if w > 1e-3)
    findings = FieldFindings(
        system,
        specification.space,
        specification.boundaries,
        specification.rule,
        fit.theta,
        fit.active,
        fitter.covariance(fit),
        fit.evidence,
        Outcome("optimal" if fit.converged else "iteration_limit", fit.iterations),
        scheme.states(fit.local),
        scheme.noise,
        2 * fit.local.value,
        float(expected),
        unexplained(fitter, fit),
        np.minimum(inclusion, 1.0),
        rivals[:MOST_RIVALS],
        float(weights[0]) if searched else None,
        outliers=scheme.outliers,
    )
    coarser = None if specification.rule == WEAK else before.theta
    subject = Subject(findings, allowed(expected), fitter.beliefs.std, coarser, scheme.set_aside, search.stopped)
    return replace(findings, warnings=tuple(warnings(subject)))


def unexplained(fitter: Fitter, fit: Fit) -> float:
    """What the fit leaves beyond the noise, over what a field at rest would. It is one if that leaves only noise."""
    still = fitter.loss.motion
    if still <= allowed(fitter.loss.expected):
        return 1.0
    return math.sqrt(
        min(max(2 * fit.local.value - allowed(fitter.loss.expected), 0.0) / (still - fitter.loss.expected), 1.0)
    )


def _distinct(system: System, best: Mask, models: Sequence[tuple[Mask, float]]) -> Iterator[tuple[Mask, float]]:
    """Less each model that only spells an earlier one in other terms, as u·u_xx and u_x² spell ∂ₓ(u·u_x) and one."""

    def spelling(active: Mask) -> tuple[int, frozenset[tuple[int, sp.Expr]]]:
        parts = ((d, part) for d, term in system.summands(active) for part in sp.Add.make_args(term))
        return int(active.sum()), frozenset((d, part.as_coeff_Mul()[1]) for d, part in parts)

    seen = {spelling(best)}
    for active, gap in models:
        if (own := spelling(active)) not in seen:
            seen.add(own)
            yield active, gap
