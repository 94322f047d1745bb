"""The quadratic model at each point: which layer it is in, and the changes from one to another.

A run opens on the diagonal layer, and buys a matrix when the policy says so. A matrix gives Newton steps for as long
as it predicts the gradient, and then carries corrections until it is renewed. Products are the last resort of a run
without a matrix, and give the last digits where the user supplies them.
"""

import math

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import largest_magnitude, largest_ratio
from aasn_scipy._core.settings import Settings
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model import policy
from aasn_scipy._model.buyer import Buyer
from aasn_scipy._model.corrections import Corrections
from aasn_scipy._model.damping import Damping
from aasn_scipy._model.diagonal import Diagonal
from aasn_scipy._model.hessians import Hessians
from aasn_scipy._model.inverse import MatrixInverse
from aasn_scipy._model.secant_kernels import prediction_error
from aasn_scipy._model.second_order import SecondOrder
from aasn_scipy._model.step import WELL_PREDICTED, Layer, Move, Step
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR, NEARBY, SMALL_PROBLEM
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._sparsity.products import Products
from aasn_scipy._sparsity.verification import SpotCheck

_QUADRATIC_AFTER = 3  # steps; in a curved valley, one or two in a row are well predicted
_LARGEST_MEDIUM = 500  # variables
_CLEAR_DECREASE = 100  # times the noise
_MODEST = 0.3  # of the scales; after a longer step, corrections cannot stand in for a new matrix
_GAUSS_NEWTON_CALLS = 100  # the worth of an exact solve, since a step costs a Jacobian
_ROUGHLY_RIGHT = 0.03  # an old Hessian this near the true one can vouch for convergence


