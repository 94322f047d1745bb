"""The curvature of each iteration: kept while it predicts the gradient, renewed when it does not."""

import math
from collections.abc import Callable

import numpy as np

from aasn_scipy._arrays import Floats
from aasn_scipy._hessian.calibration import lower_precision_if_rough
from aasn_scipy._hessian.curvature import Curvature
from aasn_scipy._hessian.prediction_kernels import prediction_error
from aasn_scipy._hessian.probes import Probe, difference_probe, relative_step
from aasn_scipy._hessian.routes import EstimatingRoute, Outlook
from aasn_scipy._hessian.secant import bfgs_update
from aasn_scipy._hessian.second_order import SecondOrder
from aasn_scipy._hessian.verification import SpotCheck
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.box_kernels import largest_magnitude
from aasn_scipy._problem.objective import Objective
from aasn_scipy._warnings import warn

_PREDICTS_WELL = 1e-3  # a Hessian that gains three digits a step is not worth renewing
_QUADRATIC_AFTER = 3  # steps; in a curved valley, one or two in a row are well predicted
_ROUGHLY_RIGHT = 0.03  # an old Hessian this near the true one can vouch for convergence
_SLIGHT_CURVATURE = 10  # relative difference steps, which are about the estimates' relative error
_FAILURES_BEFORE_SECOND_ORDER = 5  # in a row; a curved valley causes a few
_POOR = 0.2  # a prediction error
_MISSES_BEFORE_CALIBRATION = 5  # poor predictions in a row
_MISSES_BEFORE_REJECTION = 40  # a Gauss-Newton matrix may miss for a while and still serve
_MOST_CALIBRATIONS = 3  # each costs up to eight calls
_CALLS_PER_ITERATION = 6  # the solver's own work in one small iteration, as calls of a cheap gradient
_GROSSLY_WRONG = 1e4  # a factor; an honest approximation such as Gauss-Newton stays well within it


