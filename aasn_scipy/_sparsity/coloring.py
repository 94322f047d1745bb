"""Groups of columns that one gradient call can estimate together (Gill, Murray and Wright, §4.8).

This is Powell and Toint's direct method. Colours are made one after another. Once a column has its colour, its row
is known too, by symmetry, so later colours may collide in that row. Columns of high degree go first, and a dense row
then costs one colour. Entry (i, j), with colour j no later than colour i, is read from row i of j's difference.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from aasn_scipy._core.arrays import Indices, Mask
from aasn_scipy._linalg.matrix import Pattern
from aasn_scipy._sparsity import coloring_kernels as kernels


class Coloring:
    """`colors[j]` is negative for fixed variables, whose rows and columns are left at zero."""

    def __init__(self, pattern: Pattern, fixed: Mask) -> None:
        self.pattern = pattern
        movable = np.flatnonzero(~fixed).astype(np.int32)
        self.colors = np.full(pattern.n, -2, np.int32)
        if pattern.is_dense:
            self.count, self.groups = len(movable), list(movable[:, None])
            self.colors[movable] = np.arange(self.count)
            return
        self.colors[movable] = -1
        self.count = kernels.color_columns(
            pattern.indptr, pattern.indices, _hubs_first(pattern.indptr, movable), self.colors
        )
        self.groups = _groups(self.colors, self.count)


def color_jacobian(pattern: Any, fixed: Mask) -> tuple[Indices, list[Indices]]:
    """Each column's colour, and each colour's columns. Rows are numbered after the columns: none has a symmetry."""
    (m, n), by_columns = pattern.shape, pattern.tocsc()
    indptr = by_columns.indptr.astype(np.int32)
    colors = np.r_[np.where(fixed, -2, -1), np.full(m, -1)].astype(np.int32)
    waiting = _hubs_first(indptr, np.flatnonzero(~fixed).astype(np.int32))
    count = kernels.color_columns(indptr, by_columns.indices.astype(np.int32) + np.int32(n), waiting, colors)
    return colors[:n], _groups(colors[:n], count)


def _groups(colors: Indices, count: int) -> list[Indices]:
    narrow = colors.astype(np.int16) if count < 2**15 else colors  # NumPy radix-sorts these
    by_color = np.argsort(narrow, kind="stable").astype(np.int32)
    ends = narrow[by_color].searchsorted(np.arange(count + 1)).tolist()
    return [by_color[start:end] for start, end in pairwise(ends)]


def _hubs_first(indptr: Indices, columns: Indices) -> Indices:
    """Columns of ordinary degree keep the user's order, in which a grid colours best."""
    degree = np.diff(indptr)[columns]
    is_hub = degree > (min(np.sort(degree)[len(degree) // 2], (len(indptr) - 1) // 2) if len(degree) else 0)
    return np.concatenate((columns[is_hub][np.argsort(-degree[is_hub], kind="stable")], columns[~is_hub]))
