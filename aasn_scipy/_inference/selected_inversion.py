"""The diagonal of a sparse matrix's inverse, at about the cost of its factorisation."""

import numpy as np

from aasn_scipy._arrays import Floats
from aasn_scipy._inference import selected_inversion_kernels as kernels
from aasn_scipy._linalg.factor import Factor
from aasn_scipy._linalg.matrix import Pattern
from aasn_scipy._linalg.symbolic import Elimination

_OPERATIONS_BETWEEN_INTERRUPTS = 1e8  # about 50 ms


def inverse_diagonal(pattern: Pattern, factor: Factor) -> Floats:
    elimination = Elimination(pattern, factor.order)
    indptr, rows = elimination.structure()
    lower, values = factor.lower(), np.empty(len(rows))
    kernels.place_factor(
        indptr,
        rows,
        lower.indptr.astype(np.int32, copy=False),
        lower.indices.astype(np.int32, copy=False),
        np.ascontiguousarray(lower.data),
        np.zeros(pattern.n),
        values,
    )
    del lower
    height, end = int(elimination.counts.max()), pattern.n
    block, work = np.empty(height * height), np.empty(height)
    while end:
        end = kernels.invert_columns(indptr, rows, values, end, _OPERATIONS_BETWEEN_INTERRUPTS, block, work)
    diagonal = np.empty(pattern.n)
    diagonal[factor.order] = values[indptr[:-1]]
    return diagonal
