"""The priors and the start of a field's θ, from the sizes of its terms on the smoothed field."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import sympy as sp

from odr_pyomo.declarations.fields.specification import FieldSpecification
from odr_pyomo.estimate.fields.scheme import FieldScheme
from odr_pyomo.estimate.priors import (
    COEFFICIENT_WIDTH,
    FAR_FROM_ZERO,
    MOST_WIDENED,
    PARAMETER_WIDTH,
    StructurePrior,
    term_cost,
)
from odr_pyomo.objective.fields.contract import FieldLoss
from odr_pyomo.objective.fields.problem import FieldProblem
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.fields.law import Law, Summand, equation_states, evaluate
from odr_pyomo.problem.formulas.expressions import derivative, symbol_names

#: Nats for each order in space beyond the second.
ORDER_COST = 1.0
#: Nats for a law that cannot be run forward or drains a density below zero, and the share of either that is let pass.
ILL_POSED, NEGLIGIBLE = 20.0, 0.05
#: Nats for each term that is a sum of others in its model.
DEPENDENT = 1e6


class FieldStructure(StructurePrior):
    """A term pays by its degree and its fields, however many derivatives spell it out, and then by its form."""

    def __init__(self, specification: FieldSpecification) -> None:
        super().__init__(specification.system)
        space = specification.space
        for k, (_, term) in specification.system.candidates.items():
            if self.optional[k]:
                fields = {space.fields[space.derivatives[name][0]] for name in space.held_by(term)}
                steep = ORDER_COST * max(space.order_of(term) - 2, 0)
                self.each[k] = term_cost(max(int(self.degree[k]), 1), fields, "") + steep + specification.extra[k]
        sums = [(c.state, c.term.as_coefficients_dict()) for c in specification.system.coefficients]
        counts = Counter((state, product) for state, own in sums for product in own)
        shared = [k for k, (state, own) in enumerate(sums) if any(counts[state, product] > 1 for product in own)]
        #: The terms that have a product in common with another, and how much each holds of each product.
        self._shared = np.array(shared, dtype=np.intp)
        keys = list(dict.fromkeys((sums[k][0], product) for k in shared for product in sums[k][1]))
        self._products = np.array([[float(sums[k][1].get(p, 0)) * (d == sums[k][0]) for d, p in keys] for k in shared])

    def cost(self, active: Mask, index: Indices, theta: Floats, variance: Floats) -> float:
        """No model may hold terms that add up to nothing. Each is estimated with errors of its own, which do not."""
        own = self._products[active[self._shared]]
        spare = len(own) - int(np.linalg.matrix_rank(own)) if len(own) > 2 else 0
        return super().cost(active, index, theta, variance) + DEPENDENT * spare


@dataclass(frozen=True, eq=False)
class Beliefs:
    """All that a search of a field holds fixed."""

    specification: FieldSpecification
    scheme: FieldScheme
    loss: FieldLoss
    start: Floats
    mean: Floats
    std: Floats
    structure: FieldStructure
    law: Law
    #: The smoothed fields and their derivatives at some points.
    sample: dict[str, Floats]

    def problem(self, active: Mask) -> FieldProblem:
        return FieldProblem(self.specification.system, self.loss, active, self.mean, self.std)

    def unphysical(self, theta: Floats, active: Mask) -> float:
        """The nats that a law pays if it could not be run forward."""
        summands, values = self.law.summands(theta, active, 0), self.sample | self.law.constants(theta, 0)
        return ILL_POSED * (self._ill_posed(summands, values) or self._drains(summands, values))

    def _ill_posed(self, summands: list[Summand], values: dict[str, Floats]) -> bool:
        """Whether ripples in some field grow the faster the finer they are, as under a negative diffusion."""
        space = self.specification.space
        for j, state in enumerate(equation_states(self.law.system, space.fields)):
            for order in (6, 4, 2):
                name = space.name(j, space.along(1, order))
                slopes = [w * evaluate(derivative(p, name), values) for d, w, p in summands if d == state]
                damping = np.atleast_1d(sum(slopes) * (-1) ** (order // 2 + 1))
                if damping.any():
                    if np.quantile(damping, 0.02) < -NEGLIGIBLE * np.abs(damping).mean():
                        return True
                    break
        return False

    def _drains(self, summands: list[Summand], values: dict[str, Floats]) -> bool:
        """Whether a field that comes down to zero and no further, as a density does, would be driven below it."""
        space = self.specification.space
        for j, name in enumerate(space.fields):
            low, high = np.quantile(values[name], [0.01, 0.99])
            if abs(low) < NEGLIGIBLE * high and name not in self.law.system.rates.values():
                empty = values | {own: np.zeros(1) for own, (field, _) in space.derivatives.items() if field == j}
                own = [(w, piece) for d, w, piece in summands if self.law.system.states[d] == name]
                usual, bare = (sum(w * evaluate(piece, at) for w, piece in own) for at in (values, empty))
                if np.min(bare) < -NEGLIGIBLE * np.mean(np.abs(usual)):
                    return True
        return False


def _rms(values: Floats) -> float:
    """With the largest few cut down, since a high derivative is huge at any kink or edge."""
    squares = np.square(values)
    size = float(np.sqrt(np.mean(np.minimum(squares, np.quantile(squares, 0.9) or np.inf))))
    return size if 0 < size < math.inf else 1.0


def beliefs(specification: FieldSpecification, scheme: FieldScheme) -> Beliefs:
    system, space, law = specification.system, specification.space, Law(specification.system)
    formulas = (*system.known, *(c.term for c in system.coefficients), *map(sp.Symbol, space.fields))
    values, rates = scheme.sample(set().union(*map(symbol_names, formulas)) - system.by_symbol.keys())
    count = len(system.coefficients)
    start = _start(law, values, rates)
    # Beside a field far from zero, such as a temperature in kelvin, terms nearly cancel.
    offset = max(_rms(values[name]) / _rms(values[name] - values[name].mean()) for name in space.fields)
    widened = min(max(offset + 1 - FAR_FROM_ZERO, 1.0), MOST_WIDENED)
    mean, std = np.zeros(system.size), np.ones(system.size)
    every, ones = np.ones(system.size, dtype=bool), np.where(system.selectable, 1.0, start)
    for k in range(system.size):
        run = 0 if k < count else system.parameter(k).run or 0
        summands = law.slope(k, ones, system.required if k >= count and system.required[k] else every, run)
        sizes = _sums(summands, values | law.constants(start, run), rates)
        natural = 1 / _rms(np.concatenate([sizes[d] / _rms(rates[d]) for d in rates])) / math.sqrt(len(rates))
        if k < count:
            plain = set(space.held_by(system.coefficients[k].term)) <= set(space.fields)
            std[k] = COEFFICIENT_WIDTH * natural * (widened if plain else 1.0)
        else:
            parameter = system.parameter(k)
            mean[k] = start[k] if parameter.prior_mean is None else parameter.prior_mean
            wide = PARAMETER_WIDTH * max(abs(start[k]), natural * system.required[k]) or PARAMETER_WIDTH
            std[k] = parameter.prior_std or min(wide, 10 * (parameter.upper - parameter.lower))
    return Beliefs(specification, scheme, scheme.loss(), start, mean, std, FieldStructure(specification), law, values)


def _sums(summands: list[Summand], values: dict[str, Floats], rates: dict[int, Floats]) -> dict[int, Floats]:
    totals = {d: np.zeros(len(rate)) for d, rate in rates.items()}
    for d, weight, piece in summands:
        if d in totals:
            totals[d] += weight * evaluate(piece, values)
    return totals


def _start(law: Law, values: dict[str, Floats], rates: dict[int, Floats]) -> Floats:
    """The parameters that best match the smoothed rates."""
    from scipy.optimize import least_squares

    system = law.system
    theta = system.start
    names = [name for name, own in system.by_symbol.items() if system.required[own[0]]]
    names = [name for name in names if system.parameter(system.by_symbol[name][0]).guessed]
    if not names:
        return theta
    parameters = [system.parameter(system.by_symbol[name][0]) for name in names]
    lower, upper = np.array([(p.lower, p.upper) for p in parameters]).T

    def filled(own: Floats) -> Floats:
        full = theta.copy()
        for name, value in zip(names, own, strict=True):
            full[system.by_symbol[name]] = value
        return full

    def errors(own: Floats) -> Floats:
        full = filled(own)
        sides = _sums(law.summands(full, system.required, 0), values | law.constants(full, 0), rates)
        misses = np.concatenate([(sides[d] - rates[d]) / _rms(rates[d]) for d in rates])
        return np.nan_to_num(misses, nan=1e30).clip(-1e30, 1e30)

    first = [p.start for p in parameters]
    return filled(least_squares(errors, first, bounds=(lower, upper), x_scale="jac", max_nfev=40).x)