class Model:
    """`curvature` is the matrix, the products or the bare diagonal, as `layer` says."""

    layer: Layer
    curvature: Curvature

    def __init__(
        self, objective: Objective, hessians: Hessians, solver: QPSolver, settings: Settings, start: Point
    ) -> None:
        self._objective, self._box, self._hessians, self._solver = objective, objective.box, hessians, solver
        self._always_fresh, self._gtol = settings.variant == "paper", settings.gtol or 0.0
        self._corrections = Corrections(self._box.n, settings.maxcor)
        self._diagonal = Diagonal(self._box.unheld_gradient(start), objective.precision.size)
        self._inverse: MatrixInverse | None = None
        self._damping = Damping(is_curve_fit=self.is_gauss_newton and self.is_small)
        self._buyer = Buyer(objective, hessians, solver, start, self._gtol, at_any_price=self._always_fresh)
        self._decided_at: Point | None = None
        self._made_at: Point | None = None
        self._checked_at: Point | None = None
        self._well_predicted = math.inf  # steps in a row
        self._keeps = self.is_finishing = self._corrects_every_matrix = False
        self._insists = self._always_fresh or solver.always_factorises
        self.error = math.nan  # how far the last Newton step's model missed the gradient's change, relative to that
        self._use_diagonal()

    @property
    def is_quadratic(self) -> bool:
        """Whether the last Newton steps, or all so far, went as the model said."""
        return self._well_predicted >= _QUADRATIC_AFTER

    @property
    def has_corrections(self) -> bool:
        return len(self._corrections) > 0

    @property
    def will_correct(self) -> bool:
        """Whether corrections would follow a Newton step that was poorly predicted."""
        offer = self._hessians.estimator and self._hessians.offer
        return bool(self.curvature.matrix and offer and not policy.is_renewed_every_step(offer))

    @property
    def given(self) -> SecondOrder:
        return self._hessians.given

    @property
    def is_gauss_newton(self) -> bool:
        return self.given.is_gauss_newton

    @property
    def is_small(self) -> bool:
        return self._box.n <= SMALL_PROBLEM

    @property
    def keeps_all_digits(self) -> bool:
        """On the diagonal layer: if the problem is cheap but too large for a dense estimate, or `hess` is given."""
        return not self.is_small and (self._box.n <= _LARGEST_MEDIUM or not self._hessians.estimator)

    def sweeps_for_checks(self, curvature: Curvature, movable: Mask) -> int:
        if curvature.matrix:
            damped = self.damping.curvature.matrix
            if damped and not self.damping.is_cautious and self._solver.has_shown_convex(damped, movable):
                return 0
            return policy.sweeps_for_checks(self._solver.sweeps, is_hasty=self._gtol > 0)
        return policy.products_for_checks(self._buyer.account, are_costly=self._objective.differences is not None)

    @property
    def damping(self) -> Damping:
        return self._damping if self._damping.is_on(self.curvature) else self._damped(self.curvature, self._damping)

    def _damped(self, curvature: Curvature, damping: Damping) -> Damping:
        precision = self._objective.precision
        least_terms = precision.least_slopes() / np.maximum(precision.size, precision.ceiling + self._box.fixed)
        damping.put_on(curvature, least_terms, self._hessians.relative_error)
        return damping

    def recent_changes(self) -> list[Floats]:
        return self._corrections.recent_changes()

    def is_singular_along(self, step: Step) -> bool:
        return step.is_newton and self.damping.is_lost_in_error(step)

    def prepare(self, point: Point) -> None:
        """Settle the layer for a step from this point, and buy what pays."""
        if self._decided_at is point:
            return
        self._decided_at, has_matrix = point, self.curvature.matrix is not None
        self._buyer.count_what_is_left()
        if has_matrix and self._keeps:
            self.layer = Layer.NEWTON
        elif matrix := self._buyer.matrix(point, has_matrix, self._insists):
            self._take_up(point, matrix)
        elif has_matrix and self._hessians.can_renew:
            self.layer = Layer.CORRECTED
        elif self.layer is Layer.PRODUCTS or (self._insists and not self._always_fresh):
            self.layer, self.curvature = Layer.PRODUCTS, self._products(point)
        elif self.layer is not Layer.DIAGONAL:
            self._use_diagonal()
        self._insists = self._always_fresh
        self._buyer.begin_step()

    def _take_up(self, point: Point, matrix: SymmetricMatrix) -> None:
        assumed_scale = self._objective.precision.scale
        self._use_matrix(point, matrix)
        if self._corrects_every_matrix and self.has_corrections:
            self.layer = Layer.CORRECTED
        if self._has_overstepped(assumed_scale):
            self._use_matrix(point, self._buyer.matrix(point, has_matrix=True, insists=True) or matrix)

    def _has_overstepped(self, assumed_scale: Floats) -> bool:
        """Whether a new estimate shows that its own difference steps were far too long."""
        return not self._hessians.has_exact_products and (
            largest_ratio(assumed_scale, self._objective.precision.scale) > CLEAR
        )

    def descent(self, point: Point, free: Mask) -> Floats:
        """The quasi-Newton step on the free variables, without regard to their bounds."""
        if self.layer is Layer.DIAGONAL:
            return self._corrections.descent(point.gradient, free, self._diagonal.solve)
        if self._inverse is None:
            offer, matrix = self._hessians.offer, self.curvature.matrix
            assert offer and matrix
            work = max(offer.calls, _GAUSS_NEWTON_CALLS * self.is_gauss_newton) * policy.work_of_a_call(
                self._box.n, matrix.pattern.nnz
            )
            self._inverse = MatrixInverse(self.damping.curvature, self._solver, work)
        descent = self._corrections.descent(point.gradient, free, self._inverse.solve)
        precision = self._objective.precision
        # An old matrix says nothing of a variable that changes by as much as its size.
        return descent / max(1.0, 2 * largest_ratio(descent, np.maximum(precision.size, precision.ceiling)))

    def _use_diagonal(self) -> None:
        self.layer, self._inverse = Layer.DIAGONAL, None
        self.curvature = Curvature(self._diagonal.values.__mul__, self._diagonal.values)

    def _use_matrix(self, point: Point, matrix: SymmetricMatrix) -> None:
        self.layer, self.curvature = Layer.NEWTON, Curvature.of(matrix, point.gradient, self._objective.precision.size)
        self._made_at, self._checked_at, self._inverse = point, None, None
        if not self._corrects_every_matrix:
            self._corrections.clear()
        self._diagonal.restart_from(self.curvature.stiffness)
        self._objective.precision.learn_curvature(point, self.curvature)

    def _products(self, point: Point) -> Curvature:
        self._objective.precision.learn_curvature(point, self.curvature)
        products = Products(self._hessians.probe(point))
        return Curvature(products, self._diagonal.values, None, policy.products_for_a_step(self._buyer.account))

    def observe(self, old: Point, step: Step, move: Move, noise: float) -> None:
        """Learn from an accepted step."""
        new, corrected = move.point, self.curvature.matrix if self.layer is Layer.CORRECTED else None
        residual = largest_magnitude(self._box.unheld_gradient(new)) if self._gtol else math.inf
        self._buyer.book_step(self._corrections.is_steady, corrected)
        self._buyer.forecast(new.value, residual)
        self._keeps, has_missed = False, move.length < 1
        if step.product is not None:
            reach = largest_ratio(step.direction, self._objective.precision.scale)
            has_missed |= reach > _MODEST
            self._judge_prediction(old, step, step.product, move, noise)
            self._judge_matrix(old, move, reach, residual)
        if self.is_gauss_newton:
            self._judge_residuals(old, step, move)
        self._buyer.note_miss(has_missed and (self._solver.is_exact or not self._hessians.estimator))
        pair = None if self._needs_no_corrections else self._corrections.add(old, new, noise)
        if pair and not self.curvature.matrix:
            self._diagonal.learn(pair, old.x, new.x, self._corrections.is_steady, move.length < 1)
        elif self.layer is Layer.DIAGONAL:  # without curvature, the length that worked is all there is to learn
            self._diagonal.rescale(1 / move.length)
        self._judge_layer(step, move, is_clear=old.value - new.value > _CLEAR_DECREASE * noise)

    def _judge_prediction(self, old: Point, step: Step, product: Floats, move: Move, noise: float) -> None:
        """After a Newton step: how far it missed, and how much to damp the next."""
        new, unheld = move.point, self._box.unheld_gradient(move.point)
        self.error = error = prediction_error(
            old.x, new.x, old.gradient, new.gradient, unheld, product, move.length, self.curvature.stiffness
        )
        self._well_predicted = self._well_predicted + 1 if error <= WELL_PREDICTED and move.length == 1 else 0
        if self._solver.is_exact and step.gain > CLEAR * noise:
            self._damping.follow(step, move.length, (old.value - new.value) / step.gain)
        else:
            self._damping.follow(step, 1.0, 1.0)

    def _judge_matrix(self, old: Point, move: Move, reach: float, residual: float) -> None:
        """Whether it will serve for another Newton step. The last went `reach` of the scales."""
        error = self.error
        if self._hessians.improve_after(move.point, error if self._made_at is old else 0.0):
            self._insists = True
        elif move.length == 1 and not self._always_fresh:
            # On an old Hessian, each step cuts the gradient by about twice the last error.
            self._keeps = error <= WELL_PREDICTED or (error < 0.1 and (2 * error) ** 2 * residual <= self._gtol)
            self._keeps |= reach <= NEARBY and not self._hessians.estimator

    def _judge_layer(self, step: Step, move: Move, is_clear: bool) -> None:
        """Go back to the diagonal from a last resort that has worked, or from a matrix that keeps failing."""
        if self.layer is Layer.PRODUCTS and is_clear and not self._hessians.has_exact_products:
            self._use_diagonal()
        elif self.layer is Layer.NEWTON and not self._always_fresh:
            is_convex = not is_clear or (self._solver.was_convex and step.curvature > 0)
            may_rest = not (self._solver.always_factorises or self.is_small)
            if self._buyer.rests_after(move.length, is_convex, may_rest):
                self._start_afresh(move.point)

    def _judge_residuals(self, old: Point, step: Step, move: Move) -> None:
        """Large residuals show as short steps that gain little, and not what was promised."""
        decrease = old.value - move.point.value
        reach = move.length * largest_ratio(
            step.direction, np.maximum(self._objective.precision.size, self._objective.precision.ceiling)
        )
        is_slow = decrease < old.value / 5 and reach <= _MODEST
        is_mispredicted = move.length != 1 or abs(dot(move.point.gradient, step.direction)) > -step.slope / 10
        self._corrects_every_matrix = is_slow and (self._corrects_every_matrix or is_mispredicted)
        self._keeps &= not self._corrects_every_matrix

    def _start_afresh(self, point: Point) -> None:
        self._diagonal = Diagonal(self._box.unheld_gradient(point), self._objective.precision.size)
        self._corrections.clear()
        self._use_diagonal()

    @property
    def _needs_no_corrections(self) -> bool:
        """Whether the next step is sure to be Newton's."""
        if not self.curvature.matrix or self._corrects_every_matrix:
            return False
        return self._keeps or self._buyer.will_renew()

    def unbiased_at(self, point: Point) -> Curvature:
        """Curvature that can show a saddle, which corrections cannot. Its own error is no saddle."""
        if self._decided_at is None:
            self.prepare(point)
        matrix = self.curvature.matrix
        if matrix and (self.layer is Layer.NEWTON or self._still_holds(point, matrix)):
            return self._damped(self.curvature, Damping()).curvature
        return self._damped(self._products(point), Damping()).curvature

    def _still_holds(self, point: Point, matrix: SymmetricMatrix) -> bool:
        return SpotCheck(self._hessians.probe(point), matrix, seed=0, tolerance=_ROUGHLY_RIGHT).passed

    def _redo(self, insist: bool) -> bool:
        self._decided_at, self._keeps, self._insists = None, False, insist
        return True

    def recover(self, point: Point) -> bool:
        """After a failed search: true if a better model can be had at this point."""
        if self.layer.is_quasi_newton:
            self._corrections.clear()
            self._corrects_every_matrix = False
            return self._leave_quasi_newton(point)
        if self._hessians.calibrate(point) or (self.curvature.matrix and self._made_at is not point):
            return self._redo(insist=True)
        return self._check_source(point)

    def confirm(self, point: Point, suspects: Mask | None) -> bool:
        """Before a run ends on the model's word: true if a better model can be had at this point.

        `suspects` is None unless the diagonal layer's own test was met.
        """
        if self.layer is Layer.DIAGONAL:
            return self._confirm_diagonal(point, suspects)
        if (matrix := self.curvature.matrix) and self._made_at is not point:
            return self._confirm_old_matrix(point, matrix)
        return self._check_source(point)

    def _confirm_diagonal(self, point: Point, suspects: Mask | None) -> bool:
        if suspects is None or self.is_small or (self._hessians.estimator and self._hessians.has_exact_products):
            return self._leave_quasi_newton(point)
        self._objective.precision.learn_curvature(point, self.curvature)
        if self._made_at and self._buyer.will_finish_with_a_matrix():
            self.is_finishing = True
            return self._redo(insist=True)
        return bool(suspects.any()) and self._diagonal.soften(self._hessians.probe(point), suspects)

    def _confirm_old_matrix(self, point: Point, matrix: SymmetricMatrix) -> bool:
        is_checked, self._checked_at = self._checked_at is point, point
        if not (is_checked or self._still_holds(point, matrix)):
            return self._redo(insist=True)
        was_corrected, self.layer = self.layer is Layer.CORRECTED, Layer.NEWTON
        return was_corrected

    def _leave_quasi_newton(self, point: Point) -> bool:
        """For a matrix if one is at hand or costs little, and otherwise for products."""
        if self.curvature.matrix or self.is_small or self._hessians.can_renew:
            self._objective.precision.learn_curvature(point, self.curvature)
            return self._redo(insist=True)
        if self._objective.differences:
            return False
        self.layer = Layer.PRODUCTS
        return self._redo(insist=False)

    def _check_source(self, point: Point) -> bool:
        """Once at a point: true if the user's Hessian or the pattern has proved wrong."""
        is_checked, self._checked_at = self._checked_at is point, point
        hessians, matrix = self._hessians, self.curvature.matrix
        if is_checked:
            return False
        if hessians.reject_given(point, matrix or self.curvature):
            self._start_afresh(point)
            return self._redo(insist=self._always_fresh)
        if hessians.estimator and matrix and hessians.estimator.repair(hessians.probe(point), matrix):
            return self._redo(insist=self.is_small or self._always_fresh)
        return False
