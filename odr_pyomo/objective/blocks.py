"""Residual blocks: the rows of the loss beside the measurements and the dynamics.

A block says once what its rows are, as formulas c(x, θ) at some mesh points, and how they are distributed:

    c = 0 exactly,        or        c ~ N(0, C), which adds ½ cᵀC⁻¹c to the loss

The NumPy loss takes the rows and their Jacobian from those formulas, and `algebraic.blocks` writes the same formulas
into the Pyomo model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp

from odr_pyomo.problem.arrays import Floats, Indices, Mask
from odr_pyomo.problem.problem import Problem

HALF_LOG_2PI = float(np.log(2 * np.pi) / 2)


@dataclass(frozen=True, eq=False)
class Block:
    doc: str
    formulas: tuple[sp.Expr, ...]
    #: The state that each row settles, which would otherwise have a flat prior.
    states: Indices
    #: Mesh points × rows: where each holds.
    held: Mask
    #: C, or None for exact rows. With it each formula must be its state itself, and all hold at the same points.
    covariance: Floats | None = None

    @property
    def points(self) -> Indices:
        return np.flatnonzero(self.held.any(axis=1))

    @property
    def normaliser(self) -> float:
        """What the density of the rows adds to −log p. Raises `LinAlgError` where C is no covariance."""
        logs = 0.0 if self.covariance is None else np.log(np.linalg.cholesky(self.covariance).diagonal()).sum()
        return float(np.count_nonzero(self.held) * HALF_LOG_2PI + len(self.points) * logs)


def conditions(problem: Problem) -> Block | None:
    system, record = problem.system, problem.record
    if not (own := system.conditions):
        return None
    held = np.zeros((len(record.times), len(own)), dtype=bool)
    held[record.edges[:-1]] = [[c.runs is None or run.name in c.runs for c in own] for run in record.runs]
    states = np.array([system.states.index(c.state) for c in own])
    return Block("initial values that are formulas, or at steady state", tuple(c.expression for c in own), states, held)


def deviations(problem: Problem) -> Block | None:
    if not (own := problem.system.effects):
        return None
    held = np.zeros((len(problem.record.times), len(own)), dtype=bool)
    held[problem.record.edges[:-1]] = True
    formulas = tuple(sp.Symbol(effect.state) for effect in own)
    return Block("each run's deviations", formulas, problem.system.effect_states, held, problem.effect_covariance)


#: Each by its name in the Pyomo model. It gives None for a problem that has no such rows.
BLOCKS: dict[str, Callable[[Problem], Block | None]] = {"initial_condition": conditions, "population_loss": deviations}


def blocks_of(problem: Problem) -> dict[str, Block]:
    return {name: block for name, make in BLOCKS.items() if (block := make(problem))}


def weighted_alike(one: Problem, other: Problem) -> bool:
    """Whether the blocks of two problems of one system have the same covariances."""
    first, second = ([b.covariance for b in blocks_of(p).values() if b.covariance is not None] for p in (one, other))
    return all(map(np.array_equal, first, second))


def further_normaliser(problem: Problem, std: Floats) -> float:
    """What the blocks and the likelihoods add to a normaliser that takes each measurement as Gaussian with this σ."""
    own = sum(block.normaliser for block in blocks_of(problem).values())
    return own + (problem.working.normaliser(std) if problem.working else 0.0)
