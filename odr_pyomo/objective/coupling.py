"""Correlated effects, which give Σ a full block at each run's first point where it is otherwise diagonal.

The loss takes each deviation η as measured to be zero, with the variance spread². Correlations add ½ ηᵀCη, with

    C = Ω⁻¹ − diag(spread⁻²)

Under a diagonal precision D the block of Σ is (D + C)⁻¹ = M D⁻¹ Mᵀ. So S is made as ever, from G M in place of G.
"""

from __future__ import annotations

import numpy as np

from odr_pyomo.problem.arrays import Floats, Indices
from odr_pyomo.problem.experiment import effect_covariance
from odr_pyomo.problem.problem import Problem


def population_covariance(problem: Problem) -> Floats:
    """Ω."""
    return effect_covariance(problem.system.effects, problem.spreads, problem.effect_correlations)


def effect_entries(problem: Problem) -> Indices:
    """Runs × effects: where each run's deviations are in the flat X."""
    return problem.record.edges[:-1, None] * len(problem.system.states) + problem.system.effect_states


class Coupling:
    """Raises `LinAlgError` for correlations that cannot hold together."""

    def __init__(self, problem: Problem) -> None:
        omega, self.entries = population_covariance(problem), effect_entries(problem)
        self._first, self._states = problem.record.edges[:-1], problem.system.effect_states
        spreads = np.array(problem.spreads)
        root = np.linalg.cholesky(omega / spreads / spreads[:, None])
        inverse = np.linalg.inv(root) / spreads
        self.matrix: Floats = inverse.T @ inverse - np.diag(spreads**-2)
        #: What the correlations add to ½ log det Ω, over all runs.
        self.half_log_det = len(self._first) * float(np.log(root.diagonal()).sum())

    def loss(self, states: Floats) -> float:
        own = states.ravel()[self.entries]
        return float(np.vdot(own @ self.matrix, own)) / 2

    def _relative(self, variance: Floats) -> tuple[Floats, Floats]:
        """For each run the root of D⁻¹, and the block of Σ in those units."""
        unit = np.sqrt(variance.ravel()[self.entries])
        return unit, np.linalg.inv(np.eye(len(self.matrix)) + unit[:, :, None] * self.matrix * unit[:, None])

    def mixed(self, blocks: Floats, variance: Floats) -> Floats:
        """`blocks` (rows × states × points) for G M, where `variance` is D⁻¹."""
        (unit, relative), own, mixed = self._relative(variance), (self._states[:, None], self._first), blocks.copy()
        mixing = unit[:, :, None] * np.linalg.cholesky(relative) / unit[:, None]
        mixed[:, own[0], own[1]] = np.einsum("ier,ref->ifr", blocks[:, own[0], own[1]], mixing)
        return mixed

    def correlate(self, shifts: Floats, variance: Floats) -> None:
        """Turn D⁻¹v into Σv, for `shifts` that are flat X × columns."""
        unit, relative = self._relative(variance)
        shifts[self.entries] = (unit[:, :, None] * relative / unit[:, None]) @ shifts[self.entries]
