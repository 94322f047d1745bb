"""The choice among the ways to compute a step.

A run opens on the diagonal, and buys a matrix when `prices.py` says that one pays. A matrix gives Newton steps for as
long as it predicts the gradient, and then carries corrections until it is renewed. Products are the last resort of a
run without a matrix.
"""

import math
from enum import Enum, auto

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import has_mostly_slight_entries, largest_magnitude, largest_ratio
from aasn_scipy._core.settings import Settings
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model import prices
from aasn_scipy._model.buyer import Buyer
from aasn_scipy._model.corrections import Corrections
from aasn_scipy._model.damping import Damping
from aasn_scipy._model.diagonal import Diagonal
from aasn_scipy._model.hessians import Hessians
from aasn_scipy._model.hints import Hints
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.newton import NewtonSteps, damped
from aasn_scipy._model.quasi_newton import CorrectedSteps, DiagonalSteps, QuasiNewtonSteps
from aasn_scipy._model.step import MODEST, WELL_PREDICTED, Layer, Move, Step
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import NEARBY
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._sparsity.probes import difference_probe
from aasn_scipy._sparsity.products import Products
from aasn_scipy._sparsity.verification import SpotCheck

_CLEAR_DECREASE = 100  # times the noise
_ODD_UNITS = 1e-8  # of the largest gradient entry
_ROUGHLY_RIGHT = 0.03  # an old Hessian this near the true one can vouch for convergence
_APPROXIMATE = 0.3  # of a row's terms


class _Plan(Enum):
    """For the next step."""

    STAY = auto()
    CHOOSE = auto()
    INSIST = auto()  # on a matrix, or else on products


