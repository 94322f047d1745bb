"""A factor for bands, small blocks and arrowheads, which need no reordering and no analysis."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from aasn_scipy._core.arrays import Floats
from aasn_scipy._linalg import envelope_kernels as kernels
from aasn_scipy._linalg.factor import SMALLEST_PIVOT, Factor
from aasn_scipy._linalg.matrix import Pattern


class EnvelopeFactor(Factor):
    name = "banded"
    bytes_per_entry = 8

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self.order = np.arange(pattern.n, dtype=np.int32)
        self._first = pattern.indices.take(pattern.indptr[:-1])
        self._ends = np.cumsum(self.order - self._first + 1, dtype=np.int64)
        self._origin = (self._ends - 1 - self.order).astype(np.int32)
        self.entries = int(self._ends[-1])
        heights = np.cumsum(np.bincount(self._first, minlength=pattern.n)) - self.order
        self.work = 0.25 * float(np.square(heights, dtype=float).sum()) + 4 * self.entries
        self._factor = np.empty(0)

    def _factorize(self, values: Floats) -> bool:
        if not self._factor.size:
            self._factor = np.empty(self.entries)
        return kernels.factorize(
            self._pattern.indptr, self._pattern.indices, values, self._first, self._origin, SMALLEST_PIVOT, self._factor
        )

    def solve(self, right_side: Floats) -> Floats:
        kernels.solve(self._first, self._origin, self._factor, right_side)
        return right_side

    def lower(self) -> Any:
        indptr = np.concatenate(([0], self._ends))
        columns = np.arange(self.entries) - np.repeat(self._origin, np.diff(indptr))
        root = self._factor[self._ends - 1] ** -0.5
        values = self._factor * root[columns]
        values[self._ends - 1] = root
        return sp.csr_array((values, columns, indptr), shape=(self._pattern.n,) * 2).tocsc()
