"""The `OptimizeResult` of a run."""

import numpy as np
from scipy.optimize import OptimizeResult

from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import largest_magnitude
from aasn_scipy._core.outcome import Outcome, Status
from aasn_scipy._inference.fields import DeferredHessian, InverseHessian
from aasn_scipy._inference.final_hessian import FinalHessian
from aasn_scipy._interface.refit import Refitter
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._model.hessians import Hessians
from aasn_scipy._precision.objective import STEEP, Objective
from aasn_scipy._qp.solver import QPSolver


def build_result(
    outcome: Outcome,
    point: Point,
    nit: int,
    objective: Objective,
    hessians: Hessians,
    solver: QPSolver,
    backend: Backend,
    refitter: Refitter | None,
) -> OptimizeResult:
    """Without a `refitter`, the result keeps no function."""
    box, calls = objective.box, objective.calls
    x, gradient, is_tame = point.x, point.gradient, largest_magnitude(point.gradient) < STEEP
    final = FinalHessian(objective, hessians, point) if refitter else None
    refusal = None if final else "There is no Hessian, since the run had final_hess=False."
    inverse = InverseHessian(box.interior(x), backend.choice, final, refusal, refitter=refitter)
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
