"""Group testing on blocks of columns. Block b may affect the rows `rows[starts[b]:starts[b + 1]]`."""

import numpy as np

from aasn_scipy._core.arrays import Floats, Indices, Mask


def color_blocks(
    starts: Indices, rows: Indices, limit: int, fallback: Indices, used: np.ndarray, colors: Indices
) -> int:
    """Colour blocks so that no two of a colour share a row; return how many had to take their `fallback` colour.

    `used` starts at zero and has a bit for each row and each of the `limit` colours, 31 to a word.
    Empty blocks get the colour -1.
    """
    clashes = 0
    for block in range(colors.shape[0]):
        colors[block] = -1
        if starts[block] == starts[block + 1]:
            continue
        color = 0
        for word in range(used.shape[1]):
            taken = 0
            for k in range(starts[block], starts[block + 1]):
                taken |= used[rows[k], word]
            while color < 31 * (word + 1) and (taken >> (color % 31)) & 1:
                color += 1
            if color < 31 * (word + 1):
                break
        if color >= limit:
            color = fallback[block]
            clashes += 1
        colors[block] = color
        for k in range(starts[block], starts[block + 1]):
            used[rows[k], color // 31] |= 1 << (color % 31)
    return clashes


def move_part(
    blocks: Indices, size: int, start: int, length: int, columns: Indices, targets: Floats, out: Floats
) -> None:
    """Move `length` columns from place `start` in each of the blocks, which have `size` columns."""
    for position in range(blocks.shape[0]):
        first = size * blocks[position] + start
        for k in range(first, min(first + length, columns.shape[0])):
            out[columns[k]] = targets[columns[k]]


def mark_changes(gradient: Floats, base: Floats, bit: int, marks: np.ndarray) -> None:
    for i in range(marks.shape[0]):
        if gradient[i] != base[i]:
            marks[i] |= bit


def copy_marks(blocks: Indices, starts: Indices, rows: Indices, marks: np.ndarray, parts: np.ndarray) -> None:
    """Note for each row of the blocks which of the block's parts changed it."""
    for position in range(blocks.shape[0]):
        for k in range(starts[blocks[position]], starts[blocks[position] + 1]):
            parts[k] = marks[rows[k]]


def split_blocks(
    starts: Indices,
    rows: Indices,
    parts: np.ndarray,
    ways: int,
    crowd: int,
    deferred: Mask,
    new_starts: Indices,
    new_rows: Indices,
) -> int:
    """Make each part a block with the rows that it changed. Rows left with over `crowd` blocks are deferred."""
    blocks_in_row = np.zeros(deferred.shape[0], np.int32)
    for k in range(rows.shape[0]):
        marks = parts[k]
        blocks_in_row[rows[k]] += (marks & 1) + (marks >> 1 & 1) + (marks >> 2 & 1) + (marks >> 3 & 1)
    for i in range(deferred.shape[0]):
        if blocks_in_row[i] > crowd:
            deferred[i] = True
    count = 0
    for block in range(starts.shape[0] - 1):
        for part in range(ways):
            new_starts[block * ways + part] = count
            for k in range(starts[block], starts[block + 1]):
                new_rows[count] = rows[k]
                count += 1 if (parts[k] >> part) & 1 and not deferred[rows[k]] else 0
    new_starts[new_starts.shape[0] - 1] = count
    return count
