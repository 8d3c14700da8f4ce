"""Sets of composed terms for one equation, by editing the best sets that are known.

A term is a product of factors, and a factor may be a shape of a sum. The edits are: multiply some terms by a factor,
perhaps in place of one that they have; add a term that shares factors with another; add a summand inside a shape;
change a shape; and drop a term, a factor or a summand. Each edit that brings something in is linear in one new
weight, so a matrix product ranks all its choices, and only the best few are fitted. The best sets for each count of
fitted numbers are edited in turn, since a long approximation is seldom one edit from the short law.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from odr_pyomo.declarations.search import SearchSettings
from odr_pyomo.estimate.budget import EDITING
from odr_pyomo.estimate.priors import DEGREE_COST
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.search.growth import nested as shape_of
from odr_pyomo.search.growth.beam import PARAMETER, RIVAL, Beam, blended_gains
from odr_pyomo.search.growth.dictionary import Candidate
from odr_pyomo.search.growth.equation import Equation, Fitted, Term, Values, forms_in, is_composed
from odr_pyomo.search.growth.factors import Columns, Pool
from odr_pyomo.search.growth.forms import Form
from odr_pyomo.search.growth.nested import Nested, Opened, opened
from odr_pyomo.search.growth.shapes import positive

#: The most forms in a term, the highest degree of its monomial, the most summands in a sum, and numbers in a set.
MOST_FACTORS, MOST_DEGREE, MOST_SUMMANDS, MOST_NUMBERS = 3, 3, 5, 11
#: The edits of one set that are fitted: products, further terms, and further summands.
PRODUCTS, ADDITIONS, SUMMANDS, OPENINGS = 8, 3, 3, 5
#: The passes over all counts of numbers, and the sets that are edited in all, for each of the beam's width.
PASSES, EDITED = 4, 8
#: Sets with as many numbers whose losses differ by less are one law, written in two ways.
SAME_LOSS = 0.06
#: A misfit is smooth, and so has about twice this many degrees of freedom.
MISFIT = 8.0
#: The search ends with a pass that removes less than this share of the misfit.
STALLED = 0.3

#: A composed term of another equation, with the values of its parameters.
Flux = tuple[Candidate, Values]


@dataclass(frozen=True, eq=False)
class Edit:
    """A set to fit, from where, and the merit that is predicted for it."""

    terms: tuple[Term, ...]
    values: Values
    merit: float = np.inf


class Base(NamedTuple):
    """The beginning of a further term, and the matrix that takes a factor's coordinates to the whitened whole."""

    product: Candidate
    values: Values
    through: Floats


