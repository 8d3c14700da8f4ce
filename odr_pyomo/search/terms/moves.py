"""The moves within a library. Each refits some models, and says whether one of them became the best."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from odr_pyomo.estimate.budget import PREDICTION
from odr_pyomo.estimate.entries import Model
from odr_pyomo.estimate.priors import COEFFICIENT_WIDTH, structure_prior
from odr_pyomo.estimate.starts.gaps import loosened_in_gaps
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.terms.landscape import Landscape
from odr_pyomo.search.terms.screening import shortlist
from odr_pyomo.search.terms.state import TIE, Fit, Selection, State

#: Models that are predicted to be further behind than this carry no probability.
NEGLIGIBLE = 20.0
#: The slack under which `afresh` regresses, as a share of a state's spread within its time scale.
SOFTNESS = 0.03


def neighbours(state: Selection[Any, Fit], base: Fit | None = None) -> bool:
    """Refit the models that the closed forms about `base`, by default the best, rank highest."""
    base, settings = base or state.best, state.settings
    if base.laplace is None:
        return False
    system, landscape = base.problem.system, state.landscape(state.about(base), base)
    ranking, here = landscape.explore(base.active, thorough=state.final), landscape.predict(base.active)
    state.fitter.budget.pay(PREDICTION, len(system.states) + int(base.active.sum()), len(landscape.seen))
    if base is state.best and here is not None:
        likely = (p for p in ranking if p.score < here.score + NEGLIGIBLE)
        state.predicted = {Model(system, p.active): p.score - here.score for p in likely} if state.final else {}
    # Predictions are relative to `base`. One that did not converge, or may not be chosen, sets no bar.
    bar = np.inf
    if here is not None and np.isfinite(base.score):
        doubt = settings.doubt * (state.final and settings.uses("doubt"))
        bar = here.score + state.best.score - base.score + doubt - TIE
    fresh = [p for p in ranking if p.score < bar and not state.seen(p.active)]
    if any(state.attempt(p.active, landscape.start(p, base.point)) for p in fresh[: settings.refits]):
        return True
    # The closed forms flatter the model that they start from, most of all against one of another degree.
    simpler = landscape.simpler(base.active) if state.final else None
    if simpler is None or simpler.score > bar + settings.doubt_for_lower_degree:
        return False
    return state.attempt(simpler.active, landscape.start(simpler, base.point))


def range_ends(state: State) -> bool:
    """Drop each grown term whose parameter has run to the end of its range, and look on."""
    best, system = state.best, state.best.problem.system
    count, failed = len(system.coefficients), structure_prior(system).at_range_end(best.active, best.point.theta)
    if not failed.any():
        return False
    chosen = best.active.copy()
    chosen[:count] &= ~system.uses[:, failed[count:]].any(axis=1)
    return by_way_of(state, iter([(chosen, best.point)]))


def idle_parameters(state: State) -> bool:
    """While a term is out its parameters sit at a guess, so the closed forms undersell it. Fit it, and look on."""
    best, system = state.best, state.best.problem.system
    count = len(system.coefficients)
    idle = (system.uses & ~best.active[count:]).any(axis=1) & ~structure_prior(system).grown[:count]

    def larger() -> Iterator[tuple[Mask, Point]]:
        for needs in np.unique(system.uses[idle], axis=0):
            chosen = best.active.copy()
            chosen[:count] |= (system.uses == needs).all(axis=1)
            yield chosen, best.point

    return by_way_of(state, larger())


def denominator(state: State) -> bool:
    """A denominator that is one has no effect until its numerator is in. Fit the whole ratio, and look on."""
    best, system = state.best, state.best.problem.system

    def larger() -> Iterator[tuple[Mask, Point]]:
        for d in system.denominators:
            own = np.isin(np.arange(system.size), [k for k, (owner, _) in system.candidates.items() if owner == d])
            below = own & (np.arange(system.size) >= len(system.coefficients))
            if not best.active[below].any():
                sizes = best.problem.prior_std / COEFFICIENT_WIDTH / np.count_nonzero(below)
                yield best.active | own, replace(best.point, theta=np.where(below, sizes, best.point.theta))

    return by_way_of(state, larger())


def afresh(state: State) -> bool:
    """Choose terms by regression on the fitted states, with no model's dynamics to weigh them, and look on.

    The closed forms about a fit mislead in two cases. For a ratio with terms to spare, they promise most where its
    denominator goes to zero. And in a long gap the states are the model's own work, so they flatter it.
    """
    best, hyper, system = state.best, state.hyper, state.best.problem.system
    if not (best.converged and (system.denominators or loosened_in_gaps(hyper) is not hyper)):
        return False
    slack = np.maximum(hyper.slack, SOFTNESS * np.sqrt(hyper.spread * hyper.rate) * hyper.estimated)
    empty = replace(hyper, slack=slack).problem(system.required)
    empty = replace(empty, process_noise=0 * empty.process_noise, marginal=False)
    start = replace(best.point, theta=np.where(system.selectable & ~system.required, 0.0, best.point.theta))
    try:
        landscape = Landscape(system, linearise(empty, start).quadratic(shortlist(best)), state.settings)
    except np.linalg.LinAlgError:
        return False
    ranking = landscape.explore(best.active, thorough=False)
    return by_way_of(state, ((p.active, landscape.start(p, best.point)) for p in ranking[:2]))


def by_way_of(state: Selection[Any, Any], models: Iterator[tuple[Mask, Point]]) -> bool:
    """Refit each model, and where it does not win itself, its neighbours."""
    fits = (state.fit(state.best.problem.system.complete(chosen), start) for chosen, start in models)
    return any(fit is not None and (state.take(fit) or neighbours(state, fit)) for fit in fits)
