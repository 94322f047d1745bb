"""Gauss-Newton steps: Newton's on JᵀW J, which is made anew from every Jacobian.

Where the residuals are large, that matrix lacks much of the curvature. Corrections then go on top of each new matrix,
for as long as the steps are slow.
"""

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._core.settings import Settings
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.corrections import Corrections
from aasn_scipy._model.damping import Damping
from aasn_scipy._model.hessians import EXACT_ERROR
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.newton import NewtonSteps
from aasn_scipy._model.quasi_newton import CorrectedSteps
from aasn_scipy._model.step import MODEST, Layer, Move, Step
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._squares.problem import Squares

_WORTH_OF_A_SOLVE = 100  # calls, since a step costs a Jacobian


class GaussNewton(Strategy):
    layer = Layer.NEWTON

    def __init__(self, squares: Squares, solver: QPSolver, settings: Settings) -> None:
        self._squares, self._box, self._precision = squares, squares.box, squares.precision
        self._solver = solver
        self._newton = NewtonSteps(squares, solver, settings.gtol, Damping())
        self._corrections = Corrections(self._box.n, settings.maxcor)
        self._made_from: object = None  # the matrix's Jacobian

    def propose(self, point: Point, sets: ActiveSets) -> Step:
        self._renew(point)
        self.layer = Layer.CORRECTED if len(self._corrections) else Layer.NEWTON
        if self.layer is Layer.NEWTON:
            step = self._newton(point, sets)
            step.path = self._newton.path(point, step, self._with_the_same_factor)
            return step
        matrix = self._newton.damped
        steps = CorrectedSteps(self._box, self._corrections, matrix, self._precision, self._solver, _WORTH_OF_A_SOLVE)
        return steps.propose(point, sets)

    def _with_the_same_factor(self, trial: Point) -> Floats:
        return -self._solver.solve_by_factor(trial.gradient)

    def _renew(self, point: Point) -> None:
        fit, loss = self._squares.linearised(point.x), self._squares.loss
        if self._made_from is not fit.jacobian:
            matrix = self._squares.gram(fit.jacobian, loss.weights(fit.residuals)).finite()
            self._made_from, self.curvature = fit.jacobian, Curvature.of(matrix, point.gradient, self._precision.size)
            self._precision.learn_curvature(point, self.curvature)
            self._newton.use(self.curvature, max(self._squares.jacobian_error, EXACT_ERROR) ** 2)

    def accept(self, old: Point, step: Step, move: Move) -> None:
        """Large residuals show as short steps that gain little, and not what was promised."""
        new = move.point
        if step.is_newton:
            self._newton.observe(old, step, move)
        reach = move.length * largest_ratio(step.direction, self._precision.extent)
        is_slow = old.value - new.value < old.value / 5 and reach <= MODEST
        is_mispredicted = move.length != 1 or abs(dot(new.gradient, step.direction)) > -step.slope / 10
        if is_slow and (is_mispredicted or len(self._corrections)):
            self._corrections.add(old, new, self._precision.noise(old.value))
        else:
            self._corrections.clear()

    def improve(self, point: Point) -> bool:
        self._corrections.clear()
        return self.layer is Layer.CORRECTED

    def retreat(self, step: Step) -> bool:
        return self._newton.retreat(step)

    def checked_step(self, point: Point, sets: ActiveSets) -> Step | None:
        self._renew(point)
        return step if (step := self._newton.exact(point, sets)).solved else None

    def true_curvature(self, point: Point, movable: Mask) -> tuple[Curvature, int]:
        """JᵀJ shows no saddle, and products would cost a Jacobian each."""
        self._renew(point)
        return self.curvature, 0

    def adopt(self, point: Point, measured: Curvature) -> None:
        self._corrections.clear()
