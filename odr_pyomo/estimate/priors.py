"""What is believed before the data: how large a coefficient may be, and how likely a set of terms is.

A coefficient's σp lets its term be some multiple of its equation's whole rate, so it is free of units. It is
wide, so that it does not pull on the estimate. Choosing terms takes two further beliefs, which leave the fit
and its evidence alone:

- Most terms are far smaller than σp allows. The evidence of each is averaged over narrower priors.
- Simple terms are likelier. Each pays by its degree and by its number of variables, and less if it depends on
  its own state alone, as decay, friction and crowding do.
- A nonlinear term is likelier once another equation has it, as a flux leaves one balance and enters another.
- A composed term pays its description length, and a factor that several terms share is described once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.estimate.reaction_prior import reaction_costs
from odr_pyomo.estimate.scales import with_default_priors
from odr_pyomo.objective.evaluation import Evaluation
from odr_pyomo.objective.first_values import condition_volume, free_first
from odr_pyomo.objective.linalg.quadratic import Minimum, Quadratic
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.cache import kept_on_argument
from odr_pyomo.problem.formulas.expressions import symbol_names
from odr_pyomo.problem.problem import Point, Problem, Record
from odr_pyomo.problem.system import Coefficient, System

#: σp in units of rms(x') / rms(term). Terms that cancel, as 28x − xz in Lorenz, need room above one.
COEFFICIENT_WIDTH = 10.0
#: σp grows with a variable's rms once that is this many times its spread, up to the given factor.
FAR_FROM_ZERO, MOST_WIDENED, MOST_FOR_A_BEND = 5.0, 1e5, 300.0
#: A parameter's σ in units of its start. At 3 it moves α-pinene's rates by 2.5%.
PARAMETER_WIDTH = 100.0
#: The narrower priors, in units of σp, and their weights.
WIDTHS, WIDTH_WEIGHTS = np.array([1.0, 0.1, 0.01]), np.array([0.1, 0.5, 0.4])
#: Nats off for each repeat of a term in another equation, for each unit of its degree above one.
REPEAT_RELIEF = 1.0
#: Nats for a term, for each unit of its degree, for each variable in it, and off for its own state alone.
#: These, the relief and the weights above were chosen on seeds 1000 and up of benchmarks/recovery.py.
TERM_COST, DEGREE_COST, VARIABLE_COST, OWN_STATE_RELIEF = 2.0, 1.5, 1.0, 3.5
#: Beyond this many candidates of one degree, each also pays the logarithm of the excess.
USUAL_CLASS = 40
#: Nats for each parameter in use. A wide prior alone charges nothing for one that switches its own effect off
#: when large, as Ki does in Haldane's law.
PARAMETER_COST = 2.0
#: Nats, once, for a model that leaves the declared library.
BEYOND_COST = 3.0
#: Nats for a model that is only a longer way to write another, and so no rival to it.
TWIN_COST = 20.0


@np.errstate(all="ignore")
def automatic_prior(
    system: System, record: Record, point: Point, spreads: Floats, rates: Floats
) -> tuple[Floats, Floats]:
    """The prior's mean and σ for each entry of θ, from a smooth trajectory and each state's spread and rms rate."""
    evaluate = Evaluation(system, record, point, np.zeros(system.size, dtype=bool))
    sizes: dict[sp.Expr, float] = {}

    def size(term: sp.Expr) -> float:
        if term not in sizes:
            squares = np.atleast_1d(evaluate(term)) ** 2.0
            finite = squares[np.isfinite(squares)]
            sizes[term] = math.sqrt(finite.mean()) if finite.any() else 1.0
        return sizes[term]

    if system.discrete:  # f is the next value
        rates = np.hypot(np.abs(point.states.mean(axis=0)), spreads)
    mean, std = np.zeros(system.size), np.empty(system.size)
    for k, coefficient in enumerate(system.coefficients):
        term = coefficient.candidate if coefficient.gain is None else coefficient.term
        std[k] = COEFFICIENT_WIDTH * rates[coefficient.state] / size(term)
    # A variable far from zero, such as a year or a temperature in kelvin, acts through terms that nearly cancel.
    names = (*system.states, *system.inputs, system.time)
    varying = record.inputs.std(axis=1) * (np.ptp(record.inputs, axis=1) > 0)  # a constant's may round above zero
    varied = zip(names, (*spreads, *varying, record.times.std()), strict=True)
    # A grown wave or switch is the same wherever the clock has its zero.
    holds = [
        symbol_names(c.candidate) - ({system.time} if isinstance(c, Grown) else set()) for c in system.coefficients
    ]
    used = set().union(*holds)
    offsets = {name: size(sp.Symbol(name)) / s for name, s in varied if s > 0 and name in used}
    if far := {name: min(r + 1 - FAR_FROM_ZERO, MOST_WIDENED) for name, r in offsets.items() if r > FAR_FROM_ZERO}:
        for k, term in enumerate(coefficient.candidate for coefficient in system.coefficients):
            widest = max(far.get(name, 1.0) for name in holds[k] or far)
            # Its square is all but a line. Whether it bends shows only at a coefficient larger by that factor again.
            bends = term.is_polynomial() and degree(term, frozenset(far)) > 1
            std[k] *= widest * (min(widest, MOST_FOR_A_BEND) if bends else 1.0)
    for k, parameter in enumerate(system.parameters, len(system.coefficients)):
        if parameter.divides:
            std[k] = COEFFICIENT_WIDTH * size(system.denominators[parameter.divides[0]][1]) / size(parameter.divides[1])
        else:
            mean[k] = parameter.start if parameter.prior_mean is None else parameter.prior_mean
            std[k] = min(PARAMETER_WIDTH * (abs(parameter.start) or 1.0), 10 * (parameter.upper - parameter.lower))
    for d, (_, first) in system.denominators.items():
        std[[k for k, c in enumerate(system.coefficients) if c.state == d]] *= COEFFICIENT_WIDTH * size(first)
    return with_default_priors(system, record, point.theta, mean, std)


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


def term_cost(degree: int, names: set[str], state: str) -> float:
    """Nats for a term of this `degree` in these variables, in the equation of `state`."""
    return TERM_COST + DEGREE_COST * degree + VARIABLE_COST * len(names) - OWN_STATE_RELIEF * (names == {state})


@dataclass(frozen=True)
class Undeclared(Coefficient):
    """The weight of a term that the search has added to the library."""


@dataclass(frozen=True, kw_only=True)
class Grown(Undeclared):
    """The weight of a term that the screen has proposed."""

    degree: int
    #: Nats for its shape. They pay for the looking, and a second equation with the same term does not pay again.
    cost: float
    #: Of a composed term: each factor's formula, and the nats that are saved where another term has it too.
    factors: tuple[tuple[str, float], ...] = ()
    #: How the term was made.
    origin: Any = field(compare=False, repr=False)


class StructurePrior:
    """The negative log prior of a set of terms, up to a constant."""

    def __init__(self, system: System) -> None:
        variables = frozenset((*system.states, *system.inputs, system.time))
        self.optional = system.selectable & ~system.required
        #: The entries whose evidence is averaged over widths. A σp that the user has set is taken as it is.
        self.averaged = self.optional & (not system.widths_declared)
        #: The grown terms and their parameters.
        self.grown, shape = np.zeros(system.size, dtype=bool), np.zeros(system.size)
        self.degree = np.zeros(system.size, dtype=np.intp)
        self.each = np.where(system.selectable, 0.0, PARAMETER_COST)
        terms = {term: n for n, term in enumerate(dict.fromkeys(term for _, term in system.candidates.values()), 1)}
        #: Entries with the same term have the same kind. Those of a denominator and parameters have kind 0.
        self.kind = np.array([terms[c.candidate] for c in system.coefficients] + [0] * len(system.parameters), np.intp)
        known = {term: (degree(term, variables), symbol_names(term) & variables) for term in terms}
        for k, (d, term) in system.candidates.items():
            self.degree[k], names = known[term]
            if k < len(system.coefficients) and isinstance(c := system.coefficients[k], Grown):
                self.grown[k], self.degree[k], shape[k] = True, c.degree, c.cost
            self.each[k] = term_cost(int(self.degree[k]), names, system.states[d]) + shape[k]
        self.undeclared = np.array(
            [isinstance(c, Undeclared) for c in system.coefficients] + [False] * len(system.parameters), bool
        )
        declared = self.optional & ~self.grown
        crowd = np.bincount(self.degree, declared)[self.degree] / USUAL_CLASS
        self.each += np.log(np.maximum(crowd, 1.0)) * declared
        # The parameters of grown terms have priors as wide as the range searched, and need no further charge.
        inner = {name for c in system.coefficients if isinstance(c, Grown) for name in c.origin.parameters}
        own = [k for name in inner for k in system.by_symbol[name] if not system.required[k]]
        self.grown[own], self.each[own] = True, 0.0
        self._inner = [(k, system.parameter(k)) for k in own]
        self.each[system.selectable & system.required] = 0.0
        following = [k for k, c in enumerate(system.coefficients) if c.follows is not None]
        self.each[following], self.kind[following], self.averaged[following] = 0.0, 0, False
        if system.nonnegative.any():
            self.each[system.nonnegative], self.kind[system.nonnegative] = reaction_costs(system), 0
        #: By kind.
        self.relief = np.zeros(len(terms) + 1)
        self.relief[self.kind] = (REPEAT_RELIEF * np.maximum(self.degree - 1, 0) + shape) * (self.kind > 0)
        self._given, self._twins = np.maximum(self.uses(system.required), 1), _twins(system)
        #: The entries that hold each factor of a composed term, with what each saves as a repeat.
        self._holders: dict[str, dict[int, float]] = {}
        for k, c in enumerate(system.coefficients):
            for factor, saved in c.factors if isinstance(c, Grown) else ():
                self._holders.setdefault(factor, {})[k] = saved

    def at_range_end(self, active: Mask, theta: Floats) -> Mask:
        """The grown parameters that rest at an end of their range. There a shape only stands in for another."""
        found = np.zeros(len(theta), dtype=bool)
        for k, parameter in self._inner:
            found[k] = active[k] and parameter.on_bound(theta[k])
        return found

    def uses(self, active: Mask) -> Indices:
        """How many equations hold the term of each kind."""
        return np.bincount(self.kind[active], minlength=len(self.relief))

    def cost(self, active: Mask, index: Indices, theta: Floats, variance: Floats) -> float:
        """For a fitted model. `theta` and its posterior `variance` are in units of σp, over the entries `index`."""
        own = np.flatnonzero((active & self.averaged)[index])
        own = own[theta[own] ** 2 + variance[own] > 1e-24]  # one that a tie holds at zero has no width to narrow
        repeats = np.maximum(self.uses(active) - self._given, 0)
        terms = self.each @ active - self.relief @ repeats + BEYOND_COST * self.undeclared[active].any()
        for holders in self._holders.values():
            terms -= sum(sorted({self.kind[k]: saved for k, saved in holders.items() if active[k]}.values())[1:])
        terms += TWIN_COST * sum(active[j] and active[k] for j, k in self._twins)
        return float(terms + narrowing(theta[own], variance[own]).sum())

    def cost_at(self, active: Mask, quadratic: Quadratic, minimum: Minimum) -> float:
        variance = np.einsum("ij,ij->i", minimum.root, minimum.root) / quadratic.scale**2
        return self.cost(active, quadratic.index, minimum.theta / quadratic.scale, variance)


def _twins(system: System) -> list[tuple[int, int]]:
    """Each grown term x·log(L/v) with its equation's x, which does no more than another L would."""
    grown = ((j, c) for j, c in enumerate(system.coefficients) if isinstance(c, Grown) and c.origin.parameters)
    factors = {(c.state, c.candidate / log): j for j, c in grown for log in c.candidate.atoms(sp.log)}
    return [(factors[term], k) for k, term in system.candidates.items() if term in factors]


def narrowing(theta: Floats, variance: Floats) -> Floats:
    """The change in −log evidence when one coefficient's prior is averaged over `WIDTHS`. Units are of σp."""
    extra = WIDTHS**-2 - 1
    stretch = 1 + variance[..., None] * extra
    return -np.log(
        np.exp(-(theta[..., None] ** 2) * extra / (2 * stretch)) / np.sqrt(stretch) @ (WIDTH_WEIGHTS / WIDTHS)
    )


@kept_on_argument
def structure_prior(system: System) -> StructurePrior:
    return StructurePrior(system)


def initial_cost(problem: Problem, point: Point) -> float:
    """Nats for a prior on each free initial value, as wide as that state's range.

    The marginal itself gives them a flat prior of unit density. That cancels between models with the same free
    starts, but would let the choice of units decide between any others.
    """
    record = problem.record
    width = np.maximum(np.sqrt(np.mean(point.states**2, axis=0)), problem.state_std)
    free = np.isnan(record.known[record.restarts[:-1]])
    free[np.isin(record.restarts[:-1], record.edges)] = free_first(problem)
    return float(np.sum(free * np.log(width * np.sqrt(2 * np.pi)))) + condition_volume(problem, point)
