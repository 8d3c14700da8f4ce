"""The factor of S = diag(variance) + G Σ Gᵀ, without forming S.

Where a rate is 10⁸ times the inverse step, the rows of G that share a fast flux are parallel to eight digits, and
S would keep none of what tells them apart. But S = MᵀM for M = [diag(σ); Σ^½ Gᵀ], and Householder's QR of M gives
the same banded factor with half the loss of digits. It moves along the mesh, a few points at a time.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from odr_pyomo.objective.linalg.banded import Band, Cholesky
from odr_pyomo.problem.arrays import Floats

#: About this many rows of S are finished by one call of LAPACK. Fewer cost more calls, and more cost more sums.
ROWS_A_CALL = 48


def factorise(band: Band, blocks: Floats, covariance: Floats, variance: Floats) -> Cholesky:
    """Raises `LinAlgError` where S is singular."""
    size, width, states = band.block, band.width, blocks.shape[1]
    first, local = band.columns(blocks * np.sqrt(covariance).T)
    if not np.isfinite(local).all():
        raise np.linalg.LinAlgError("the slopes of the model are not finite at this point")
    points = max(ROWS_A_CALL // size, 3)
    done, kept, reach = points * size, (width - 1) * size, width * size
    order, calls = np.argsort(first, kind="stable"), -(-band.count // points)
    edges = np.searchsorted(first[order], points * np.arange(calls + 1)).tolist()
    places = (first % points * size)[:, None] + np.arange(reach)
    diagonal, entering = np.ones(calls * done + kept), np.arange(kept, done + kept)
    diagonal[: variance.size] = np.sqrt(variance.ravel())

    factor, left = np.empty((calls * done, reach)), np.diag(diagonal[:kept])
    padded = np.zeros((done, done + kept + reach))
    skewed = as_strided(padded, (done, reach), (padded.strides[0] + padded.itemsize, padded.itemsize))
    for call in range(calls):
        upper = np.zeros((done + kept, done + kept), order="F")
        upper[:kept, :kept], upper[entering, entering] = left, diagonal[call * done + entering]
        if len(own := order[edges[call] : edges[call + 1]]):
            rows = np.zeros((done + kept, len(own), states))
            rows[places[own], np.arange(len(own))[:, None]] = local[own]
            rows = rows.reshape(done + kept, -1).T
            upper = lapack.dtpqrt(0, min(8, len(upper)), upper, rows, overwrite_a=1, overwrite_b=1)[0]
        padded[:, : done + kept], left = upper[:done], upper[done:, done:]
        factor[call * done : (call + 1) * done] = skewed
    factor = factor[: variance.size]
    return Cholesky((factor * np.sign(factor[:, :1])).T, factorised=True)
