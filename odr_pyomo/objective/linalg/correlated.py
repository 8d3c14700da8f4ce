"""Correlated entries of X, which give Σ a full block at some mesh points where it is otherwise diagonal.

The loss takes each such entry x as measured to be zero, with its own variance. Under the covariance Ω their
correlations add ½ xᵀCx, with

    C = Ω⁻¹ − diag(Ω)⁻¹

Under a diagonal precision D the block of Σ is (D + C)⁻¹ = M D⁻¹ Mᵀ. So S is made as ever, from G M in place of G.
"""

from __future__ import annotations

import numpy as np

from odr_pyomo.problem.arrays import Floats, Indices


class Correlated:
    """Some `states` of `size` in all, at each of the `points`. Raises `LinAlgError` where Ω is no covariance."""

    def __init__(self, omega: Floats, points: Indices, states: Indices, size: int) -> None:
        self.points, self.states, self.entries = points, states, points[:, None] * size + states
        std = np.sqrt(omega.diagonal())
        root = np.linalg.cholesky(omega / std / std[:, None])
        inverse = np.linalg.inv(root) / std
        self.matrix: Floats = inverse.T @ inverse - np.diag(std**-2)

    def loss(self, states: Floats) -> float:
        own = states.ravel()[self.entries]
        return float(np.vdot(own @ self.matrix, own)) / 2

    def _relative(self, variance: Floats) -> tuple[Floats, Floats]:
        """For each point the root of D⁻¹, and the block of Σ in those units."""
        unit = np.sqrt(variance.ravel()[self.entries])
        return unit, np.linalg.inv(np.eye(len(self.matrix)) + unit[:, :, None] * self.matrix * unit[:, None])

    def half_log_det(self, variance: Floats) -> float:
        """What the correlations add to ½ log det Σ, where `variance` is D⁻¹."""
        return float(np.linalg.slogdet(self._relative(variance)[1])[1].sum()) / 2

    def mixed(self, blocks: Floats, variance: Floats) -> Floats:
        """`blocks` (rows × states × points) for G M, where `variance` is D⁻¹."""
        (unit, relative), own, mixed = self._relative(variance), (self.states[:, None], self.points), blocks.copy()
        mixing = unit[:, :, None] * np.linalg.cholesky(relative) / unit[:, None]
        mixed[:, own[0], own[1]] = np.einsum("ier,ref->ifr", blocks[:, own[0], own[1]], mixing)
        return mixed

    def correlate(self, shifts: Floats, variance: Floats) -> None:
        """Turn D⁻¹v into Σv, for `shifts` that are flat X × columns."""
        unit, relative = self._relative(variance)
        shifts[self.entries] = (unit[:, :, None] * relative / unit[:, None]) @ shifts[self.entries]
