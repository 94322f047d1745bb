"""Where matrices come from, the user or the estimator, and the checks on each source."""

from collections.abc import Callable

from aasn_scipy._core.arrays import EPSILON
from aasn_scipy._core.box import Point
from aasn_scipy._core.warning import warn
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._model import prices
from aasn_scipy._model.given import count_entries
from aasn_scipy._model.second_order import SecondOrder
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import relative_step
from aasn_scipy._sparsity.estimator import Estimator, Offer
from aasn_scipy._sparsity.probes import Probe, difference_probe
from aasn_scipy._sparsity.verification import SpotCheck

EXACT_ERROR = EPSILON**0.75  # of a Hessian that is worked out and not estimated
_POOR = 0.2  # a prediction error
_MISSES_BEFORE_REJECTION = 40  # less two for each hit; a Gauss-Newton matrix may miss for a while and still serve
_GROSSLY_WRONG = 1e4  # a factor; an honest approximation such as Gauss-Newton stays well within it


class Hessians:
    """`estimator` is None for as long as the user's `hess` gives matrices."""

    def __init__(
        self, objective: Objective, given: SecondOrder, report: Callable[[str], None] = lambda description: None
    ) -> None:
        self._objective, self.given, self._report = objective, given, report
        self.estimator = None if given.gives_matrices else Estimator(objective, given.pattern, report)
        self._given_offer: Offer | None = None
        self._misses = 0

    @property
    def has_exact_products(self) -> bool:
        return self.given.gives_matrices or self.given.gives_products

    @property
    def offer(self) -> Offer | None:
        """None if no matrix is to be had."""
        return self.estimator.offer if self.estimator else self._given_offer

    @property
    def can_renew(self) -> bool:
        """False once the pattern has been given up."""
        return self.estimator is None or self.estimator.coloring is not None

    def known(self) -> SecondOrder:
        """What was given, with any pattern that has been found since."""
        found = self.estimator.pattern if self.estimator and self.estimator.coloring else None
        return SecondOrder(self.given.hess, self.given.hessp, found) if found else self.given

    def buy(self, point: Point) -> SymmetricMatrix | None:
        return self.estimator.buy(point, lambda: self.probe(point)) if self.estimator else self.from_user(point)

    def price_given(self, point: Point, is_wanted: Callable[[Offer], bool]) -> None:
        """By its first result, which is kept for `buy` if it is wanted."""
        if not (self.estimator or self._given_offer):
            entries = count_entries(self.given.glance(self._objective, point))
            self._given_offer = prices.offer_of_given(len(point.x), entries)
            if not is_wanted(self._given_offer):
                self.given.forget()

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

    @property
    def relative_error(self) -> float:
        """Of the curvature, when that is scaled to a unit diagonal."""
        if self.has_exact_products:
            return EXACT_ERROR
        return relative_step(self._objective.precision.gradient_epsilon)

    def improve_after(self, point: Point, fresh_error: float) -> bool:
        """True if Newton steps kept failing and `hess` is now given up. `fresh_error` is 0 on an old matrix."""
        self._misses = self._misses + 1 if fresh_error > _POOR else max(0, self._misses - 2)
        is_due = self._misses and self._misses % _MISSES_BEFORE_REJECTION == 0
        given = self.from_user(point) if is_due and not self.estimator else None
        return given is not None and self.reject_given(point, given, has_failed=True)

    def reject_given(self, point: Point, hessian: SymmetricMatrix | Curvature, has_failed: bool = False) -> bool:
        """Give up a Hessian so large that every step looks converged, or a wrong one that `has_failed` for long."""
        if not (self.given.hess or self.given.hessp):
            return False
        claimed, measured, missed = SpotCheck(difference_probe(self._objective, point), hessian, seed=0).totals()
        is_wrong = claimed > _GROSSLY_WRONG * measured or (has_failed and missed > measured / 2)
        if not (is_wrong and measured > 0):
            return False
        warn(
            f"{'hess' if self.given.hess else 'hessp'} misses the gradient's changes by {missed / measured:.1g} times "
            "their size, so the solver goes on without it. check_derivatives finds the wrong entries."
        )
        self.given = SecondOrder(pattern=self.given.pattern)
        self.estimator = Estimator(self._objective, self.given.pattern, self._report)
        return True
