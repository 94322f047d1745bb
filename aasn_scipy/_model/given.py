"""Matrices from the user, checked and brought into the solver's format without being changed."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import issymmetric
from scipy.sparse.linalg import LinearOperator

from aasn_scipy._calls.functions import as_real_array
from aasn_scipy._core.arrays import Floats, Indices
from aasn_scipy._linalg import matrix_kernels as kernels
from aasn_scipy._linalg import memory
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix, check_entry_count

_ALWAYS_DENSE = 30  # variables; up to here, looking for zeros costs more than it saves
_LARGEST_DENSE_COPY = 25_000_000  # entries; a fuller array is only multiplied by, since copies would take gigabytes


def _require_square(shape: tuple[int, ...], n: int, name: str) -> None:
    if shape != (n, n):
        raise ValueError(f"{name} must have shape ({n}, {n}), for the {n} variables, but it has shape {shape}.")


def _require_indices_within(indices: np.ndarray, count: int, limit: int, name: str) -> None:
    if len(indices) < count or (count and not 0 <= indices[:count].min() <= indices[:count].max() < limit):
        raise ValueError(f"{name} is a corrupt sparse matrix: its indices do not fit its shape.")


def _require_valid_rows(matrix: Any, rows: int, columns: int, name: str) -> int:
    indptr, count = matrix.indptr, int(matrix.indptr[-1])
    if len(indptr) != rows + 1 or indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any() or len(matrix.data) < count:
        raise ValueError(f"{name} is a corrupt sparse matrix: its indptr does not fit its entries.")
    _require_indices_within(matrix.indices, count, columns, name)
    return count


def compressed(matrix: Any, name: str) -> tuple[Indices, Indices, np.ndarray]:
    """The arrays of a CSC matrix, or else in CSR form. SciPy lets users build or edit invalid ones."""
    m, n = matrix.shape
    if matrix.format == "coo":
        for indices, limit in ((matrix.row, m), (matrix.col, n)):
            _require_indices_within(indices, len(matrix.data), limit, name)
    if matrix.format == "bsr":
        _require_valid_rows(matrix, m // matrix.blocksize[0], n // matrix.blocksize[1], name)
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    indptr, count = matrix.indptr, _require_valid_rows(matrix, *((n, m) if matrix.format == "csc" else (m, n)), name)
    check_entry_count(count)
    indices = np.ascontiguousarray(matrix.indices[:count], np.int32)
    return np.ascontiguousarray(indptr, np.int32), indices, matrix.data[:count]


def read_pattern(sparsity: Any, n: int | None, name: str) -> Pattern:
    """The stored entries of a sparse matrix, or the non-zero ones of a dense array, completed by symmetry."""
    if not sp.issparse(sparsity):
        sparsity = as_real_array(sparsity, f"The entries of {name}")
    if n is None:
        if len(sparsity.shape) != 2 or not sparsity.shape[0]:
            raise ValueError(f"{name} must be a square matrix, but it has shape {sparsity.shape}.")
        n = sparsity.shape[0]
    _require_square(sparsity.shape, n, name)
    return Pattern(*compressed(stored_entries(sparsity, name), name)[:2])


def stored_entries(pattern: Any, name: str) -> Any:
    """A sparse matrix that stores just the entries that count: those that this one stores, or an array's non-zeros."""
    if not sp.issparse(pattern):
        return sp.csr_array(pattern != 0)
    if pattern.format == "dia":  # a conversion would drop its zeros
        return sp.dia_array((np.ones(pattern.data.shape, bool), pattern.offsets), shape=pattern.shape)
    if pattern.format == "bsr":  # its zeros are padding, as from `kron`
        indptr, indices, data = compressed(pattern, name)
        return sp.csr_array((data, indices, indptr), pattern.shape) != 0
    return pattern


def _symmetrised(array: np.ndarray) -> np.ndarray:
    """By the rule of `kernels.symmetrise`, in at most one copy."""
    if issymmetric(array):
        return array
    memory.require_memory("A symmetric copy of what hess returns", 8 * array.size)
    above = any(row[i + 1 :].any() for i, row in enumerate(array))
    below = any(row[:i].any() for i, row in enumerate(array))
    whole = np.add(array, array.T, dtype=float)
    if above and below:
        whole /= 2
    np.fill_diagonal(whole, array.diagonal())
    return whole