class Composer(Beam):
    def __init__(
        self,
        equation: Equation,
        settings: SearchSettings,
        pool: Pool,
        library: Mapping[Candidate, Term],
        seeds: Sequence[Fitted],
        fluxes: Sequence[Flux],
    ) -> None:
        """`library` has the declared terms by their factors. The first of the `seeds` is the model's."""
        super().__init__(equation, settings)
        self.pool, self.factors, self.library, dictionary = pool, pool.factors, library, equation.dictionary
        self._products_of = {term: product for product, term in library.items()}
        self._tries, self._edited = Counter[frozenset[Term]](), set[frozenset[Term]]()
        self._costs: dict[Columns, Floats] = {}
        self._single = equation.sampled.astype(np.float32), dictionary.basis[dictionary.sample].astype(np.float32)
        equation.elsewhere = {form for term, _ in fluxes for form in term.forms}
        self.current = self._fit(seeds[0].terms, seeds[0].values) or seeds[0]
        for seed in seeds[1:]:
            self._fit(seed.terms, seed.values)
        self._fit((), {})
        #: The loss that noise alone would leave.
        self._floor = min(self.leader().loss, len(equation.target) / 2)
        for group in [[flux] for flux in fluxes] + [list(fluxes)] * (len(fluxes) > 1):
            self._offer(group)

    def compose(self, polynomials: Sequence[Sequence[Term]]) -> None:
        """The whole search. It also begins afresh, from each of the `polynomials` and one further term."""
        own = [(), (self.equation.state,)][: 1 + (self.equation.state in self.factors.atoms)]
        monomials = [self._base(owner, {}) for owner in self.pool.multipliers.owners if not owner.forms]
        shapes = [self._base(Candidate((f,), m), {f: row}) for f, row in self.factors.commonest() for m in own]
        starts = dict.fromkeys(filter(None, (self._fit(terms, {}) for terms in polynomials)))
        for start in (start for start in starts if not self.equation.budget.spent):
            openings = (edit for bases in (monomials, shapes) for edit in self._additions(start, bases, OPENINGS))
            for edit in (*openings, *self._ratios(start)):
                self._pruned(self._try(edit))
        for start in filter(None, map(self._try, self._inertias())):
            shared = self._base(Candidate(tuple(start.values), ()), start.values)
            for edit in self._additions(start, [shared], ADDITIONS):
                self._try(edit)
        for number in range(PASSES):
            before, count = self.leader(), 0
            while (count := count + 1) <= self._most_numbers():
                self._improve(count)
            stalled = self.leader().score > before.score - max(STALLED * (before.loss - self._floor), 1.0)
            # Several shapes that fit together may be imitating one product, which is worth a second pass.
            several = len({forms_in(term) for term in before.terms} - {()}) > 1
            if stalled and (number or not several or self.equation.lack_of_fit(before) > 1):
                break

    def polish(self) -> None:
        """Edit the best set alone."""
        self._improve(self.leader().numbers)

    def promising(self) -> bool:
        """Whether one edit of the model's set, or of that less a term, is composed and comes near it."""
        fit, self._floor = self.current, self.current.loss
        less = (self._fit(fit.terms[:j] + fit.terms[j + 1 :], fit.values) for j in np.argsort(fit.dropping)[:2])
        for base in (fit, *filter(None, less)):
            for edit in (*self._products(base, 3), *self._summands(base, 1)):
                hope = edit.merit < fit.score + RIVAL and any(map(is_composed, edit.terms))
                if hope and (found := self._try(edit)) and found.score < fit.score + 2:
                    return True
        return False

    def _improve(self, count: int) -> None:
        """Edit the best set with `count` numbers that has not been, and again while that finds a better one."""
        for _ in range(3):
            if (
                self.equation.budget.spent
                or len(self._edited) >= EDITED * self.settings.beam
                or (fit := self._next(count)) is None
            ):
                return
            self._edit(fit)
            if self._merit(self._best_with(count)[0]) > self._merit(fit) - 1:
                return

    def _offer(self, fluxes: Sequence[Flux]) -> None:
        """Try the fluxes beside the monomials of the best sets, and let the catalogue complete the best of those."""
        ranking = sorted(self.seen.values(), key=lambda fit: fit.score)
        rests = dict.fromkeys([(), *(tuple(t for t in fit.terms if not forms_in(t)) for fit in ranking)])
        terms, values = tuple(term for term, _ in fluxes), {f: v for _, own in fluxes for f, v in own.items()}
        for rest in list(rests)[:5]:
            self._fit((*rest, *terms), values)
        done: list[Fitted] = []
        while len(done) < 3 and (found := [fit for fit in self.seen.values() if set(terms) <= set(fit.terms)]):
            if (fit := min(found, key=lambda fit: fit.score)) in done:
                return
            done.append(fit)
            self._pruned(fit)
            self._extend(fit, ADDITIONS)

    def _ratios(self, fit: Fitted) -> Iterator[Edit]:
        """`fit` and (a·v + b·w)/(K + v + c·w), as for a reversible step. Neither term of that pays alone."""
        amounts = [v for v in self.factors.variables if v.nonnegative]
        for v, w in itertools.combinations(amounts, 2) if len(fit.terms) <= 2 else ():
            weights = {v.name: 1.0, "1": v.top / 3, w.name: v.top / w.top}
            if made := self.factors.nested(shape_of.RECIPROCAL, np.zeros(0), weights):
                yield Edit((*fit.terms, *(Candidate(made[:1], (x.name,)) for x in (v, w))), dict([made]))

    def _inertias(self) -> Iterator[Edit]:
        """M'(q)·v²/M(q), for a rate v. Lagrange's equation for one coordinate is v' = (F − M'v²/2)/M."""
        rate = next((v for v in self.factors.variables if v.name == self.equation.state and not v.nonnegative), None)
        for mass, values, slope in self.factors.masses(rate) if rate else ():
            if term := self._term((mass, *slope.forms), (*slope.monomial, *[self.equation.state] * 2)):
                yield Edit((term,), {mass: values})

    def _damped(self, loss: Any) -> Any:
        """`loss`, with its excess over the leader's counted as noise of unknown size.

        By the score, the best of the sets that miss by far are those whose odd factors happen to follow the miss.
        """
        excess = np.maximum(loss - self._floor, 0.0)
        return loss - excess + MISFIT * np.log1p(excess / MISFIT)

    def _merit(self, fit: Fitted) -> float:
        return fit.score - fit.loss + float(self._damped(fit.loss))

    def _most_numbers(self) -> int:
        return min(self.leader().numbers + 1, MOST_NUMBERS)

    def _best_with(self, count: int) -> list[Fitted]:
        return _distinct((fit for fit in self.seen.values() if fit.numbers == count), self._merit)[: self.settings.beam]

    def _next(self, count: int) -> Fitted | None:
        return next((fit for fit in self._best_with(count) if frozenset(fit.terms) not in self._edited), None)

    def _edit(self, fit: Fitted) -> None:
        self._edited.add(frozenset(fit.terms))
        self._floor = self.leader().loss if self.equation.lack_of_fit(self.leader()) == 1 else len(fit.columns) / 2
        edits = [
            *self._products(fit, PRODUCTS),
            *self._summands(fit, SUMMANDS),
            *self._resummed(fit),
            *self._shared(fit),
        ]
        if fit.numbers < self._most_numbers() or self.equation.lack_of_fit(fit) > 1:
            edits += self._additions(fit, self._bases(fit), ADDITIONS)
            if any(map(is_composed, fit.terms)):
                self._extend(fit, ADDITIONS)
        found = sorted(filter(None, map(self._try, edits)), key=self._merit)
        for child in found[:3]:
            self._pruned(child)
        for edit in self._shortened(fit):
            self._try(edit)

    def _try(self, edit: Edit) -> Fitted | None:
        """A set that has been fitted gets a second try from a start that promises more."""
        if len(key := frozenset(edit.terms)) < len(edit.terms) or not self._is_new(edit):
            return None
        self._tries[key] += 1
        count = len(key) + sum(len(form.inner) for form in {form for term in key for form in forms_in(term)})
        rest = sorted(fit.score for fit in self.seen.values() if fit.numbers == count)[: 2 * self.settings.beam]
        bar = max([*rest[-1:], self.best + RIVAL])
        if (fit := self.equation.fit(edit.terms, edit.values, bar)) is not None:
            self._keep(fit)
        return fit

    def product_of(self, term: Term) -> Candidate | None:
        """`term` as a product. A term that the user has written may be none."""
        return term if isinstance(term, Candidate) else self._products_of.get(term)

    def _term(self, forms: Iterable[Form], monomial: Iterable[str]) -> Term | None:
        """The product as a term, unless it is too long, or a longer way to write another."""
        term = self.factors.ordered(forms, monomial)
        if term in self.library or not term.forms:
            return self.library.get(term)
        twin = any(not form.shape.own_degree and form.names & set(term.monomial) for form in term.forms)
        long = len(term.forms) > MOST_FACTORS or len(term.monomial) > MOST_DEGREE
        return None if twin or long or len(set(term.forms)) < len(term.forms) else term

    def _ranked(
        self, through: Floats, columns: Columns, basis: Floats, residual: Floats, most: int
    ) -> Iterator[tuple[float, int]]:
        """The best column of each of the `most` best candidates, with its cost plus the damped loss.

        `through` takes coordinates to the whitened product, of which `basis` explains a part already.
        """
        if columns not in self._costs:
            own = {c: self.equation.factor_cost(c) + PARAMETER * c.inner for c in dict.fromkeys(columns.owners)}
            self._costs[columns] = np.array([own[c] for c in columns.owners])
        self.equation.budget.pay(EDITING, through.size * (len(columns.owners) + self._single[1].shape[0]))
        rest = ((through - basis @ (basis.T @ through)).astype(np.float32)) @ columns.coordinates
        room = np.einsum("ij,ij->j", rest, rest).astype(float)
        room += 1e-9 * np.median(room) + 1e-30
        overlap = np.einsum("ij,ij->j", rest[:, :-1], rest[:, 1:])[columns.left].astype(float)
        gains = blended_gains((residual.astype(np.float32) @ rest).astype(float), room, overlap, columns.left, digits=5)
        change, taken = self._costs[columns] + self._damped(residual @ residual / 2 - gains), set[Candidate]()
        for j in np.argsort(change).tolist():
            if columns.owners[j] not in taken:
                taken.add(columns.owners[j])
                yield float(change[j]), j
                if len(taken) >= most:
                    return

    def _times(self, along: Floats) -> Floats:
        """The matrix that takes the coordinates of a function to its whitened product with `along`."""
        weights = along[self.equation.dictionary.sample] / (np.abs(along).max() or 1.0)
        return (self._single[0] * weights.astype(np.float32)) @ self._single[1]

    def _groups(self, fit: Fitted) -> Iterator[tuple[tuple[int, ...], Form | str | None]]:
        """The terms to multiply together, and a factor that they lose for it."""
        terms = {j: term for j, term in enumerate(map(self.product_of, fit.terms)) if term is not None}
        holders: dict[Form | str, list[int]] = {}
        for j, term in terms.items():
            yield (j,), None
            factors: list[Form | str] = [*term.forms, *term.monomial]
            for factor in dict.fromkeys(factors):
                holders.setdefault(factor, []).append(j)
        shared = [tuple(own) for own in holders.values()]
        pairs = itertools.combinations(terms, 2) if len(terms) <= 3 else ()
        yield from ((group, None) for group in dict.fromkeys([tuple(terms), *shared, *pairs]) if len(group) > 1)
        for factor, own in holders.items():
            yield from (((j,), factor) for j in own if terms[j].degree > 1)
            if len(own) > 1:
                yield tuple(own), factor

    def _products(self, fit: Fitted, most: int) -> list[Edit]:
        edits, columns = [], self.pool.multipliers
        for group, lost in self._groups(fit):
            whole = [self.product_of(fit.terms[j]) for j in group]
            rests = [term.without(lost) for term in whole if term is not None]
            along = sum(
                fit.coefficients[j] * self.equation.along(t, fit.values) for j, t in zip(group, rests, strict=True)
            )
            if not np.isfinite(along).all():
                continue
            gone = lost if isinstance(lost, Form) else None
            basis, residual = self._left(fit, group, gone)
            saved = 0.0 if lost is None else self.equation.factor_cost(Candidate.of(lost))
            base = fit.score - fit.loss - saved - PARAMETER * (len(gone.inner) if gone else 0)
            found = []
            for change, j in self._ranked(self._times(np.asarray(along)), columns, basis, residual, 5):
                factor = columns.owners[j]
                new = [self._term((*t.forms, *factor.forms), (*t.monomial, *factor.monomial)) for t in rests]
                kept = (term for k, term in enumerate(fit.terms) if k not in group)
                values = {**dict.fromkeys(factor.forms, columns.rows[j]), **fit.values}
                found += _edit_of((*kept, *new), values, base + change)
            edits += [edit for edit in found if {*edit.terms} != {*fit.terms} and self._is_new(edit)][:3]
        return sorted(edits, key=lambda edit: edit.merit)[:most]

    def _shared(self, fit: Fitted) -> Iterator[Edit]:
        """A sum that one term is divided by, or has as a factor, given to another term or to all."""
        terms = {j: term for j, term in enumerate(map(self.product_of, fit.terms)) if term}
        for form in dict.fromkeys(f for t in fit.terms for f in forms_in(t) if isinstance(f, Nested)):
            new = {j: self._term((*t.forms, form), t.monomial) for j, t in terms.items() if form not in t.forms}
            for group in dict.fromkeys([*((j,) for j in new), tuple(new)]):
                changed = [new[j] if j in group else term for j, term in enumerate(fit.terms)]
                if None not in changed:
                    # One of the terms may only have made up for the lack of it.
                    for spare in (None, *(group if 1 < len(group) <= 3 else ())):
                        yield from _edit_of((t for j, t in enumerate(changed) if j != spare), fit.values)

    def _is_new(self, edit: Edit) -> bool:
        old = self.seen.get(key := frozenset(edit.terms))
        return self._tries[key] < 2 and (old is None or edit.merit < self._merit(old) - RIVAL / 2)

    def _base(self, product: Candidate, values: Values) -> Base:
        return Base(product, values, self._times(self.equation.along(product, values)))

    def _bases(self, fit: Fitted) -> list[Base]:
        """What a further term may begin with: nothing, a factor of another, all its factors, or all of it."""
        terms = [term for term in map(self.product_of, fit.terms) if term is not None and term.forms]
        bases = [Candidate((), ()), *(Candidate((form,), ()) for term in terms for form in term.forms)]
        bases += [base for term in terms for base in (Candidate(term.forms, ()), term)]
        return [self._base(base, fit.values) for base in dict.fromkeys(bases)]

    def _additions(self, fit: Fitted, bases: Iterable[Base], most: int) -> list[Edit]:
        """A further term, which is one of the `bases` times a factor."""
        (basis, residual), edits = self._left(fit), []
        for base, own, through in bases:
            columns = self.pool.multipliers if base.degree else self.pool.alone
            cost = 2 * PARAMETER + DEGREE_COST * base.degree
            for change, j in self._ranked(through, columns, basis, residual, 3):
                factor = columns.owners[j]
                term = self._term((*base.forms, *factor.forms), (*base.monomial, *factor.monomial))
                if term is not None and term not in fit.terms:
                    values = {**dict.fromkeys(factor.forms, columns.rows[j]), **own, **fit.values}
                    edits.append(Edit((*fit.terms, term), values, fit.score - fit.loss + change + cost))
        best = {edit.terms: edit for edit in sorted(filter(self._is_new, edits), key=lambda edit: -edit.merit)}
        return sorted(best.values(), key=lambda edit: edit.merit)[:most]

    def _sums(self, fit: Fitted) -> Iterator[tuple[Form, Opened]]:
        for form in dict.fromkeys(form for term in fit.terms for form in forms_in(term)):
            yield from ((form, each) for each in opened(form, fit.values.get(form, np.zeros(0))))

    def _with_sum(self, fit: Fitted, old: Form, new: Opened, merit: float = np.inf) -> list[Edit]:
        """`fit` with another shape of another sum in place of `old`."""
        if (made := self.factors.nested(new.shape, new.own, new.weights)) is None:
            return []
        terms = [
            self._term((*term.without(old).forms, made[0]), (*term.monomial, *new.monomial))
            if isinstance(term, Candidate) and old in term.forms
            else term
            for term in fit.terms
        ]
        return _edit_of(terms, {**fit.values, made[0]: made[1]}, merit)

    def _summands(self, fit: Fitted, most: int) -> list[Edit]:
        """A further summand in a sum, with the weight that a first step of Gauss and Newton gives it."""
        (basis, residual), atoms, edits = self._left(fit), list(self.factors.atoms.values()), []
        for form, was in (pair for pair in self._sums(fit) if len(pair[1].weights) < MOST_SUMMANDS):
            if not was.weights.keys() <= self.factors.atoms.keys():
                continue
            total = np.sum([weight * self.factors.atoms[name].values for name, weight in was.weights.items()], axis=0)
            holding = [(c, t) for c, t in zip(fit.coefficients, fit.terms, strict=True) if form in forms_in(t)]
            along = sum(c * self.equation.along(term, fit.values) for c, term in holding) * was.log_slope(total)
            along = np.nan_to_num(along, posinf=0.0, neginf=0.0)
            rest = self._times(along) @ self.pool.atoms
            rest -= basis @ (basis.T @ rest)
            room, pull = np.einsum("ij,ij->j", rest, rest) + 1e-30, residual @ rest
            change = np.array([atom.cost + PARAMETER for atom in atoms])
            change += self._damped(residual @ residual / 2 - pull**2 / room / 2) - fit.loss
            for j in [j for j in np.argsort(change).tolist() if atoms[j].name not in was.weights][: most + 1]:
                weight = pull[j] / room[j] / np.abs(along).max() / atoms[j].top
                weights = {**was.weights, atoms[j].name: was.within_domain(total, weight, atoms[j].values)}
                edits += self._with_sum(fit, form, replace(was, weights=weights), fit.score + change[j])
        return sorted(filter(self._is_new, edits), key=lambda edit: edit.merit)[:most]

    def _resummed(self, fit: Fitted) -> Iterator[Edit]:
        """Each sum under the shapes that are next to its own, and with the root or the square of a summand."""
        atoms = self.factors.atoms
        for form, was in self._sums(fit):
            for other in shape_of.next_to(was) if isinstance(form, Nested) or len(was.weights) > 1 else ():
                yield from self._with_sum(fit, form, other)
            swappable = len(was.weights) > 1 and was.shape.where is positive
            for old in (atoms[name] for name in was.weights if swappable and name in atoms):
                for new in self.factors.next_to(old):
                    weights = was.without(old.name).weights
                    weights = {**weights, new.name: weights.get(new.name, was.weights[old.name] * old.top / new.top)}
                    yield from self._with_sum(fit, form, replace(was, weights=weights))

    def _shortened(self, fit: Fitted) -> Iterator[Edit]:
        """Without a term or a summand. A product is shortened by putting one in the place of a factor."""
        for j in np.argsort(fit.dropping)[:2].tolist():
            yield Edit(fit.terms[:j] + fit.terms[j + 1 :], fit.values)
        for form, was in self._sums(fit):
            for name in was.weights if isinstance(form, Nested) else ():
                yield from self._with_sum(fit, form, was.without(name))


def _edit_of(terms: Iterable[Term | None], values: Values, merit: float = np.inf) -> list[Edit]:
    """The edit, unless one of its terms could not be made."""
    wanted = list(terms)
    return [] if None in wanted else [Edit(tuple(term for term in wanted if term is not None), values, merit)]


def _distinct(fits: Iterable[Fitted], rank: Callable[[Fitted], float]) -> list[Fitted]:
    """Best first, and each law in its cheapest writing alone."""
    kept: list[Fitted] = []
    for fit in sorted(fits, key=rank)[:40]:
        if not any(o.numbers == fit.numbers and abs(o.loss - fit.loss) < SAME_LOSS + 1e-4 * fit.loss for o in kept):
            kept.append(fit)
    return kept
