"""Groups of columns that one gradient call can estimate together (Gill, Murray and Wright, §4.8).

This is Powell and Toint's direct method. Colours are made one after another. Once a column has its colour, its row
is known too, by symmetry, so later colours may collide in that row. Columns of high degree go first, and a dense row
then costs one colour. Entry (i, j), with colour j no later than colour i, is read from row i of j's difference.
"""

from itertools import pairwise

import numpy as np

from aasn_scipy._arrays import Indices, Mask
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
        self.count = kernels.color_columns(pattern.indptr, pattern.indices, _hubs_first(pattern, movable), self.colors)
        narrow = self.colors.astype(np.int16) if self.count < 2**15 else self.colors  # NumPy radix-sorts these
        by_color = np.argsort(narrow, kind="stable").astype(np.int32)
        ends = narrow[by_color].searchsorted(np.arange(self.count + 1)).tolist()
        self.groups = [by_color[start:end] for start, end in pairwise(ends)]


def _hubs_first(pattern: Pattern, columns: Indices) -> Indices:
    """Columns of ordinary degree keep the user's order, in which a grid colours best."""
    degree = (pattern.indptr[1:] - pattern.indptr[:-1])[columns]
    is_hub = degree > (min(np.sort(degree)[len(degree) // 2], pattern.n // 2) if len(degree) else 0)
    return np.concatenate((columns[is_hub][np.argsort(-degree[is_hub], kind="stable")], columns[~is_hub]))
