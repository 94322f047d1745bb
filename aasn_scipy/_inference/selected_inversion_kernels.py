"""Takahashi's recurrence for the entries of Z = (L Lᵀ)⁻¹ on the pattern of L, from the last column to the first.

With l the part of column j below the diagonal, over L_jj, and R its rows:

    Z[R, j] = -Z[R, R] l        Z[j, j] = 1 / L_jj² - lᵀ Z[R, j]

Z[R, R] lies within the pattern and is already known. Neighbouring columns with nested rows (a supernode) share one
dense copy of it, so that nearly all the work is on contiguous memory.
"""

import numpy as np

from aasn_scipy._core.arrays import Floats, Indices, Mask

try:
    import cython
except ImportError:
    from aasn_scipy._core import uncompiled as cython


def place_factor(
    indptr: Indices, rows: Indices, given_indptr: Indices, given_rows: Indices, given: Floats, work: Floats, out: Floats
) -> None:
    """Copy a factor onto its exact pattern: libraries drop zeros from it or pad it with them. `work` starts at 0."""
    for column in range(indptr.shape[0] - 1):
        for k in range(given_indptr[column], given_indptr[column + 1]):
            work[given_rows[k]] = given[k]
        for k in range(indptr[column], indptr[column + 1]):
            out[k] = work[rows[k]]
        for k in range(given_indptr[column], given_indptr[column + 1]):
            work[given_rows[k]] = 0.0


def exchange_top(indptr: Indices, rows: Indices, values: Floats, place: Indices, dense: np.ndarray, fill: bool) -> None:
    """Copy the columns that have a `place` into the rows of `dense` if `fill`, and otherwise back."""
    for column in range(place.shape[0]):
        if place[column] >= 0:
            for k in range(indptr[column], indptr[column + 1]):
                if fill:
                    dense[place[column], place[rows[k]]] = values[k]
                else:
                    values[k] = dense[place[column], place[rows[k]]]


def invert_columns(
    indptr: Indices, rows: Indices, values: Floats, is_known: Mask, end: int, budget: float, block: Floats, work: Floats
) -> int:
    """Overwrite L with Z from column `end - 1` down, for about `budget` operations; return the new `end`.

    Columns that are known, which must include all their ancestors, hold Z already.
    """
    with cython.nogil:
        while end > 0 and budget > 0:
            if is_known[end - 1]:
                end -= 1
                continue
            start = end - 1
            while (
                start > 0
                and indptr[start] - indptr[start - 1] == indptr[start + 1] - indptr[start] + 1
                and rows[indptr[start - 1] + 1] == start
            ):
                start -= 1
            height = indptr[start + 1] - indptr[start]
            _gather(indptr, rows, values, start, end - start, height, block)
            for place in range(end - start - 1, -1, -1):
                _invert_column(values, indptr[start + place], place, height, block, work)
            budget -= 1.0 * (end - start) * height * height
            end = start
    return end


def _gather(indptr: Indices, rows: Indices, values: Floats, start: int, width: int, height: int, block: Floats) -> None:
    """Z on the rows below the supernode, as the lower triangle of `block` by columns."""
    first = indptr[start]
    for a in range(width, height):
        k = indptr[rows[first + a]]
        for b in range(a, height):
            while rows[k] != rows[first + b]:
                k += 1
            block[a * height + b] = values[k]


def _invert_column(values: Floats, diagonal: int, place: int, height: int, block: Floats, work: Floats) -> None:
    inverse = 1.0 / values[diagonal]
    column = place * height
    for a in range(place + 1, height):
        work[a] = values[diagonal + a - place] * inverse
        block[column + a] = 0.0
    own = inverse * inverse
    for a in range(place + 1, height):
        multiplier = work[a]
        total = block[a * height + a] * multiplier
        for b in range(a + 1, height):
            total += block[a * height + b] * work[b]
            block[column + b] -= block[a * height + b] * multiplier
        block[column + a] -= total
        own -= multiplier * block[column + a]
    block[column + place] = own
    for a in range(place, height):
        values[diagonal + a - place] = block[column + a]
