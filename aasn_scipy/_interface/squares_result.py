"""SciPy's result of `least_squares`, with what standard errors need."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Point
from aasn_scipy._core.outcome import Ground, Outcome, Status
from aasn_scipy._inference.fields import InverseHessian
from aasn_scipy._inference.final_gram import FinalGram
from aasn_scipy._interface.refit import Refitter
from aasn_scipy._squares.problem import Squares

_BY_STATUS = {Status.LIMIT: 0, Status.CALLBACK: -2}  # and -1 for the failures that SciPy does not detect
_BY_GROUND = {Ground.GRADIENT: 1, Ground.DECREASE: 2, Ground.STEP: 3}


def _rescaled(jacobian: Any, factors: Floats) -> Any:
    if isinstance(jacobian, LinearOperator):
        return aslinearoperator(sp.diags(factors)) @ jacobian
    if not sp.issparse(jacobian):
        return factors[:, None] * jacobian
    data = jacobian.data * np.repeat(factors, np.diff(jacobian.indptr))
    return sp.csr_array((data, jacobian.indices, jacobian.indptr), jacobian.shape)


def build_result(outcome: Outcome, point: Point, nit: int, squares: Squares, refitter: Refitter) -> OptimizeResult:
    box, fit = squares.box, squares.linearised(point.x)
    loss, jacobian = squares.loss, fit.jacobian
    if not loss.is_linear:
        jacobian = _rescaled(jacobian, np.sqrt(loss.curvatures(fit.residuals)))
    variance, small_sample = loss.scatter(fit.residuals, int(np.count_nonzero(~box.fixed)))
    inverse = InverseHessian(
        box.interior(point.x),
        "auto",
        FinalGram(jacobian, squares, point),
        variance=variance,
        small_sample=small_sample,
        refitter=refitter,
    )
    return OptimizeResult(
        x=point.x.copy(),
        cost=fit.cost,
        fun=fit.residuals,
        jac=jacobian if isinstance(jacobian, LinearOperator) else jacobian.copy(),
        grad=point.gradient,
        optimality=float(np.abs(box.unheld_gradient(point)).max()),
        active_mask=box.active_mask(point),
        nfev=squares.nfev,
        njev=squares.njev,
        nit=nit,
        status=_BY_GROUND[outcome.ground] if outcome.ground else _BY_STATUS.get(outcome.status, -1),
        message=outcome.message,
        success=outcome.status == Status.CONVERGED,
        hess_inv=inverse,
    )
