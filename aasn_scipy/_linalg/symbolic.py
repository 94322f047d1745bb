"""What a factorisation will hold and cost, known before it is paid for."""

import numpy as np

from aasn_scipy._core.arrays import Indices
from aasn_scipy._linalg import symbolic_kernels as kernels
from aasn_scipy._linalg.matrix import Pattern, check_entry_count


class Elimination:
    """The elimination tree and column counts of a pattern's Cholesky factor in a given order."""

    def __init__(self, pattern: Pattern, order: Indices) -> None:
        rank, parent, self.counts = np.empty((3, pattern.n), np.int32)
        rank[order] = np.arange(pattern.n, dtype=np.int32)
        self._tree = (pattern.indptr, pattern.indices, order, rank, parent)
        kernels.elimination_tree(*self._tree)
        kernels.column_counts(*self._tree, self.counts)
        self.entries = int(self.counts.sum(dtype=np.int64))
        self.flops = float(np.square(self.counts, dtype=float).sum())

    def structure(self) -> tuple[Indices, Indices]:
        """`indptr` and `indices` of the lower factor by columns."""
        check_entry_count(self.entries)
        indptr = np.concatenate(([0], np.cumsum(self.counts))).astype(np.int32)
        rows = np.empty(self.entries, np.int32)
        kernels.factor_rows(*self._tree, indptr.copy(), rows)
        return indptr, rows
