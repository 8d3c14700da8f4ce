"""A wider library, specified anew from the user's declarations.

Grown terms enter by the same door as declared ones, so every constraint and exclusion holds for them too.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np
import sympy as sp

from odr_pyomo.declarations.keywords import Declarations, listed
from odr_pyomo.declarations.library import DEFAULT_DEGREE
from odr_pyomo.declarations.search import OWN_LIBRARY
from odr_pyomo.declarations.specification import Specification, specify
from odr_pyomo.estimate.entries import Model, carried, carried_point
from odr_pyomo.estimate.noise.hyperparameters import Hyperparameters
from odr_pyomo.estimate.priors import Grown, Undeclared
from odr_pyomo.problem.arrays import Mask
from odr_pyomo.problem.problem import Point
from odr_pyomo.problem.system import Coefficient, System
from odr_pyomo.search.growth.dictionary import Candidate
from odr_pyomo.search.growth.equation import extra_cost, shared_cost
from odr_pyomo.search.growth.forms import Form, chosen_shapes, parsed

#: With more variables than this, the cubic terms wait for the screen like any other grown term.
MOST_FOR_CUBIC = 3


@dataclass(frozen=True, eq=False)
class GrownTerm:
    """A candidate with its inner parameters named and declared."""

    candidate: Candidate
    parameters: Mapping[str, Mapping[str, float]]

    @property
    def factors(self) -> dict[Form, list[str]]:
        """The names of the parameters of each of its forms."""
        names = iter(self.parameters)
        return {form: [next(names) for _ in form.inner] for form in self.candidate.forms}

    @property
    def formula(self) -> str:
        factors = (f"({form.written(names)})" for form, names in self.factors.items())
        return "*".join([*self.candidate.monomial, *factors]) or "1"

    @property
    def expression(self) -> sp.Expr:
        return parsed(self.formula)


def grown_terms(system: System, active: Mask) -> list[GrownTerm]:
    """Those that the model `active` holds."""
    return [c.origin for c, is_in in zip(system.coefficients, active, strict=False) if is_in and isinstance(c, Grown)]


def declared_degree(declared: Mapping[str, Any]) -> int | None:
    return declared.get("degree", None if "terms" in declared else DEFAULT_DEGREE)


def redeclared(specification: Specification, **changes: Any) -> Specification:
    """The same data under changed declarations, on the record as it stands. Each entry of θ keeps its declared σ."""
    old, settings = specification.system, specification.search
    declared = {**settings.declared, **changes}
    new = specify(settings.data, cast(Declarations, declared))
    kept = {p.name: p for p in old.parameters if p.name not in changes.get("parameters", ())}
    kept |= {p.name: p for p in old.parameters if p.name in settings.declared.get("parameters", ())}
    system = replace(new.system, parameters=tuple(kept.get(p.name, p) for p in new.system.parameters), cache=old.cache)
    widths = carried(specification.noise.prior_std, old, system, new.noise.prior_std)
    widths = np.where(np.isnan(new.noise.prior_std), widths, new.noise.prior_std)
    noise, search = replace(specification.noise, prior_std=widths), replace(settings, declared=declared)
    return replace(specification, system=system, noise=noise, search=search)


def widened(specification: Specification, terms: Iterable[GrownTerm]) -> Specification:
    """The declared library with `terms` as further candidates of each open equation, and no other grown term."""
    declared, by_expression = specification.search.declared, {term.expression: term for term in reversed(list(terms))}
    formulas = [term.formula for term in by_expression.values()]
    inner = {name: entry for term in by_expression.values() for name, entry in term.parameters.items()}

    def with_formulas(library: Mapping[str, Any]) -> dict[str, Any]:
        return {**library, "terms": [*listed(library.get("terms")), *formulas]}

    own = declared.get("libraries", {})
    wider = redeclared(
        specification,
        degree=declared_degree(declared),
        terms=with_formulas(declared)["terms"],
        libraries={k: with_formulas(v) if v.keys() - {"denominator"} else v for k, v in own.items()},
        parameters={**inner, **declared.get("parameters", {})},
    )
    before = {(c.state, c.candidate): c for c in specification.system.coefficients if not isinstance(c, Grown)}

    def marked(c: Coefficient) -> Coefficient:
        if (c.state, c.candidate) in before or (term := by_expression.get(c.candidate)) is None:
            return before.get((c.state, c.candidate), c)
        made = term.candidate
        factors = tuple((f.written(names), shared_cost(made, f)) for f, names in term.factors.items() if made.composed)
        return Grown(**_plain(c), degree=made.degree, cost=extra_cost(made), factors=factors, origin=term)

    system = replace(wider.system, coefficients=tuple(map(marked, wider.system.coefficients)))
    return replace(wider, system=system, search=specification.search)


def as_declared(system: System, active: Mask) -> System:
    """With each grown term an ordinary one, and the plainest names for the parameters of the model `active`."""
    if not any(isinstance(c, Undeclared) for c in system.coefficients):
        return system
    names = _plainest_names(system, active)
    symbols = {sp.Symbol(old): sp.Symbol(new) for old, new in names.items()}

    def renamed(c: Coefficient) -> Coefficient:
        return Coefficient(**{k: v.xreplace(symbols) if isinstance(v, sp.Expr) else v for k, v in _plain(c).items()})

    return replace(
        system,
        coefficients=tuple(map(renamed, system.coefficients)),
        parameters=tuple(
            replace(p, name=names[p.name], symbol=names[p.name]) if p.name in names else p for p in system.parameters
        ),
        labels={names.get(name, name): names.get(name, label) for name, label in system.labels.items()},
    )


def _plainest_names(system: System, active: Mask) -> dict[str, str]:
    """A parameter is K_2 because some earlier term had a K. Where that has left the model, the two swap names."""
    grown = {name for term in grown_terms(system, np.ones(system.size, dtype=bool)) for name in term.parameters}
    used = {name for term in grown_terms(system, active) for name in term.parameters}
    taken, names = ({*system.labels, system.time, *dict(system.definitions)} - grown) | used, dict[str, str]()
    # The number may belong to the variable, as in K_x_2 for a column x_2.
    variables = tuple(f"_{variable}" for variable in (*system.states, *system.inputs))
    for name in sorted(name for name in used if not name.endswith(variables)):
        if (numbered := re.fullmatch(r"(.+)_\d+", name)) and (plain := numbered[1]) not in taken:
            names |= {name: plain, plain: name}
            taken.add(plain)
    return names


def _plain(coefficient: Coefficient) -> dict[str, Any]:
    return {field.name: getattr(coefficient, field.name) for field in fields(Coefficient)}


def with_library(hyper: Hyperparameters, specification: Specification, point: Point, kept: Mask) -> Hyperparameters:
    """`hyper` for another library. The `kept` entries of its own keep their priors, and others are sized at `point`."""
    old, new = hyper.specification.system, specification.system
    fresh = replace(hyper, specification=specification).with_prior_at(point)
    same = carried(kept, old, new, False)
    return replace(
        fresh,
        prior_mean=np.where(same, carried(hyper.prior_mean, old, new, 0.0), fresh.prior_mean),
        prior_std=np.where(same, carried(hyper.prior_std, old, new, 0.0), fresh.prior_std),
    )


def with_cubic_terms(
    hyper: Hyperparameters, active: Mask, starts: list[Point]
) -> tuple[Hyperparameters, Mask, list[Point]]:
    """The first model in a library of degree three, where the library grows and that one is small.

    Cubic laws are too common to wait for a misfit, which heavy noise may hide.
    """
    old, settings = hyper.specification.system, hyper.specification.search
    own = settings.declared.keys() & set(OWN_LIBRARY) or not any(s.name == "power" for s in chosen_shapes(settings))
    linear = {c.candidate for c in old.coefficients if c.candidate.is_Symbol or c.candidate in old.delays()}
    if not (settings.grow and settings.uses("cubic_library")) or own or len(linear) > MOST_FOR_CUBIC:
        return hyper, active, starts
    specification = redeclared(hyper.specification, degree=3)
    before = {(c.state, c.candidate) for c in old.coefficients}
    marked = (
        c if (c.state, c.candidate) in before else Undeclared(**_plain(c)) for c in specification.system.coefficients
    )
    specification = replace(specification, system=replace(specification.system, coefficients=tuple(marked)))
    starts = [carried_point(start, old, specification.system) for start in starts]
    hyper = with_library(hyper, specification, starts[0], np.ones(old.size, dtype=bool))
    return hyper, carried(active, old, specification.system, False), starts


def with_rivals(hyper: Hyperparameters, point: Point, models: Iterable[Model]) -> tuple[Hyperparameters, Point]:
    """In one library that has the grown terms of all `models`, of which the first is that at `point`."""
    old, terms = hyper.specification.system, [t for model in models for t in grown_terms(model.system, model.active)]
    if not terms and not any(isinstance(c, Grown) for c in old.coefficients):
        return hyper, point
    specification = widened(hyper.specification, terms)
    point = carried_point(point, old, specification.system)
    return with_library(hyper, specification, point, np.ones(old.size, dtype=bool)), point
