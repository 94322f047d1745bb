"""The `OptimizeResult` of a run."""

import numpy as np
from scipy.optimize import OptimizeResult

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.box_kernels import largest_magnitude
from aasn_scipy._core.outcome import Outcome, Status
from aasn_scipy._inference.fields import DeferredHessian, InverseHessian
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._precision.objective import STEEP
from aasn_scipy._qp.solver import QPSolver

NO_FINAL_HESS = "There is no Hessian, since the run had final_hess=False."


def build_result(
    outcome: Outcome,
    point: Point,
    nit: int,
    box: Box,
    calls: Calls,
    solver: QPSolver,
    backend: Backend,
    inverse: InverseHessian,
) -> OptimizeResult:
    x, gradient, is_tame = point.x, point.gradient, largest_magnitude(point.gradient) < STEEP
    return OptimizeResult(
        x=x.copy(),
        fun=point.value,
        jac=gradient.copy() if is_tame else np.where(np.abs(gradient) == STEEP, gradient * np.inf, gradient),
        success=outcome.status == Status.CONVERGED,
        status=int(outcome.status),
        message=outcome.message,
        nit=nit,
        nfev=calls.nfev,
        njev=calls.njev,
        nhev=calls.nhev,
        nfact=solver.factorisations,
        optimality=box.optimality(x, gradient),
        active_mask=box.active_mask(point),
        linear_solver=backend.name,
        hess=DeferredHessian.of(inverse),
        hess_inv=inverse,
    )
