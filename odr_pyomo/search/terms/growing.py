"""The move that looks beyond the library: screen the grammar, refit the best sets of terms, keep the best."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.estimate.entries import carried, carried_point, positions
from odr_pyomo.estimate.fitter import Fitter, Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.priors import structure_prior
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.names import unused
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.growth.composing import Effort
from odr_pyomo.search.growth.dictionary import Candidate
from odr_pyomo.search.growth.equation import Fitted
from odr_pyomo.search.growth.forms import ALIKE, Form
from odr_pyomo.search.growth.library import GrownTerm, grown_terms, widened, with_library
from odr_pyomo.search.growth.ranges import DIP
from odr_pyomo.search.growth.screen import DECISIVE, screen
from odr_pyomo.search.terms.screening import shortlist
from odr_pyomo.search.terms.state import State, model_of

log = logging.getLogger("odr_pyomo")

#: A set that is predicted to be up to this many nats worse is still refitted, to be weighed as a rival.
DOUBT = 5.0
#: Two fits are of one law if their rates differ by less than this share, also away from the data.
SAME_LAW = 0.01


@dataclass(frozen=True, eq=False)
class Proposal:
    """New terms for some equations, and the change in score that they promise."""

    sets: Mapping[int, Fitted]
    change: float
    shared: bool = True


def grow(state: State) -> bool:
    if (
        not (state.growth_left and state.settings.open_states)
        or state.best.laplace is None
        or state.fitter.budget.spent
    ):
        return False
    state.growth_left -= 1
    log.info("looking for terms beyond the library")
    base, hyper, improved, refits = state.best, state.hyper, False, 0
    fits = [base]
    try:
        proposals = list(_proposals(state))
    except np.linalg.LinAlgError:
        return False
    for proposal in proposals:
        # Once a proposal has won, only its near rivals are worth a fit, and the next round finds them.
        most = 1 if state.fitter.budget.spent else state.settings.grown_refits
        if refits >= most or state.best.score < base.score - DECISIVE:
            break
        state.fitter.supervision.check()
        if (prepared := _prepared(proposal, hyper, base)) is not None:
            solution = state.fit(*prepared)
            refits += solution is not None
            fits += filter(None, [solution])
            improved |= state.take(solution, prepared[2])
    _forget_rewritings(state, fits)
    return improved


@np.errstate(all="ignore")
def _forget_rewritings(state: State, fits: Sequence[Solution]) -> None:
    """A composed law can be written in several ways, which fit alike. Only the cheapest is a model."""

    @cache
    def rates(fit: Solution) -> Floats:
        return Evaluation(fit.problem.system, fit.problem.record, Point(elsewhere, fit.point.theta), fit.active).values

    def same(one: Solution, other: Solution) -> bool:
        terms = (term for fit in (one, other) for term in grown_terms(fit.problem.system, fit.active))
        if one.active.sum() != other.active.sum() or not any(term.candidate.composed for term in terms):
            return False
        defined = np.isfinite(rates(one) + rates(other)).all(axis=1)
        gap, size = (np.linalg.norm(each[defined], axis=0) for each in (rates(one) - rates(other), rates(one)))
        return bool(defined.any() and np.all(gap <= SAME_LAW * size))

    # Each state on its own, in a range that is wider than the data's. One that is never negative stays so.
    states = np.random.default_rng(0).permuted(state.best.point.states, axis=0)
    low, high = states.min(axis=0), states.max(axis=0)
    middle = np.where(low > -DIP * (high - low), low, (low + high) / 2)
    elsewhere = middle + 1.7 * (states - middle)
    for better, worse in itertools.combinations(sorted(fits, key=lambda fit: fit.score), 2):
        if worse is not state.best and same(better, worse):
            state.scores[model_of(worse)] = np.inf
            state.predicted = {m: gap for m, gap in state.predicted.items() if m != model_of(worse)}


@kept_on_argument
def _effort(fitter: Fitter) -> Effort:
    return Effort(fitter.budget)


def _proposals(state: State) -> Iterator[Proposal]:
    """All equations' best sets together, and then each good set of each equation alone."""
    rankings = screen(state.hyper, state.best, shortlist(state.best), state.final, _effort(state.fitter))
    state.lack_of_fit = max((one.lack_of_fit for one in rankings.values()), default=1.0)
    changes = [
        (d, fit, fit.score - one.current.score)
        for d, one in rankings.items()
        for fit in one.sets
        if set(fit.terms) != set(one.current.terms) and fit.score < one.current.score + DOUBT and not fit.straight
    ]
    changes.sort(key=lambda change: change[2])
    winners = {d: (fit, change) for d, fit, change in reversed(changes) if change < 0}
    if len(winners) > 1:
        sets, total = {d: fit for d, (fit, _) in winners.items()}, sum(change for _, change in winners.values())
        yield from (Proposal(sets, total, shared) for shared in (True, False))
    for d, fit, change in changes:
        yield from (Proposal({d: fit}, change, shared) for shared in (True, False)[: 1 + (change < 0)])


