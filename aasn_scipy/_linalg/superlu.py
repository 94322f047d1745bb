"""SciPy's SuperLU used as a Cholesky factorisation: symmetric order, no pivoting, and a check of the pivots."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from aasn_scipy._core.arrays import Floats, Indices, Mask
from aasn_scipy._linalg import superlu_kernels as kernels
from aasn_scipy._linalg.factor import SMALLEST_PIVOT, Factor
from aasn_scipy._linalg.matrix import MAX_ENTRIES, Pattern
from aasn_scipy._linalg.symbolic import Elimination

_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
_NO_MEMORY = (MemoryError, RuntimeError, SystemError)  # SuperLU reports a failed allocation as any of these
_MOST_GIVEN = MAX_ENTRIES // 30  # of the matrix: SuperLU asks for 30 times as many, in a 32-bit integer


class SuperLUFactor(Factor):
    name = "SuperLU"
    bytes_per_entry = 72  # both triangles, in its own form and in SciPy's, with room for its arrays to grow
    work_per_entry = 200  # of an analysis, at least

    @classmethod
    def analysis_work(cls, pattern: Pattern) -> float:
        """Minimum degree is quadratic in the width of a graph without small separators. A banded order shows that."""
        block = pattern.block(np.flatnonzero(~_is_hub(pattern)).astype(np.int32))[0]
        rank = np.argsort(reverse_cuthill_mckee(sp.csr_matrix(block.to_scipy()), symmetric_mode=True))
        width = np.mean(rank - np.minimum.reduceat(rank[block.indices], block.indptr[:-1]))
        return cls.work_per_entry * pattern.nnz + 20 * block.nnz / block.n * float(width) ** 2

    def __init__(self, pattern: Pattern) -> None:
        self.order = np.arange(pattern.n, dtype=np.int32)
        if pattern.nnz > _MOST_GIVEN:
            self._obstacle = f"SuperLU takes matrices of at most {_MOST_GIVEN:,} entries"
        else:
            try:
                self.order = _fill_reducing_order(pattern)
            except _NO_MEMORY:
                self._obstacle = "SuperLU could not allocate enough to order it"
        elimination = Elimination(pattern, self.order)
        self.entries = elimination.entries
        self.work = 70 * elimination.entries + 0.4 * elimination.flops
        self._pattern = pattern
        self._unit_lower: Any = None

    @cached_property
    def _ordered(self) -> tuple[Any, np.ndarray]:
        """The reordered matrix, and where its entries stand in the pattern."""
        matrix = self._pattern.to_scipy(np.arange(1, self._pattern.nnz + 1))
        matrix = sp.csc_matrix(matrix[self.order][:, self.order])
        matrix.sort_indices()
        return matrix, matrix.data - 1

    def _factorize(self, values: Floats) -> bool:
        """SciPy's own object is not kept: it holds twice as much, and leaks if another thread frees it."""
        (matrix, source), self._unit_lower = self._ordered, None
        matrix.data = values.take(source)
        try:
            # Narrow panels measure a third faster than the default on grids.
            both = splu(matrix, permc_spec="NATURAL", panel_size=4, relax=4, **_NO_PIVOTING)
        except _NO_MEMORY as error:
            if "singular" in str(error):
                return False
            raise MemoryError from error
        self._unit_lower, self._pivots = both.L, both.U.diagonal()
        return np.array_equal(both.perm_r, both.perm_c) and bool(self._pivots.min() > SMALLEST_PIVOT)

    def solve(self, right_side: Floats) -> Floats:
        lower, ordered = self._unit_lower, right_side.take(self.order)
        kernels.solve(lower.indptr, lower.indices, lower.data, self._pivots, ordered)
        right_side[self.order] = ordered
        return right_side

    def lower(self) -> Any:
        lower = self._unit_lower
        data = lower.data * np.repeat(np.sqrt(self._pivots), np.diff(lower.indptr))
        return sp.csc_array((data, lower.indices, lower.indptr), lower.shape)


def _is_hub(pattern: Pattern) -> Mask:
    """Hubs make minimum degree quadratic, so they go last without it."""
    degree = np.diff(pattern.indptr)
    return degree > max(10 * np.sqrt(pattern.n), np.median(degree))


def _fill_reducing_order(pattern: Pattern) -> Indices:
    """Minimum degree, which SciPy offers only as part of a factorisation: here an incomplete one that drops all."""
    is_hub = _is_hub(pattern)
    others = np.flatnonzero(~is_hub).astype(np.int32)
    block, _ = pattern.block(others)
    dominant = np.ones(block.nnz)
    dominant[block.diagonal] = 2.0 * block.n
    incomplete = spilu(
        sp.csc_matrix(block.to_scipy(dominant).T),
        drop_tol=1.0,
        fill_factor=1.0,
        permc_spec="MMD_AT_PLUS_A",
        **_NO_PIVOTING,
    )
    return np.concatenate((others[np.argsort(incomplete.perm_c)], np.flatnonzero(is_hub))).astype(np.int32)
