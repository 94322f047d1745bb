"""A coarse correction for the model iteration, by plain aggregation.

On a grid, diagonal scaling moves information one line a sweep, so the sweeps grow with the grid's side. Groups of
strongly coupled variables form a smaller matrix PᵀH P, and groups of groups a smaller one still, which is factorised.
Adding their corrections to the diagonal one keeps the number of sweeps about the same at every size.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from aasn_scipy._core.arrays import Floats, Indices, Mask
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._linalg.cholesky import ModifiedCholesky
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._linalg.multilevel_kernels import aggregate, coarsen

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
    indptr, indices, values = pattern.indptr, pattern.indices, matrix.values
    levels: list[_Level] = []
    while len(levels) < 2 or len(values) > _COARSEST_SHARE * pattern.nnz:
        group = np.empty(len(free), np.int32)
        count = aggregate(indptr, indices, values, free, _STRENGTH, _DOMINANCE, group)
        grouped = group >= 0
        if not count or (not levels and np.count_nonzero(grouped) < _LEAST_COVERED * np.count_nonzero(free)):
            break
        coarse = np.empty(count + 1, np.int32), np.empty_like(indices), np.empty_like(values)
        diagonal = np.empty(count)
        entries = coarsen(indptr, indices, values, group, *coarse, diagonal)
        indptr, indices, values = coarse[0], coarse[1][:entries], coarse[2][:entries]
        if not diagonal.min() > 0:
            return None
        levels.append(_Level(np.where(grouped, group, np.int32(count)), np.append(1 / diagonal, 0.0)))
        free = np.ones(count, bool)
    if not levels:
        return None
    if len(values) > _COARSEST_SHARE * pattern.nnz:  # what is left is dominated by its diagonal
        coarsest = SymmetricMatrix(Pattern.identity(len(free)), diagonal)
    else:
        rows = sp.csr_array((values, indices, indptr), shape=(len(free),) * 2).sorted_indices()
        coarsest = SymmetricMatrix(Pattern(rows.indptr, rows.indices), rows.data)
    cholesky = ModifiedCholesky(coarsest.pattern, backend)
    if cholesky.analyse(free).work > SETUP_SWEEPS * 2 * pattern.nnz:
        return None
    cholesky.factorize(coarsest, diagonal, free)
    return CoarseCorrection(levels, cholesky) if cholesky.modification is None else None
