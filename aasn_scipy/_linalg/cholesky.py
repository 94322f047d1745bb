"""Modified Cholesky factorisation of the free block B of a symmetric matrix.

CHOLMOD cannot raise pivots as it goes, as Gill, Murray and Wright (§4.4) do, so B + E is factorised for trial
diagonals E until one works. With B scaled to a diagonal of about ±1,

    E_i = 2 max(0, -B_ii) + shift (deficit_i + floor),

where deficit_i is what row i lacks of diagonal dominance. E is zero if B is safely positive definite, and a shift
of 1 always works. Rows that are already dominant are hardly changed, so one bad block does not slow the others.

One analysis serves every free set inside its `support`: the held variables become rows of the identity.
"""

from collections.abc import Callable

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._linalg import matrix_kernels as kernels
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._linalg.factor import Factor
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix

_DOMINANT_ROW_SHARE = 0.01  # the floor above: a dominant row can still be singular
_SMALLEST_SHIFT = 1e-10  # enough for a semidefinite block, and nearly harmless to Newton's rate
NEGLIGIBLE_CURVATURE = 1e-7  # scaled: the error of a Hessian from differences
_SHIFT_GROWTH = 4  # near the last shift that worked, which the next search starts just below
_BLIND_GROWTH, _SUBSTANTIAL_SHIFT = 100, 1e-3  # small shifts far from the last one are passed over quickly
_MARGIN_LAYERS = 3  # of neighbours around the free set, so that its edge can move without a new analysis
_WORTH_REANALYSING = 0.4  # a free set below this share of the support wastes more than an analysis costs
_SMALL = 200  # variables; a smaller block is never worth restricting


class ModifiedCholesky:
    """Factorises free blocks of the matrices on one pattern."""

    def __init__(self, pattern: Pattern, backend: Backend) -> None:
        self.pattern = pattern
        self.count = 0
        self.modification: Floats | None = None  # E of the last factorisation, in the matrix's units; None if zero
        self.factor = backend.without_analysis(pattern)
        self._backend = backend
        self._shift = self._largest_extra = 0.0
        self._support = np.ones(pattern.n, bool)
        self._members = np.arange(pattern.n, dtype=np.int32)
        self._block, self._source = pattern, np.empty(0, np.int32)
        self._free_when_analysed = pattern.n
        self._scale: Floats | None = None
        self._completed: Callable[[Floats], Floats] | None = None
        self._last: tuple[SymmetricMatrix | None, Mask] = (None, self._support)

    @property
    def is_nearly_unmodified(self) -> bool:
        """Whether the last block was positive semidefinite, up to the noise of an estimate."""
        return self.modification is None or self._largest_extra <= NEGLIGIBLE_CURVATURE

    def has_shown_convex(self, matrix: SymmetricMatrix, free: Mask) -> bool:
        """Whether the last factorisation was of this matrix, on these variables or more, and needed no change."""
        is_known = self._scale is not None and self._last[0] is matrix and not (free > self._last[1]).any()
        return is_known and self.modification is None

    def analyse(self, free: Mask) -> Factor:
        """The analysis for this free set, made anew only if the last one does not serve."""
        count = int(np.count_nonzero(free))
        wasteful = self._block.n > _SMALL and count < _WORTH_REANALYSING * self._free_when_analysed
        if self.factor is None or wasteful or (self._block.n < self.pattern.n and (free > self._support).any()):
            self._support = self._with_margin(free, count)
            self._members = np.flatnonzero(self._support).astype(np.int32)
            self._block, self._source = self.pattern.block(self._members)
            self._free_when_analysed, self._scale, self.factor = count, None, None  # frees the old factor first
            self.factor = self._backend.analyse(self._block)
        elif not self._source.size:
            self._block, self._source = self.pattern.block(self._members)
        return self.factor

    def _with_margin(self, free: Mask, count: int) -> Mask:
        support = free
        for _ in range(_MARGIN_LAYERS):
            wider = self.pattern.with_neighbours(support)
            if np.count_nonzero(wider) > 1.5 * count + _SMALL:
                break
            support = wider
        return support.copy() if np.count_nonzero(support) < 0.8 * len(free) else np.ones(len(free), bool)

    def factorize(self, matrix: SymmetricMatrix, stiffness: Floats, free: Mask, only_if_convex: bool = False) -> bool:
        """Factorise the block on a non-empty free set, scaled by `stiffness`. False if that was declined."""
        if self._scale is not None and self._last[0] is matrix and np.array_equal(self._last[1], free):
            return self.is_nearly_unmodified or not only_if_convex
        self._last = (matrix, free)
        factor = self.analyse(free)
        block, is_free = self._block, self._gather(free)
        scale = is_free / np.sqrt(self._gather(stiffness))
        values, row_sums = np.empty(block.nnz), np.empty(block.n)
        kernels.scale_block(block.indptr, block.indices, self._source, matrix.values, scale, values, row_sums)
        diagonal = values.take(block.diagonal) + ~is_free
        self._scale, self.modification = None, None
        if diagonal.min() > 0 and self._attempt(factor, values, diagonal):
            self._shift = 0.0
        else:
            if not only_if_convex:
                extra = self._modify(factor, values, diagonal, row_sums)
            elif not self._attempt(factor, values, diagonal + (extra := np.full(block.n, NEGLIGIBLE_CURVATURE))):
                return False
            self.modification = self._scatter(extra * is_free) * stiffness
            self._largest_extra = float(extra.max())
        self._scale = scale
        solve = matrix.completed(plain := self.solve_sparse_part, free)
        self._completed = None if solve is plain else solve
        return True

    def _modify(self, factor: Factor, values: Floats, diagonal: Floats, row_sums: Floats) -> Floats:
        flip = -2 * np.minimum(diagonal, 0)
        weight = np.maximum(row_sums - 2 * np.abs(diagonal), 0) + _DOMINANT_ROW_SHARE
        shift = max(self._shift / _SHIFT_GROWTH, _SMALLEST_SHIFT)
        while not self._attempt(factor, values, diagonal + flip + shift * weight):
            if shift >= 1:
                raise FloatingPointError("The Hessian's entries overflow in its factorisation; rescale the problem.")
            is_blind = shift < _SUBSTANTIAL_SHIFT and shift >= _SHIFT_GROWTH * self._shift
            shift = min(1.0, shift * (_BLIND_GROWTH if is_blind else _SHIFT_GROWTH))
        self._shift = shift
        return flip + shift * weight

    def _attempt(self, factor: Factor, values: Floats, diagonal: Floats) -> bool:
        values[self._block.diagonal] = diagonal
        self.count += not factor.obstacle
        return factor.factorize(values)

    def solve(self, right_side: Floats) -> Floats:
        """(B + E)⁻¹ on the free variables of the last factorisation, and zero on the others."""
        return (self._completed or self.solve_sparse_part)(right_side)

    def solve_sparse_part(self, right_side: Floats) -> Floats:
        assert self.factor is not None and self._scale is not None
        return self._scatter(self._scale * self.factor.solve(self._scale * self._gather(right_side)))

    def _gather(self, vector: np.ndarray) -> np.ndarray:
        return vector if self._block.n == self.pattern.n else vector.take(self._members)

    def _scatter(self, vector: Floats) -> Floats:
        if self._block.n == self.pattern.n:
            return vector
        out = np.zeros(self.pattern.n)
        out[self._members] = vector
        return out
