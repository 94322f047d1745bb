"""SciPy's SuperLU used as a Cholesky factorisation: symmetric order, no pivoting, and a check of the pivots."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from aasn_scipy._arrays import Floats, Indices, Mask
from aasn_scipy._linalg.factor import SMALLEST_PIVOT, Factor
from aasn_scipy._linalg.matrix import Pattern
from aasn_scipy._linalg.symbolic import Elimination

_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class SuperLUFactor(Factor):
    name = "SuperLU"
    work_per_entry = 200  # of an analysis, at least

    @classmethod
    def analysis_work(cls, pattern: Pattern) -> float:
        """Minimum degree is quadratic in the width of a graph without small separators. A banded order shows that."""
        block = pattern.block(np.flatnonzero(~_is_hub(pattern)).astype(np.int32))[0]
        rank = np.argsort(reverse_cuthill_mckee(sp.csr_matrix(block.to_scipy()), symmetric_mode=True))
        width = np.mean(rank - np.minimum.reduceat(rank[block.indices], block.indptr[:-1]))
        return cls.work_per_entry * pattern.nnz + 20 * block.nnz / block.n * float(width) ** 2

    def __init__(self, pattern: Pattern) -> None:
        self.order = _fill_reducing_order(pattern)
        elimination = Elimination(pattern, self.order)
        self.entries = elimination.entries
        self.work = 70 * elimination.entries + 0.4 * elimination.flops
        self._matrix = sp.csc_matrix(pattern.to_scipy(np.arange(1, pattern.nnz + 1))[self.order][:, self.order])
        self._matrix.sort_indices()
        self._source = self._matrix.data - 1

    def factorize(self, values: Floats) -> bool:
        self._matrix.data = values.take(self._source)
        try:
            # Narrow panels measure a third faster than the default on grids.
            self._lu = splu(self._matrix, permc_spec="NATURAL", panel_size=4, relax=4, **_NO_PIVOTING)
        except RuntimeError as error:
            if "singular" not in str(error):  # SuperLU reports a failed allocation with the same type
                raise MemoryError(f"SuperLU ran out of memory for a factor of {self.entries:,} entries.") from error
            return False
        self._pivots = self._lu.U.diagonal()
        return np.array_equal(self._lu.perm_r, self._lu.perm_c) and bool(self._pivots.min() > SMALLEST_PIVOT)

    def solve(self, right_side: Floats) -> Floats:
        right_side[self.order] = self._lu.solve(right_side[self.order])
        return right_side

    def lower(self) -> Any:
        return sp.csc_array(self._lu.L @ sp.diags(np.sqrt(self._pivots)))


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
