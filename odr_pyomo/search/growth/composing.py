"""Which equations of a screen get composed terms, and how a flux that one of them shows reaches the others."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from odr_pyomo.estimate.budget import PARTS, Budget
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.search.growth.beam import Beam, Ranking
from odr_pyomo.search.growth.composer import Composer, Flux
from odr_pyomo.search.growth.dictionary import Candidate, Dictionary
from odr_pyomo.search.growth.equation import Equation, Fitted, Term, forms_in, is_composed
from odr_pyomo.search.growth.factors import Factors, Pool
from odr_pyomo.search.growth.forms import ALIKE, Form
from odr_pyomo.search.growth.nested import RECIPROCAL, Opened, opened
from odr_pyomo.search.growth.shapes import IN_TIME

#: A set with more fitted numbers and shapes than this may be imitating a composed law. Under soft dynamics, which
#: could not tell the two apart, it must be longer.
SHORT, SHORT_WHEN_SOFT = 5, 7
#: One equation's misfit bends the states, and so shows in the others. They wait while theirs is under this share.
LEAKED = 0.1
#: Sets within this many nats tie.
TIED = 2.0
#: A misfit is explained once it has shrunk by this factor.
EXPLAINED = 3.0
#: The share of the effort's budget that may go on composing in vain.
WASTED = 0.2


@dataclass(frozen=True, eq=False)
class Screened:
    """One equation, after the catalogue's search."""

    beam: Beam
    ranking: Ranking
    #: The terms without parameters, by their factors, and some small sets of those.
    library: Mapping[Candidate, Term]
    polynomials: Sequence[Sequence[Term]]


@dataclass(eq=False)
class Effort:
    """What one analysis has spent on composing."""

    budget: Budget
    #: The sets from which a whole search has begun.
    searched: set[Hashable] = field(default_factory=set)
    #: The work of all those. A misfit that is process noise would ask for them for ever.
    work: int = 0


def composed(
    screened: Mapping[int, Screened],
    factors: Factors,
    on: Callable[[Dictionary], Iterable[tuple[int, Equation]]],
    final: bool,
    effort: Effort,
) -> dict[int, Ranking]:
    """New rankings for the equations that the catalogue leaves long or wrong. `on` poses them on another basis."""
    worst = max((one.ranking.current.loss for one in screened.values()), default=0.0)
    screened = {d: one for d, one in screened.items() if one.ranking.sets and one.ranking.current.loss > LEAKED * worst}
    asked = {} if _in_vain(list(screened.values()), effort) else screened
    if not (wanting := [d for d, one in asked.items() if _wants(one, factors, final, effort.budget)]):
        found = {d: one.ranking for d, one in screened.items()}
        return _over_one_denominator(found, {d: one.beam.equation for d, one in screened.items()}, factors)
    dictionary = factors.widened(screened[wanting[0]].beam.equation.dictionary)
    equations, pool = dict(on(dictionary)), Pool(factors, dictionary, deep=True)
    found = {d: one.ranking for d, one in screened.items()}
    seeds = {d: one.beam.best_of_each_size() for d, one in screened.items()}

    def fluxes(but: int) -> list[Flux]:
        """Those of the best set of each other equation that has any. A rival may win once it is shared."""
        rivals = ([fit for fit in one.sets if any(map(is_composed, fit.terms))] for d, one in found.items() if d != but)
        best = (fit for fits in rivals for fit in fits[:1])
        return list({term: fit.values for fit in best for term in fit.terms if is_composed(term)}.items())

    def begun(d: int) -> Composer:
        one = screened[d]
        starts = [one.ranking.current, *seeds[d]]
        return Composer(equations[d], one.beam.settings, pool, one.library, starts, fluxes(d))

    offered = {}
    for d in sorted(wanting, key=lambda d: found[d].sets[0].numbers):
        offered[d], composer = dict(fluxes(d)).keys(), begun(d)
        before = effort.budget.used
        _search(composer, screened[d], effort)
        found[d] = _earned(composer, screened[d].ranking)
        effort.work += effort.budget.used - before
        seeds[d] = composer.best_of_each_size()
    for d in (d for d in found if dict(fluxes(d)).keys() - offered.get(d, set()) and found[d].sets[0].numbers > 1):
        (composer := begun(d)).polish()
        found[d] = _earned(composer, screened[d].ranking)
    return _over_one_denominator(found, equations, factors)


