"""The best sets of terms for one equation, by a beam search.

Greedy is not enough: a true shape often pays only beside the right monomials, and some only in pairs. So a few sets
of each size are kept, and the search also starts from small polynomials and from the best pairs.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.estimate.priors import COEFFICIENT_WIDTH
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.search.growth.dictionary import Candidate
from odr_pyomo.search.growth.equation import Equation, Fitted, Term, Values, forms_in
from odr_pyomo.search.growth.forms import Form
from odr_pyomo.search.growth.shapes import IN_TIME

#: Of the terms that could join a set, this many are refined, and two at most of one form.
REFINED, PER_FORM = 8, 2
#: The sets that are extended, for each of the beam's width: where the equation fits, and where it does not.
EXTENSIONS_WHEN_FITTING, EXTENSIONS = 3, 10
#: Sets within this many nats of the best are rivals.
RIVAL = 8.0
#: What an inner parameter is expected to cost, and what a coefficient costs at least.
PARAMETER, LEAST_TERM = 3.0, 2.0
#: The share of what a point of a grid leaves beyond the noise that refining its parameters may remove.
REFINABLE = 0.97
#: Pairs are sought among this many of the cheapest columns.
PAIRED = 250
#: An equation holds this many grown terms at most. Enough waves in time would follow any record.
MOST_GROWN, MOST_WAVES = 4, 2
#: A set of more terms than this is imitating something, and is not extended.
MOST_TERMS = 10
#: One of more than this may be imitating a shape however well it fits, and is searched as widely as a misfit.
FEW_TERMS = 5


@dataclass(frozen=True, eq=False)
class Ranking:
    """An equation's terms as they are, and the sets that rival the best, best first."""

    current: Fitted
    sets: list[Fitted]
    #: How many times the noise's σ the best set leaves.
    lack_of_fit: float


