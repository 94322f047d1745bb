"""Steps from corrections on top of a diagonal or an old matrix: the minimiser on F and A2, projected into the box."""

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model import prices
from aasn_scipy._model.corrections import Corrections
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.secant_kernels import project, softest
from aasn_scipy._model.secant_qp import least_in_box
from aasn_scipy._model.secant_qp_kernels import spoilt
from aasn_scipy._model.step import Step
from aasn_scipy._precision.precision import Precision
from aasn_scipy._qp.problem import BoxQP, Candidate
from aasn_scipy._qp.solver import QPSolver

_KEPT_SLOPE = 0.1  # of the unprojected step's
_SHORTENING = 0.25
_MOST_SHORTENINGS = 30
_SPOILT = 0.25  # of the promised gain
_SCALING_PAIRS, _PAIRS_IN_A_QP = 3, 30
_FORCING = 0.03  # of the first residual; the corrections assume that every solve is with the same matrix


class QuasiNewtonSteps:
    def __init__(self, box: Box, corrections: Corrections, stiffness: Floats) -> None:
        self._box, self._corrections, self._stiffness = box, corrections, stiffness

    def _solve(self, vector: Floats, free: Mask) -> Floats:
        """With the initial matrix's free block. It may overwrite `vector`."""
        raise NotImplementedError

    def _descent(self, point: Point, free: Mask) -> Floats:
        return self._corrections.descent(point.gradient, free, self._solve)

    def propose(self, point: Point, sets: ActiveSets) -> Step:
        x, gradient, free = point.x, point.gradient, sets.movable
        landing = None
        if sets.onto_bounds is not None:
            # ς knows no units, so a variable lands only if its own Newton step reaches the bound.
            falls_short = np.abs(gradient) < np.abs(sets.onto_bounds) * self._stiffness
            free, landing = free | falls_short, sets.onto_bounds * ~falls_short
        descent, box = self._descent(point, free), self._box
        target, direction = np.empty(box.n), np.empty(box.n)
        promised = slope = dot(gradient, descent)
        is_whole = has_corrections = len(self._corrections) > 0
        for _ in range(_MOST_SHORTENINGS):  # projection may cut off the part that descends
            aim = descent if landing is None else descent + landing
            slope = project(x, aim, box.lower, box.upper, gradient, target, direction)
            if is_whole and (mended := self._mended(point, free, descent, direction, promised)):
                return mended
            if slope <= _KEPT_SLOPE * promised or not has_corrections:
                break
            descent, promised, is_whole = _SHORTENING * descent, _SHORTENING * promised, False
        return Step(direction, target, slope, -slope, is_whole)

    def _mended(self, point: Point, free: Mask, descent: Floats, direction: Floats, promised: float) -> Step | None:
        """A better step, if projection has spoilt this one."""
        return None


class DiagonalSteps(QuasiNewtonSteps):
    """The diagonal may be changed in place between steps.

    Its own scale follows the last pair, and leaps whenever that meets a stiff mode. But the pairs describe those modes,
    and the diagonal stands for the rest. So it is scaled to the softest of the latest pairs, unless they can
    come to span the whole space.
    """

    def __init__(self, box: Box, corrections: Corrections, stiffness: Floats) -> None:
        QuasiNewtonSteps.__init__(self, box, corrections, stiffness)
        self._scaled, self._clipped = stiffness, np.empty(box.n, np.int32)

    def _descent(self, point: Point, free: Mask) -> Floats:
        if self._box.n > self._corrections.memory:
            scale = softest(self._corrections.latest(_SCALING_PAIRS), self._stiffness)
            self._scaled = scale * self._stiffness if 0 < scale < 1e300 else self._stiffness
        return QuasiNewtonSteps._descent(self, point, free)

    def _solve(self, vector: Floats, free: Mask) -> Floats:
        vector /= self._scaled
        return vector

    def _mended(self, point: Point, free: Mask, descent: Floats, direction: Floats, promised: float) -> Step | None:
        pairs = self._corrections.latest(_PAIRS_IN_A_QP)
        if self._box.is_open or not spoilt(pairs, descent, direction, self._clipped) > -_SPOILT * promised:
            return None
        if (least := least_in_box(self._box, point, pairs, self._scaled, free)) is None:
            return None
        step = Step.towards(point, self._box.land(point.x, least))
        step.solved = True
        return step if step.slope < 0 else None


class CorrectedSteps(QuasiNewtonSteps):
    """A solve iterates for the worth of at most so many `calls`, until a factor is the cheaper way."""

    def __init__(
        self,
        box: Box,
        corrections: Corrections,
        matrix: Curvature,
        precision: Precision,
        solver: QPSolver,
        calls: float,
    ) -> None:
        QuasiNewtonSteps.__init__(self, box, corrections, matrix.stiffness)
        assert matrix.matrix is not None
        self._matrix, self._precision, self._solver = matrix, precision, solver
        self._entries = matrix.matrix.pattern.nnz
        self._affordable = calls * prices.work_of_a_call(box.n, self._entries)
        self._factorised: Mask | None = None

    def _descent(self, point: Point, free: Mask) -> Floats:
        """An old matrix says nothing of a variable that changes by as much as its size."""
        descent = QuasiNewtonSteps._descent(self, point, free)
        return descent / max(1.0, 2 * largest_ratio(descent, self._precision.extent))

    def _solve(self, vector: Floats, free: Mask) -> Floats:
        if not free.any():
            return vector
        if self._factorised is None and self._solver.factorise_within(self._affordable, self._matrix, free):
            self._factorised = free
        if self._factorised is None:
            return self._iterate(vector, free)
        # The factor outlives changes of the free set. The corrections absorb what it then gets wrong.
        return np.where(self._factorised, self._solver.solve_by_factor(vector) * free, vector / self._stiffness)

    def _iterate(self, vector: Floats, free: Mask) -> Floats:
        """Conjugate gradients, up to the first direction of negative curvature."""
        reach = np.where(free, np.inf, 0.0)
        qp = BoxQP(self._matrix, -vector, Box(-reach, reach))
        origin = Candidate(np.zeros(len(vector)), qp.gradient, 0.0)
        qp.target = _FORCING * qp.residual(origin.step, origin.gradient)
        found = self._solver.iterate(qp, origin, self._affordable / self._entries)
        return found.step if found.value < 0 else vector / self._stiffness
