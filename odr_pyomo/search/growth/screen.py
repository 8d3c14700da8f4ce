"""For each open equation, the sets of terms that promise most about the current fit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import sympy as sp

from odr_pyomo.declarations.units import makes_sense
from odr_pyomo.discretisation.formulas import term_on_mesh
from odr_pyomo.estimate.budget import SCREEN
from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.priors import Grown, structure_prior
from odr_pyomo.objective.linalg.span import span_of
from odr_pyomo.objective.linearisation import Linearisation, linearise
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.formulas.expressions import symbol_names, to_text
from odr_pyomo.search.growth.beam import Beam, Ranking
from odr_pyomo.search.growth.composing import Effort, Screened, composed
from odr_pyomo.search.growth.dictionary import Candidate, Dictionary, Monomial, monomials
from odr_pyomo.search.growth.equation import Declared, Equation, Term, Values
from odr_pyomo.search.growth.factors import Factors
from odr_pyomo.search.growth.forcing import forcing_forms, other_phases, switch_forms
from odr_pyomo.search.growth.forms import Form, chosen_shapes, composes, family_forms, forms_of, parsed, substituted
from odr_pyomo.search.growth.library import GrownTerm, declared_degree
from odr_pyomo.search.growth.nested import Atom, Nested
from odr_pyomo.search.growth.ranges import Time, Variable
from odr_pyomo.search.growth.shapes import FORCING, IN_TIME

#: An equation's shapes take its own state and those in its terms, up to the first number. The likeliest others fill
#: up to the second.
MOST_VARIABLES, USUAL_VARIABLES = 6, 4
#: Monomials are offered up to this degree, and a variable's own powers up to that.
DEGREE, POWER = 3, 5
#: A gain this large is taken at once, since the next screen will see better.
DECISIVE = 30.0


@np.errstate(all="ignore")
def screen(
    hyper: Hyperparameters, solution: Solution, offered: Indices, final: bool, effort: Effort
) -> dict[int, Ranking]:
    """`offered` are the entries of θ in the library that may be chosen. A `final` search decides the answer."""
    look = _Look(hyper, solution, linearise(solution.problem, solution.point), offered, final, effort)
    by_variables: dict[tuple[str, ...], list[int]] = {}
    # Forces that enter several rates would need a metric of all those together, so their libraries do not grow.
    own = solution.problem.system.coefficients
    coupled = {each.state for c in own if c.follows is not None for each in (c, own[c.follows])}
    for d in (d for d in hyper.specification.search.open_states if d not in coupled):
        by_variables.setdefault(look.variables_of(d), []).append(d)
    groups = (group for group in by_variables.items() if not effort.budget.spent)
    return dict(found for names, states in groups for found in look.screened(names, states))


class _Look:
    def __init__(
        self,
        hyper: Hyperparameters,
        solution: Solution,
        here: Linearisation,
        offered: Indices,
        final: bool,
        effort: Effort,
    ) -> None:
        self.effort = effort
        self.hyper, self.here, self.system, self.final = hyper, here, solution.problem.system, final
        self.settings, self.active, self.theta = hyper.specification.search, solution.active, solution.point.theta
        self.prior, self.shapes, system = structure_prior(self.system), chosen_shapes(self.settings), self.system
        self.offered = [k for k in offered.tolist() if k < len(system.coefficients) and self.prior.optional[k]]
        names = [*system.dynamic_states, *(name for name in system.inputs if name not in system.constants)]
        expressions = [*(sp.Symbol(name) for name in names if name not in hyper.specification.idle), *system.delays()]
        self.variables = {to_text(e): Variable(to_text(e), self._along(e)) for e in expressions}
        self.variables[system.time] = Time(system.time, self._along(sp.Symbol(system.time)))
        #: The slope of the loss in each equation's f, at each mesh point.
        self.gradient = here.loss.operators.average.T @ here.step.multipliers[:, : len(system.states)]

    def _along(self, expression: sp.Expr) -> Floats:
        return self.here.evaluation(expression) * np.ones(self.here.loss.count)

    def _term(self, k: int) -> sp.Expr:
        """Under a mass matrix the screen weighs forces, and the gain belongs to its metric."""
        coefficient = self.system.coefficients[k]
        return coefficient.term if coefficient.gain is None else coefficient.candidate

    def _own(self, d: int) -> list[int]:
        return [k for k in self.offered if self.system.coefficients[k].state == d]

    def variables_of(self, d: int) -> tuple[str, ...]:
        system = self.system
        varying = [v for v in self.variables.values() if v.name != system.time and v.width > 1e-9 * v.top]
        terms = (self._term(k) for k in self._own(d) if self.active[k])
        used = {system.states[d]}.union(*map(symbol_names, (system.known[d], *terms)))

        def promise(v: Variable) -> tuple[bool, float]:
            slope = abs(self.gradient[:, d] @ (v.values - v.values.mean())) / v.values.std()
            return symbol_names(parsed(v.name)) <= used, slope

        count = min(max(sum(promise(v)[0] for v in varying), USUAL_VARIABLES), MOST_VARIABLES)
        chosen = sorted(varying, key=promise, reverse=True)[:count]
        return tuple(v.name for v in varying if v in chosen)

    def screened(self, names: Sequence[str], states: Sequence[int]) -> Iterator[tuple[int, Ranking]]:
        system, variables = self.system, [self.variables[name] for name in names]
        forms = [*forms_of(self.shapes, variables), *family_forms(self.settings, variables)]
        forms = [form for form in forms if not self._mixes_units(form)]
        # An angle enters only through sines of whole turns.
        periodic = [f for f in forms if f.shape.name == "sin" and not f.inner]
        forms = [f for f in forms if not any(v.name in system.angles for v in f.arguments.values())] + [
            f for f in periodic if any(system.angles.get(v.name) == 2 * np.pi for v in f.arguments.values())
        ]
        variables = [v for v in variables if v.name not in system.angles]
        time, factors = self.variables[system.time], [np.ones(self.here.loss.count), *(v.values for v in variables)]
        for d in states:
            forms += forcing_forms(self.shapes, time, self.gradient[:, d], variables, partial(self._gain, d))
            forms += switch_forms(self.shapes, time, self.gradient[:, d], factors, partial(self._gain, d))
        entries = [k for d in states for k in self._own(d) if self.active[k] or not self.prior.grown[k]]
        values = {term: self._along(term) for term in dict.fromkeys(self._term(k) for k in entries)}
        exact = [row for row in values.values() if np.isfinite(row).all()]
        # A form that is in the model goes on as it is, on the present trajectory.
        current = {k: found for k in entries if self.prior.grown[k] and (found := self._current(k, forms, names))}
        for candidate, inner in current.values():
            exact += self._slopes(candidate, inner)
            for form in (form for form in candidate.forms if form.shape in FORCING):
                forms += other_phases(form, inner[form][0])
        plain = self._plain(
            [v.name for v in variables],
            {self._term(k) for k, c in enumerate(system.coefficients) if not isinstance(c, Grown)},
        )
        listed = [form for form in forms if not isinstance(form, Nested)]
        dictionary = Dictionary(variables, listed, plain, np.reshape(exact, (-1, self.here.loss.count)))
        declared = {
            k: Declared(row, self.hyper.prior_std[k], self.prior.each[k])
            for k in entries
            if k not in current and np.isfinite(row := values[self._term(k)]).all()
        }
        done, made = dict[int, Screened](), Factors(variables, time, forms, self.shapes)
        affordable = (d for d in states if not self.effort.budget.spent)
        for d, equation in self._equations(affordable, declared, dictionary):
            inside = [k for k in self._own(d) if self.active[k]]
            terms: list[Term] = [current[k][0] if k in current else k for k in inside]
            inner = {form: own for k in inside if k in current for form, own in current[k][1].items()}
            if (now := equation.fit(terms, inner)) is not None:
                beam, seeds = Beam(equation, self.settings), self._seeds(d, list(equation.declared))
                done[d] = Screened(beam, beam.search(now, seeds), self._library(equation, made), [(), *seeds])
        rankings = {d: one.ranking for d, one in done.items()}
        # Polynomials that stand in for a shape bend the states, and composed terms would follow those bends.
        promise = sum(one.current.score - one.sets[0].score for one in rankings.values() if one.sets)
        # One run of one channel is a function of time, and more often lacks a state than a composed term.
        specification = self.hyper.specification
        lone = self.settings.choose_order and len(specification.moving) == len(specification.record.runs) == 1
        # Only a misfit that no noise model has taken up says what a composed term should be.
        bare = not (self.hyper.found_noisy.any() or self.hyper.measurement.correlation.any())
        if composes(self.settings) and bare and (current or promise < DECISIVE) and (self.final or not lone):
            on = partial(self._equations, states, declared)
            rankings |= composed(done, made, on, self.final, self.effort)
        yield from rankings.items()

    def _equations(
        self, states: Iterable[int], declared: Mapping[int, Declared], dictionary: Dictionary
    ) -> Iterator[tuple[int, Equation]]:
        system, bend = self.system, self.settings.uses("bend")
        flowing = self._along(term_on_mesh(system, sp.S.One))  # no term acts within an event
        rows = self.here.loss.to_rows(0, dictionary.basis * flowing[:, None])
        for d in states:
            own = {k: term for k, term in declared.items() if system.coefficients[k].state == d}
            rate, own_rows = self.hyper.rate[d], rows
            for gain in {c.gain for c in system.coefficients if c.state == d and c.gain is not None}:
                along = self._along(gain)
                rate /= np.sqrt(np.mean(along**2))
                own_rows = self.here.loss.to_rows(0, dictionary.basis * (flowing * along)[:, None])
            self.effort.budget.count(SCREEN, self.here.problem)
            whitened = self._whitened(d, own_rows)
            yield d, Equation(system.states[d], rate, dictionary, own, *whitened, self.effort.budget, bend)

    def _library(self, equation: Equation, factors: Factors) -> dict[Candidate, Term]:
        """The terms without parameters that `equation` may hold, by their factors."""
        terms = ((factors.product(self._term(k)), k) for k in equation.declared)
        library: dict[Candidate, Term] = {c: c for c in equation.dictionary.candidates if not c.forms}
        return library | {product: k for product, k in terms if product is not None}

    def _mixes_units(self, form: Form) -> bool:
        """Whether the user's units rule it out, or it takes the difference of a state and a derivative."""
        names = {key: v.name for key, v in form.arguments.items()} | {key: f"_{key}" for key in form.inner}
        formula = substituted(form.shape.formula, {"v0": "_v0", **names}) if self.system.units else None
        if formula and not makes_sense(self.system, parsed(formula)):
            return True
        rates = self.system.rates

        def order(name: str) -> int:
            return 1 + order(rates[name]) if name in rates else 0

        return "v - w" in form.shape.formula and len({order(v.name) for v in form.arguments.values()}) > 1

    def _current(self, k: int, forms: list[Form], names: Sequence[str]) -> tuple[Candidate, Values] | None:
        """A grown term as a candidate among `forms`, which gain its own if they lack them, and its inner values."""
        origin: GrownTerm = self.system.coefficients[k].origin  # type: ignore[attr-defined]
        if not origin.candidate.names <= {*names, self.system.time}:
            return None
        values = {}
        for old, own in origin.factors.items():
            same = (f for f in forms if f.key == old.key and (f.shape not in IN_TIME or f.inner is old.inner))
            if (form := next(same, None)) is None:
                forms.append(form := replace(old, arguments={n: self._moved(v) for n, v in old.arguments.items()}))
            values[form] = self.theta[[self.system.by_symbol[p][0] for p in own]]
        return Candidate(tuple(values), origin.candidate.monomial), values

    def _moved(self, v: Variable) -> Variable:
        """On the present trajectory."""
        return replace(v, values=self._along(parsed(v.name))) if isinstance(v, Atom) else self.variables[v.name]

    def _slopes(self, candidate: Candidate, values: Values) -> list[Floats]:
        """The term's small changes along the mesh, by each of its inner parameters."""
        here = {form: form(own[None]) for form, own in values.items()}
        monomial = math.prod(self.variables[name].values for name in candidate.monomial)
        changes = (
            math.prod((here[other] for other in here if other is not form), start=monomial)
            * (form(own + 1e-3 * form.nudges[1:]) - here[form])
            for form, own in values.items()
            if form.inner
        )
        return [row for rows in changes for row in rows]

    def _plain(self, names: Sequence[str], library: set[sp.Expr]) -> list[Monomial]:
        """The monomials that the library lacks. Those within its degree it lacks because they were excluded."""
        lowest = declared_degree(self.settings.declared)
        higher = any(shape.name == "power" for shape in self.shapes)
        found = monomials(names, DEGREE if higher else 2)
        found += [(name,) * n for name in names for n in range(DEGREE + 1, POWER + 1) if higher]
        found += [tuple(sorted((a, a, a, b), key=names.index)) for a in names for b in names if a != b and higher]
        found = [m for m in found if lowest is None or len(m) > lowest]
        return [m for m in found if sp.Mul(*map(parsed, m)) not in library]

    def _seeds(self, d: int, entries: list[int]) -> list[list[Term]]:
        """The equation's own decay, its own logistic growth, and all that is linear."""
        own = {self.system.states[d]}
        alone = [k for k in entries if symbol_names(self._term(k)) == own]
        seeds = [[k for k in alone if self.prior.degree[k] <= n] for n in (1, 2)]
        return [list(seed) for seed in (*seeds, [k for k in entries if self.prior.degree[k] <= 1][:8]) if seed]

    @cached_property
    def _explained(self) -> Floats:
        return span_of(self.here.whitened(np.flatnonzero(self.active)))

    def _gain(self, d: int, values: Floats) -> float:
        """The nats that these functions, one to a row, gain together in equation `d`, beside the present terms."""
        columns = self.here.whitened_in(d, self.here.loss.to_rows(0, values.T))
        new = span_of(columns - self._explained @ (self._explained.T @ columns))
        return float(np.sum((self.here.residual @ new) ** 2) / 2)

    def _whitened(self, d: int, rows: Floats) -> tuple[Floats, Floats]:
        """The basis as terms of equation `d`, and the residual without its optional terms, less what else explains."""
        here, system, index = self.here, self.system, np.flatnonzero(self.active)
        whitened = here.whitened_in(d, -rows)
        count, inside = len(system.coefficients), np.isin(np.arange(system.size), self._own(d)) & self.active
        leaving = (self.active & ~system.complete(self.active & ~inside) & self.prior.grown) | inside
        columns = here.whitened(index)
        residual = here.residual - columns @ (self.theta * (inside & (np.arange(system.size) < count)))[index]
        others = columns[:, ~leaving[index]] * self.hyper.prior_std[index][~leaving[index]]
        basis = np.linalg.qr(np.vstack([others, np.eye(others.shape[1])]))[0][: len(others)]
        return whitened - basis @ (basis.T @ whitened), residual - basis @ (basis.T @ residual)
