"""S = diag(variance) + G Σ Gᵀ, assembled and factorised in band storage.

Every row of G comes from a fixed sparse operator applied to small matrices that vary along the mesh:

    G[k, n] = Σ_i operator_i[k, n] · M_i[n]
    S[k, k + o] = Σ_ij Σ_n operator_i[k, n] · operator_j[k + o, n] · (M_i Σ M_jᵀ)[n]

The products of operators depend on the mesh alone. With them tabulated, each assembly is one batch of small
matrix products and one sparse product.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from odr_pyomo.problem.arrays import Floats


@dataclass(frozen=True, eq=False)
class RowGroup:
    """Some of the rows at each mesh point, and the operators that they share."""

    rows: slice
    operators: tuple[sparse.csr_array, ...]

    @property
    def size(self) -> int:
        return self.rows.stop - self.rows.start


class Band:
    """The structure of G. Its values are `blocks`: every M_i stacked, as points × rows × states."""

    def __init__(self, groups: Sequence[RowGroup]) -> None:
        self.groups = groups
        self.count, self.block = groups[0].operators[0].shape[0], groups[-1].rows.stop
        offsets = np.cumsum([0, *(group.size * len(group.operators) for group in groups)])
        self._stacked = [slice(a, b) for a, b in pairwise(offsets)]
        self._terms = [
            (group.rows, operator, operator.T.tocsr(), slice(first + i * group.size, first + (i + 1) * group.size))
            for group, first in zip(groups, offsets, strict=False)
            for i, operator in enumerate(group.operators)
        ]
        reach = sum((abs(term[2]) for term in self._terms), sparse.csr_array((self.count, self.count)))
        reach.sort_indices()
        used = np.flatnonzero(np.diff(reach.indptr))
        #: How many mesh points the band spans.
        self.width = 1 + int(np.max(reach.indices[reach.indptr[used + 1] - 1] - reach.indices[reach.indptr[used]]))
        self._tables = [[self._tabulate(left, right) for right in groups] for left in groups]

    def _tabulate(self, left: RowGroup, right: RowGroup) -> sparse.csr_array:
        """Rows (k, o), columns (n, i, j)."""
        rows, columns, values = [], [], []
        pairs = [(a.tocsc(), b.tocsc()) for a in left.operators for b in right.operators]
        for pair, (a, b) in enumerate(pairs):
            node = np.repeat(np.arange(self.count), np.diff(a.indptr))
            partners = np.diff(b.indptr)[node]
            for m in range(int(partners.max(initial=0))):
                mine = np.flatnonzero(partners > m)
                theirs = b.indptr[node[mine]] + m
                offset = b.indices[theirs] - a.indices[mine]
                mine, theirs, offset = mine[offset >= 0], theirs[offset >= 0], offset[offset >= 0]
                rows.append((a.indices[mine] * self.width + offset).astype(np.int32))
                columns.append((node[mine] * len(pairs) + pair).astype(np.int32))
                values.append(a.data[mine] * b.data[theirs])
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array(entries, shape=(self.count * self.width, self.count * len(pairs)))

    def assemble(self, blocks: Floats, covariance: Floats, variance: Floats) -> Floats:
        """S in LAPACK's lower band storage, for a diagonal Σ (points × states)."""
        count, size, width = self.count, self.block, self.width
        products = (blocks * covariance[:, None, :]) @ np.ascontiguousarray(blocks.transpose(0, 2, 1))
        # Row i of a block starts its band at column i. Rows written one entry shorter than they are read
        # make that shift; what spills over the diagonal lands beyond the band's last non-zero, and is erased.
        length = width * size
        storage = np.zeros((count, size * (length + 1)))
        target = storage[:, : size * length].reshape(count, size, width, size)
        for left, mine, tables in zip(self.groups, self._stacked, self._tables, strict=True):
            for right, theirs, table in zip(self.groups, self._stacked, tables, strict=True):
                shape = (count, len(left.operators), left.size, len(right.operators), right.size)
                pairs = products[:, mine, theirs].reshape(shape).transpose(0, 1, 3, 2, 4)
                bands = table @ pairs.reshape(-1, left.size * right.size)
                bands = bands.reshape(count, width, left.size, right.size)
                target[:, left.rows, :, right.rows] = bands.transpose(0, 2, 1, 3)
        for i in range(1, size):
            target[:, i, 0, :i] = 0.0
        band = storage.reshape(count * size, length + 1)
        band[:, 0] += variance.ravel()
        return band.T

    def apply(self, blocks: Floats, states: Floats) -> Floats:
        """G @ states, from points × states × k to points × rows × k."""
        local = blocks @ states
        result = np.zeros((self.count, self.block, states.shape[2]))
        for rows, operator, _, stacked in self._terms:
            result[:, rows] += (operator @ local[:, stacked].reshape(self.count, -1)).reshape(result[:, rows].shape)
        return result

    def transpose_apply(self, blocks: Floats, rows: Floats) -> Floats:
        """Gᵀ @ rows, from points × rows × k to points × states × k."""
        spread = [transposed @ rows[:, own].reshape(self.count, -1) for own, _, transposed, _ in self._terms]
        return blocks.transpose(0, 2, 1) @ np.hstack(spread).reshape(self.count, -1, rows.shape[2])

    def matrix(self, blocks: Floats) -> sparse.csr_array:
        """G as a sparse matrix."""
        parts = []
        for rows, operator, _, stacked in self._terms:
            padded = np.zeros((operator.nnz, self.block, blocks.shape[2]))
            padded[:, rows] = operator.data[:, None, None] * blocks[operator.indices][:, stacked]
            shape = (self.count * self.block, self.count * blocks.shape[2])
            parts.append(sparse.bsr_array((padded, operator.indices, operator.indptr), shape=shape).tocsr())
        return sum(parts[1:], parts[0])


class Cholesky:
    """S = L Lᵀ. Raises `LinAlgError` where S is not positive definite."""

    def __init__(self, band: Floats) -> None:
        self._factor, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if info or not np.isfinite(self._factor[0]).all():
            raise np.linalg.LinAlgError("the covariance of the residuals is not positive definite")

    @property
    def half_log_det(self) -> float:
        return float(np.log(self._factor[0]).sum())

    def whiten(self, columns: Floats) -> Floats:
        """L⁻¹ @ columns."""
        return lapack.dtbtrs(self._factor, columns, uplo="L")[0] if columns.size else columns

    def finish(self, whitened: Floats) -> Floats:
        """L⁻ᵀ @ whitened, which completes a solve with S."""
        return lapack.dtbtrs(self._factor, whitened, uplo="L", trans="T")[0] if whitened.size else whitened
