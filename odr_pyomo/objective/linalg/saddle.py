"""Minimising the inner variables z out of a sparse quadratic programme.

    minimise  gᵀx + ½ xᵀ W x    subject to  c + C x = 0,    x = (z, θ)

With K = [[W_zz, C_zᵀ], [C_z, 0]] and B = [W_zθ; C_θ], the Hessian in θ is W_θθ − Bᵀ K⁻¹ B.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from odr_pyomo.problem.arrays import Floats

#: On the diagonal of the equilibrated matrix, so that redundant constraints leave it invertible.
REDUNDANCY = 1e-14
#: For stiff equations C is scaled up against W by the square of this, so that the pivots come from C. Those from W
#: would form C W⁻¹ Cᵀ, and lose twice the digits.
FAVOUR = 1e6


class Saddle:
    """K, factorised. `unit` is a typical size for each entry of z. `slack` is any −C Σ Cᵀ already folded in."""

    def __init__(
        self,
        hessian: sparse.sparray,
        jacobian: sparse.sparray,
        unit: Floats,
        slack: Floats | None = None,
        stiff: bool = False,
    ):
        slack = np.zeros(jacobian.shape[0]) if slack is None else slack
        norms = np.sqrt(jacobian.power(2) @ unit**2 + slack)
        self.size, self._scale = len(unit), np.concatenate([unit, 1 / np.where(norms > 0, norms, 1.0)])
        if stiff:
            self._scale *= np.repeat([1 / FAVOUR, FAVOUR], [self.size, len(norms)])
        lower = sparse.diags_array(-slack - REDUNDANCY * (slack == 0) / self._scale[self.size :] ** 2)
        matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, lower]])
        scaling = sparse.diags_array(self._scale)
        try:
            self._factor = splu(sparse.csc_array(scaling @ matrix @ scaling))
        except RuntimeError as error:
            raise np.linalg.LinAlgError(f"the optimality conditions are singular: {error}") from None

    @property
    def half_log_det(self) -> float:
        """½ log |det K|."""
        return float(np.log(np.abs(self._factor.U.diagonal())).sum() / 2 - np.log(self._scale).sum())

    def solve(self, top: Floats, bottom: Floats | None = None) -> Floats:
        """K⁻¹ [top; bottom], for columns."""
        bottom = np.zeros((len(self._scale) - self.size, top.shape[1])) if bottom is None else bottom
        return self._scale[:, None] * self._factor.solve(self._scale[:, None] * np.vstack([top, bottom]))
