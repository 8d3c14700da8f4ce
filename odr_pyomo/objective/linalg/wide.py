"""A band whose rows also hold earlier mesh points, as they do under a delayed state.

S = diag(σ²) + G Σ Gᵀ is still banded, with the lag's number of points added to its width.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from odr_pyomo.errors import InputError
from odr_pyomo.objective.linalg.banded import Band
from odr_pyomo.problem.arrays import Floats

#: The most numbers that the band of S may hold.
LARGEST_BAND = 200_000_000


class WideBand(Band):
    """A band with further entries of G, which hold at one point only."""

    extra: sparse.csr_array

    def __init__(self, band: Band, extra: sparse.csr_array) -> None:
        vars(self).update(vars(band))
        self.extra = extra

    def matrix(self, blocks: Floats) -> sparse.csr_array:
        return super().matrix(blocks) + self.extra

    def assemble(self, blocks: Floats, covariance: Floats, variance: Floats) -> Floats:
        whole = self.matrix(blocks)
        lower = sparse.tril(whole @ sparse.diags_array(covariance.ravel()) @ whole.T, format="coo")
        offsets = lower.row - lower.col
        if (offsets.max(initial=0) + 1.0) * variance.size > LARGEST_BAND:
            raise InputError(
                f"A delayed state reaches back over {offsets.max() // self.block:,} of {self.count:,} mesh points, "
                "which takes too much memory. Thin the record, cut it, or give the lag a smaller `max`."
            )
        band = np.zeros((offsets.max(initial=0) + 1, variance.size), order="F")
        band[offsets, lower.col] = lower.data
        band[0] += variance.ravel()
        return band

    def apply(self, blocks: Floats, states: Floats) -> Floats:
        plain = super().apply(blocks, states)
        return plain + (self.extra @ states.reshape(-1, states.shape[2])).reshape(plain.shape)

    def transpose_apply(self, blocks: Floats, rows: Floats) -> Floats:
        plain = super().transpose_apply(blocks, rows)
        return plain + (self.extra.T @ rows.reshape(-1, rows.shape[2])).reshape(plain.shape)
