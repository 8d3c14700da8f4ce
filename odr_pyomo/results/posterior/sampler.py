"""Adaptive importance sampling.

Each density takes a solve, so a random walk, which needs dozens for one effective draw, is too slow. Here a proposal
starts as the Gaussian of the fit, and is refitted to rounds of weighted draws until it is good. Fresh draws of it are
then split into chains, and each is repeated in proportion to its weight. The repeats stay side by side, so the
usual diagnostics of Markov chains see what uneven weights have cost.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from odr_pyomo.errors import ConvergenceError
from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.results.posterior.density import Density, Evaluated
from odr_pyomo.results.posterior.proposal import Mixture

log = logging.getLogger("odr_pyomo")

CHAINS = 4
#: A round has the first number of draws, and the second more for each dimension.
ROUND, PER_DIMENSION, MOST_ROUNDS = 100, 20, 12
#: A proposal is good once this share of its draws is effective. Each round makes do with a tenth less.
GOOD = 0.75
#: A poor one has up to this many tries for each draw.
MOST_TRIES = 3


@dataclass(frozen=True, eq=False)
class Round:
    """Draws of one proposal, cut off at the bounds."""

    proposal: Mixture
    #: The share of the proposal that lies within the bounds.
    inside: float
    v: Floats
    found: list[Evaluated]

    @property
    def solved(self) -> Mask:
        return np.array([each.solved for each in self.found])

    @property
    def log_weights(self) -> Floats:
        """Also of those that were not solved."""
        return np.array([each.log for each in self.found]) - self.proposal.log_density(self.v)

    @cached_property
    def weights(self) -> Floats:
        return _normalised(np.where(self.solved, self.log_weights, -np.inf))

    @property
    def efficiency(self) -> float:
        return float(1 / (self.weights @ self.weights) / len(self.v))


def _normalised(logs: Floats) -> Floats:
    if not np.isfinite(logs).any():
        raise ConvergenceError("The states could not be solved for any draw near the fit. See the result's warnings.")
    return np.exp(logs - logsumexp(logs))


def _proposed(density: Density, proposal: Mixture, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
    """Draws within the bounds, and the share of the proposal that is."""
    kept: list[Floats] = []
    while (total := sum(map(len, kept))) < count:
        if len(kept) > count:
            raise ConvergenceError("Hardly any draw meets the bounds. Fix the estimates that rest on one, and refit.")
        v = proposal.sample(5000, rng)
        kept.append(v[density.inside(v)])
    return np.vstack(kept)[:count], total / (5000 * len(kept))


def _round(density: Density, proposal: Mixture, count: int, rng: np.random.Generator, final: bool = False) -> Round:
    v, inside = _proposed(density, proposal, count, rng)
    return Round(proposal, inside, v, [density(each, with_first=final) for each in v])


def _refitted(rounds: list[Round], rng: np.random.Generator) -> Mixture:
    """All rounds count, as draws of the mixture of their proposals. Weights too uneven to fit are flattened."""
    v = np.vstack([each.v for each in rounds])
    logs = np.array([found.log if found.solved else -np.inf for each in rounds for found in each.found])
    proposed = logsumexp([each.proposal.log_density(v) + np.log(len(each.v) / each.inside) for each in rounds], axis=0)
    for power in 0.8 ** np.arange(100):
        weights = _normalised(power * (logs - proposed))
        if 1 / (weights @ weights) >= len(rounds[0].v) / 5:
            break
    return rounds[-1].proposal.refitted(v, logs, weights, rng)


def attempts(density: Density, length: int, rng: np.random.Generator) -> Iterator[tuple[Round, Indices]]:
    """A round, and chains × `length` places in it. Each further attempt has learnt from those before."""
    proposal = Mixture.about(density.centre, density.precision, [density.is_level, density.signed])
    density.choose_mesh(_proposed(density, proposal, 12, rng)[0])
    rounds: list[Round] = []
    for number in range(MOST_ROUNDS):
        rounds.append(_round(density, proposal, ROUND + PER_DIMENSION * len(density.centre), rng))
        log.info("posterior: %.0f%% of the draws of round %d are effective", 100 * rounds[-1].efficiency, number + 1)
        if rounds[-1].efficiency >= GOOD * 0.9**number:
            break
        proposal = _refitted(rounds, rng)
    while True:
        tries = CHAINS * int(length * np.clip(GOOD / rounds[-1].efficiency, 1, MOST_TRIES))
        rounds.append(last := _round(density, proposal, tries, rng, final=True))
        yield (
            last,
            np.array([own[_repeats(last.weights[own], length, rng)] for own in np.arange(tries).reshape(CHAINS, -1)]),
        )
        proposal = _refitted(rounds, rng)


def _repeats(weights: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Systematic resampling: `count` places in order, each as often as its weight asks, to within one."""
    totals = np.cumsum(_normalised(np.log(weights)))
    return np.searchsorted(totals, totals[-1] * (np.arange(count) + 1 - rng.random()) / count)
