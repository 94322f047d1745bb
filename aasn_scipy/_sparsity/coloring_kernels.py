"""Symmetric colouring, and the recovery of entries from it."""

import numpy as np

from aasn_scipy._core.arrays import Floats, Indices


def color_columns(indptr: Indices, indices: Indices, waiting: Indices, colors: Indices) -> int:
    """Colour the columns in `waiting`, which is overwritten, and return the number of colours.

    `colors` starts at -1 for those columns and at -2 for the columns that are never moved.
    """
    taken = np.full(colors.shape[0], -1, np.int32)  # the last colour that touched each row
    remaining = waiting.shape[0]
    color = 0
    while remaining:
        kept = 0
        for position in range(remaining):
            column = waiting[position]
            fits = taken[column] != color
            k = indptr[column]
            while fits and k < indptr[column + 1]:
                row = indices[k]
                fits = taken[row] != color or colors[row] != -1
                k += 1
            if fits:
                colors[column] = color
                for k in range(indptr[column], indptr[column + 1]):
                    taken[indices[k]] = color
            else:
                waiting[kept] = column
                kept += 1
        remaining = kept
        color += 1
    return color


def move_columns(columns: Indices, targets: Floats, out: Floats) -> None:
    for position in range(columns.shape[0]):
        out[columns[position]] = targets[columns[position]]


def recover(
    indptr: Indices,
    indices: Indices,
    mirror: Indices,
    colors: Indices,
    columns: Indices,
    steps: Floats,
    change: Floats,
    values: Floats,
) -> None:
    """Read the entries that one colour determines from the gradient's change when its columns moved by `steps`."""
    for position in range(columns.shape[0]):
        column = columns[position]
        inverse = 1.0 / steps[column]
        for k in range(indptr[column], indptr[column + 1]):
            if colors[indices[k]] >= colors[column]:
                values[k] = change[indices[k]] * inverse
                values[mirror[k]] = values[k]
