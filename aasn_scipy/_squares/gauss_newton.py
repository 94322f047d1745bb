"""Gauss-Newton steps: Newton's on JᵀW J, which is made anew from every Jacobian.

Where the residuals are large, that matrix lacks much of the curvature. A small fit learns the missing part, and any fit
puts corrections on top of each new matrix for as long as its steps are slow.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._core.settings import Settings
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.gram import WithRoot
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.corrections import Corrections
from aasn_scipy._model.damping import Damping
from aasn_scipy._model.dense_step import dense_step
from aasn_scipy._model.hessians import EXACT_ERROR
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.newton import NewtonSteps
from aasn_scipy._model.quasi_newton import CorrectedSteps
from aasn_scipy._model.step import MODEST, Layer, Move, Step
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._precision.precision import NEARBY
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._squares.problem import Fit, Squares
from aasn_scipy._squares.residual_curvature import ResidualCurvature

_WORTH_OF_A_SOLVE = 100  # calls, since a step costs a Jacobian
_MARGIN = 10  # times a Jacobian's error


def _without_flat_directions(matrix: WithRoot, error: float) -> WithRoot:
    """Made stiff where J is all error, or steps would drift there, and often onto a bound that hides the fault."""
    norms = np.sqrt(matrix.diagonal())
    if not (error and np.isfinite(matrix.root).all()):
        return matrix
    _, singular, right = np.linalg.svd(matrix.root / (norms + 1e-300), full_matrices=False)
    if not (is_flat := singular < error).any():
        return matrix
    root = np.vstack((matrix.root, right[is_flat] * norms))
    return replace(matrix, values=(root.T @ root).ravel(), root=root)


class GaussNewton(Strategy):
    layer = Layer.NEWTON

    def __init__(self, squares: Squares, solver: QPSolver, settings: Settings) -> None:
        self._squares, self._box, self._precision = squares, squares.box, squares.precision
        self._solver = solver
        self._newton = NewtonSteps(squares, solver, settings.gtol, Damping(is_curve_fit=squares.is_small))
        self._corrections = Corrections(self._box.n, settings.maxcor)
        self._rest = ResidualCurvature(self._box.n) if squares.is_small else None
        self._made_from: object = None  # the matrix's Jacobian

    def propose(self, point: Point, sets: ActiveSets) -> Step:
        self._renew(point)
        self.layer = Layer.CORRECTED if len(self._corrections) else Layer.NEWTON
        if self.layer is Layer.NEWTON:
            return self._newton(point, sets)
        matrix = self._newton.damped
        return CorrectedSteps(self._box, self._corrections, matrix, self._precision, self._solver, _WORTH_OF_A_SOLVE)(
            point, sets
        )

    def _renew(self, point: Point) -> Fit:
        fit, loss = self._squares.linearised(point.x), self._squares.loss
        if self._made_from is not fit.jacobian:
            matrix = self._squares.gram(fit.jacobian, loss.weights(fit.residuals)).finite()
            if self._rest and isinstance(matrix, WithRoot):
                whole = self._rest.added_to(matrix, fit.x, fit.jacobian, loss.slopes(fit.residuals))
                matrix = _without_flat_directions(whole, _MARGIN * self._squares.weak_error(fit))
            self._made_from, self.curvature = fit.jacobian, Curvature.of(matrix, point.gradient, self._precision.size)
            self._precision.learn_curvature(point, self.curvature)
            self._newton.use(self.curvature, max(self._squares.weak_error(fit), EXACT_ERROR) ** 2)
        return fit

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
        fit = self._renew(point)
        if self._squares.is_small:
            step = self._by_singular_values(point, fit)
            return None if self._lacks_curvature(point, step) else step
        return step if (step := self._newton.exact(point, sets)).solved else None

    def _lacks_curvature(self, point: Point, step: Step) -> bool:
        """Whether a gain that matters is none by the cost's own curvature, as at a minimum with large residuals."""
        tolerance = self._squares.tolerance(point.value)
        if step.gain <= tolerance:
            return False
        length = min(1.0, NEARBY / largest_ratio(step.direction, self._precision.extent))
        linear = length * step.slope
        bend = self._squares.cost_at(self._box.along(point.x, length, step.direction)) - point.value - linear
        return bend > tolerance and linear * linear <= 4 * bend * tolerance

    def _by_singular_values(self, point: Point, fit: Fit) -> Step:
        """Undamped, and without squaring J. Directions that are lost in J's own error are left out."""
        free, loss = self._box.unheld(point.x, point.gradient), self._squares.loss
        roots = np.sqrt(loss.weights(fit.residuals)) + 1e-300
        jacobian: Floats = (fit.jacobian.toarray() if sp.issparse(fit.jacobian) else fit.jacobian)[:, free]
        jacobian = roots[:, None] * jacobian
        norms = np.linalg.norm(jacobian, axis=0) + 1e-300
        left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
        error = _MARGIN * max(self._squares.weak_error(fit), EPSILON)
        offsets = (loss.slopes(fit.residuals) / roots) @ left * (singular > error)
        is_whole, singular = bool((singular > error).all()), np.maximum(singular, error)
        root = singular[:, None] * right * norms
        step = dense_step(self._box, point, free, root, offsets, -(offsets / singular) @ right / norms)
        return replace(step, solved=is_whole)

    def true_curvature(self, point: Point, movable: Mask) -> tuple[Curvature, int]:
        """JᵀJ shows no saddle, and products would cost a Jacobian each."""
        self._renew(point)
        return self.curvature, 0

    def adopt(self, point: Point, measured: Curvature) -> None:
        self._corrections.clear()
