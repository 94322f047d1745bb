"""JᵀW J for a Jacobian J and row weights W, in the solver's format."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from aasn_scipy._core.arrays import Floats, Indices, Mask
from aasn_scipy._linalg import gram_kernels as kernels
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix, check_entry_count

Solve = Callable[[Floats], Floats]
_SHORT_ROW = 100  # entries


@dataclass(frozen=True)
class WithDenseRows(SymmetricMatrix):
    """S + UᵀU, where `values` holds S. A few dense rows of J go into U, since they would fill S."""

    rows: Floats

    def dot(self, vector: Floats) -> Floats:
        return super().dot(vector) + self.rows @ vector @ self.rows

    def magnitude(self, vector: Floats) -> Floats:
        return super().magnitude(vector) + np.abs(self.rows) @ np.abs(vector) @ np.abs(self.rows)

    def stiffness(self, size: Floats) -> Floats:
        own = super().stiffness(size)
        return np.where(own > 0, own, np.square(self.rows).sum(0))

    def completed(self, solve: Solve, free: Mask) -> Solve:
        images, capacitance = self.woodbury(solve)
        return lambda right_side: (
            (plain := solve(right_side)) - np.linalg.solve(capacitance, self.rows @ plain) @ images
        )

    def woodbury(self, solve: Solve) -> tuple[Floats, Floats]:
        """U S⁻¹ and I + U S⁻¹ Uᵀ."""
        images = np.array([solve(row) for row in self.rows])
        return images, np.eye(len(images)) + images @ self.rows.T


class Gram:
    """The structure is found once, and again only if the Jacobian's changes."""

    def __init__(self) -> None:
        self._pattern: Pattern | None = None
        self._by_columns: tuple[Indices, Indices, Indices]
        self._structure: tuple[Indices, Indices] | None = None

    def __call__(self, jacobian: Any, weights: Floats) -> SymmetricMatrix:
        """`jacobian` is an array, or a CSR array in canonical form."""
        if sp.issparse(jacobian):
            return self._sparse(jacobian, weights)
        if self._pattern is None or not self._pattern.is_dense:
            self._pattern, self._structure = Pattern.dense(jacobian.shape[1]), None
        scaled = jacobian * np.sqrt(weights)[:, None]
        return SymmetricMatrix(self._pattern, (scaled.T @ scaled).ravel())

    def _sparse(self, jacobian: Any, weights: Floats) -> SymmetricMatrix:
        known = self._structure
        if not (known and np.array_equal(known[0], jacobian.indptr) and np.array_equal(known[1], jacobian.indices)):
            self._analyse(jacobian)
        assert self._pattern and self._structure
        pattern, values = self._pattern, np.empty(self._pattern.nnz)
        kernels.gram(
            *self._structure,
            jacobian.data,
            weights,
            *self._by_columns,
            pattern.indptr,
            pattern.indices,
            pattern.diagonal,
            pattern.mirror,
            np.zeros(pattern.n),
            values,
        )
        if not self._dense_rows.size:
            return SymmetricMatrix(pattern, values)
        rows = jacobian[self._dense_rows].toarray() * np.sqrt(weights[self._dense_rows])[:, None]
        return WithDenseRows(pattern, values, rows)

    def _analyse(self, jacobian: Any) -> None:
        check_entry_count(jacobian.nnz)
        self._structure = jacobian.indptr.astype(np.int32), jacobian.indices.astype(np.int32)
        lengths, n = np.diff(jacobian.indptr).astype(float), jacobian.shape[1]
        # A row is dense if its square outweighs the whole Jacobian. Many such rows are no better kept apart.
        is_dense = (lengths**2 > 10 * jacobian.nnz) & (lengths > _SHORT_ROW)
        is_dense &= np.count_nonzero(is_dense) <= min(n / 10, 500)
        self._dense_rows = np.flatnonzero(is_dense)
        places = sp.csr_array((np.arange(1, jacobian.nnz + 1), *self._structure[::-1]), jacobian.shape)
        if self._dense_rows.size:
            places.data[np.repeat(is_dense, np.diff(places.indptr))] = 0
            places = places.copy()
            places.eliminate_zeros()
        turned = places.tocsc()
        self._by_columns = (
            turned.indptr.astype(np.int32),
            turned.indices.astype(np.int32),
            turned.data.astype(np.int32) - 1,
        )
        product = sp.csr_array(turned.astype(bool).T @ places.astype(bool))
        found, known = Pattern(product.indptr, product.indices), self._pattern
        union = found.union(known) if known and not known.is_dense else found
        self._pattern = known if known and union.nnz == known.nnz else union  # the same one keeps its analysis