class Beam:
    def __init__(self, equation: Equation, settings: SearchSettings) -> None:
        self.equation, self.settings, dictionary = equation, settings, equation.dictionary
        self.terms: list[Term] = [*equation.declared, *dictionary.candidates]
        count, width = len(equation.declared), COEFFICIENT_WIDTH * equation.rate * np.sqrt(len(dictionary.basis))
        declared = [np.multiply(*equation.column(k, {})) for k in equation.declared]
        #: One for each term at each point of its grid, in units of its prior.
        self.columns = np.hstack([*declared, (width * equation.metric) @ dictionary.coordinates])
        self.squares = np.einsum("ij,ij->j", self.columns, self.columns)
        self.owner = np.append(np.arange(count), count + dictionary.owner)
        self.row = np.append(np.zeros(count, dtype=np.intp), dictionary.row)
        self.inner = np.array([len(f.inner) if (f := _form(term)) else 0 for term in self.terms])[self.owner]
        self.costs = np.array([equation.cost(term) for term in self.terms])[self.owner] + PARAMETER * self.inner
        #: The columns whose next one is the same term at the next point of its grid, and their products with that.
        self.left = np.flatnonzero(np.diff(self.owner) == 0)
        self.overlap = np.einsum("ij,ij->j", self.columns[:, self.left], self.columns[:, self.left + 1])
        self.seen: dict[frozenset[Term], Fitted] = {}
        self.best, self.fitting = np.inf, False

    def search(self, current: Fitted, seeds: Sequence[Sequence[Term]]) -> Ranking:
        self._keep(current)
        short = len(current.terms) <= FEW_TERMS or not self.settings.uses("long_sets")
        self.fitting = fitting = short and self.equation.lack_of_fit(current) == 1
        starts = [self._fit(terms, {}) for terms in ((), *seeds[: len(seeds) * self.settings.uses("polynomial_seeds")])]
        queue, extended = [current, *(start for start in starts if start is not None)], set[frozenset[Term]]()
        for start in queue[1:] if self.settings.uses("pairs") else ():
            if not fitting or not start.terms:
                self._add_pairs(start)
        for _ in range(self.settings.beam * (EXTENSIONS_WHEN_FITTING if fitting else EXTENSIONS)):
            queue = [fit for fit in queue if frozenset(fit.terms) not in extended] or self._frontier(extended)
            if not queue or self.equation.budget.spent:
                break
            extended.add(frozenset(queue[0].terms))
            self._extend(queue[0])
        return self.ranking(current)

    def ranking(self, current: Fitted) -> Ranking:
        factor = self.equation.lack_of_fit(self.leader())
        if factor > 1 and self.settings.uses("lack_of_fit"):
            current = self._tempered(current, factor)
        rivals = sorted((fit for fit in self.seen.values() if fit.score < self.best + RIVAL), key=lambda fit: fit.score)
        return Ranking(current, rivals, factor)

    def best_of_each_size(self) -> list[Fitted]:
        """By the count of fitted numbers."""
        ranking = sorted(self.seen.values(), key=lambda fit: fit.score)
        counts = sorted({fit.numbers for fit in ranking})
        return [fit for n in counts for fit in [fit for fit in ranking if fit.numbers == n][: self.settings.beam]]

    def _tempered(self, current: Fitted, factor: float) -> Fitted:
        """Score the sets again with what even the best leaves counted as noise. Returns `current` so scored.

        On a precise record any term gains many nats from a misfit that it does little to explain.
        """
        ranking, self.seen, self.best = sorted(self.seen.values(), key=lambda fit: fit.score), {}, np.inf
        self.equation = self.equation.under_wider_noise(factor)
        for size in {len(fit.terms) for fit in ranking}:
            for fit in [fit for fit in ranking if len(fit.terms) == size][: self.settings.beam]:
                self._pruned(self._fit(fit.terms, fit.values))
        return self._fit(current.terms, current.values) or current

    def _frontier(self, extended: set[frozenset[Term]]) -> list[Fitted]:
        """The best set less each term, which swaps it, and the best set of each size that is not yet extended."""
        ranking = sorted(self.seen.values(), key=lambda fit: fit.score)
        best = ranking[0]
        swaps = [self._fit(_without(best.terms, j), best.values) for j in np.argsort(best.dropping)[:4]]
        frontier = [fit for fit in swaps if fit is not None and frozenset(fit.terms) not in extended]
        for size in range(1, len(best.terms) + 1):
            of_size = [fit for fit in ranking if len(fit.terms) == size][: self.settings.beam]
            frontier += [fit for fit in of_size if frozenset(fit.terms) not in extended][:1]
        return frontier

    def leader(self) -> Fitted:
        return min(self.seen.values(), key=lambda fit: fit.score)

    def _keep(self, fit: Fitted) -> None:
        key = frozenset(fit.terms)
        if key not in self.seen or fit.score < self.seen[key].score:
            self.seen[key], self.best = fit, min(self.best, fit.score)

    def _fit(self, terms: Sequence[Term], values: Values, bar: float = np.inf) -> Fitted | None:
        if (key := frozenset(terms)) not in self.seen and (fit := self.equation.fit(terms, values, bar)) is not None:
            self._keep(fit)
        return self.seen.get(key)

    def _pruned(self, fit: Fitted | None) -> None:
        """Drop the weakest term for as long as that might help."""
        while fit is not None and fit.terms and fit.dropping.min() < 2:
            fit = self._fit(_without(fit.terms, int(fit.dropping.argmin())), fit.values)

    def _left(self, fit: Fitted, without: Sequence[int] = (), lost: Form | None = None) -> tuple[Floats, Floats]:
        """A basis of what `fit` can explain, but for some terms and the parameters of a form; and the residual."""
        slopes = [form is not lost for form, values in fit.values.items() for _ in values]
        columns = fit.columns[:, [j not in without for j in range(len(fit.terms))] + slopes]
        basis = np.linalg.qr(np.vstack([columns, np.eye(columns.shape[1])]))[0][: len(columns)]
        return basis, self.equation.target - basis @ (basis.T @ self.equation.target)

    def _extend(self, fit: Fitted, most: int = REFINED) -> None:
        if len(fit.terms) >= MOST_TERMS or fit.score - fit.loss + LEAST_TERM > self.best + RIVAL:
            return
        basis, residual = self._left(fit)
        products = np.vstack([basis.T, residual]) @ self.columns
        room = np.maximum(self.squares - np.einsum("ij,ij->j", products[:-1], products[:-1]), 1e-13 * self.squares) + 1
        gain = self._gains(products, room)
        change = np.log(room / 100 + 1) / 2 + self.costs - gain
        # A set must beat the others of its size to be extended, or come near the best to be a rival.
        rest = sorted(other.score for other in self.seen.values() if len(other.terms) == len(fit.terms) + 1)
        bar = max(rest[self.settings.beam - 1] if len(rest) >= self.settings.beam else np.inf, self.best + RIVAL)
        shortlist = list(self._shortlist(fit, change, most))
        if self.fitting:  # only a rival is of use then, or one of the very best steps towards one
            hope = np.maximum(fit.loss - gain - len(residual) / 2, 0) * (self.inner > 0) + PARAMETER * (1 + self.inner)
            near = fit.score + change - REFINABLE * hope < self.best + RIVAL
            shortlist = [j for rank, j in enumerate(shortlist) if near[j] or (rank < 2 and not self._enough(fit))]
        found = (self._joined(fit, [j], bar) for j in shortlist)
        for child in sorted((child for child in found if child is not None), key=lambda child: child.score)[:3]:
            self._pruned(child)

    def _gains(self, products: Floats, room: Floats) -> Floats:
        if not self.settings.uses("between_grid_points"):
            return products[-1] ** 2 / room / 2
        overlap = self.overlap - np.einsum("ij,ij->j", products[:-1, self.left], products[:-1, self.left + 1])
        return blended_gains(products[-1], room, overlap, self.left)

    def _enough(self, fit: Fitted) -> bool:
        """Whether one more term makes `fit` as long as the best set."""
        return len(fit.terms) + 1 >= len(self.leader().terms)

    def _shortlist(self, fit: Fitted, change: Floats, refined: int) -> Iterator[int]:
        """The most promising column of each of the most promising terms."""
        taken, forms = set(fit.terms), Counter[object]()
        full = sum(isinstance(term, Candidate) for term in fit.terms) >= MOST_GROWN
        waves = sum(map(_is_wave, fit.terms)) >= MOST_WAVES
        most = min(60 * REFINED, len(change) - 1)
        first = np.argpartition(change, most)[: most + 1]
        for j in first[np.argsort(change[first])].tolist():
            term = self.terms[self.owner[j]]
            if term in taken or forms[_form(term) or term] >= PER_FORM or (full and isinstance(term, Candidate)):
                continue
            if waves and _is_wave(term):
                continue
            taken.add(term)
            forms[_form(term) or term] += 1
            yield j
            if forms.total() >= refined:
                break
        # A term of the library is cheap to try, and its shape-free rivals crowd it out.
        if count := len(self.equation.declared):
            yield from (j for j in np.argsort(change[:count])[:2].tolist() if self.terms[j] not in taken)

    def _joined(self, fit: Fitted, columns: Sequence[int], bar: float) -> Fitted | None:
        terms, values = [self.terms[self.owner[j]] for j in columns], {}
        for j, term in zip(columns, terms, strict=True):
            if form := _form(term):
                values[form] = form.grid[self.row[j]]
        return self._fit(tuple(dict.fromkeys((*fit.terms, *terms))), {**values, **fit.values}, bar)

    def _add_pairs(self, fit: Fitted) -> None:
        """The best pairs of terms without inner parameters, of which neither need help alone."""
        plain = np.flatnonzero(self.inner == 0)
        plain = plain[np.argsort(self.costs[plain], kind="stable")[:PAIRED]]
        basis, residual = self._left(fit)
        columns = self.columns[:, plain] - basis @ (basis.T @ self.columns[:, plain])
        size = np.sqrt(np.einsum("ij,ij->j", columns, columns) + 1)
        overlap, pull = (columns / size).T @ (columns / size), residual @ columns / size
        apart = np.maximum(1 - overlap**2, 1e-12)
        gain = (pull**2 + pull[:, None] ** 2 - 2 * overlap * pull * pull[:, None]) / apart / 2
        each = self.costs[plain] + np.log(size)
        change = np.where(np.tri(len(plain), dtype=bool), np.inf, each + each[:, None] + np.log(apart) / 2 - gain)
        for flat in np.argpartition(change, min(3, change.size - 1), axis=None)[:3] if len(plain) > 2 else ():
            self._pruned(self._joined(fit, plain[list(np.divmod(flat, len(plain)))].tolist(), np.inf))