def _entries(data: Any) -> Floats:
    return np.ascontiguousarray(as_real_array(data, "The entries that hess returns"), float)


def count_entries(result: Any) -> int:
    """Of what `hess` has returned, without reading it."""
    if sp.issparse(result):
        return int(result.nnz)
    return int(np.count_nonzero(result)) if isinstance(result, np.ndarray) else 0


class HessianReader:
    """Reads what `hess` returns onto one pattern, which grows if entries appear, so that its analysis is reused."""

    def __init__(self, reads_all: bool = False) -> None:
        """With `reads_all`, even the largest array becomes a matrix."""
        self._reads_all = reads_all
        self._pattern: Pattern | None = None
        self._structure: tuple[str, np.ndarray, np.ndarray] | None = None  # of the last result
        self._places: tuple[Indices, Indices] | None = None  # in its data, of each entry and of its transpose

    def __call__(self, result: Any, n: int) -> SymmetricMatrix | Any:
        """A matrix, or something to multiply by with `@`."""
        if isinstance(result, LinearOperator):
            _require_square(result.shape, n, "The result of hess")
            return result
        if not sp.issparse(result):
            result = as_real_array(result, "The entries that hess returns")
            result = result.reshape(1, 1) if result.size == n == 1 else result
            _require_square(result.shape, n, "The result of hess")
            entries = n * n if n <= _ALWAYS_DENSE else np.count_nonzero(result)
            if 2 * entries > n * n:
                is_copied = self._reads_all or entries <= _LARGEST_DENSE_COPY
                return self._read_dense(result) if is_copied else _symmetrised(result)
            result = sp.csr_array(result.astype(float, copy=False))
        return self._read_sparse(result, n)

    def _read_dense(self, array: np.ndarray) -> SymmetricMatrix:
        if self._pattern is None or not self._pattern.is_dense:
            memory.require_memory("A copy of what hess returns, with its indices,", 24 * array.size)
            self._pattern, self._structure = Pattern.dense(len(array)), None
        values = array.astype(float, order="C").ravel()
        kernels.symmetrise(self._pattern.mirror, values)
        return SymmetricMatrix(self._pattern, values)

    def _read_sparse(self, matrix: Any, n: int) -> SymmetricMatrix:
        is_repeat = self._has_last_structure(matrix)
        if is_repeat and self._pattern and self._places:
            values = np.empty(self._pattern.nnz)
            if kernels.gather_symmetric(*self._places, _entries(matrix.data), values):
                return SymmetricMatrix(self._pattern, values)
        _require_square(matrix.shape, n, "The result of hess")
        indptr, indices, data = compressed(matrix, "The result of hess")
        pattern, values = self._place(indptr, indices, _entries(data))
        kernels.symmetrise(pattern.mirror, values)
        if not is_repeat:
            is_compressed = matrix.format in ("csr", "csc")
            self._structure = (matrix.format, matrix.indptr.copy(), matrix.indices.copy()) if is_compressed else None
            self._places = None
        elif not self._places:
            source = self._place(indptr, indices, np.arange(1.0, len(data) + 1))[1].astype(np.int32) - 1
            has_duplicates = np.count_nonzero(source >= 0) < len(data)
            self._places = None if has_duplicates else (source, source.take(pattern.mirror))
        return SymmetricMatrix(pattern, values)

    def _has_last_structure(self, matrix: Any) -> bool:
        if not (self._structure and self._pattern and matrix.format == self._structure[0]):
            return False
        _, indptr, indices = self._structure
        return (
            matrix.shape == (self._pattern.n,) * 2
            and matrix.data.shape == indices.shape
            and np.array_equal(matrix.indptr, indptr)
            and np.array_equal(matrix.indices, indices)
        )

    def _place(self, indptr: Indices, indices: Indices, data: Floats) -> tuple[Pattern, Floats]:
        pattern = self._pattern or Pattern(indptr, indices)
        while True:
            values, position = np.zeros(pattern.nnz), np.full(pattern.n, -1, np.int32)
            if kernels.add_rows(pattern.indptr, pattern.indices, values, indptr, indices, data, position):
                self._pattern = pattern
                return pattern, values
            pattern = pattern.union(Pattern(indptr, indices))
