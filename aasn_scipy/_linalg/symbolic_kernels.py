"""The structure of a Cholesky factor, from the elimination tree.

`order[k]` is the variable eliminated k-th and `rank` its inverse. Trees and counts are in elimination order.
"""

import numpy as np

from aasn_scipy._core.arrays import Indices


def elimination_tree(indptr: Indices, indices: Indices, order: Indices, rank: Indices, parent: Indices) -> None:
    """Liu's algorithm. Roots get the parent -1."""
    shortcut = np.full(order.shape[0], -1, np.int32)
    for row in range(order.shape[0]):
        parent[row] = -1
        for k in range(indptr[order[row]], indptr[order[row] + 1]):
            node = rank[indices[k]]
            while 0 <= node < row:
                above = shortcut[node]
                shortcut[node] = row
                if above < 0:
                    parent[node] = row
                node = above


def column_counts(
    indptr: Indices, indices: Indices, order: Indices, rank: Indices, parent: Indices, counts: Indices
) -> None:
    """Entries in each column of the factor, diagonal included, in time nearly linear in those of the matrix.

    Row i of the factor is the union of the tree paths from row i's entries up to i. Taking those entries in
    postorder, mark +1 at each, -1 where it joins the path of the one before, and -1 above i. A column's count is
    then the sum of the marks in its subtree (Gilbert, Ng and Peyton's idea).
    """
    n = order.shape[0]
    postorder = np.empty(n, np.int32)
    _postorder(parent, postorder)
    previous = np.full(n, -1, np.int32)
    merged = np.arange(n, dtype=np.int32)
    counts[:] = 0
    for position in range(n):
        column = postorder[position]
        for k in range(indptr[order[column]], indptr[order[column] + 1]):
            row = rank[indices[k]]
            if row < column:
                continue
            counts[column] += 1
            join = previous[row]
            if join >= 0:
                while merged[join] != join:
                    merged[join] = merged[merged[join]]
                    join = merged[join]
                counts[join] -= 1
            previous[row] = column
        if parent[column] >= 0:
            counts[parent[column]] -= 1
            merged[column] = parent[column]
    for node in range(n):
        if parent[node] >= 0:
            counts[parent[node]] += counts[node]


def _postorder(parent: Indices, out: Indices) -> None:
    n = parent.shape[0]
    room = np.ones(n, np.int32)  # first a subtree's size, then the end of the places its children have left
    for node in range(n):
        if parent[node] >= 0:
            room[parent[node]] += room[node]
    unused = n
    for node in range(n - 1, -1, -1):
        if parent[node] < 0:
            end = unused
            unused -= room[node]
        else:
            end = room[parent[node]]
            room[parent[node]] -= room[node]
        out[end - 1] = node
        room[node] = end - 1


def factor_rows(
    indptr: Indices, indices: Indices, order: Indices, rank: Indices, parent: Indices, cursor: Indices, rows: Indices
) -> None:
    """The ascending row indices of each column of the factor. `cursor` starts at the columns' offsets."""
    seen = np.full(order.shape[0], -1, np.int32)
    for row in range(order.shape[0]):
        for k in range(indptr[order[row]], indptr[order[row] + 1]):
            node = rank[indices[k]]
            while 0 <= node <= row and seen[node] != row:
                seen[node] = row
                rows[cursor[node]] = row
                cursor[node] += 1
                node = parent[node]
