"""Standard errors, covariances, the log-determinant and profile intervals, from a result."""

import math
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from scipy.special import ndtri

from aasn_scipy._calls.functions import SolverScope
from aasn_scipy._core.arrays import BATCH_ENTRIES, Floats
from aasn_scipy._core.box import Point
from aasn_scipy._core.warning import warn
from aasn_scipy._inference.fields import InverseHessian
from aasn_scipy._inference.profile import profile_end
from aasn_scipy._inference.snapshot import NOTABLE_SPREAD
from aasn_scipy._inference.undetermined import Regular
from aasn_scipy._linalg import memory

_LARGEST_SMALL_SAMPLE = 1.15  # about five inliers a parameter; with fewer, 95% intervals covered 60-85% in simulations


def _inverse_of(res: Any) -> InverseHessian:
    inverse = getattr(res, "hess_inv", None)
    if not isinstance(inverse, InverseHessian):
        raise TypeError(
            "res must be the result of minimize(..., method=aasn), or of aasn_scipy's least_squares or laplace. To use "
            "another solver's solution, start aasn from it."
        )
    if not res.success:
        warn(
            f"The run did not converge (status {res.status}), so these figures describe a point that is not "
            "the estimate."
        )
    return inverse


def _scale(inverse: InverseHessian, absolute_sigma: bool | None, errordef: float) -> float:
    """The factor from the inverse Hessian to the covariance."""
    if not (isinstance(errordef, Real) and 0 < errordef < math.inf):
        raise ValueError(f"errordef must be a positive number: 0.5 for -log L, and 1 for χ². It is {errordef!r:.60}.")
    return 2 * float(errordef) * _unit_variance(inverse, absolute_sigma)


def _unit_variance(inverse: InverseHessian, absolute_sigma: bool | None) -> float:
    if inverse.variance is None:
        if absolute_sigma is not None and not absolute_sigma:
            raise ValueError("absolute_sigma=False needs residuals, which only a result of least_squares has.")
        return 1.0
    if inverse.small_sample is not None:  # an M-estimator's covariance always rests on the residuals' own scatter
        if inverse.small_sample > _LARGEST_SMALL_SAMPLE:
            warn(
                "Too few residuals lie where the loss is quadratic, so these figures may be far too small. Raise "
                "f_scale to about the scatter of the good residuals."
            )
        return inverse.variance
    if not absolute_sigma and inverse.variance == np.inf:
        warn("There are no more residuals than parameters, so their variance is unknown. Give absolute_sigma=True.")
    return 1.0 if absolute_sigma else inverse.variance


def _leaves_out_flat(undetermined: str) -> bool:
    if undetermined not in ("raise", "nan"):
        raise ValueError(f"undetermined must be 'raise' or 'nan', not {undetermined!r:.60}.")
    return undetermined == "nan"


def _whole(inverse: InverseHessian) -> Regular:
    return Regular(inverse.block() if inverse.free.any() else None, inverse.free, inverse.spread)


def _warn_of(spread: float) -> None:
    if spread > NOTABLE_SPREAD:
        warn(
            f"These figures may be off by {min(spread, 10):.0%}: along its least curvature, the objective does not "
            "rise as its estimated Hessian says. It may be noisy or not smooth here. Exact second derivatives or "
            "centred covariates help, and profile_intervals needs no Hessian."
        )


def _chosen(indices: Any, n: int) -> np.ndarray:
    try:
        return np.arange(n)[list(indices) if isinstance(indices, tuple) else indices].ravel()
    except IndexError as error:
        raise IndexError(f"indices must choose among the {n} parameters: {error}") from None


