"""Groups of columns that one gradient call can estimate together (Gill, Murray and Wright, §4.8).

This is Powell and Toint's direct method. Colours are made one after another. Once a column has its colour, its row
is known too, by symmetry, so later colours may collide in that row. Columns of high degree go first, and a dense row
then costs one colour. Entry (i, j), with colour j no later than colour i, is read from row i of j's difference.
"""

import numpy as np

from aasn_scipy._arrays import Mask
from aasn_scipy._hessian import coloring_kernels as kernels
from aasn_scipy._linalg.matrix import Pattern


class Coloring:
    """`colors[j]` is negative for fixed variables, whose rows and columns are left at zero."""

    def __init__(self, pattern: Pattern, fixed: Mask) -> None:
        self.pattern = pattern
        movable = np.flatnonzero(~fixed).astype(np.int32)
        degree = np.diff(pattern.indptr)[movable]
        # Ordinary columns keep the user's order, in which a grid colours best.
        ordinary = min(np.sort(degree)[len(degree) // 2], pattern.n // 2) if len(degree) else 0
        hubs = np.flatnonzero(degree > ordinary)
        order = np.concatenate((movable[hubs[np.argsort(-degree[hubs], kind="stable")]], movable[degree <= ordinary]))
        self.colors = np.where(fixed, np.int32(-2), np.int32(-1))
        self.count = kernels.color_columns(pattern.indptr, pattern.indices, order, self.colors)
        narrow = self.colors.astype(np.int16) if self.count < 2**15 else self.colors  # NumPy radix-sorts these
        by_color = np.argsort(narrow, kind="stable").astype(np.int32)
        ends = np.searchsorted(narrow[by_color], np.arange(self.count + 1)).tolist()
        self.groups = [by_color[start:end] for start, end in zip(ends, ends[1:], strict=False)]
