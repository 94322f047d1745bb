"""Step 2 of Algorithm 3.2, in its two variants."""

import math
from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from aasn_scipy._core.arrays import EPSILON
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.box_kernels import largest_ratio, weighted_square
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.model import Model
from aasn_scipy._model.radius import Radius
from aasn_scipy._model.second_order import SecondOrder
from aasn_scipy._model.step import Move, Step
from aasn_scipy._newton.quasi_newton import quasi_newton_step
from aasn_scipy._precision.objective import Objective
from aasn_scipy._qp.problem import BoxQP, Candidate
from aasn_scipy._qp.solver import ALWAYS_EXACT, QPSolver

_LOOSEST = 0.1  # forcing terms: the share of the QP's first residual that may remain
_TRUSTWORTHY = 1e-4  # a step this exact can vouch for convergence
_TIGHTEST = 1e-10  # beyond this the sweeps would chase rounding
_EXACT = 1e-13  # the paper's variant solves its QP as far as rounding allows
_GTOL_SHARE = 0.5  # leaves the other half for the model's error


class Direction(ABC):
    def __init__(self, objective: Objective, solver: QPSolver, gtol: float | None) -> None:
        self._objective, self._box, self._solver, self._gtol = objective, objective.box, solver, gtol

    @abstractmethod
    def __call__(self, point: Point, model: Model, sets: ActiveSets) -> Step: ...

    def observe(self, old: Point, step: Step, move: Move, error: float) -> None:  # noqa: B027
        """Learn from a step whose model missed the gradient's change by this relative `error`."""

    def tighten(self) -> bool:
        """True if the last step was inexact and the next will not be."""
        return False

    def retreat(self, step: Step) -> bool:
        """After a failed search: true if a more cautious direction is worth trying."""
        return False


class PaperDirection(Direction):
    """(3.5): the QP (3.3) on F with a modified Cholesky factor, and projected gradient steps (3.8) on the rest."""

    def __call__(self, point: Point, model: Model, sets: ActiveSets) -> Step:
        curvature = model.curvature
        free, x, gradient = sets.free, point.x, point.gradient
        lower, upper = self._box.lower - x, self._box.upper - x
        direction, solved = np.minimum(np.maximum(-gradient, lower), upper), True
        if free.any():
            qp = BoxQP(
                self._made_convex(curvature, sets, model.given),
                gradient,
                Box(np.where(free, lower, 0.0), np.where(free, upper, 0.0)),
            )
            origin = Candidate(np.zeros(len(x)), gradient, 0.0)
            qp.target = _EXACT * qp.residual(origin.step, gradient)
            solution = self._solver.solve(qp, origin)
            direction, solved = np.where(free, solution.step, direction), solution.solved
        step = Step.of(self._box, point, direction, curvature.dot(direction * ~self._box.fixed), solved)
        step.curvature = 0.0  # Armijo's rule as printed knows the slope alone
        return step

    def _made_convex(self, curvature: Curvature, sets: ActiveSets, given: SecondOrder) -> Curvature:
        if (matrix := curvature.matrix) is None:
            raise ValueError(
                "variant='paper' factorises the Hessian, but no sparse one could be found. "
                f"{given.how_to_give_a_matrix()} The default variant needs none."
            )
        cholesky = self._solver.cholesky(matrix.pattern)
        cholesky.factorize(matrix, curvature.stiffness, sets.free)
        return curvature if cholesky.modification is None else curvature.plus_diagonal(cholesky.modification)


