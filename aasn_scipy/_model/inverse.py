"""A Hessian as the initial matrix of the corrections: solves with its free block."""

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._qp.problem import BoxQP, Candidate
from aasn_scipy._qp.solver import QPSolver

_FORCING = 0.03  # of the first residual; the corrections assume that every solve is with the same matrix


class MatrixInverse:
    """By at most `affordable` work of iteration a solve, until a factor is the cheaper way."""

    def __init__(self, curvature: Curvature, solver: QPSolver, affordable: float) -> None:
        self._curvature, self._solver, self._affordable = curvature, solver, affordable
        self._factorised: Mask | None = None

    def solve(self, vector: Floats, free: Mask) -> Floats:
        curvature = self._curvature
        if not free.any():
            return vector
        if self._factorised is None and self._solver.factorise_within(self._affordable, curvature, free):
            self._factorised = free
        if self._factorised is None:
            return self._iterate(vector, free)
        # The factor outlives changes of the free set. The corrections absorb what it then gets wrong.
        return np.where(self._factorised, self._solver.solve_by_factor(vector) * free, vector / curvature.stiffness)

    def _iterate(self, vector: Floats, free: Mask) -> Floats:
        """Conjugate gradients, up to the first direction of negative curvature."""
        assert self._curvature.matrix is not None
        reach = np.where(free, np.inf, 0.0)
        qp = BoxQP(self._curvature, -vector, Box(-reach, reach))
        origin = Candidate(np.zeros(len(vector)), qp.gradient, 0.0)
        qp.target = _FORCING * qp.residual(origin.step, origin.gradient)
        found = self._solver.iterate(qp, origin, self._affordable / self._curvature.matrix.pattern.nnz)
        return found.step if found.value < 0 else vector / self._curvature.stiffness
