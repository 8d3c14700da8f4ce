"""The choice of the terms of a random law, in the drift and in the noise at once.

One pass of the filter gives the quadratic in every candidate, and the `Landscape` ranks the models on it as it does
any others. The best are refitted, and the pass is repeated about the winner.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.estimate.diffusion.fitter import RandomFit
from odr_pyomo.estimate.priors import structure_prior
from odr_pyomo.objective.linalg.quadratic import Quadratic, Rows
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.search.terms.landscape import Landscape, Prediction
from odr_pyomo.search.terms.moves import NEGLIGIBLE
from odr_pyomo.search.terms.state import TIE

#: Beside its cost, a term pays about this many nats for its Occam factor.
OCCAM = 2.0
#: A model that promises this many nats is too far away for the quadratic to say which terms it can spare.
FAR = 40.0
#: Nats off for a term of a state's diffusion that holds no other state.
OWN_STATE = 2.0
#: Where g is proportional to its state, the noise is that of a growth rate. A term without that state pays this.
NOT_PER_CAPITA = 2.5
#: The nats to within which the answer is fitted.
FINAL = 0.003


@dataclass(frozen=True, eq=False)
class Chosen:
    fit: RandomFit
    #: The models that were looked at, with how many nats each is behind. The first is the answer.
    models: list[tuple[Mask, float]]
    #: Whether the user has ended the search, and whether the budget has.
    stopped: bool = False
    cut_short: bool = False


def choose(
    first: RandomFit, settings: SearchSettings, hopeful: Callable[[RandomFit], bool], expired: Callable[[], bool]
) -> Chosen | None:
    """The best model from `first` on. None once the first round has left one that is not `hopeful`."""
    best, rivals, tried = first, list[tuple[Mask, float]](), dict[bytes, RandomFit | None]()
    cut_short = False
    try:
        for number in range(settings.most_rounds if structure_prior(first.fitter.joint).optional.any() else 0):
            if expired():
                return Chosen(best, [(best.active, 0.0)], stopped=True)
            if number and best.fitter.budget.spent:
                cut_short = True
                break
            surcharge = _surcharge(best) * (number > 0)
            better, rivals = _round(best, surcharge, settings, tried)
            if number == 0 and not hopeful(better or best):
                return None
            if better is None and np.array_equal(surcharge, _surcharge(best)):
                break
            best, rivals = better or best, []
            if (fitter := best.fitter.suited_to(best)) is not best.fitter:
                best, tried = fitter.fit(best.active, best.theta) or best, {}
        best = best.fitter.fit(best.active, best.theta, FINAL, steps=30) or best
        if (fitter := best.fitter.suited_to(best)) is not best.fitter:
            best = fitter.fit(best.active, best.theta, FINAL, steps=30) or best
    except KeyboardInterrupt:
        return Chosen(best, [(best.active, 0.0)], stopped=True)
    return Chosen(
        best,
        [(best.active, 0.0), *sorted((r for r in rivals if r[1] < NEGLIGIBLE), key=lambda r: r[1])],
        cut_short=cut_short,
    )


def _surcharge(fit: RandomFit) -> Floats:
    """The nats that each term pays beside its usual cost."""
    joint, states, prior = fit.fitter.joint, [*map(sp.Symbol, fit.law.states)], structure_prior(fit.fitter.joint)
    surcharge = (fit.dispersion - 1) * (prior.each + OCCAM)
    for d, state in enumerate(states):
        drift, noise = (
            {k: c.term for k, c in enumerate(joint.coefficients) if c.state == e} for e in (d, len(states) + d)
        )
        surcharge[[k for k, term in noise.items() if term.free_symbols == {state}]] -= OWN_STATE
        if [term for k, term in noise.items() if fit.active[k]] == [state**2]:
            surcharge[[k for k, term in drift.items() if not term.has(state)]] += NOT_PER_CAPITA
    return surcharge * prior.optional


def _wide(best: RandomFit) -> Quadratic:
    """In all candidates. Limits slow the landscape, so of those on the noise it sees only the ones that are reached."""
    joint, n = best.fitter.joint, len(best.law.states)
    wide = best.fitter.quadratic(best.theta, np.flatnonzero(joint.selectable | best.active))[0]
    outputs = np.array([c.state for c in joint.coefficients] + [0] * len(joint.parameters))[wide.index]
    rows, of_noise = wide.rows, outputs >= n
    reached = rows.slack < 1e-3 * np.abs(rows.slope) @ best.fitter.unit[wide.index]
    bounds = rows.slope[reached & (np.count_nonzero(rows.slope, axis=1) == 1)]
    free, own = ~(of_noise & (bounds * wide.gradient > 0).any(axis=0)), ~rows.slope[:, of_noise].any(axis=1)
    own |= (
        reached
        & (np.count_nonzero(rows.slope, axis=1) > 1)
        & (np.count_nonzero(rows.slope[:, best.active[wide.index]], axis=1) > 1)
    )
    vectors = ("index", "theta", "rest", "gradient", "prior_mean", "prior_std", "scale")
    return replace(
        wide,
        gram=wide.gram[np.ix_(free, free)],
        rows=Rows.on_theta(rows.slack[own], rows.slope[np.ix_(own, free)], rows.equal[own]),
        **{name: getattr(wide, name)[free] for name in vectors},
    )


def _round(
    best: RandomFit, surcharge: Floats, settings: SearchSettings, tried: dict[bytes, RandomFit | None]
) -> tuple[RandomFit | None, list[tuple[Mask, float]]]:
    """A better model, or else the rivals of `best`."""
    joint = best.fitter.joint
    wide = _wide(best)
    landscape = Landscape(joint, wide, settings)
    landscape.prior = copy.copy(landscape.prior)
    landscape.prior.each = landscape.prior.each + surcharge
    if not np.isfinite(wide.value) or (here := landscape.predict(best.active)) is None:
        return None, []
    tried[best.active.tobytes()], ranking = best, landscape.explore(best.active, thorough=False)
    if not any(p.score < here.score - FAR for p in ranking):
        ranking = landscape.explore(best.active)
    if better := _better(best, here, ranking, surcharge, landscape, settings, tried):
        return better, []
    # A promise that no refit has borne out counts for nothing.
    gaps = {p.active.tobytes(): (p.active, p.score - here.score) for p in ranking if p.score > here.score}
    for key, fit in tried.items():
        if fit is not None:
            gaps[key] = fit.active, fit.score - best.score + float(surcharge @ (1.0 * fit.active - best.active))
    return None, [(active, max(float(gap), 0.0)) for active, gap in gaps.values() if (active != best.active).any()]


def _better(
    best: RandomFit,
    here: Prediction,
    ranking: list[Prediction],
    surcharge: Floats,
    landscape: Landscape,
    settings: SearchSettings,
    tried: dict[bytes, RandomFit | None],
) -> RandomFit | None:
    """The first of the models that promise most which proves better than `best`."""
    fitter, joint = best.fitter, best.fitter.joint
    bar = best.score + surcharge @ best.active
    for fit in tried.values():  # the surcharge may have changed since
        if fit is not None and fit.score + surcharge @ fit.active < bar - TIE:
            return fit
    fresh = [p for p in ranking if p.score < here.score + settings.doubt and p.active.tobytes() not in tried]
    first = 2 * len(best.law.states)
    levels = np.isin(
        np.arange(joint.size),
        [k for k, c in enumerate(joint.coefficients) if 0 <= c.state - first < len(joint.columns)],
    )
    for p in fresh[: settings.refits]:
        start = np.where(joint.selectable, landscape.quadratic.scatter(p.minimum.theta, best.theta), best.theta)
        start = np.where(levels, np.maximum(start, best.theta / 10), start)
        if p.score < here.score - FAR:  # the way there leads through the model with the terms of both
            both = joint.complete(p.active | best.active)
            if (fit := fitter.fit(both, best.theta, 1.0, steps=6)) and fit.score < best.score - FAR / 4:
                return fit
        allowed = p.minimum.loss - p.score + here.score - here.minimum.loss + best.loss + settings.doubt
        fit = tried[p.active.tobytes()] = fitter.fit(p.active, start, bar=allowed)
        if fit is not None and fit.score + surcharge @ fit.active < bar:
            return fit
    return None
