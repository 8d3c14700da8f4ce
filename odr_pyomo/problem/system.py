"""The symbolic system: one right-hand side f(x, u, t; θ), what is measured of it, and the limits on θ.

θ is one flat vector: every coefficient, then every parameter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.cache import Cache
from odr_pyomo.problem.events import Event
from odr_pyomo.problem.experiment import Condition, Effect, Reaction
from odr_pyomo.problem.formulas import functions
from odr_pyomo.problem.formulas.expressions import divisors, symbol_names, to_text
from odr_pyomo.problem.likelihoods import Likelihood, named
from odr_pyomo.problem.names import unused
from odr_pyomo.problem.units import Unit

#: The time at which a run begins. No user's name holds a space.
RUN_START = sp.Symbol("run start")


@dataclass(frozen=True)
class Coefficient:
    """The weight of one candidate term in one equation."""

    state: int
    term: sp.Expr
    required: bool = False
    #: The term as the library gives it, where `term` is that divided by a denominator to discover.
    numerator: sp.Expr | None = None
    #: A candidate reaction is never negative, and enters several equations: see `System.shares`.
    reaction: Reaction | None = None
    #: The term as the library gives it, where `term` also holds a factor that varies between runs.
    plain: sp.Expr | None = None
    #: For a force under a mass matrix: the factor that `term` holds beside `plain`. In each other rate that the force
    #: enters it has a further coefficient, which `follows` the one with this number.
    gain: sp.Expr | None = None
    follows: int | None = None

    @property
    def candidate(self) -> sp.Expr:
        """The term by which users name this coefficient."""
        return next(term for term in (self.numerator, self.plain, self.term) if term is not None)

    @property
    def name(self) -> str:
        return to_text(self.candidate) if self.reaction is None else str(self.reaction)


@dataclass(frozen=True)
class Parameter:
    """An unknown constant. One that differs by run is several parameters with one `symbol`."""

    name: str
    symbol: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    prior_mean: float | None = None
    prior_std: float | None = None
    run: int | None = None
    #: For a candidate of a denominator, its state and term. The search may drop it, and it is then zero.
    divides: tuple[int, sp.Expr] | None = None
    #: Whether it is searched for by factors, not by steps. θ holds it in the user's units all the same.
    log: bool = False
    #: Whether `start` is only a stand-in, since the user gave none.
    guessed: bool = False

    def on_bound(self, value: float) -> bool:
        """Whether `value` is on a bound, as nearly as an interior-point solver gets."""
        return bool(min(value - self.lower, self.upper - value) <= 1e-6 * (self.prior_std or abs(self.start)))


@dataclass(frozen=True)
class Column:
    """A measured quantity: a function h(x, u, t; θ) of the states, most often one state itself."""

    name: str
    expression: sp.Expr
    #: The name of the likelihood of its errors, or None where they are Gaussian.
    distribution: str | None = None

    @cached_property
    def likelihood(self) -> Likelihood | None:
        return None if self.distribution is None else named(self.distribution)


@dataclass(frozen=True, eq=False)
class Relations:
    """Linear constraints ``matrix @ θ + offset``, zero where `equal` and else not negative."""

    matrix: Floats
    offset: Floats
    equal: Mask
    texts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class System:
    """Everything about a problem that does not depend on the mesh or the noise."""

    states: tuple[str, ...]
    #: Known functions of time. A constant that differs by run is one of them.
    inputs: tuple[str, ...]
    time: str
    labels: dict[str, str]
    known: tuple[sp.Expr, ...]
    coefficients: tuple[Coefficient, ...]
    parameters: tuple[Parameter, ...]
    columns: tuple[Column, ...]
    relations: Relations
    state_lower: Floats
    state_upper: Floats
    #: For each state that is the derivative of another, that other.
    rates: dict[str, str]
    #: Groups of rival options, of which a model uses one at most. An option is a set of coefficients.
    alternatives: tuple[tuple[Indices, ...], ...] = ()
    #: The inputs that are named constants.
    constants: tuple[str, ...] = ()
    #: Whether the user has set the coefficients' prior widths. Only a search asks.
    widths_declared: bool = False
    #: The declared reactions. `known` holds their terms already.
    reactions: tuple[Reaction, ...] = ()
    conditions: tuple[Condition, ...] = ()
    effects: tuple[Effect, ...] = ()
    #: Named formulas of the parameters, to report with their errors.
    derived: tuple[tuple[str, sp.Expr], ...] = ()
    events: tuple[Event, ...] = ()
    #: For a delayed state or input, its value before a run as a formula of time. There a name is its first value.
    history: tuple[tuple[str, sp.Expr], ...] = ()
    #: The user's named formulas, which the terms hold written out. They serve only to print the equations.
    definitions: tuple[tuple[str, sp.Expr], ...] = ()
    #: For each rate that a complete balance settles: its state, and the two sides as written. They too only print.
    balances: tuple[tuple[str, sp.Expr, sp.Expr], ...] = ()
    #: Whether f is the next value, and not the rate.
    discrete: bool = False
    #: For each column or input that is measured modulo a turn, that turn. The record holds them unwrapped.
    angles: dict[str, float] = field(default_factory=dict)
    #: For each state whose diffusion is declared: the known part of g², and whether terms remain to be discovered.
    diffusion: tuple[tuple[str, sp.Expr, bool], ...] = ()
    #: Each parameter that follows a random walk, and the state that stands for it: itself, or its logarithm.
    wandering: tuple[tuple[str, str], ...] = ()
    #: The units that the user has given.
    units: tuple[Unit, ...] = ()
    #: The latest losses and linearisations of one analysis. Systems made from this one share it.
    cache: Cache = field(default_factory=Cache, repr=False, compare=False)

    @property
    def size(self) -> int:
        """The length of θ."""
        return len(self.coefficients) + len(self.parameters)

    @cached_property
    def bounded(self) -> bool:
        """Whether some state has a bound."""
        return bool(np.isfinite(self.state_lower).any() or np.isfinite(self.state_upper).any())

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A readable name for each entry of θ."""
        weights = (f"coefficient[{self.states[c.state]}, {c.name}]" for c in self.coefficients)
        return (*weights, *(parameter.name for parameter in self.parameters))

    @cached_property
    def by_symbol(self) -> dict[str, list[int]]:
        """The entries of θ behind each parameter symbol: one, or one for each run."""
        entries: dict[str, list[int]] = {}
        for k, parameter in enumerate(self.parameters, len(self.coefficients)):
            entries.setdefault(parameter.symbol, []).append(k)
        return entries

    @cached_property
    def shares(self) -> tuple[tuple[tuple[int, float], ...], ...]:
        """For each coefficient, each equation that its term enters, and its factor there."""
        return tuple(c.reaction.shares(self.states) if c.reaction else ((c.state, 1.0),) for c in self.coefficients)

    @cached_property
    def nonnegative(self) -> Mask:
        """The entries of θ that are rates of candidate reactions. No model may be chosen in which one is negative."""
        return np.array([c.reaction is not None for c in self.coefficients] + [False] * len(self.parameters), bool)

    @cached_property
    def effect_states(self) -> Indices:
        """The states that stand for a run's deviation from its population, and have no dynamics."""
        return np.array([self.states.index(effect.state) for effect in self.effects], dtype=np.intp)

    @cached_property
    def dynamic(self) -> Mask:
        """The states that have an equation. The others come last, and are constants of each run."""
        return ~np.isin(np.arange(len(self.states)), self.effect_states)

    @cached_property
    def dynamic_states(self) -> tuple[str, ...]:
        return tuple(compress(self.states, self.dynamic))

    @cached_property
    def assignments(self) -> tuple[tuple[str, sp.Expr], ...]:
        """Each formula that gives a state or an input its value outside the equations, with that name."""
        return (*(change for event in self.events for change in event.changes), *self.history)

    @cached_property
    def time_shifts(self) -> tuple[sp.Expr, ...]:
        """The formulas that are added to a listed time."""
        return tuple(event.shift for event in self.events if event.shift != 0)

    @cached_property
    def other_formulas(self) -> tuple[sp.Expr, ...]:
        """What every model holds beside its equations and its columns."""
        given = (*(c.expression for c in self.conditions), *(known for _, known, _ in self.diffusion))
        return (*given, *(e for event in self.events for e in event.expressions), *dict(self.history).values())

    def parameter_values(self, theta: Floats, run: int) -> dict[str, Any]:
        """The value of each parameter symbol in one run. `theta` may have a column for each of many copies."""
        return {symbol: theta[entries[run % len(entries)]] for symbol, entries in self.by_symbol.items()}

    @property
    def start(self) -> Floats:
        """θ with no term, and each parameter at its start."""
        return np.array([0.0] * len(self.coefficients) + [p.start for p in self.parameters])

    def parameter(self, k: int) -> Parameter:
        """The parameter at entry `k` of θ."""
        return self.parameters[k - len(self.coefficients)]

    @cached_property
    def candidates(self) -> dict[int, tuple[int, sp.Expr]]:
        """The state and the term of each entry of θ that is in or out of a model by itself."""
        found = {k: (c.state, c.candidate) for k, c in enumerate(self.coefficients)}
        found.update({k: p.divides for k, p in enumerate(self.parameters, len(found)) if p.divides})
        return found

    @cached_property
    def denominators(self) -> dict[int, tuple[sp.Expr, sp.Expr]]:
        """For each rational equation, its whole denominator and the term of it whose coefficient is one."""
        out = {sp.Symbol(p.symbol): sp.S.Zero for p in self.parameters if p.divides}
        whole = {c.state: c.candidate / c.term for c in self.coefficients if c.numerator is not None}
        return {d: (g, g.xreplace(out)) for d, g in whole.items()}

    @cached_property
    def selectable(self) -> Mask:
        """The entries of θ that are zero while out. Any other keeps its value while no term uses it."""
        return np.isin(np.arange(self.size), list(self.candidates))

    @cached_property
    def required(self) -> Mask:
        """The entries of θ that every model has."""
        mask = np.zeros(self.size, dtype=bool)
        mask[: len(self.coefficients)] = [c.required for c in self.coefficients]
        for expression in (*self.known, *(c.expression for c in self.columns), *self.other_formulas):
            mask[self._parameters_in(expression)] = True
        linked = self.relations.matrix != 0
        return mask | (linked[linked.sum(axis=1) > 1].any(axis=0) & ~self.selectable)

    @cached_property
    def informed(self) -> Mask:
        """The entries of θ that have a real prior: the parameters whose `prior_std` is declared."""
        return np.array([False] * len(self.coefficients) + [p.prior_std is not None for p in self.parameters], bool)

    @cached_property
    def uses(self) -> Mask:
        """Which parameters (columns) each coefficient's term (rows) needs."""
        count = len(self.coefficients)
        needs = np.zeros((count, len(self.parameters)), dtype=bool)
        for k, coefficient in enumerate(self.coefficients if self.parameters else ()):
            needs[k, [j - count for j in self._parameters_in(coefficient.term)]] = True
        return needs & ~self.selectable[count:]

    def complete(self, chosen: Mask) -> Mask:
        """The model with the `chosen` candidates, and just the parameters that it uses."""
        count = len(self.coefficients)
        active = (chosen & self.selectable) | self.required
        active[count:] |= self.uses[active[:count]].any(axis=0)
        return active

    def chosen(self, active: Mask) -> list[tuple[int, sp.Expr]]:
        """The state and the term of each candidate that the model `active` holds by choice."""
        return [candidate for k, candidate in self.candidates.items() if active[k] and not self.required[k]]

    def without_zeros(self, active: Mask) -> Mask:
        """The model `active` less each candidate that is alone in a sum which must be zero."""
        relations = self.relations
        tied = (relations.matrix[relations.equal & (relations.offset == 0)] != 0) & active
        alone = tied[tied.sum(axis=1) == 1].any(axis=0) & self.selectable & ~self.required
        return self.without_zeros(self.complete(active & ~alone)) if alone.any() else active

    def clashes(self, active: Mask) -> int:
        """How many options of the alternatives must still go."""
        used = (sum(bool(active[option].any()) for option in group) for group in self.alternatives)
        return sum(max(count - 1, 0) for count in used)

    @cached_property
    def direct(self) -> Indices:
        """For each column the state that it measures, even with a drift, or -1 where it is another function."""
        number = {sp.Symbol(name): d for d, name in enumerate(self.states)}
        found = (number.get(c.expression, number.get(sp.Symbol(c.name), -1)) for c in self.columns)
        return np.fromiter(found, dtype=np.intp)

    @cached_property
    def drifting(self) -> Mask:
        """The columns that measure a state plus a drift."""
        return (self.direct >= 0) & np.array([not column.expression.is_Symbol for column in self.columns], dtype=bool)

    def root(self, d: int) -> int:
        """The state of which state `d` is a derivative, or else `d`."""
        name = self.states[d]
        return self.root(self.states.index(self.rates[name])) if name in self.rates else d

    def reading(self, column: Column) -> str:
        """The name of what `column` measures, where it is written beside the states: a drift parts it from its own."""
        return unused(f"{column.name}_as_read", self.labels) if column.name in self.states else column.name

    def right_hand_side(self, theta: Floats, active: Mask) -> list[sp.Expr]:
        """f for each state, with its coefficients filled in and its parameters still by name."""
        parts = [[known] for known in self.known]
        for k in np.flatnonzero(active[: len(self.coefficients)]):
            for d, share in self.shares[k]:
                parts[d].append(sp.Float(share * theta[k]) * self.term(int(k), active))
        return [sp.Add(*terms) for terms in parts]

    def summands(self, active: Mask) -> list[tuple[int, sp.Expr]]:
        """Each known part and each term of the model `active`, with the number of its equation."""
        chosen = np.flatnonzero(active[: len(self.coefficients)])
        return [*enumerate(self.known), *((d, self.coefficients[k].term) for k in chosen for d, _ in self.shares[k])]

    def delays(self, active: Mask | None = None) -> list[sp.Expr]:
        """The calls of `delay` in the model `active`, or in any model."""
        if active is None or not self._delays:
            return self._delays
        return [call for call in self._delays if any(part.has(call) for _, part in self.summands(active))]

    @cached_property
    def _delays(self) -> list[sp.Expr]:
        parts = {*self.known, *(c.term for c in self.coefficients)}
        return sorted({call for part in parts for call in part.atoms(functions.delay)}, key=to_text)

    def with_history(self, expression: sp.Expr) -> sp.Expr:
        """`expression` with each delay taking the declared history while it looks back to before `RUN_START`."""
        history, time = dict(self.history), sp.Symbol(self.time)

        def continued(call: sp.Expr) -> sp.Expr:
            name, lag = call.args
            before = history.get(name.name, name).xreplace({name: call, time: time - lag})
            return functions.where(functions.below(time - lag, RUN_START), before, call)

        return expression.xreplace({c: continued(c) for c in expression.atoms(functions.delay)} if history else {})

    def divisors(self, active: Mask) -> list[sp.Expr]:
        """Everything that the model `active` divides by."""
        terms = (self.coefficients[k].term for k in np.flatnonzero(active[: len(self.coefficients)]))
        expressions = (*self.known, *terms, *(column.expression for column in self.columns))
        return list(dict.fromkeys(divisor for expression in expressions for divisor in divisors(expression)))

    def term(self, k: int, active: Mask) -> sp.Expr:
        """The term of coefficient `k`, with only the active candidates in its denominator."""
        out = np.flatnonzero((self.selectable & ~active)[len(self.coefficients) :])
        return self.coefficients[k].term.xreplace({sp.Symbol(self.parameters[j].symbol): 0 for j in out})

    def _parameters_in(self, expression: sp.Expr) -> list[int]:
        return [k for name in symbol_names(expression) for k in self.by_symbol.get(name, ())]