def blended_gains(pull: Floats, room: Floats, overlap: Floats, left: Indices, digits: int = 12) -> Floats:
    """What each column would gain, or a blend of it with a neighbour on its grid, in which it has the larger part.

    On a precise record a true shape loses more by lying between two points of its grid than a false one lacks.
    `overlap` holds the products of the columns `left` with their next ones, to so many `digits`.
    """
    gain, a, b = pull**2 / room / 2, left, left + 1
    apart = np.maximum(room[a] * room[b] - overlap**2, 10.0**-digits * room[a] * room[b])
    first, second = (room[b] * pull[a] - overlap * pull[b]) / apart, (room[a] * pull[b] - overlap * pull[a]) / apart
    blend = (first * pull[a] + second * pull[b]) / 2 * (first * second > 0)
    np.maximum.at(gain, np.where(np.abs(first) > np.abs(second), a, b), blend)
    return gain


def _form(term: Term) -> Form | None:
    """The first of its forms. A term of the catalogue has no other."""
    return next(iter(forms_in(term)), None)


def _is_wave(term: Term) -> bool:
    return (form := _form(term)) is not None and form.shape in IN_TIME


def _without(terms: tuple[Term, ...], j: int) -> tuple[Term, ...]:
    """A model may hold one candidate twice, with other inner values. Sets cannot tell those apart, so both go."""
    return tuple(term for term in terms if term != terms[j])