class HessianSource:
    """With `always_fresh`, every iterate gets its own matrix, as in the paper."""

    def __init__(
        self,
        objective: Objective,
        given: SecondOrder,
        *,
        needs_matrix: bool,
        always_fresh: bool,
        gtol: float,
        report: Callable[[str], None],
    ) -> None:
        self._objective, self._calls, self.given, self._report = objective, objective.calls, given, report
        self._needs_matrix, self._always_fresh = needs_matrix or always_fresh, always_fresh
        self.route: EstimatingRoute | None = None
        self.current: Curvature | None = None
        self.error = math.nan  # how far the last model missed the change of the gradient, relative to that change
        self._made_at: Point | None = None
        self._checked_at: Point | None = None
        self._keep = self._urgent = False
        self._updates = self._slight_failures = self._misses = self._calibrations = 0
        self._well_predicted = math.inf  # steps in a row
        self._outlook = Outlook(gtol=gtol)
        if given.hess:
            report("the given Hessian")

    @property
    def is_quadratic(self) -> bool:
        """Whether the last steps, or all so far, went as the model said."""
        return self._well_predicted >= _QUADRATIC_AFTER

    def at(self, point: Point) -> Curvature:
        if self.current is None or not (self._keep or self._made_at is point):
            self.current, self._made_at, self._updates = self._renew(point), point, 0
            self._urgent = False
            if self.current.matrix:
                self._checked_at = None
            self._learn_sizes(point, self.current)
        return self.current

    def unbiased_at(self, point: Point) -> Curvature:
        """The last curvature, unless it has strayed under BFGS updates, which hide negative curvature."""
        if self._updates and self.current and self.current.matrix and not self._still_holds(point, self.current.matrix):
            self.discard()
        return self.current or self.at(point)

    def _renew(self, point: Point) -> Curvature:
        size = self._objective.sizes.typical
        found = self.given.at(self._objective, point)
        if isinstance(found, SymmetricMatrix):
            return Curvature.of(found, point.gradient, size)
        if self.route is None:
            self.route = EstimatingRoute(self._objective, self.given.pattern, self._needs_matrix, self._report)
            self._outlook.rayleigh = largest_magnitude(point.gradient) / largest_magnitude(size)
        return self.route.curvature(point, found, self._outlook, self._urgent)

    def _learn_sizes(self, point: Point, curvature: Curvature) -> None:
        if curvature.matrix:
            natural = (np.abs(point.gradient) + curvature.magnitude(point.x)) / curvature.stiffness
        else:  # the couplings are unknown, so suppose a weak one to all the other variables
            natural = 0.01 * np.sqrt(dot(point.x * curvature.stiffness, point.x) / len(point.x) / curvature.stiffness)
        self._objective.sizes.set_natural(natural)
        if self._objective.differences:
            self._objective.differences.stiffness = curvature.stiffness

    def observe(self, old: Point, new: Point, product: Floats, length: float) -> None:
        """Learn from a step along which the model predicted the gradient to change by `length * product`."""
        assert self.current is not None
        unheld = self._objective.box.unheld_gradient(new)
        self.error = prediction_error(
            old.x, new.x, old.gradient, new.gradient, unheld, product, length, self.current.stiffness
        )
        self._keep, self._outlook.error = False, self.error
        self._well_predicted = self._well_predicted + 1 if self.error <= _PREDICTS_WELL else 0
        self._misses = self._misses + 1 if self.error > _POOR and self._made_at is old else 0
        if self._misses == _MISSES_BEFORE_CALIBRATION and self._calibrations < 1 and self._calibrate(new):
            return
        if self._misses == _MISSES_BEFORE_REJECTION and self.route is None:
            given = self.given.at(self._objective, new)
            if isinstance(given, SymmetricMatrix) and self._reject_given(new, given, has_failed=True):
                return
        if not (matrix := self.current.matrix):
            move = new.x - old.x
            seen = abs(dot(move, new.gradient - old.gradient)) / (dot(move, move) or math.inf)
            self._outlook.rayleigh = seen or self._outlook.rayleigh
        elif self._needs_more_digits(old, new, product, length):
            return
        elif not self._always_fresh:
            # On an old Hessian, each step cuts the gradient by about twice the last error.
            ends_in_two_steps = (
                self.error < 0.1 and (2 * self.error) ** 2 * largest_magnitude(unheld) <= self._outlook.gtol
            )
            self._keep = self.error <= _PREDICTS_WELL or ends_in_two_steps or self._update(matrix, old, new)

    def _needs_more_digits(self, old: Point, new: Point, product: Floats, length: float) -> bool:
        """Turn to second-order estimates once steps keep failing along a curvature as slight as their error."""
        if self.route is None or self.route.second_order or self.current is None:
            return False
        move = new.x - old.x
        slight = _SLIGHT_CURVATURE * relative_step(self._calls.gradient_epsilon)
        if length <= 0.5 and abs(length * dot(move, product)) < slight * dot(move * self.current.stiffness, move):
            self._slight_failures += 1
        else:
            self._slight_failures = 0
        self.route.second_order = self._slight_failures == _FAILURES_BEFORE_SECOND_ORDER
        return self.route.second_order

    def _update(self, matrix: SymmetricMatrix, old: Point, new: Point) -> bool:
        """A BFGS update in place of a dense estimate, until the iterations have cost as much as one."""
        route = self.route
        if (
            not (route and route.coloring and route.coloring.pattern.is_dense)
            or route.second_order
            or self.given.pattern
        ):
            return False
        self._updates += 1
        if self._updates * (_CALLS_PER_ITERATION if self._calls.jac else 2) >= route.coloring.count:
            return False
        if updated := bfgs_update(matrix, old, new):
            self.current = Curvature.of(updated, new.gradient, self._objective.sizes.typical)
        return updated is not None

    def _calibrate(self, point: Point) -> bool:
        self._calibrations += 1
        uses_differences = self._calls.jac and not (self.given.hess or self.given.hessp)
        return bool(uses_differences) and lower_precision_if_rough(self._objective, point)

    def discard(self) -> None:
        self.current = None

    def sharpen(self, point: Point, stuck: bool) -> bool:
        """Before a run ends on the model's word: true if a better model can be had at this point."""
        assert self.current is not None
        matrix, route = self.current.matrix, self.route
        is_checked, self._checked_at = self._checked_at is point, point
        if stuck and self._calibrations < _MOST_CALIBRATIONS and self._calibrate(point):
            self._urgent = matrix is not None
        elif matrix and self._made_at is not point:
            if not stuck and (is_checked or self._still_holds(point, matrix)):
                return False
            self._urgent = True
        elif route and not matrix and stuck and not is_checked:
            self._urgent = True
        elif route and not matrix and not route.has_scaling:
            route.buy_scaling(self._probe(point))
            self._checked_at = None
        elif is_checked or not (
            self._reject_given(point, matrix or self.current)
            or (route and matrix and route.repair(self._probe(point), matrix))
        ):
            return False
        self.discard()
        return True

    def _still_holds(self, point: Point, matrix: SymmetricMatrix) -> bool:
        self._updates = 0
        return SpotCheck(self._probe(point), matrix, seed=0, tolerance=_ROUGHLY_RIGHT).passed

    def _probe(self, point: Point) -> Probe:
        found = self.given.at(self._objective, point) if self.route else None
        return found if isinstance(found, Probe) else difference_probe(self._objective, point)

    def _reject_given(self, point: Point, hessian: SymmetricMatrix | Curvature, has_failed: bool = False) -> bool:
        """Give up a Hessian so large that every step looks converged, or a wrong one that `has_failed` for long."""
        if not (self.given.hess or self.given.hessp):
            return False
        claimed, measured, missed = SpotCheck(difference_probe(self._objective, point), hessian, seed=0).totals()
        is_wrong = claimed > _GROSSLY_WRONG * measured or (has_failed and missed > max(claimed, measured) / 2)
        if not (is_wrong and measured > 0):
            return False
        warn(
            f"{'hess' if self.given.hess else 'hessp'} misses the gradient's changes by {missed / measured:.1g} times "
            "their size, so the solver goes on without it. check_derivatives finds the wrong entries."
        )
        self.given, self.route = SecondOrder(pattern=self.given.pattern), None
        return True