def _in_vain(screened: Sequence[Screened], effort: Effort) -> bool:
    """Whether composing has had its share of the work, and has put no term into this model."""
    if not screened or any(is_composed(term) for one in screened for term in one.ranking.current.terms):
        return False
    settings = screened[0].beam.settings
    return effort.work > WASTED * PARTS * settings.budget and settings.uses("wasted_composing")


def _search(composer: Composer, one: Screened, effort: Effort) -> None:
    """The whole search, unless the best set fits and has outlasted one, or is composed and short. Its edits then do."""
    leader, equation = composer.leader(), composer.equation
    products = (composer.product_of(term) for term in leader.terms)
    key = equation.state, frozenset(p and (p.monomial, *(form.key for form in p.forms)) for p in products)
    known = key in effort.searched or (any(map(is_composed, leader.terms)) and _length(leader) <= SHORT_WHEN_SOFT)
    effort.searched.add(key)
    if known and equation.lack_of_fit(leader) == 1 and composer.settings.uses("one_whole_search"):
        composer.polish()
    else:
        composer.compose(one.polynomials)


def _over_one_denominator(
    found: Mapping[int, Ranking], equations: Mapping[int, Equation], factors: Factors
) -> dict[int, Ranking]:
    """Where equations write one denominator in different ways, each is first offered the writing that all can share.

    v/(K + v + c·w) and w/(K + w + c·v) are two forms of the catalogue. The whole fit decides.
    """
    writings: dict[Form, list[tuple[int, Form, Opened, Floats]]] = {}
    for d, best in ((d, ranking.sets[0]) for d, ranking in found.items()):
        for form, was in ((f, each) for f, row in best.values.items() for each in opened(f, row)):
            if was.shape is RECIPROCAL and (made := factors.nested(was.shape, was.own, was.weights)):
                writings.setdefault(made[0], []).append((d, form, was, made[1]))
    rankings = dict(found)
    for shared, own in writings.items():
        values = np.array([entry[-1] for entry in own])
        if len({form for _, form, _, _ in own}) < 2 or np.any(np.ptp(values, axis=0) > ALIKE * values.max(axis=0)):
            continue
        for d, form, was, start in own:
            best, terms = rankings[d].sets[0], list[Term]()
            for term in best.terms:
                if isinstance(term, Candidate) and form in term.forms:
                    term = factors.ordered((*term.without(form).forms, shared), (*term.monomial, *was.monomial))
                terms.append(term)
            if (fit := equations[d].fit(terms, {**best.values, shared: start})) is not None:
                rankings[d] = replace(rankings[d], sets=[replace(fit, score=best.score - TIED), *rankings[d].sets])
    return rankings


def _earned(composer: Composer, old: Ranking) -> Ranking:
    """The composer's ranking, unless it only follows a misfit, as enough pulses and chirps would follow any.

    It has to remove most of what the catalogue leaves, or else be as short and hold no time.
    """
    if not (new := composer.ranking(composer.current)).sets:
        return old
    best = new.sets[0]
    timed = any(is_composed(term) and composer.factors.time.name in term.names for term in best.terms)
    short = best.numbers <= old.sets[0].numbers and not timed
    return new if short or new.lack_of_fit <= max(old.lack_of_fit / EXPLAINED, 1.0) else old


def _wants(one: Screened, factors: Factors, final: bool, budget: Budget) -> bool:
    if budget.spent:
        return False
    best, equation = one.ranking.sets[0], one.beam.equation
    longest = max(_length(fit) for fit in one.ranking.sets if fit.score < best.score + TIED)
    if one.ranking.lack_of_fit > 1 or longest > (SHORT if final else SHORT_WHEN_SOFT):
        return True
    if not final or best.numbers < 2 or all(isinstance(term, int) for term in best.terms):
        return False
    if any(map(is_composed, best.terms)):  # its rivals must be weighed too
        return True
    pool = Pool(factors, equation.dictionary, deep=False)
    return Composer(equation, one.beam.settings, pool, one.library, [best], []).promising()


def _length(fit: Fitted) -> int:
    return fit.numbers + len({form for term in fit.terms for form in forms_in(term) if form.shape not in IN_TIME})