class RefinedDirection(Direction):
    """One QP in all the variables. A1 and A3 start on their bounds, and the QP may release them."""

    def __init__(self, objective: Objective, solver: QPSolver, gtol: float | None) -> None:
        super().__init__(objective, solver, gtol)
        self._radius = Radius(objective.precision)
        self._has_bounds = bool(((np.isfinite(self._box.lower) | np.isfinite(self._box.upper)) > self._box.fixed).any())
        self._forcing = self._last_forcing = self._loosest = _LOOSEST

    def __call__(self, point: Point, model: Model, sets: ActiveSets) -> Step:
        if model.layer.is_quasi_newton:
            return quasi_newton_step(self._box, point, model, sets)
        if self._is_all_rounding(point, model):
            self._last_forcing, zeros = _TIGHTEST, np.zeros(self._box.n)
            return Step.of(self._box, point, zeros, zeros, solved=True)
        step = self._minimise(point, model, sets)
        if self._solver.is_exact and not self._solver.was_convex:
            self._solver.give_up_exact_steps()
            # No variable is to change sign, or double, in one step of a model that is not convex.
            self._radius.restart(np.maximum(self._objective.precision.size, self._objective.precision.ceiling) / 2)
            step = self._minimise(point, model, sets)
        for _ in range(3):
            if not model.damping.revise(step, partial(self._doubt, point, model, step)):
                break
            step = self._minimise(point, model, sets)
        return step

    def _doubt(self, point: Point, model: Model, step: Step) -> float:
        """Of the step's slope. A larger one is real, or the line search will show that it is not."""
        objective = self._objective
        return min(
            objective.slope_error(point, model.curvature, step.direction), objective.precision.noise(point.value)
        )

    def _is_all_rounding(self, point: Point, model: Model) -> bool:
        """Then the step would be noise. Only on a quadratic, since a steep valley's floor has such a gradient too."""
        objective = self._objective
        if self._gtol is not None or objective.differences or not (model.is_quadratic and model.curvature.matrix):
            return False
        unheld, precision = self._box.unheld_gradient(point), objective.precision
        # Even the softest mode that a Hessian can show must have nothing left to gain.
        is_harmless = weighted_square(unheld, model.curvature.stiffness) <= _TIGHTEST**2 * precision.magnitude
        return is_harmless and largest_ratio(unheld, objective.gradient_error(point, model.curvature)) <= 1

    def _minimise(self, point: Point, model: Model, sets: ActiveSets) -> Step:
        curvature = model.damping.curvature
        gradient, matrix = point.gradient, curvature.matrix
        region = self._radius.region(self._box, point.x, curvature.stiffness)
        qp = BoxQP(curvature, gradient, region, gtol=_GTOL_SHARE * (self._gtol or 0.0), has_bounds=self._has_bounds)
        qp.may_be_quadratic = model.is_quadratic
        if matrix and self._solver.has_cheap_factor(qp, matrix):  # damping then limits the step, and keeps its shape
            qp.box = self._radius.widest_region(self._box, point.x, curvature.stiffness)
        self._last_forcing = _TIGHTEST if matrix and matrix.pattern.nnz <= ALWAYS_EXACT else self._forcing
        qp.is_rough = self._last_forcing == _LOOSEST and (model.will_correct or self._solver.is_exact)
        qp.target = self._target(point, curvature)
        start = Candidate(np.zeros(len(gradient)), gradient, 0.0)
        if sets.onto_bounds is not None and (landed := qp.candidate(qp.box.clip(sets.onto_bounds))).value < 0:
            start = landed
        solution = self._solver.solve(qp, start)
        solved = solution.solved and not model.damping.is_cautious and not self._radius.has_cut(solution.step)
        product = solution.gradient - gradient - model.damping.extra * solution.step
        return Step.of(self._box, point, solution.step, product, solved)

    def _target(self, point: Point, curvature: Curvature) -> float:
        """Of the QP's residual. Below the gradient's own rounding, only a step that must vouch for convergence goes."""
        residual = math.sqrt(weighted_square(self._box.unheld_gradient(point), curvature.stiffness))
        if self._last_forcing >= _TRUSTWORTHY or not curvature.matrix or curvature.matrix.pattern.nnz <= ALWAYS_EXACT:
            return self._last_forcing * residual
        rounding = EPSILON * math.sqrt(dot(point.x * curvature.stiffness, point.x))
        return max(self._last_forcing * residual, min(_TRUSTWORTHY * residual, rounding))

    def observe(self, old: Point, step: Step, move: Move, error: float) -> None:
        if not step.is_newton:
            return
        # The next model should be better than this one was, by as much as Newton's method gains.
        self._forcing = max(min(self._loosest, error * math.sqrt(error)), _TIGHTEST)
        self._radius.update(old, step, move, error)

    def tighten(self) -> bool:
        was_loose = self._last_forcing > _TRUSTWORTHY
        self._loosest = _TRUSTWORTHY
        self._forcing = min(self._forcing, _TRUSTWORTHY)
        return was_loose

    def retreat(self, step: Step) -> bool:
        return self._radius.shrink(step)