def _prepared(proposal: Proposal, hyper: Hyperparameters, base: Solution) -> tuple[Mask, Point, Hyperparameters] | None:
    """The model of `proposal`, its start, and the hyperparameters of its library."""
    old, prior = base.problem.system, structure_prior(base.problem.system)
    leaving = np.isin([c.state for c in old.coefficients] + [-1] * len(old.parameters), list(proposal.sets))
    staying = base.active & ~(leaving & prior.optional)
    staying[[k for fit in proposal.sets.values() for k in fit.terms if isinstance(k, int)]] = True
    kept = grown_terms(old, staying)
    names = _Names(hyper, base, kept, proposal.shared)
    new = [
        (d, names.term(term, fit.values), coefficient)
        for d, fit in proposal.sets.items()
        for term, coefficient in zip(fit.terms, fit.coefficients, strict=True)
        if isinstance(term, Candidate)
    ]
    # Two factors of one term with the same parameters are a power, which has other entries.
    repeated = any(len(term.parameters) < term.candidate.inner for _, term, _ in new)
    if repeated or not (proposal.shared or names.could_share):
        return None
    try:
        specification = widened(hyper.specification, [*kept, *(term for _, term, _ in new)])
    except InputError:  # such as a shape that a declared conservation law cannot be written for
        return None
    system, theta = specification.system, base.point.theta.copy()
    for fit in proposal.sets.values():
        for term, coefficient in zip(fit.terms, fit.coefficients, strict=True):
            if isinstance(term, int):
                theta[term] = coefficient
    start = carried_point(Point(base.point.states, theta * (staying | ~old.selectable), base.point.added), old, system)
    active, place = (
        carried(staying, old, system, False),
        {(c.state, c.candidate): k for k, c in enumerate(system.coefficients)},
    )
    for d, grown, coefficient in new:
        if (d, grown.expression) not in place:  # it was excluded
            return None
        active[place[d, grown.expression]], start.theta[place[d, grown.expression]] = True, coefficient
        if system.relations.equal.any():  # a tie may let a term into one equation only if it enters others too
            tied = system.relations.matrix[system.relations.equal] != 0
            active |= tied[tied[:, place[d, grown.expression]]].any(axis=0) & structure_prior(system).grown
    start.theta[[positions(system)[name] for name in names.values]] = list(names.values.values())
    return (
        system.without_zeros(system.complete(active)),
        start,
        with_library(hyper, specification, start, ~prior.grown | old.complete(staying)),
    )


class _Names:
    """Names for inner parameters. One form at much the same values gets the same, whichever equation holds it."""

    def __init__(self, hyper: Hyperparameters, base: Solution, kept: Sequence[GrownTerm], sharing: bool) -> None:
        system, self.sharing, self.could_share = base.problem.system, sharing, False
        grown = {p for term in grown_terms(system, np.ones(system.size, dtype=bool)) for p in term.parameters}
        self._declared = {*system.labels, *system.by_symbol, system.time} - grown
        self._declared |= {*hyper.specification.search.declared.get("definitions", ())}
        self._known = [
            (form, base.point.theta[[system.by_symbol[p][0] for p in names]], {p: t.parameters[p] for p in names})
            for t in kept
            for form, names in t.factors.items()
        ]
        #: The start of each parameter that is new.
        self.values: dict[str, float] = {}

    def term(self, candidate: Candidate, values: Mapping[Form, Floats]) -> GrownTerm:
        parts = [self._parameters(form, values[form]) for form in candidate.forms if form.inner]
        return GrownTerm(candidate, {name: entry for part in parts for name, entry in part.items()})

    def _parameters(self, form: Form, own: Floats) -> Mapping[str, Mapping[str, float]]:
        std = np.array([inner.std for inner in form.inner.values()])
        for other, theirs, known in self._known:
            if other.key == form.key and np.all(np.abs(theirs - own) <= ALIKE * np.abs(own) + 0.01 * std):
                self.could_share |= theirs is not own
                if self.sharing or theirs is own or form.shape.name == "family":
                    return known
        parameters: dict[str, Mapping[str, float]] = {}
        for (name, inner), stem, value in zip(form.inner.items(), form.stems, own.tolist(), strict=True):
            if form.shape.name != "family":
                name = unused(stem, itertools.chain(self._declared, parameters, *(p for _, _, p in self._known)))
            limits = {"min": inner.lower, "max": inner.upper, "prior_mean": inner.mean, "prior_std": inner.std}
            self.values[name] = float(np.clip(value, inner.lower, inner.upper))
            parameters[name] = {"start": self.values[name], **limits}
        self._known.append((form, own, parameters))
        return parameters
