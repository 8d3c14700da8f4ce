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
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from odr_pyomo.problem.arrays import Floats, Indices

#: From this many states on, a BLAS call for each point beats one loop over all points.
MANY_STATES = 8
#: Products are formed about this many numbers at a time, so that they stay in the processor's cache.
CACHED = 20_000
#: A long mesh is worked on in stretches of this many points. Fresh memory for all of it costs more than the sums.
STRETCH = 20_000


@dataclass(frozen=True, eq=False)
class RowGroup:
    """Some of the rows at each mesh point, and the operators that they share."""

    rows: slice
    operators: tuple[sparse.csr_array, ...]

    @property
    def size(self) -> int:
        return self.rows.stop - self.rows.start


class Band:
    """The structure of G. Its values are `blocks`: every M_i stacked, as rows × states × points.

    Points come last because NumPy is quick only along a long innermost axis.
    """

    #: The entries of G that no operator gives.
    extra: sparse.csr_array | None = None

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

    @cached_property
    def _tables(self) -> list[list[list[tuple[slice, slice, sparse.csr_array]]]]:
        return [[self._in_parts(self._tabulate(left, right)) for right in self.groups] for left in self.groups]

    @cached_property
    def _by_point(self) -> tuple[Indices, list[Floats]]:
        """The first row that reaches each point, and each operator's weights of that point from that row on."""
        entries, first = [term[1].tocoo(copy=True) for term in self._terms], np.arange(self.count)
        for found in entries:
            found.eliminate_zeros()
        touched = np.concatenate([found.col for found in entries])
        first[touched] = self.count
        np.minimum.at(first, touched, np.concatenate([found.row for found in entries]))
        weights = [np.zeros((self.count, self.width)) for _ in entries]
        for table, found in zip(weights, entries, strict=True):
            table[found.col, found.row - first[found.col]] = found.data
        return first, weights

    def columns(self, blocks: Floats) -> tuple[Indices, Floats]:
        """The columns of G: for each point, the first point whose rows reach it, and those rows × states."""
        (first, weights), blocks = self._by_point, blocks.transpose(2, 0, 1)
        local = np.zeros((self.count, self.width, self.block, blocks.shape[2]))
        for (rows, _, _, stacked), table in zip(self._terms, weights, strict=True):
            local[:, :, rows] += table[:, :, None, None] * blocks[:, None, stacked]
        return first, local.reshape(self.count, -1, blocks.shape[2])

    def _in_parts(self, table: sparse.csr_array) -> list[tuple[slice, slice, sparse.csr_array]]:
        """For each stretch of mesh points: those points, the points that their rows use, and that part of `table`."""
        if self.count <= STRETCH:
            return [(slice(None), slice(None), table)]
        parts, pairs = [], table.shape[1] // self.count
        for first in range(0, self.count, STRETCH):
            part = table[first * self.width : (first + STRETCH) * self.width]
            low, high = (part.indices.min() // pairs, part.indices.max() // pairs + 1) if part.nnz else (0, 1)
            parts.append((slice(first, first + STRETCH), slice(low, high), part[:, low * pairs : high * pairs]))
        return parts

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
        # Row i of a block starts its band at column i. Rows written one entry shorter than they are read
        # make that shift; what spills over the diagonal lands beyond the band's last non-zero, and is erased.
        length = width * size
        storage = np.zeros((count, size * (length + 1)))
        target = storage[:, : size * length].reshape(count, size, width, size)
        for left, mine, tables in zip(self.groups, self._stacked, self._tables, strict=True):
            for right, theirs, table in zip(self.groups, self._stacked, tables, strict=True):
                a = blocks[mine].reshape(len(left.operators), left.size, -1, count)
                b = blocks[theirs].reshape(len(right.operators), right.size, -1, count)
                # A row of a block is copied as one item, which is twice as quick as number by number.
                row = np.dtype((np.void, storage.itemsize * right.size))
                for own, used, part in table:
                    products = _products(a[..., used], covariance[used], b[..., used])
                    bands = (part @ products.reshape(-1, left.size * right.size)).view(row)
                    bands = bands.reshape(-1, width, left.size).transpose(0, 2, 1)
                    target[own, left.rows, :, right.rows].view(row)[..., 0] = bands
        for i in range(1, size):
            target[:, i, 0, :i] = 0.0
        band = storage.reshape(count * size, length + 1)
        band[:, 0] += variance.ravel()
        return band.T

    def apply(self, blocks: Floats, states: Floats) -> Floats:
        """G @ states, from points × states × k to points × rows × k."""
        local = _each(blocks, states)
        result = np.zeros((self.count, self.block, states.shape[2]))
        for rows, operator, _, stacked in self._terms:
            result[:, rows] += (operator @ local[:, stacked].reshape(self.count, -1)).reshape(result[:, rows].shape)
        return result

    def transpose_apply(self, blocks: Floats, rows: Floats) -> Floats:
        """Gᵀ @ rows, from points × rows × k to points × states × k."""
        spread = [transposed @ rows[:, own].reshape(self.count, -1) for own, _, transposed, _ in self._terms]
        return _each(blocks.transpose(1, 0, 2), np.hstack(spread).reshape(self.count, -1, rows.shape[2]))

    def matrix(self, blocks: Floats) -> sparse.csr_array:
        """G as a sparse matrix."""
        parts, blocks = [], blocks.transpose(2, 0, 1)
        for rows, operator, _, stacked in self._terms:
            padded = np.zeros((operator.nnz, self.block, blocks.shape[2]))
            padded[:, rows] = operator.data[:, None, None] * blocks[operator.indices][:, stacked]
            shape = (self.count * self.block, self.count * blocks.shape[2])
            parts.append(sparse.bsr_array((padded, operator.indices, operator.indptr), shape=shape).tocsr())
        return sum(parts[1:], parts[0])


def _products(a: Floats, covariance: Floats, b: Floats) -> Floats:
    """M_i Σ M_jᵀ as points × i × j × rows × rows, from two arrays of operators × rows × states × points."""
    (first, rows, states, count), (second, columns, *_) = a.shape, b.shape
    products = np.empty((count, first, second, rows, columns))
    length = max(CACHED // products[0].size, 256)
    for part in (slice(start, start + length) for start in range(0, count, length)):
        left, right = a[..., part] * covariance[part].T.copy(), b[..., part]
        if states < MANY_STATES:
            products[part] = np.einsum("irsn,jcsn->ijrcn", left, right).transpose(4, 0, 1, 2, 3)
        else:
            left, right = left.transpose(3, 0, 1, 2).copy(), right.transpose(3, 0, 2, 1).copy()
            np.matmul(left[:, :, None], right[:, None], out=products[part])
    return products


def _each(matrices: Floats, columns: Floats) -> Floats:
    """The product at each point, from rows × inner × points and points × inner × k to points × rows × k."""
    if columns.shape[2] == 1:
        return np.einsum("rsn,sn->rn", matrices, columns[..., 0].T.copy()).T[..., None]
    return matrices.transpose(2, 0, 1).copy() @ columns


class Cholesky:
    """S = L Lᵀ. Raises `LinAlgError` where S is not positive definite."""

    def __init__(self, band: Floats, factorised: bool = False) -> None:
        """`band` is S in lower band storage, or L itself where it is `factorised` already."""
        self._factor: Floats
        self._factor, info = (band, 0) if factorised else lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if info or not (np.isfinite(self._factor[0]).all() and self._factor[0].all()):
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
