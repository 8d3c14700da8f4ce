"""From a field's specification to its findings: the readings that the queue races, the reported fit and its checks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import sympy as sp

from odr_pyomo.algebraic.importing import import_pyomo
from odr_pyomo.checks.fields import warnings
from odr_pyomo.declarations.fields.specification import FieldSpecification, specify_field
from odr_pyomo.declarations.keywords import Declarations
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.entries import Model
from odr_pyomo.estimate.fields.fitting import FieldFitter, FieldSolution
from odr_pyomo.estimate.fields.gridded import Gridded
from odr_pyomo.estimate.fields.priors import Beliefs, beliefs
from odr_pyomo.estimate.fields.scattered import Scattered
from odr_pyomo.estimate.fields.scheme import FieldScheme
from odr_pyomo.objective.fields.problem import allowed
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.fields.findings import WEAK, FieldFindings
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.search.fields.terms import FieldSearch
from odr_pyomo.search.plan import Plan
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.queue import Hypothesis, Look, Proposer, Queue
from odr_pyomo.search.reporting import weighed
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.runtime.supervision import OutOfTime
from odr_pyomo.solvers.runtime.workers import Workers

#: The nats by which the reported fit may fall short of its minimum.
PRECISION = 0.003
#: Nats for the second order in time, for each field.
ORDER_COST = 3.0
#: Unasked, it is tried where χ² is this many times what noise may leave, and there are this many times.
LACKING, FEWEST_TIMES = 1.5, 10


def scheme_for(specification: FieldSpecification, workers: Workers, like: Any = None) -> FieldScheme:
    return (Gridded if specification.rule == WEAK else Scattered)(specification, workers, like)


def _fitter(how: Plan, prior: Beliefs) -> FieldFitter:
    if isinstance(how.searching.solver, Embedded):
        return FieldFitter(how.searching, prior)
    import_pyomo()
    from odr_pyomo.estimate.fields.on_pyomo import PyomoFieldFitter

    return PyomoFieldFitter(how.searching, prior)


@dataclass(eq=False)
class FieldReading(Hypothesis):
    """A field under one order in time."""

    specification: FieldSpecification
    how: Plan
    search: FieldSearch | None = None

    @property
    def values(self) -> int:
        return sum(run.values.size for run in self.specification.runs)

    def altered(self, alternative: Alternative, /) -> Iterator[Self]:
        settings = self.specification.search
        changed = specify_field(settings.data, cast(Declarations, {**settings.declared, **alternative.changes}))
        yield type(self)(replace(changed, rule=self.specification.rule), self.how, alternative=alternative, parent=self)

    def look(self) -> None:
        if self.search is None:
            self.search = self._within_library()
        elif len(self.scores) == Look.GROWN and self.specification.search.grow and not self.how.searching.budget.spent:
            self.search = replace(self.search, growing=True)
            self.search.run()
        self.scores.append(self.search.best.score + self.alternative.cost)
        self.settled = not self.search.best.misses

    def _within_library(self) -> FieldSearch:
        like = self.parent and self.parent.search and self.parent.search.hyper.scheme
        prior = beliefs(self.specification, scheme_for(self.specification, self.how.workers, like))
        fitter = _fitter(self.how, prior)
        first = fitter.fit(prior.problem(self.specification.system.required), prior.loss.start(prior.start))
        if first.laplace is None:
            raise ConvergenceError(f"No fit converged. {first.outcome.advice}")
        (search := FieldSearch(fitter, prior, first, final=True)).run()
        return search


def second_order(base: FieldReading, _: FieldReading) -> Iterator[Alternative]:
    """Where the first order in time leaves more than noise."""
    assert base.search is not None
    specification, best = base.specification, base.search.best
    times = min(len(run.axes[0]) for run in specification.runs)
    lacks = best.misfit > LACKING * allowed(best.problem.record) and times >= FEWEST_TIMES
    if specification.search.choose_order and (lacks or specification.search.declared.get("order") == "auto"):
        yield Alternative("the second order in time", {"order": 2}, ORDER_COST * len(specification.space.fields))


@np.errstate(all="ignore")
def infer(specification: FieldSpecification, how: Plan) -> FieldFindings:
    """Race the readings, and make the reported fit. If stopped, return the best so far."""
    supervision, budget, first = how.searching.supervision, how.searching.budget, FieldReading(specification, how)
    budget.grant(specification.search, first.values)
    queue = Queue(budget, specification.search, [Proposer("second_order", second_order, (Look.LIBRARY,))])
    try:
        with supervision.enforced():
            search = queue.run([first]).search
            final, limited = _reported(search), supervision.limits_reached()
            said = [*[ResultWarning("solver_limit", limited)] * bool(limited), *queue.warnings()]
            findings = assess(final, search.best, search.models() if search.predicted else {}, said)
            return replace(findings, considered=queue.considered())
    except (KeyboardInterrupt, OutOfTime) as stop:
        if supervision.best is None:
            raise
        return assess(supervision.best, None, {}, [supervision.stopped(stop)])
    finally:
        supervision.best = None


def _reported(search: FieldSearch) -> FieldSolution:
    """The best model at full precision, on the scheme's finest loss."""
    best, fitter = search.best, cast(FieldFitter, search.fitter)
    assert best.here is not None
    loss, start = search.hyper.scheme.refined(best.here)
    final = fitter.fit(replace(best.problem, record=loss), start, PRECISION)
    if final.laplace and final.eligible:
        return final
    if not best.eligible:
        raise ConvergenceError(f"No fit converged. {final.outcome.advice}")
    return best


def assess(
    fit: FieldSolution, before: FieldSolution | None, gaps: Mapping[Model, float], said: Sequence[ResultWarning]
) -> FieldFindings:
    """The findings of a fit. `before` is the search's own, with `gaps` to the other models and what it has `said`."""
    assert fit.here is not None
    specification, scheme, loss = fit.beliefs.specification, fit.beliefs.scheme, fit.problem.record
    # What the fit leaves beyond the noise, over what a field at rest would. It is one if that leaves only noise.
    left = max(fit.misfit - allowed(loss), 0.0) / (loss.motion - loss.expected) if loss.motion > allowed(loss) else 1.0
    findings = FieldFindings(
        specification.system,
        specification.space,
        specification.boundaries,
        specification.rule,
        fit.point.theta,
        fit.active,
        fit.covariance(),
        float(fit.evidence),
        fit.outcome,
        scheme.states(fit.here),
        scheme.noise,
        fit.misfit,
        float(loss.expected),
        math.sqrt(min(left, 1.0)),
        solver=fit.solver,
        outliers=scheme.outliers,
        **weighed(list(_distinct(gaps)), specification.system.size),
    )
    coarser = before.point.theta if before and specification.rule != WEAK else None
    found = warnings(findings, allowed(loss), fit.problem.prior_std, coarser, scheme.set_aside)
    return replace(findings, warnings=(*said, *found))


def _distinct(gaps: Mapping[Model, float]) -> Iterator[tuple[Mask, float]]:
    """Less each model that only spells an earlier one in other terms, as u·u_xx and u_x² spell ∂ₓ(u·u_x) and one."""
    seen = set()
    for model, gap in gaps.items():
        parts = ((d, part) for d, term in model.system.summands(model.active) for part in sp.Add.make_args(term))
        if (spelling := (len(model.names), frozenset((d, part.as_coeff_Mul()[1]) for d, part in parts))) not in seen:
            seen.add(spelling)
            yield model.active, gap
