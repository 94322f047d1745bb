"""Algorithm 3.2 to the letter: a new Hessian at every point, the direction (3.5), and Armijo's rule by halving."""

import numpy as np

from aasn_scipy._core.arrays import Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._model import prices
from aasn_scipy._model.damping import Damping
from aasn_scipy._model.hessians import Hessians
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.newton import damped
from aasn_scipy._model.step import Layer, Move, Step
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._precision.objective import Objective
from aasn_scipy._qp.problem import BoxQP, Candidate
from aasn_scipy._qp.solver import QPSolver

_EXACT = 1e-13  # the QP is solved as far as rounding allows


class PaperSteps(Strategy):
    layer = Layer.NEWTON

    def __init__(self, objective: Objective, hessians: Hessians, solver: QPSolver) -> None:
        self._objective, self._box, self._hessians, self._solver = objective, objective.box, hessians, solver
        self._made_at: Point | None = None

    def propose(self, point: Point, sets: ActiveSets) -> Step:
        """The QP (3.3) on F with a modified Cholesky factor, and projected gradient steps (3.8) on the rest."""
        self._renew(point)
        free, x, gradient = sets.free, point.x, point.gradient
        lower, upper = self._box.lower - x, self._box.upper - x
        direction, solved = np.minimum(np.maximum(-gradient, lower), upper), True
        if free.any():
            qp = BoxQP(self._made_convex(free), gradient, Box(np.where(free, lower, 0.0), np.where(free, upper, 0.0)))
            origin = Candidate(np.zeros(len(x)), gradient, 0.0)
            qp.target = _EXACT * qp.residual(origin.step, gradient)
            solution = self._solver.solve(qp, origin)
            direction, solved = np.where(free, solution.step, direction), solution.solved
        step = Step.of(self._box, point, direction, self.curvature.dot(direction * ~self._box.fixed), solved)
        step.curvature = 0.0  # Armijo's rule as printed knows the slope alone
        return step

    def _renew(self, point: Point) -> None:
        """Step 4."""
        if self._made_at is point:
            return
        hessians, precision = self._hessians, self._objective.precision
        matrix = None if hessians.estimator else hessians.from_user(point)
        if hessians.estimator and not (matrix := hessians.estimator.obtain(point, hessians.probe(point))):
            raise ValueError(
                "variant='paper' factorises the Hessian, but no sparse one could be found. "
                f"{hessians.given.how_to_give_a_matrix()} The default variant needs none."
            )
        assert matrix is not None
        self._made_at, self.curvature = point, Curvature.of(matrix, point.gradient, precision.size)
        precision.learn_curvature(point, self.curvature)

    def _made_convex(self, free: Mask) -> Curvature:
        curvature = self.curvature
        assert curvature.matrix is not None
        cholesky = self._solver.cholesky(curvature.matrix.pattern)
        cholesky.factorize(curvature.matrix, curvature.stiffness, free)
        return curvature if cholesky.modification is None else curvature.plus_diagonal(cholesky.modification)

    def accept(self, old: Point, step: Step, move: Move) -> None:
        """Nothing is carried from one point to the next."""

    def adopt(self, point: Point, measured: Curvature) -> None:
        """Nor is this."""

    def improve(self, point: Point) -> bool:
        hessians, matrix = self._hessians, self.curvature.matrix
        assert matrix is not None
        if hessians.reject_given(point, matrix) or (
            hessians.estimator
            and (
                hessians.estimator.repair(hessians.probe(point), matrix)
                or self._objective.measure_gradient_noise(point)
            )
        ):
            self._made_at = None
        return self._made_at is None

    def retreat(self, step: Step) -> bool:
        return False

    def checked_step(self, point: Point, sets: ActiveSets) -> Step | None:
        """None, since the step (3.8) on the active variables is no Newton step."""
        return None

    def true_curvature(self, point: Point, movable: Mask) -> tuple[Curvature, int]:
        self._renew(point)
        curvature = damped(Damping(), self.curvature, self._hessians.relative_error, self._objective.precision)
        return curvature, prices.sweeps_for_checks(self._solver.sweeps, is_hasty=False)