class Policy:
    """A `Strategy`."""

    def __init__(
        self, objective: Objective, hessians: Hessians, solver: QPSolver, settings: Settings, start: Point, hints: Hints
    ) -> None:
        self._objective, self._box, self._precision = objective, objective.box, objective.precision
        self._hessians, self._solver, self._gtol = hessians, solver, settings.gtol or 0.0
        self._corrections = Corrections(self._box.n, settings.maxcor)
        self._newton = NewtonSteps(objective, solver, settings.gtol, Damping())
        self._buyer = Buyer(objective, hessians, solver, start, self._gtol)
        self._plan = _Plan.INSIST if solver.always_factorises else _Plan.CHOOSE
        self._made_at: Floats | None = None  # the matrix's point
        self._start_afresh(start)
        self._take_up(hints, start)

    def _take_up(self, hints: Hints, start: Point) -> None:
        estimator, matrix = self._hessians.estimator, hints.matrix
        self._is_scaled = hints.diagonal is not None
        if hints.diagonal is not None:
            self._diagonal.restart_from(hints.diagonal)
        if estimator and hints.coloring:
            estimator.start_from(hints.coloring)
        if matrix and self._objective.is_small:
            self._corrections.start_from(matrix.to_scipy().toarray(), self._box.unheld(start.x, start.gradient))
        elif estimator and estimator.coloring and (offer := estimator.offer) and self._plan is _Plan.CHOOSE:
            self._plan = _Plan.INSIST
            if matrix and matrix.pattern is estimator.pattern and not prices.is_renewed_every_step(offer):
                self._use_matrix(Point(start.x.copy(), start.value, start.gradient), matrix)  # not made at this point
                self._use_corrected()
                self._plan = _Plan.STAY
        elif estimator and not estimator.pattern:
            self._buyer.wait_for(hints.steps_without_a_matrix)

    def hints(self) -> Hints:
        estimator, matrix, offer = self._hessians.estimator, self.curvature.matrix, self._hessians.offer
        if self._objective.is_small:
            matrix = self._objective.surveyed_hessian() or matrix
            return Hints(self._diagonal.values, matrix)
        if not matrix:
            return Hints(self._diagonal.values, steps_without_a_matrix=self._buyer.steps_without_a_matrix)
        is_dear = estimator and offer and not (prices.is_renewed_every_step(offer) or matrix.pattern.is_dense)
        return Hints(self._diagonal.values, matrix if is_dear else None, estimator.coloring if estimator else None)

    def propose(self, point: Point, sets: ActiveSets) -> Step:
        self._choose(point)
        self._buyer.begin_step()
        if self.layer.is_quasi_newton:
            return self._quasi_newton.propose(point, sets)
        offer = self._hessians.estimator and self.curvature.matrix and self._hessians.offer
        step = self._newton(point, sets, is_provisional=bool(offer and not prices.is_renewed_every_step(offer)))
        if self._solver.is_exact and self._buyer.pays_to_look_ahead():
            step.path = self._newton.path(point, step, self._with_a_new_matrix)
        return step

    def _with_a_new_matrix(self, trial: Point) -> Floats | None:
        """The old one would take the turn of the valley's wall for a slope along its floor."""
        matrix = self._buyer.matrix_ahead(trial)
        return None if matrix is None else self._newton.step_on(matrix, trial)

    def _choose(self, point: Point) -> None:
        plan, self._plan, has_matrix = self._plan, _Plan.STAY, self.curvature.matrix is not None
        if plan is _Plan.STAY:
            return
        if not (self._buyer.account.stepping or has_matrix or self._is_scaled):
            self._measure_odd_units(point)
        if matrix := self._buyer.matrix(point, has_matrix, insists=plan is _Plan.INSIST):
            self._use_matrix(point, matrix)
        elif has_matrix and self._hessians.can_renew:
            self._use_corrected()
        elif self.layer is Layer.PRODUCTS or plan is _Plan.INSIST:
            self._use_products(point)
        elif self.layer is not Layer.DIAGONAL:
            self._use_diagonal()

    def _measure_odd_units(self, point: Point) -> None:
        """Steps teach the diagonal about one variable each, which is too slow where most are in units of their own."""
        objective = self._objective
        if objective.differences or self.has_users_hessian:
            return
        if has_mostly_slight_entries(self._box.unheld_gradient(point), _ODD_UNITS):
            self._diagonal.restart_from(objective.measure_stiffness(point, self._diagonal.values))

    def _start_afresh(self, point: Point) -> None:
        self._diagonal = Diagonal(self._box.unheld_gradient(point), self._precision.size)
        self._corrections.clear()
        self._use_diagonal()

    def _use_diagonal(self) -> None:
        values = self._diagonal.values
        self.layer, self.curvature = Layer.DIAGONAL, Curvature(values.__mul__, values)
        self._quasi_newton: QuasiNewtonSteps = DiagonalSteps(self._box, self._corrections, values)

    def _use_matrix(self, point: Point, matrix: SymmetricMatrix) -> None:
        self.layer, self.curvature = Layer.NEWTON, Curvature.of(matrix, point.gradient, self._precision.size)
        self._made_at = point.x
        self._corrections.clear()
        self._diagonal.restart_from(self.curvature.stiffness)
        self._precision.learn_curvature(point, self.curvature)
        self._newton.use(self.curvature, self._hessians.relative_error)

    def _use_corrected(self) -> None:
        if self.layer is not Layer.CORRECTED and (offer := self._hessians.offer):
            self.layer = Layer.CORRECTED
            self._quasi_newton = CorrectedSteps(
                self._box, self._corrections, self._newton.damped, self._precision, self._solver, offer.calls
            )

    def _use_products(self, point: Point) -> None:
        self.layer, self.curvature = Layer.PRODUCTS, self._products(point)
        self._newton.use(self.curvature, self._hessians.relative_error)

    def _products(self, point: Point) -> Curvature:
        self._precision.learn_curvature(point, self.curvature)
        products = Products(self._hessians.probe(point))
        return Curvature(products, self._diagonal.values, None, prices.products_for_a_step(self._buyer.account))

    def accept(self, old: Point, step: Step, move: Move) -> None:
        new, noise = move.point, self._precision.noise(old.value)
        residual = largest_magnitude(self._box.unheld_gradient(new)) if self._gtol else math.inf
        corrected = self.curvature.matrix if self.layer is Layer.CORRECTED else None
        self._buyer.book_step(self._corrections.is_steady, corrected, move.length >= 1)
        self._buyer.forecast(new.value, residual)
        self._plan, has_missed = _Plan.CHOOSE, move.length < 1
        if is_newton := step.is_newton and not self.layer.is_quasi_newton:
            reach = largest_ratio(step.direction, self._precision.scale)
            has_missed |= reach > MODEST
            self._newton.observe(old, step, move)
            self._plan = self._plan_after_newton(old, move, reach, residual)
        self._buyer.note_miss(has_missed and (self._solver.is_exact or not self._hessians.estimator))
        if not (self.curvature.matrix and (self._plan is _Plan.STAY or self._buyer.will_renew())):
            self._correct(old, move, noise)
        if is_newton:
            self._fall_back(step, move, is_clear=old.value - new.value > _CLEAR_DECREASE * noise)

    def _plan_after_newton(self, old: Point, move: Move, reach: float, residual: float) -> _Plan:
        """Whether the matrix will serve for another step. The last went `reach` of the scales."""
        error = self._newton.error
        if self._hessians.improve_after(move.point, error if self._made_at is old.x else 0.0):
            return _Plan.INSIST
        # On an old Hessian, each step cuts the gradient by about twice the last error.
        holds = error <= WELL_PREDICTED or (error < 0.1 and (2 * error) ** 2 * residual <= self._gtol)
        holds |= reach <= NEARBY and not self._hessians.estimator
        return _Plan.STAY if holds and move.length == 1 and self.curvature.matrix else _Plan.CHOOSE

    def _correct(self, old: Point, move: Move, noise: float) -> None:
        pair = self._corrections.add(old, move.point, noise)
        if pair and not self.curvature.matrix:
            self._diagonal.learn(pair, old.x, move.point.x, self._corrections.is_steady, move.length < 1)
        elif self.layer is Layer.DIAGONAL:  # without curvature, the length that worked is all there is to learn
            self._diagonal.rescale(1 / move.length)

    def _fall_back(self, step: Step, move: Move, is_clear: bool) -> None:
        """To the diagonal, from a last resort that has worked or from a matrix that keeps failing."""
        if self.layer is Layer.PRODUCTS:
            if is_clear and not self._hessians.has_exact_products:
                self._use_diagonal()
            return
        is_convex = not is_clear or (self._solver.was_convex and step.curvature > 0)
        may_rest = not (self._solver.always_factorises or self._objective.is_small)
        if self._buyer.rests_after(move.length, is_convex, may_rest):
            self._start_afresh(move.point)
            self._plan = _Plan.CHOOSE

    def improve(self, point: Point) -> bool:
        """A matrix if one is at hand or costs little, otherwise products; and then a check of their source."""
        if self.layer.is_quasi_newton or (self.curvature.matrix and self._made_at is not point.x):
            self._corrections.clear()
            self._precision.learn_curvature(point, self.curvature)
            if self.curvature.matrix or self._objective.is_small or self._hessians.can_renew:
                self._plan = _Plan.INSIST
            elif not self._objective.differences:
                self._use_products(point)
            return self._plan is _Plan.INSIST or self.layer is Layer.PRODUCTS
        if not self._hessians.has_exact_products and self._objective.measure_gradient_noise(point):
            self._plan = _Plan.INSIST if self.curvature.matrix else _Plan.CHOOSE
            return True
        return self._mend_source(point)

    def _mend_source(self, point: Point) -> bool:
        """True if the user's Hessian or the pattern has proved wrong."""
        hessians, matrix = self._hessians, self.curvature.matrix
        if hessians.reject_given(point, matrix or self.curvature):
            self._start_afresh(point)
            self._plan = _Plan.CHOOSE
        elif hessians.estimator and matrix and hessians.estimator.repair(hessians.probe(point), matrix):
            self._plan = _Plan.INSIST if self._objective.is_small else _Plan.CHOOSE
        return self._plan is not _Plan.STAY

    def retreat(self, step: Step) -> bool:
        return not self.layer.is_quasi_newton and self._newton.retreat(step)

    def checked_step(self, point: Point, sets: ActiveSets) -> Step | None:
        """A small problem's estimates are left to the certificate, which also finds their steps."""
        if self._objective.is_small and not self.has_users_hessian:
            return None
        offer = self._made_at is not None and not self.curvature.matrix and self._hessians.offer
        if offer and prices.finishes(offer, self._buyer.account):
            if matrix := self._buyer.matrix(point, has_matrix=False, insists=True):
                self._use_matrix(point, matrix)
        if not (self.curvature.matrix or self._objective.is_small):
            if not (self.has_users_hessian and self._hessians.estimator):
                return None
            self._use_products(point)
        holds = self.layer is not Layer.DIAGONAL and self._holds(point)
        if not (holds or self._made_at is point.x or self.layer is Layer.PRODUCTS):
            self._plan = _Plan.INSIST
            self._choose(point)
            holds = self._made_at is point.x and self._holds(point)
        if not holds and self._made_at is point.x and not self._hessians.estimator:
            if step := self._step_of_an_approximation(point, sets):
                return step
        if not holds:
            self._mend_source(point)
            return None
        self.layer = Layer.NEWTON if self.curvature.matrix else Layer.PRODUCTS
        return step if (step := self._newton.exact(point, sets)).solved else None

    def _holds(self, point: Point, tolerance: float = _ROUGHLY_RIGHT) -> bool:
        claimed = self.curvature.matrix or self.curvature
        return SpotCheck(difference_probe(self._objective, point), claimed, seed=0, tolerance=tolerance).passed

    def _step_of_an_approximation(self, point: Point, sets: ActiveSets) -> Step | None:
        """A `hess` such as Gauss and Newton's can vouch for a step along which f curves about as it says."""
        if not self._holds(point, _APPROXIMATE) or not (step := self._newton.exact(point, sets)).solved:
            return None
        measured = dot(step.direction, Products(difference_probe(self._objective, point))(step.direction))
        return step if abs(measured - step.curvature) <= step.curvature / 2 else None

    def true_curvature(self, point: Point, movable: Mask) -> tuple[Curvature, int]:
        """Damped, since its own error is no saddle."""
        if not self._buyer.account.stepping:
            self._choose(point)
        if self.curvature.matrix and (self.layer is Layer.NEWTON or self._holds(point)):
            curvature, sweeps = self.curvature, prices.sweeps_for_checks(self._solver.sweeps, is_hasty=self._gtol > 0)
            sweeps *= not self._newton.has_shown_convex(movable)
        else:
            curvature = self._products(point)
            sweeps = prices.products_for_checks(self._buyer.account, self._objective.differences is not None)
        return damped(Damping(), curvature, self._hessians.relative_error, self._precision), sweeps

    def adopt(self, point: Point, measured: Curvature) -> None:
        if measured.matrix and self._hessians.estimator:
            self._hessians.estimator.note_dense()
            self._use_matrix(point, measured.matrix)
        elif self.layer is Layer.DIAGONAL and largest_ratio(self._diagonal.values, measured.stiffness) > 1:
            self._corrections.clear()
            self._diagonal.restart_from(measured.stiffness)

    def unmeasured_gain(self, point: Point) -> float | None:
        return None

    @property
    def has_users_hessian(self) -> bool:
        return self._hessians.has_exact_products

    def recent_changes(self) -> list[Floats]:
        return self._corrections.recent_changes()
