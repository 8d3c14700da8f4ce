"""For each open equation, the sets of terms that promise most about the current fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import sympy as sp

from odr_pyomo.discretisation.formulas import term_on_mesh
from odr_pyomo.estimate.fitter import Solution
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.priors import Grown, structure_prior
from odr_pyomo.objective.linalg.span import span_of
from odr_pyomo.objective.linearisation import Linearisation, linearise
from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.formulas.expressions import symbol_names, to_text
from odr_pyomo.search.growth.beam import Beam, Ranking
from odr_pyomo.search.growth.dictionary import Candidate, Dictionary, Monomial, monomials
from odr_pyomo.search.growth.equation import Declared, Equation, Term
from odr_pyomo.search.growth.forcing import forcing_forms, other_phases, switch_forms
from odr_pyomo.search.growth.forms import Form, chosen_shapes, family_forms, forms_of, parsed
from odr_pyomo.search.growth.library import declared_degree
from odr_pyomo.search.growth.ranges import Time, Variable
from odr_pyomo.search.growth.shapes import FORCING, IN_TIME

#: An equation's shapes take its own state and those in its terms, up to the first number. The likeliest others fill
#: up to the second.
MOST_VARIABLES, USUAL_VARIABLES = 6, 4
#: Monomials are offered up to this degree, and a variable's own powers up to that.
DEGREE, POWER = 3, 5


@np.errstate(all="ignore")
def screen(hyper: Hyperparameters, solution: Solution, offered: Indices) -> dict[int, Ranking]:
    """`offered` are the entries of θ in the library that may be chosen."""
    look = _Look(hyper, solution, linearise(solution.problem, solution.point), offered)
    by_variables: dict[tuple[str, ...], list[int]] = {}
    for d in hyper.specification.search.open_states:
        by_variables.setdefault(look.variables_of(d), []).append(d)
    return dict(found for names, states in by_variables.items() for found in look.screened(names, states))


class _Look:
    def __init__(self, hyper: Hyperparameters, solution: Solution, here: Linearisation, offered: Indices) -> None:
        self.hyper, self.here, self.system = hyper, here, solution.problem.system
        self.settings, self.active, self.theta = hyper.specification.search, solution.active, solution.point.theta
        self.prior, self.shapes, system = structure_prior(self.system), chosen_shapes(self.settings), self.system
        self.offered = [k for k in offered.tolist() if k < len(system.coefficients) and self.prior.optional[k]]
        names = [*system.states, *(name for name in system.inputs if name not in system.constants)]
        still = {*hyper.specification.white, *(system.states[d] for d in system.effect_states)}
        expressions = [*(sp.Symbol(name) for name in names if name not in still), *system.delays()]
        self.variables = {to_text(e): Variable(to_text(e), self._along(e)) for e in expressions}
        self.variables[system.time] = Time(system.time, self._along(sp.Symbol(system.time)))
        #: The slope of the loss in each equation's f, at each mesh point.
        self.gradient = here.loss.operators.average.T @ here.step.multipliers[:, : len(system.states)]

    def _along(self, expression: sp.Expr) -> Floats:
        return self.here.evaluation(expression) * np.ones(self.here.loss.count)

    def _own(self, d: int) -> list[int]:
        return [k for k in self.offered if self.system.coefficients[k].state == d]

    def variables_of(self, d: int) -> tuple[str, ...]:
        system = self.system
        varying = [v for v in self.variables.values() if v.name != system.time and v.width > 1e-9 * v.top]
        terms = (system.coefficients[k].term for k in self._own(d) if self.active[k])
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
        periodic = [f for f in forms if f.shape.name == "sin" and not f.inner and "/" not in f.shape.formula]
        forms = [f for f in forms if not any(v.name in system.angles for v in f.arguments.values())] + [
            f for f in periodic if any(system.angles.get(v.name) == 2 * np.pi for v in f.arguments.values())
        ]
        variables = [v for v in variables if v.name not in system.angles]
        time, factors = self.variables[system.time], [np.ones(self.here.loss.count), *(v.values for v in variables)]
        for d in states:
            forms += forcing_forms(self.shapes, time, self.gradient[:, d], variables, partial(self._gain, d))
            forms += switch_forms(self.shapes, time, self.gradient[:, d], factors, partial(self._gain, d))
        entries = [k for d in states for k in self._own(d) if self.active[k] or not self.prior.grown[k]]
        values = {term: self._along(term) for term in dict.fromkeys(system.coefficients[k].term for k in entries)}
        exact = [row for row in values.values() if np.isfinite(row).all()]
        # A form that is in the model goes on as it is, on the present trajectory.
        current: dict[int, tuple[Candidate, Floats]] = {}
        for k in (k for k in entries if self.prior.grown[k]):
            if (found := self._current(k, forms, names)) is not None:
                current[k], form = found, found[0].form
                if form is not None and form.inner:
                    steps = 1e-3 * np.diag([inner.std for inner in form.inner.values()])
                    factor = np.prod([self.variables[name].values for name in found[0].monomial], axis=0)
                    exact += list(factor * (form(found[1] + steps) - form(found[1][None])))
                if form is not None and form.shape in FORCING:
                    forms += other_phases(form, found[1][0])
        plain = self._plain(
            [v.name for v in variables], {c.term for c in system.coefficients if not isinstance(c, Grown)}
        )
        dictionary = Dictionary(variables, forms, plain, np.reshape(exact, (-1, self.here.loss.count)))
        current = {k: found for k, found in current.items() if found[0].monomial in dictionary.monomials}
        flowing = self._along(term_on_mesh(system, sp.S.One))  # no term acts within an event
        rows = self.here.loss.to_rows(0, dictionary.basis * flowing[:, None])
        for d in states:
            declared = {
                k: Declared(row, self.hyper.prior_std[k], self.prior.each[k])
                for k in entries
                if system.coefficients[k].state == d and k not in current
                if np.isfinite(row := values[system.coefficients[k].term]).all()
            }
            equation = Equation(
                system.states[d],
                self.hyper.rate[d],
                dictionary,
                declared,
                *self._whitened(d, rows),
                self.settings.uses("bend"),
            )
            inside = [k for k in self._own(d) if self.active[k]]
            terms: list[Term] = [current[k][0] if k in current else k for k in inside]
            inner = {form: current[k][1] for k in inside if k in current and (form := current[k][0].form)}
            if (now := equation.fit(terms, inner)) is not None:
                yield d, Beam(equation, self.settings).search(now, self._seeds(d, list(declared)))

    def _mixes_units(self, form: Form) -> bool:
        """Whether it takes the difference of a state and a derivative, which the unit of time would change."""
        rates = self.system.rates

        def order(name: str) -> int:
            return 1 + order(rates[name]) if name in rates else 0

        return "v - w" in form.shape.formula and len({order(v.name) for v in form.arguments.values()}) > 1

    def _current(self, k: int, forms: list[Form], names: Sequence[str]) -> tuple[Candidate, Floats] | None:
        """A grown term as a candidate among `forms`, which gain its own if they lack it, and its inner values."""
        origin = self.system.coefficients[k].origin  # type: ignore[attr-defined]
        old, values = origin.candidate.form, self.theta[[self.system.by_symbol[p][0] for p in origin.parameters]]
        if not origin.candidate.names <= {*names, self.system.time}:
            return None
        if old is None:
            return origin.candidate, values
        same = (f for f in forms if f.key == old.key and (f.shape not in IN_TIME or f.inner is old.inner))
        if (form := next(same, None)) is None:
            forms.append(
                form := Form(old.shape, {n: self.variables[v.name] for n, v in old.arguments.items()}, old.inner)
            )
        return Candidate(form, origin.candidate.monomial), values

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
        alone = [k for k in entries if symbol_names(self.system.coefficients[k].term) == own]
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
