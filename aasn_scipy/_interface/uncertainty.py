"""Standard errors, covariances and the log-determinant, from a result."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from aasn_scipy._arrays import Floats
from aasn_scipy._inference.fields import InverseHessian
from aasn_scipy._warnings import warn

_BATCH_ENTRIES = 2**23  # 64 MiB of the inverse's columns at a time


def _inverse_of(res: Any) -> InverseHessian:
    inverse = getattr(res, "hess_inv", None)
    if not isinstance(inverse, InverseHessian):
        raise TypeError(
            "res must be the result of minimize(..., method=aasn) or of aasn_scipy.least_squares. To use another "
            "solver's solution, start aasn from it."
        )
    if not res.success:
        warn(
            f"The run did not converge (status {res.status}), so these figures describe a point that is not "
            "the estimate."
        )
    return inverse


def _unit_variance(inverse: InverseHessian, absolute_sigma: bool | None) -> float:
    if inverse.variance is None:
        if absolute_sigma is not None and not absolute_sigma:
            raise ValueError("absolute_sigma=False needs residuals, which only a result of least_squares has.")
        return 1.0
    if not absolute_sigma and inverse.variance == np.inf:
        warn("There are no more residuals than parameters, so their variance is unknown. Give absolute_sigma=True.")
    return 1.0 if absolute_sigma else inverse.variance


def standard_errors(res: OptimizeResult, *, absolute_sigma: bool | None = None) -> Floats:
    """The square roots of the inverse Hessian's diagonal, for an objective that is a negative log-likelihood.

    Parameters
    ----------
    res : OptimizeResult
        From ``minimize(..., method=aasn)`` or `least_squares`.
    absolute_sigma : bool, optional
        As in `curve_fit`: unless it is true, a least-squares result is scaled by the variance of its residuals.

    Returns
    -------
    ndarray, shape (n,)
        NaN for a variable on a bound.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the free block is singular or indefinite. The message names the parameters most involved.
    ValueError
        If the Hessian is large and dense, or the objective's data has changed since the solve.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> from aasn_scipy import aasn, standard_errors
    >>> res = minimize(lambda x: 2 * (x[0] - 1) ** 2 + x[1], [0, 1], bounds=[(0, 5)] * 2, method=aasn)
    >>> standard_errors(res).round(4).tolist()
    [0.5, nan]
    """
    inverse = _inverse_of(res)
    errors = np.full(inverse.shape[0], np.nan)
    if inverse.free.any():
        errors[inverse.free] = np.sqrt(_unit_variance(inverse, absolute_sigma) * inverse.block().variances())
    return errors


def covariance(res: OptimizeResult, indices: ArrayLike, *, absolute_sigma: bool | None = None) -> Floats:
    """The block of the inverse Hessian for chosen parameters, at the cost of one solve each.

    Parameters
    ----------
    res : OptimizeResult
        From ``minimize(..., method=aasn)`` or `least_squares`.
    indices : array_like of int or bool, or slice
        The k parameters, as NumPy would index ``res.x``.
    absolute_sigma : bool, optional
        As in `curve_fit`: unless it is true, a least-squares result is scaled by the variance of its residuals.

    Returns
    -------
    ndarray, shape (k, k)
        NaN in the rows and columns of variables on a bound.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from aasn_scipy import aasn, covariance
    >>> covariance(minimize(rosen, [0, 0], jac=rosen_der, method=aasn), [0, 1]).round(4).tolist()
    [[0.5, 1.0], [1.0, 2.005]]
    """
    inverse = _inverse_of(res)
    n = inverse.shape[0]
    try:
        chosen = np.arange(n)[list(indices) if isinstance(indices, tuple) else indices].ravel()  # type: ignore[index]
    except IndexError as error:
        raise IndexError(f"indices must choose among the {n} parameters: {error}") from None
    block = np.empty((len(chosen), len(chosen)))
    width = max(1, _BATCH_ENTRIES // n)
    for first in range(0, len(chosen), width):
        batch = chosen[first : first + width]
        units = np.zeros((n, len(batch)), order="F")
        units[batch, np.arange(len(batch))] = 1.0
        block[:, first : first + width] = inverse.matmat(units)[chosen]
    held = ~inverse.free[chosen]
    block[held], block[:, held] = np.nan, np.nan
    return _unit_variance(inverse, absolute_sigma) * (block + block.T) / 2


def log_determinant(res: OptimizeResult) -> float:
    """The natural logarithm of the determinant of the Hessian's free block, as Laplace approximations need.

    Parameters
    ----------
    res : OptimizeResult
        From ``minimize(..., method=aasn)`` or `least_squares`.

    Returns
    -------
    float
        Zero if no variable is free.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from aasn_scipy import aasn, log_determinant
    >>> round(log_determinant(minimize(rosen, [0, 0], jac=rosen_der, method=aasn)), 3)  # log 400
    5.991
    """
    inverse = _inverse_of(res)
    return inverse.block().log_determinant() if inverse.free.any() else 0.0
