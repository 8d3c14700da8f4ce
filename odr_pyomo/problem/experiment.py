"""Parts of a system that describe a laboratory's experiments: reactions, conditions at the start, and populations."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from odr_pyomo.problem.arrays import Floats

#: Pairs of a state's name and a number of molecules.
Complex = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Reaction:
    """`reactants` -> `products`, by mass action: its speed is a rate constant times `term`."""

    reactants: Complex
    products: Complex
    #: The rate constant of a declared reaction, as a formula. That of a candidate is its coefficient.
    rate: sp.Expr | None = None

    @property
    def term(self) -> sp.Expr:
        return sp.Mul(*(sp.Symbol(name) ** count for name, count in self.reactants))

    @property
    def changes(self) -> dict[str, int]:
        """The net change in each state that has one."""
        before, after = dict(self.reactants), dict(self.products)
        net = {name: after.get(name, 0) - before.get(name, 0) for name in before | after}
        return {name: change for name, change in net.items() if change}

    @property
    def cost(self) -> float:
        """How much less likely it is, in nats, than a simple decay or conversion.

        Each further molecule costs one. A species on both sides costs two more, since catalysis is the rarer
        explanation, and can imitate much else.
        """
        before, after = (sum(count for _, count in side) for side in (self.reactants, self.products))
        return abs(before - 1) + max(after - 1, 0) + 2.0 * len(dict(self.reactants).keys() & dict(self.products).keys())

    def shares(self, states: Sequence[str]) -> tuple[tuple[int, float], ...]:
        return tuple((states.index(name), float(change)) for name, change in self.changes.items())

    def __str__(self) -> str:
        sides = ([f"{n} {name}" if n > 1 else name for name, n in side] for side in (self.reactants, self.products))
        return " -> ".join(" + ".join(side) or "0" for side in sides)


@dataclass(frozen=True)
class Condition:
    """An expression that is exactly zero at the first mesh point of a run, and so settles one state there."""

    state: str
    expression: sp.Expr
    #: The names of the runs in which it holds, or None for all.
    runs: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Effect:
    """One run's deviation from a typical value, drawn from a normal population.

    It is a hidden state that never changes, with a normal prior on its first value. So it lies in the band with
    the other states, which keeps the cost linear in the number of runs.
    """

    state: str
    #: The parameter that varies, or the name in `System.names` of the coefficient.
    of: str
    #: Whether a run's value is typical·exp(deviation), or else typical + deviation.
    log: bool = True
    #: The population's standard deviation, where it is declared.
    spread: float | None = None
    #: Effects that have the same number here are correlated.
    group: int | None = None


def correlated_pairs(effects: Sequence[Effect]) -> list[tuple[int, int]]:
    """The places of each two effects whose correlation is estimated."""
    pairs = itertools.combinations(enumerate(effects), 2)
    return [(i, j) for (i, one), (j, other) in pairs if one.group is not None and one.group == other.group]


def effect_covariance(
    effects: Sequence[Effect], spreads: Sequence[float] | Floats, correlations: Sequence[float] | Floats
) -> Floats:
    """Ω, from each effect's spread and the correlation of each of the `correlated_pairs`."""
    matrix = np.eye(len(effects))
    for (i, j), correlation in zip(correlated_pairs(effects), correlations, strict=True):
        matrix[i, j] = matrix[j, i] = correlation
    return matrix * np.outer(spreads, spreads)


@dataclass(frozen=True, eq=False)
class Working:
    """A least-squares problem that stands for the likelihoods near one fit: objective/likelihood.py makes it.

    Each array is by measurement.
    """

    #: The scale of its likelihood. It is NaN for plain least squares, and infinite for a value that is ignored.
    scale: Floats
    #: The fitted values about which it was made.
    mean: Floats
    value: Floats
    std: Floats
    #: What must be added to the squares, so that the loss at `mean` is half the deviance.
    offset: float
    #: −log p of the data where they are fitted perfectly.
    saturated: float

    def normaliser(self, std: Floats) -> float:
        """What must be added to a normaliser that takes every measurement as Gaussian with this σ."""
        return self.saturated - float(np.log(std[~np.isnan(self.scale)] * np.sqrt(2 * np.pi)).sum())
