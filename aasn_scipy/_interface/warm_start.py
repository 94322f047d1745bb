"""The hints of an earlier result."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from aasn_scipy._inference.fields import InverseHessian
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._model.hints import Hints
from aasn_scipy._precision.precision import SMALL_PROBLEM
from aasn_scipy._sparsity.coloring import Coloring
from aasn_scipy._squares.functions import read_sparsity


def read_hints(earlier: Any, n: int) -> Hints:
    if earlier is None:
        return Hints()
    if not isinstance(inverse := getattr(earlier, "hess_inv", None), InverseHessian):
        raise TypeError(
            "warm_start must be a result of minimize(..., method=aasn), or of our least_squares or laplace, not "
            f"{'that of another solver' if hasattr(earlier, 'x') else type(earlier).__name__}. The start goes into x0."
        )
    if inverse.shape[0] != n:
        raise ValueError(f"warm_start is a result with {inverse.shape[0]} variables, but x0 has {n}.")
    return inverse.hints or _from_a_pickle(inverse, earlier.get("jac"))


def _from_a_pickle(inverse: InverseHessian, jacobian: Any) -> Hints:
    """It has lost the run's own hints, but holds the Hessian at its solution."""
    if sp.issparse(jacobian):
        return Hints(jacobian_pattern=read_sparsity(jacobian, jacobian.shape))
    if isinstance(known := inverse.settled(), str):
        return Hints()
    matrix, ones = known.matrix, np.ones(inverse.shape[0])
    diagonal = Curvature.of(matrix, 0 * ones, ones).stiffness
    if matrix.pattern.is_dense:
        return Hints(diagonal, matrix if len(ones) <= SMALL_PROBLEM else None)
    return Hints(diagonal, matrix, Coloring(matrix.pattern, ones == 0))
