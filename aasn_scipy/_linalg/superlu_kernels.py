"""Solves with L D Lᵀ, for a lower triangle L in CSC form that stores its unit diagonal."""

from aasn_scipy._core.arrays import Floats, Indices

try:
    import cython
except ImportError:
    from aasn_scipy._core import uncompiled as cython


def solve(indptr: Indices, rows: Indices, values: Floats, pivots: Floats, vector: Floats) -> None:
    with cython.nogil:
        for j in range(pivots.shape[0]):
            known = vector[j]
            for k in range(indptr[j], indptr[j + 1]):
                vector[rows[k]] -= values[k] * known
            vector[j] = known / pivots[j]
        for j in range(pivots.shape[0] - 1, -1, -1):
            total = vector[j]
            vector[j] = 0.0  # takes the diagonal out of the sum, wherever in the column it stands
            for k in range(indptr[j], indptr[j + 1]):
                total -= values[k] * vector[rows[k]]
            vector[j] = total