def standard_errors(
    res: OptimizeResult, *, absolute_sigma: bool | None = None, undetermined: str = "raise", errordef: float = 0.5
) -> Floats:
    """The square roots of the inverse Hessian's diagonal, for an objective that is a negative log-likelihood.

    Parameters
    ----------
    res : OptimizeResult
        From ``minimize(..., method=aasn)``, `least_squares` or `laplace`.
    absolute_sigma : bool, optional
        As in `curve_fit`: unless it is true, a least-squares result is scaled by the variance of its residuals.
        Under a robust ``loss`` it has no effect: the figures are always those of Huber's covariance.
    undetermined : {"raise", "nan"}, optional
        With ``"nan"``, parameters that the data do not determine get NaN, and the others their figures.
    errordef : float, optional
        As in MINUIT, the rise of the objective that makes one standard error: 0.5 for a negative log-likelihood, and 1
        for χ² or -2 log L. It is never read from the objective.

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
    scale, variances = _scale(inverse, absolute_sigma, errordef), np.full(inverse.shape[0], np.nan)
    with memory.advising("covariance gives the figures of chosen parameters in less memory."):
        block, known, spread = inverse.determined() if _leaves_out_flat(undetermined) else _whole(inverse)
        if block:
            variances[block.members] = block.variances()
    _warn_of(spread)
    return np.sqrt(scale * np.where(known, variances, np.nan))


def covariance(
    res: OptimizeResult,
    indices: ArrayLike | slice | None = None,
    *,
    absolute_sigma: bool | None = None,
    undetermined: str = "raise",
    errordef: float = 0.5,
) -> Floats:
    """The covariance of all parameters or of chosen ones, from the inverse Hessian, at one solve each.

    Parameters
    ----------
    res : OptimizeResult
        From ``minimize(..., method=aasn)``, `least_squares` or `laplace`.
    indices : array_like of int or bool, or slice, optional
        The k parameters, as NumPy would index ``res.x``. All of them by default.
    absolute_sigma : bool, optional
        As in `curve_fit`: unless it is true, a least-squares result is scaled by the variance of its residuals.
        Under a robust ``loss`` it has no effect: the figures are always those of Huber's covariance.
    undetermined : {"raise", "nan"}, optional
        With ``"nan"``, parameters that the data do not determine get NaN, and the others their figures.
    errordef : float, optional
        As in MINUIT, the rise of the objective that makes one standard error: 0.5 for a negative log-likelihood, and 1
        for χ² or -2 log L. It is never read from the objective.

    Returns
    -------
    ndarray, shape (k, k)
        NaN in the rows and columns of variables on a bound.

    Raises
    ------
    MemoryError
        If the matrix is beyond the memory limit. The message gives its size.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from aasn_scipy import aasn, covariance
    >>> covariance(minimize(rosen, [0, 0], jac=rosen_der, method=aasn)).round(4).tolist()
    [[0.5, 1.0], [1.0, 2.005]]
    """
    inverse = _inverse_of(res)
    n = inverse.shape[0]
    chosen, scale = _chosen(slice(None) if indices is None else indices, n), _scale(inverse, absolute_sigma, errordef)
    with memory.advising("Give `indices`, or take the diagonal from standard_errors."):
        memory.require_memory(f"The covariance of {len(chosen):,} parameters", 2 * 8 * len(chosen) ** 2)
    part = inverse.determined() if _leaves_out_flat(undetermined) else None
    regular, known = (part.block, part.known) if part else (None, inverse.free)
    block = np.zeros((len(chosen), len(chosen)))
    width = max(1, BATCH_ENTRIES // n)
    for first in range(0, len(chosen) * known.any(), width):
        batch = chosen[first : first + width]
        units = np.zeros((n, len(batch)), order="F")
        units[batch, np.arange(len(batch))] = 1.0
        columns = np.array([regular.solve(unit) for unit in units.T]).T if regular else inverse.matmat(units)
        block[:, first : first + width] = columns[chosen]
    _warn_of(part.spread if part else inverse.spread)
    held = ~known[chosen]
    block[held], block[:, held] = np.nan, np.nan
    block += block.T
    block *= scale / 2
    return block


def log_determinant(res: OptimizeResult) -> float:
    """The natural logarithm of the determinant of the Hessian's free block.

    Parameters
    ----------
    res : OptimizeResult
        From ``minimize(..., method=aasn)``, `least_squares` or `laplace`.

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
    block, _, spread = _whole(_inverse_of(res))
    _warn_of(spread)
    return block.log_determinant() if block else 0.0


def profile_intervals(
    res: OptimizeResult,
    indices: ArrayLike | slice,
    level: float = 0.95,
    *,
    absolute_sigma: bool | None = None,
    errordef: float = 0.5,
) -> Floats:
    """Confidence intervals from the profile of f, which hold for a skewed likelihood and on a bound too.

    An end is where f, minimised over the other parameters, has risen by half the χ² quantile of one degree of freedom.
    For a least-squares result, that rise is scaled by the residuals' variance. Each end takes a few warm solves.

    Parameters
    ----------
    res : OptimizeResult
        From ``minimize(..., method=aasn)``, `least_squares` or `laplace`, and not pickled since.
    indices : array_like of int or bool, or slice
        The k parameters, as NumPy would index ``res.x``. For a result of `laplace`, outer ones only.
    level : float, optional
        The probability that an interval covers the true value.
    absolute_sigma : bool, optional
        As in `standard_errors`.
    errordef : float, optional
        As in `standard_errors`.

    Returns
    -------
    ndarray, shape (k, 2)
        A row (low, high) for each. An end that is never reached is the bound, or infinite.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from aasn_scipy import aasn, profile_intervals
    >>> res = minimize(lambda rate: 2 * rate[0], [1.0], bounds=[(0, None)], method=aasn)  # no events in two years
    >>> profile_intervals(res, [0]).round(3).tolist()
    [[0.0, 0.96]]
    """
    inverse = _inverse_of(res)
    chosen = _chosen(indices, inverse.shape[0])
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r:.60}.")
    if (refit := inverse.refitter) is None:
        raise ValueError(
            "Profiles need the objective, which this result no longer has: it was pickled or copied, or made with "
            "final_hess=False. Solve again, starting from res.x."
        )
    if inverse.variance == np.inf and (not absolute_sigma or inverse.small_sample is not None):
        raise ValueError("There are too few residuals for these parameters, so their variance is unknown.")
    variance = _scale(inverse, absolute_sigma, errordef)
    quantile, intervals = float(ndtri((1 + level) / 2)), np.empty((len(chosen), 2))
    best = Point(np.array(res.x), res.get("cost", res.fun), res.get("grad", res.jac))
    with SolverScope():
        rise = variance * quantile**2 / 2
        if not abs(refit.value(best.x) - best.value) <= rise / 1000 + 1e-12 * abs(best.value):
            raise ValueError("The objective at res.x is no longer what the result holds, so its data has changed.")
        for row, index in enumerate(chosen.tolist()):
            reach, trend = _first_guess(inverse, best, index, rise)
            ends = (profile_end(refit, refit.box, best, index, side * reach, trend, rise) for side in (-1, 1))
            intervals[row] = list(ends) if rise else best.x[index]
    return intervals


def _first_guess(inverse: InverseHessian, best: Point, index: int, rise: float) -> tuple[float, Floats]:
    """The distance to an end, and how x moves on the way: by the Hessian, or else by the slope at a bound."""
    unit = np.zeros(len(best.x))
    unit[index] = 1.0
    if inverse.free[index]:
        with suppress(ValueError, MemoryError):  # a singular Hessian is a ValueError too
            column = inverse.block().solve(unit)
            return math.sqrt(2 * rise * column[index]), column / column[index]
    slope, size = abs(best.gradient[index]), max(abs(best.x[index]), 1.0)
    return min(rise / slope, size) if 0 < slope < math.inf else size, unit
