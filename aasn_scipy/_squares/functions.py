"""The user's residuals and Jacobian, with their results checked and copied."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from aasn_scipy._calls.functions import Evaluation, UserFunction, as_real_array
from aasn_scipy._core.arrays import Floats
from aasn_scipy._model.given import compressed, stored_entries


class Residuals(Evaluation):
    """Gives its vector in the place of a gradient, so that `Calls` counts it, batches it and learns its precision."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        super().__init__(function, args, value=False, gradient=True)

    def __call__(self, x: Floats) -> tuple[None, Any]:  # type: ignore[override]
        result = UserFunction.__call__(self, x)
        residuals = np.asarray(result) if np.iscomplexobj(x) else as_real_array(result, "The residuals")
        if residuals.ndim > 1 or not residuals.size:
            raise ValueError(f"fun must return a vector of residuals, but it returned shape {residuals.shape}.")
        return None, np.array(residuals, np.float32 if residuals.dtype == np.float32 else x.dtype, ndmin=1)


def require_length(residuals: Floats, m: int) -> Floats:
    if len(residuals) != m:
        raise ValueError(f"fun must always return as many residuals, but it gave {m} and then {len(residuals)}.")
    return residuals


def read_jacobian(given: Any, shape: tuple[int, int], name: str) -> Any:
    """An array, a canonical CSR array or an operator, none of which shares memory with the user's."""
    if not (sp.issparse(given) or isinstance(given, LinearOperator)):
        given = np.array(as_real_array(given, f"The entries of {name}"), float, ndmin=2)
    if given.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape}, for the residuals and the parameters, but it has shape {given.shape}."
        )
    if not sp.issparse(given):
        return given
    indptr, indices, data = compressed(given, name)
    parts = np.array(as_real_array(data, f"The entries of {name}"), float), indices.copy(), indptr.copy()
    matrix = sp.csc_array(parts, shape).tocsr() if given.format == "csc" else sp.csr_array(parts, shape)
    matrix.sum_duplicates()
    return matrix


def read_sparsity(given: Any, shape: tuple[int, int]) -> Any:
    """The stored entries of a sparse matrix, or the non-zero ones of an array, as a boolean CSR array."""
    given = stored_entries(given, "jac_sparsity") if sp.issparse(given) else given
    matrix = sp.csr_array(read_jacobian(given, shape, "jac_sparsity"))
    return sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape)
