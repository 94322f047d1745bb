"""A coarse correction for the model iteration, by plain aggregation.

On a grid, diagonal scaling moves information one line a sweep, so the sweeps grow with the grid's side. Groups of
strongly coupled variables form a smaller matrix PᵀH P, and groups of groups a smaller one still, which is factorised.
Adding their corrections to the diagonal one keeps the number of sweeps about the same at every size.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from aasn_scipy._arrays import Floats, Indices, Mask
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._linalg.cholesky import ModifiedCholesky
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._linalg.multilevel_kernels import aggregate

SETUP_SWEEPS = 15  # what building the levels costs
_STRENGTH = 0.25  # the usual threshold of algebraic multigrid
_DOMINANCE = 1.25  # beyond this, a disturbance dies out within a group's width
_LEAST_COVERED = 0.5  # of the free variables; otherwise the matrix is not of the kind that this helps
_COARSEST_SHARE = 1 / 30  # of the matrix's entries: a factor this small costs little beside a sweep


@dataclass
class _Level:
    group: Indices  # of each variable of the level below; the ungrouped ones are in a last, idle group
    weight: Floats  # the inverse diagonal, and zero for the idle group


class CoarseCorrection:
    """Maps sums of a residual over `group` to a correction for each group."""

    def __init__(self, levels: list[_Level], cholesky: ModifiedCholesky) -> None:
        self._levels, self._cholesky = levels, cholesky
        self.group, self.size = levels[0].group, len(levels[0].weight)

    def __call__(self, residual: Floats, depth: int = 0) -> Floats:
        if depth + 1 == len(self._levels):
            return np.append(self._cholesky.solve(residual[:-1]), 0.0)
        coarser = self._levels[depth + 1]
        correction = self._levels[depth].weight * residual
        sums: Any = np.bincount(coarser.group, residual[:-1], len(coarser.weight))
        correction[:-1] += self(sums, depth + 1).take(coarser.group)
        return correction


def build_correction(matrix: SymmetricMatrix, free: Mask, backend: Backend) -> CoarseCorrection | None:
    """None if the free block has no use for one."""
    pattern = matrix.pattern
    current: Any = sp.csr_array((matrix.values, pattern.indices, pattern.indptr), shape=(pattern.n, pattern.n))
    levels: list[_Level] = []
    while len(levels) < 2 or current.nnz > _COARSEST_SHARE * pattern.nnz:
        group = np.empty(len(free), np.int32)
        count = aggregate(current.indptr, current.indices, current.data, free, _STRENGTH, _DOMINANCE, group)
        grouped = group >= 0
        if not count or (not levels and np.count_nonzero(grouped) < _LEAST_COVERED * np.count_nonzero(free)):
            break
        starts = np.concatenate(([0], np.cumsum(grouped))).astype(np.int32)
        spread = sp.csr_array((np.ones(starts[-1]), group[grouped], starts), shape=(len(free), count))
        current = spread.T.tocsr() @ (current @ spread)
        current.indptr, current.indices = (
            part.astype(np.int32, copy=False) for part in (current.indptr, current.indices)
        )
        if not (diagonal := current.diagonal()).min() > 0:
            return None
        levels.append(_Level(np.where(grouped, group, np.int32(count)), np.append(1 / diagonal, 0.0)))
        free = np.ones(count, bool)
    if not levels:
        return None
    if current.nnz > _COARSEST_SHARE * pattern.nnz:  # what is left is dominated by its diagonal
        current = sp.csr_array(sp.diags(diagonal))
    current = sp.csr_array(current + current.T) / 2  # rounding may have left an entry without its mirror
    current.sort_indices()
    coarsest = SymmetricMatrix(Pattern(current.indptr, current.indices), current.data)
    cholesky = ModifiedCholesky(coarsest.pattern, backend)
    if cholesky.analyse(free).work > SETUP_SWEEPS * 2 * pattern.nnz:
        return None
    cholesky.factorize(coarsest, diagonal, free)
    return CoarseCorrection(levels, cholesky) if cholesky.modification is None else None
