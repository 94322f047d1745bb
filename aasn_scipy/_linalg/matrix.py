"""The solver's one matrix format: CSR with both triangles, sorted 32-bit indices and a full diagonal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from aasn_scipy._core.arrays import Floats, Indices, Mask
from aasn_scipy._linalg import matrix_kernels as kernels
from aasn_scipy._linalg.memory import Refusal

MAX_ENTRIES = 2**31 - 2  # indices have 32 bits


class Pattern:
    """A symmetric structure that holds the given CSR entries, their transposes and the diagonal.

    `mirror[k]` is the position of entry k's transpose, and `diagonal[i]` that of entry (i, i).
    """

    def __init__(self, indptr: Indices, indices: Indices) -> None:
        self.n = len(indptr) - 1
        if not self._adopt(indptr, indices):
            given = sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape=(self.n, self.n))
            if self._adopt((turned := given.tocsc()).indptr, turned.indices):  # it only needed sorting
                return
            whole = sp.csr_array(given + given.T + sp.identity(self.n, dtype=bool, format="csr"))
            whole.sum_duplicates()
            check_entry_count(whole.nnz)
            self._adopt(whole.indptr, whole.indices)

    def _adopt(self, indptr: Indices, indices: Indices) -> bool:
        self.indptr = np.array(indptr, np.int32)
        self.indices = np.array(indices, np.int32)
        self.nnz = len(indices)
        self.mirror = np.empty(self.nnz, np.int32)
        self.diagonal = np.empty(self.n, np.int32)
        return kernels.find_mirrors(self.indptr, self.indices, self.indptr.copy(), self.mirror, self.diagonal)

    @classmethod
    def dense(cls, n: int) -> Self:
        check_entry_count(n * n)
        return cls(np.arange(0, n * n + 1, n, dtype=np.int32), np.arange(n * n, dtype=np.int32) % np.int32(n))

    @classmethod
    def identity(cls, n: int) -> Self:
        return cls(np.arange(n + 1, dtype=np.int32), np.arange(n, dtype=np.int32))

    @property
    def is_dense(self) -> bool:
        return self.nnz == self.n**2

    @cached_property
    def stencil(self) -> tuple[Indices, Indices] | None:
        """The offsets of the upper diagonals, the main one first, and each offset's place; None unless they are few."""
        slots = np.full(self.n, -1, np.int32)
        if not kernels.number_diagonals(self.indptr, self.indices, self.diagonal, self.nnz // self.n, slots):
            return None
        used = np.flatnonzero(slots >= 0).astype(np.int32)
        return used[np.argsort(slots[used])], slots

    def to_scipy(self, values: Any = None) -> Any:
        """A CSR array with its own copy of the structure; boolean if no values are given."""
        data = np.ones(self.nnz, bool) if values is None else values
        return sp.csr_array((data, self.indices.copy(), self.indptr.copy()), shape=(self.n, self.n))

    def equals(self, other: "Pattern") -> bool:
        return np.array_equal(self.indptr, other.indptr) and np.array_equal(self.indices, other.indices)

    def union(self, other: "Pattern") -> "Pattern":
        both = self.to_scipy() + other.to_scipy()
        return Pattern(both.indptr, both.indices)

    def with_neighbours(self, chosen: Mask) -> Mask:
        out = np.zeros(self.n, bool)
        kernels.add_neighbours(self.indptr, self.indices, chosen, out)
        return out

    def block_structure(self, members: Indices) -> tuple[Indices, Indices, Indices]:
        """`indptr` and `indices` of the block on ascending `members`, and where its entries stand in this pattern."""
        place = np.full(self.n, -1, np.int32)
        place[members] = np.arange(len(members), dtype=np.int32)
        indptr = np.empty(len(members) + 1, np.int32)
        indices, source = np.empty(self.nnz + 1, np.int32), np.empty(self.nnz + 1, np.int32)
        count = kernels.select_block(self.indptr, self.indices, members, place, indptr, indices, source)
        return indptr, indices[:count], source[:count]

    def block(self, members: Indices) -> tuple["Pattern", Indices]:
        """The pattern of the block on ascending `members`, and where its entries stand in this one."""
        if len(members) == self.n:
            return self, np.arange(self.nnz, dtype=np.int32)
        indptr, indices, source = self.block_structure(members)
        return Pattern(indptr, indices), source


def check_entry_count(count: int) -> None:
    if count > MAX_ENTRIES:
        raise Refusal(f"A matrix of {count:,} entries is beyond the {MAX_ENTRIES:,} that 32-bit indices allow.")


@dataclass(frozen=True)
class SymmetricMatrix:
    pattern: Pattern
    values: Floats

    def dot(self, vector: Floats) -> Floats:
        out = np.empty(self.pattern.n)
        kernels.multiply(self.pattern.indptr, self.pattern.indices, self.values, vector, out)
        return out

    def magnitude(self, vector: Floats) -> Floats:
        """|H| |vector|: the size of the terms that a product adds up."""
        out = np.empty(self.pattern.n)
        kernels.multiply_magnitudes(self.pattern.indptr, self.pattern.indices, self.values, vector, out)
        return out

    def diagonal(self) -> Floats:
        return self.values.take(self.pattern.diagonal)

    def by_diagonals(self) -> tuple[Indices, Floats] | None:
        """A stencil's offsets, and a row of entries (i, i + offset) for each. Its products then need no indices."""
        pattern = self.pattern
        if not pattern.stencil:
            return None
        offsets, slots = pattern.stencil
        entries = np.zeros((len(offsets), pattern.n))
        kernels.fill_diagonals(pattern.indptr, pattern.indices, pattern.diagonal, self.values, slots, entries)
        return offsets, entries

    def finite(self) -> "SymmetricMatrix":
        """Zero for entries that are not finite, as at a bound where the curvature is infinite."""
        if math.isfinite(kernels.dot(self.values, self.values)):
            return self
        return SymmetricMatrix(self.pattern, np.where(np.isfinite(self.values), self.values, 0.0))

    def without_zeros(self) -> "SymmetricMatrix":
        kept = self.values != 0
        kept[self.pattern.diagonal] = True
        if kept.all():
            return self
        kept_before = np.concatenate(([0], np.cumsum(kept)))
        return SymmetricMatrix(Pattern(kept_before[self.pattern.indptr], self.pattern.indices[kept]), self.values[kept])

    def plus_diagonal(self, extra: Floats) -> Self:
        values = self.values.copy()
        kernels.add_at(self.pattern.diagonal, extra, values)
        return replace(self, values=values)

    def completed(self, solve: Callable[[Floats], Floats], free: Mask) -> Callable[[Floats], Floats]:
        """The solve with the whole matrix, from that with the free block of `values`, which is all there is here."""
        return solve

    def stiffness(self, size: Floats) -> Floats:
        """A non-negative diagonal that scales every entry to about 1 or less, for variables of the given sizes.

        It is the matrix's own diagonal if the matrix is positive semidefinite.
        """
        pattern, out = self.pattern, np.empty(len(size))
        kernels.stiffness(
            pattern.indptr, pattern.indices, pattern.diagonal, self.values, size, np.empty(len(size)), out
        )
        return out

    def to_scipy(self) -> Any:
        return self.pattern.to_scipy(self.values.copy())
