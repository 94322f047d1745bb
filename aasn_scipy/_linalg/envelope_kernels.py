"""Cholesky factorisation in envelope storage: row i is stored whole from column `first[i]` to the diagonal.

Entry (i, j) is at `origin[i] + j`. The factor is L D Lᵀ with a unit L, and the diagonal holds 1 / D.
"""

from aasn_scipy._core.arrays import Floats, Indices

try:
    import cython
except ImportError:
    from aasn_scipy._core import uncompiled as cython


def factorize(
    indptr: Indices,
    indices: Indices,
    values: Floats,
    first: Indices,
    origin: Indices,
    smallest_pivot: float,
    factor: Floats,
) -> bool:
    definite = True
    with cython.nogil:
        factor[:] = 0.0
        for i in range(first.shape[0]):
            row = origin[i]
            for k in range(indptr[i], indptr[i + 1]):
                if indices[k] > i:
                    break
                factor[row + indices[k]] = values[k]
            for j in range(first[i] + 1, i):
                total = 0.0
                for k in range(max(first[i], first[j]), j):
                    total += factor[row + k] * factor[origin[j] + k]
                factor[row + j] -= total
            pivot = factor[row + i]
            for j in range(first[i], i):
                multiplier = factor[row + j] * factor[origin[j] + j]
                pivot -= multiplier * factor[row + j]
                factor[row + j] = multiplier
            if not pivot > smallest_pivot:
                definite = False
                break
            factor[row + i] = 1.0 / pivot
    return definite


def solve(first: Indices, origin: Indices, factor: Floats, vector: Floats) -> None:
    with cython.nogil:
        for i in range(first.shape[0]):
            total = vector[i]
            for j in range(first[i], i):
                total -= factor[origin[i] + j] * vector[j]
            vector[i] = total
        for i in range(first.shape[0]):
            vector[i] *= factor[origin[i] + i]
        for i in range(first.shape[0] - 1, -1, -1):
            total = vector[i]
            for j in range(first[i], i):
                vector[j] -= factor[origin[i] + j] * total
