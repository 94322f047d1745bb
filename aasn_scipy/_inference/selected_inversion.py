"""A sparse matrix's inverse on its own pattern, at about the cost of its factorisation.

The top of the elimination tree holds most of the work and is nearly full, so the BLAS inverts it as one dense block.
"""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dlauum, dtrtri

from aasn_scipy._core.arrays import Floats, Indices, Mask
from aasn_scipy._inference import selected_inversion_kernels as kernels
from aasn_scipy._linalg import memory
from aasn_scipy._linalg.dense import DenseFactor
from aasn_scipy._linalg.factor import Factor
from aasn_scipy._linalg.matrix import Pattern
from aasn_scipy._linalg.symbolic import Elimination

_OPERATIONS_BETWEEN_INTERRUPTS = 1e8  # about 50 ms
_BYTES_PER_ENTRY = 50  # measured at the peak, with the factor itself
_BLAS_SPEED = 50  # of the cube of a dense block's size, in the time that the kernel takes for one unit of its work


def inverse_diagonal(pattern: Pattern, factor: Factor) -> Floats:
    _require_memory(factor.entries)
    if isinstance(factor, DenseFactor):
        root = dtrtri(factor.triangle, lower=True)[0]
        return np.einsum("ij,ij->j", root, root)
    lower, diagonal = factor.lower(), np.empty(pattern.n)
    structure = _Structure(pattern, factor.order)
    values = structure.placed(lower)
    del lower
    diagonal[factor.order] = structure.inverted(values)[structure.indptr[:-1]]
    return diagonal


def _require_memory(entries: int) -> None:
    memory.require_memory(f"Inverting a factor of {entries:,} entries", _BYTES_PER_ENTRY * entries)


class SelectedInversion:
    """For many factors on one pattern, whose structure is worked out again only if their order changes."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._structure: _Structure | None = None

    def entries(self, lower: Any, order: Indices) -> Floats:
        if not (self._structure and np.array_equal(self._structure.order, order)):
            _require_memory(lower.nnz)
            self._structure = _Structure(self.pattern, order)
            self._places = self._structure.places_of(self.pattern)
        return self._structure.inverted(self._structure.placed(lower)).take(self._places)


class _Structure:
    """Of the lower factor, by columns."""

    def __init__(self, pattern: Pattern, order: Indices) -> None:
        elimination = Elimination(pattern, order)
        self.order, (self.indptr, self._rows) = order, elimination.structure()
        self._is_top = _dense_top(self.indptr, self._rows, elimination.counts)
        self._height = int(elimination.counts.max(initial=1, where=~self._is_top))

    def places_of(self, pattern: Pattern) -> np.ndarray:
        n, rank = pattern.n, np.argsort(self.order)
        rows, columns = np.repeat(rank, np.diff(pattern.indptr)), rank[pattern.indices]
        keys = np.repeat(np.arange(n, dtype=np.int64) * n, np.diff(self.indptr)) + self._rows
        return keys.searchsorted(np.minimum(rows, columns).astype(np.int64) * n + np.maximum(rows, columns))

    def placed(self, lower: Any) -> Floats:
        values = np.empty(len(self._rows))
        kernels.place_factor(
            self.indptr,
            self._rows,
            lower.indptr.astype(np.int32, copy=False),
            lower.indices.astype(np.int32, copy=False),
            np.ascontiguousarray(lower.data),
            np.zeros(len(self.order)),
            values,
        )
        return values

    def inverted(self, values: Floats) -> Floats:
        """In place."""
        indptr, rows, is_top, end = self.indptr, self._rows, self._is_top, len(self.order)
        if count := int(np.count_nonzero(is_top)):
            place, dense = np.where(is_top, np.cumsum(is_top) - 1, -1).astype(np.int32), np.zeros((count, count))
            kernels.exchange_top(indptr, rows, values, place, dense, True)
            root = dtrtri(dense.T, lower=True, overwrite_c=True)[0]  # in two calls, so that Ctrl-C is heard between
            kernels.exchange_top(indptr, rows, values, place, dlauum(root, lower=True, overwrite_c=True)[0].T, False)
            del dense, root
        block, work = np.empty(self._height**2), np.empty(self._height)
        while end:
            end = kernels.invert_columns(indptr, rows, values, is_top, end, _OPERATIONS_BETWEEN_INTERRUPTS, block, work)
        return values


def _dense_top(indptr: Indices, rows: Indices, counts: Indices) -> Mask:
    """The tall columns and their ancestors, for the height at which the whole work is least."""
    work = np.square(counts, dtype=float)
    best, is_top, height = np.zeros(len(counts), bool), np.zeros(len(counts), bool), int(counts.max())
    least = work.sum()
    while (height := height * 3 // 4) > 50:
        for column in np.flatnonzero((counts > height) & ~is_top)[::-1].tolist():
            while not is_top[column]:
                is_top[column] = True
                column = rows[indptr[column] + (counts[column] > 1)]  # its parent, or itself at a root
        size = float(np.count_nonzero(is_top))
        if size**3 / _BLAS_SPEED > least or 8 * size**2 > memory.memory_limit() / 2:
            break
        if (total := size**3 / _BLAS_SPEED + work[~is_top].sum()) < least:
            best, least = is_top.copy(), total
    return best
