"""What is believed before the data: how large a coefficient may be, and how likely a set of terms is.

A coefficient's σp lets its term be some multiple of its equation's whole rate, so it is free of units.
Terms are classed by degree. Each class has its own unknown rate of inclusion, uniform and integrated out, so
a model that picks k of a class's n candidates pays log((n + 1) · C(n, k)): large classes cost more a term,
and a model of cubic terms alone is not charged for each anew. Each term also pays by its degree.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import sympy as sp

from odr_pyomo.objective.callbacks import Evaluation
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.expressions import symbol_names
from odr_pyomo.problem.problem import Point, Record
from odr_pyomo.problem.system import System

#: σp in units of rms(x') / rms(term). Terms that cancel, as 28x − xz in Lorenz, need room above one.
COEFFICIENT_WIDTH = 10.0
#: A parameter's σ in units of its start. At 3 it moves α-pinene's rates by 2.5%.
PARAMETER_WIDTH = 100.0
#: Nats for each term, and for each unit of its degree. Chosen on seeds 1000 and up of benchmarks/recovery.py.
TERM_COST, DEGREE_COST = 1.0, 0.7
#: Nats for each parameter in use. A wide prior alone charges nothing for one that switches its own effect off
#: when large, as Ki does in Haldane's law.
PARAMETER_COST = 2.0


@np.errstate(all="ignore")
def automatic_prior(system: System, record: Record, point: Point, rates: Floats) -> tuple[Floats, Floats]:
    """The prior's mean and σ for each entry of θ, from a smooth trajectory and each state's rms rate."""
    evaluate = Evaluation(system, record, point, np.zeros(system.size, dtype=bool))
    sizes: dict[sp.Expr, float] = {}

    def size(term: sp.Expr) -> float:
        if term not in sizes:
            squares = np.atleast_1d(evaluate(term)) ** 2.0
            finite = squares[np.isfinite(squares)]
            sizes[term] = math.sqrt(finite.mean()) if finite.any() else 1.0
        return sizes[term]

    mean, std = np.zeros(system.size), np.empty(system.size)
    for k, coefficient in enumerate(system.coefficients):
        std[k] = COEFFICIENT_WIDTH * rates[coefficient.state] / size(coefficient.candidate)
    for k, parameter in enumerate(system.parameters, len(system.coefficients)):
        if parameter.divides:
            std[k] = COEFFICIENT_WIDTH * size(system.denominators[parameter.divides[0]][1]) / size(parameter.divides[1])
        else:
            mean[k] = parameter.start if parameter.prior_mean is None else parameter.prior_mean
            std[k] = min(PARAMETER_WIDTH * (abs(parameter.start) or 1.0), 10 * (parameter.upper - parameter.lower))
    for d, (_, first) in system.denominators.items():
        std[[k for k, c in enumerate(system.coefficients) if c.state == d]] *= COEFFICIENT_WIDTH * size(first)
    return mean, std


def degree(term: sp.Expr, variables: frozenset[str]) -> int:
    """The degree of a monomial. Any other function of the variables counts as one more than its argument."""
    if not symbol_names(term) & variables:
        return 0
    if term.is_Symbol:
        return 1
    parts = [degree(argument, variables) for argument in term.args]
    if term.is_Pow and term.exp.is_Integer:
        return parts[0] * int(term.exp) if term.exp > 0 else 1
    return sum(parts) if term.is_Mul else max(parts) + (not term.is_Add)


class StructurePrior:
    """The negative log prior of a set of terms, up to a constant."""

    def __init__(self, system: System) -> None:
        variables = frozenset((*system.states, *system.inputs, system.time))
        self.optional = system.selectable & ~system.required
        self.degree = np.zeros(system.size, dtype=np.intp)
        known = {term: degree(term, variables) for term in {term for _, term in system.candidates.values()}}
        for k, (_, term) in system.candidates.items():
            self.degree[k] = known[term]
        self.each = (TERM_COST + DEGREE_COST * self.degree) * self.optional
        self.each[~system.selectable] = PARAMETER_COST
        self.sizes = np.bincount(self.degree[self.optional], minlength=self.degree.max(initial=0) + 1)
        self._log_factorial = np.cumsum(np.log(np.maximum(np.arange(system.size + 2), 1)))

    def counts(self, active: Mask) -> np.ndarray:
        return np.bincount(self.degree[active & self.optional], minlength=len(self.sizes))

    def cost(self, active: Mask) -> float:
        chosen, log_factorial = self.counts(active), self._log_factorial
        ways = log_factorial[self.sizes] - log_factorial[chosen] - log_factorial[self.sizes - chosen]
        return float(self.each @ active + ways.sum())

    def changes(self, active: Mask) -> Floats:
        """For each entry, the change in cost if it alone were switched."""
        chosen = self.counts(active)
        left = self.sizes - chosen
        adding, dropping = np.log(np.maximum(left, 1) / (chosen + 1)), np.log(np.maximum(chosen, 1) / (left + 1))
        return np.where(active, dropping[self.degree] - self.each, adding[self.degree] + self.each)


@lru_cache(maxsize=4)
def structure_prior(system: System) -> StructurePrior:
    return StructurePrior(system)
