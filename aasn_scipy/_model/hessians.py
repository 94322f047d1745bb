"""Where matrices come from, the user or the estimator, and the checks on each source."""

import math
from collections.abc import Callable

from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.second_order import SecondOrder
from aasn_scipy._model.step import Move, Step
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.objective import Objective
from aasn_scipy._sparsity.calibration import lower_precision_if_rough
from aasn_scipy._sparsity.estimator import Estimator
from aasn_scipy._sparsity.probes import Probe, difference_probe, relative_step
from aasn_scipy._sparsity.verification import SpotCheck
from aasn_scipy._warnings import warn

_SLIGHT_CURVATURE = 10  # relative difference steps, which are about the estimates' relative error
_FAILURES_BEFORE_SECOND_ORDER = 5  # in a row; a curved valley causes a few
_POOR = 0.2  # a prediction error
_MISSES_BEFORE_CALIBRATION = 5  # poor predictions in a row
_MISSES_BEFORE_REJECTION = 40  # a Gauss-Newton matrix may miss for a while and still serve
_MOST_CALIBRATIONS = 3  # each costs up to eight calls
_GROSSLY_WRONG = 1e4  # a factor; an honest approximation such as Gauss-Newton stays well within it


class Hessians:
    """`estimator` is None for as long as the user's `hess` gives matrices."""

    def __init__(self, objective: Objective, given: SecondOrder, report: Callable[[str], None]) -> None:
        self._objective, self.given, self._report = objective, given, report
        self.estimator = None if given.hess else Estimator(objective, given.pattern, report)
        self._slight_failures = self._misses = self._calibrations = 0

    @property
    def has_exact_products(self) -> bool:
        return bool(self.given.hess or self.given.hessp)

    def from_user(self, point: Point) -> SymmetricMatrix | None:
        """None if `hess` turns out to give an operator, whose products the estimator then uses."""
        found = self.given.at(self._objective, point)
        if isinstance(found, SymmetricMatrix):
            return found
        self.estimator = Estimator(self._objective, self.given.pattern, self._report)
        return None

    def probe(self, point: Point) -> Probe:
        found = self.given.at(self._objective, point) if self.estimator else None
        return found if isinstance(found, Probe) else difference_probe(self._objective, point)

    def improve_after(self, step: Step, move: Move, curvature: Curvature, fresh_error: float) -> bool:
        """True if Newton steps kept failing and their source is now mended. `fresh_error` is 0 on an old matrix."""
        new = move.point
        self._misses = self._misses + 1 if fresh_error > _POOR else 0
        if self._misses == _MISSES_BEFORE_CALIBRATION and not self._calibrations and self.calibrate(new):
            return True
        if self.estimator is None:
            given = self.from_user(new) if self._misses == _MISSES_BEFORE_REJECTION else None
            return given is not None and self.reject_given(new, given, has_failed=True)
        return self._needs_more_digits(self.estimator, step, move, curvature)

    def _needs_more_digits(self, estimator: Estimator, step: Step, move: Move, curvature: Curvature) -> bool:
        """Turn to second-order estimates once steps keep failing along a curvature as slight as their error."""
        if estimator.second_order or curvature.matrix is None:
            return False
        slight = _SLIGHT_CURVATURE * relative_step(self._objective.calls.gradient_epsilon)
        diagonal = dot(step.direction * curvature.stiffness, step.direction) if move.length <= 0.5 else math.nan
        self._slight_failures = self._slight_failures + 1 if abs(step.curvature) < slight * diagonal else 0
        estimator.second_order = self._slight_failures == _FAILURES_BEFORE_SECOND_ORDER
        return estimator.second_order

    def calibrate(self, point: Point) -> bool:
        """True if differences of the gradient need longer steps than was thought."""
        self._calibrations += 1
        uses_differences = self._objective.calls.jac is not None and not self.has_exact_products
        return (
            uses_differences
            and self._calibrations <= _MOST_CALIBRATIONS
            and lower_precision_if_rough(self._objective, point)
        )

    def reject_given(self, point: Point, hessian: SymmetricMatrix | Curvature, has_failed: bool = False) -> bool:
        """Give up a Hessian so large that every step looks converged, or a wrong one that `has_failed` for long."""
        if not self.has_exact_products:
            return False
        claimed, measured, missed = SpotCheck(difference_probe(self._objective, point), hessian, seed=0).totals()
        is_wrong = claimed > _GROSSLY_WRONG * measured or (has_failed and missed > max(claimed, measured) / 2)
        if not (is_wrong and measured > 0):
            return False
        warn(
            f"{'hess' if self.given.hess else 'hessp'} misses the gradient's changes by {missed / measured:.1g} times "
            "their size, so the solver goes on without it. check_derivatives finds the wrong entries."
        )
        self.given = SecondOrder(pattern=self.given.pattern)
        self.estimator = Estimator(self._objective, self.given.pattern, self._report)
        return True
