"""Whether curvature comes as a matrix or as products, when the user gives no matrix.

A large run starts with products. The survey, the pattern, a diagonal scaling and any costly estimate are each bought
when the `Ledger` says that they pay. A pattern that fails its checks is given up, and sought again in the same way.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aasn_scipy._arrays import Floats
from aasn_scipy._hessian.coloring import Coloring
from aasn_scipy._hessian.curvature import Curvature, positive_stiffness
from aasn_scipy._hessian.detection import Detector, Undetectable
from aasn_scipy._hessian.estimate import estimate, extrapolate, fine_relative_step
from aasn_scipy._hessian.ledger import Ledger
from aasn_scipy._hessian.probes import GradientProbe, Probe
from aasn_scipy._hessian.products import SCALING_PRICE, Products, estimate_stiffness
from aasn_scipy._hessian.verification import SpotCheck
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.objective import Objective
from aasn_scipy._warnings import warn

SMALL_PROBLEM = 60  # variables; a dense estimate costs about what a solve by products would
_TINY_PROBLEM = 8  # variables; checking a sparser pattern would cost more than the calls it saves
LARGEST_DENSE = 2000  # variables; a dense estimate and its factor take about 150 MiB
_CHEAP_ESTIMATE = 20  # calls; fewer than the products of a typical step
_SURVEY_PRICE = 30  # calls, with the estimate on a guessed pattern that often follows
_SCALE_AFTER = 5 * SCALING_PRICE  # products, spent and to come: a useless scaling then costs a tenth
_MOST_REPAIRS = 8  # after these, the pattern is taken to be changing for good
_FEWEST_PRODUCTS = 6  # in one step's budget
_POOR_MODEL = 0.3  # a prediction error


@dataclass
class Outlook:
    """What the run has seen, and where it is to end."""

    gtol: float = 0.0
    rayleigh: float = 1.0  # the curvature along the last step
    error: float = 1.0  # of the last model's prediction


class EstimatingRoute:
    """Curvature from a probe. With `needs_matrix`, everything is bought at once."""

    def __init__(
        self, objective: Objective, pattern: Pattern | None, needs_matrix: bool, report: Callable[[str], None]
    ) -> None:
        self._objective, self._box, self._report = objective, objective.box, report
        self._needs_matrix = needs_matrix
        self.pattern_is_users = pattern is not None
        self._is_small = pattern is None and self._box.n <= SMALL_PROBLEM
        self.pattern = pattern  # all entries known so far, even while they are known not to be all
        self.coloring: Coloring | None = None
        # Why no sparse pattern is to be had, if that is so.
        self.obstacle = "" if objective.calls.jac else "Without a gradient, no pattern can be found"
        self._detector: Detector | None = None
        self.second_order = False  # whether estimates take twice the calls for three more digits
        self._guess: Pattern | None = None
        self._stiffness: Floats | None = None
        self._products: Products | None = None
        self._estimated: Curvature | None = None
        self._ledger = Ledger()
        self._estimates = self._repairs = 0
        self._earlier: SymmetricMatrix | None = None
        if pattern is not None:
            self._use(pattern, "the given pattern")
        elif self._is_small and self._box.n > _TINY_PROBLEM:
            # Two calls show whether the variables are separable, which saves n.
            self._use(Pattern.identity(self._box.n), "a diagonal pattern")
        elif self._is_small:
            self._use(Pattern.dense(self._box.n), "a dense pattern")
        else:
            report("Hessian-vector products, until a pattern pays")

    def _use(self, pattern: Pattern, origin: str) -> None:
        self.coloring = Coloring(pattern, self._box.fixed)
        self._report(f"Hessian estimates on {origin}: {pattern.nnz} entries, {self.coloring.count} colours")

    def curvature(self, point: Point, probe: Probe, outlook: Outlook, urgent: bool = False) -> Curvature:
        """If `urgent`, buy whatever there is to buy."""
        if self._products:
            self._ledger.record(self._products.count)
            self._products = None
        urgent = urgent or self._needs_matrix or self._is_small
        if self._estimated:
            self._ledger.grant(self._estimated.products_saved)
            self._estimated = None
        elif not urgent:
            self._ledger.forecast(self._box.unheld_gradient(point), outlook.gtol)
        if self.coloring is None:
            self._seek_pattern(point, urgent)
        if self.coloring and (urgent or self._ledger.pays(self._price())):
            if matrix := self._estimate(point, probe):
                curvature = Curvature.of(matrix, point.gradient, self._objective.sizes.typical)
                self._stiffness, self._estimated = curvature.stiffness, curvature
                return curvature
            return self.curvature(point, probe, outlook, urgent)
        return self._by_products(point, probe, outlook)

    def _price(self) -> float:
        """Of the next purchase, in calls."""
        if self.coloring:
            return 0 if self.coloring.count <= _CHEAP_ESTIMATE else self.coloring.count
        if self.obstacle:
            return math.inf
        if self._detector is None:
            return _SURVEY_PRICE
        return 0 if self._guess else self._detector.price

    def _seek_pattern(self, point: Point, urgent: bool) -> None:
        try:
            while not self.coloring and not self.obstacle and (urgent or self._ledger.pays(self._price())):
                if self._detector is None:
                    self._detector = Detector(
                        self._objective.calls,
                        self._box,
                        point.x,
                        self._objective.sizes.typical,
                        stay_close=self._repairs % 2 == 1,
                    )
                    self._guess = None if self.pattern else self._detector.guess()
                elif self._guess:
                    self._adopt(self._guess, "a detected pattern of diagonals")
                else:
                    found, self._detector = self._detector.detect(), None
                    pattern = Pattern(found.indptr, found.indices)
                    self.pattern = pattern.union(self.pattern) if self.pattern else pattern
                    self._adopt(self.pattern, "a detected pattern")
        except Undetectable as error:
            self.obstacle, self._detector = error.cause, None
            self._report(error.cause + ", so products continue")
        n = self._box.n
        if self.obstacle and n <= LARGEST_DENSE and (urgent or self._ledger.credit >= n):
            self._use(Pattern.dense(n), "a dense pattern")

    def _adopt(self, pattern: Pattern, origin: str) -> None:
        self._use(pattern, origin)
        self._estimates = 0  # so that the next one is checked
        self._ledger.grant(math.inf)  # the first estimate is part of the purchase

    def _estimate(self, point: Point, probe: Probe) -> SymmetricMatrix | None:
        """None if the pattern proves wrong."""
        assert self.coloring is not None
        matrix = self._earlier = self._differences(point, probe, self.coloring)
        self._ledger.credit, self._estimates = 0, self._estimates + 1
        if self._guess:
            return matrix if self._confirm_guess(probe, matrix) else None
        if self.coloring.pattern.is_dense:
            return self._thin_out(matrix) if self._is_small else matrix
        check_is_due = self._is_small or self._estimates & (self._estimates - 1) == 0  # estimates 1, 2, 4, 8 ...
        return None if check_is_due and self.repair(probe, matrix) else matrix

    def _differences(self, point: Point, probe: Probe, coloring: Coloring) -> SymmetricMatrix:
        objective, box = self._objective, self._box
        if self.second_order and isinstance(probe, GradientProbe):
            lengths = fine_relative_step(objective.calls.gradient_epsilon) * objective.sizes.typical
            return extrapolate(objective, point, coloring, lengths)[0]
        wanted = None
        if coloring.count > _CHEAP_ESTIMATE:  # among a few colours, none is without a free variable
            wanted = box.unheld(point.x, point.gradient) | (point.gradient == 0)
        return estimate(probe, coloring, self._earlier, wanted).finite()

    def _confirm_guess(self, probe: Probe, matrix: SymmetricMatrix) -> bool:
        self._guess = None
        if SpotCheck(probe, matrix, seed=0).passed:
            self.pattern, self._detector = matrix.pattern, None
            return True
        self._report("the diagonals are not the whole pattern, so products continue")
        self.coloring, self._earlier, self._ledger.credit = None, None, self._ledger.spent
        return False

    def _thin_out(self, matrix: SymmetricMatrix) -> SymmetricMatrix:
        """A small problem's dense estimate shows its zeros. If they are many, later estimates take few calls."""
        if (
            self._box.n > _TINY_PROBLEM
            and 3 * np.count_nonzero(matrix.values) < matrix.pattern.nnz
            and self._objective.calls.jac
        ):
            seen = matrix.without_zeros().pattern
            self.pattern = seen.union(self.pattern) if self.pattern else seen
            self._use(self.pattern, "the entries seen so far")
        return matrix

    def repair(self, probe: Probe, matrix: SymmetricMatrix) -> bool:
        """Check an estimate made at the probe's point, and give its pattern up if that lacks entries."""
        if matrix.pattern.is_dense or (check := SpotCheck(probe, matrix, seed=self._estimates + self._repairs)).passed:
            return False
        if self._is_small:
            if not check.lacks_entries(matrix.pattern):
                return False
            self._use(Pattern.dense(self._box.n), "a dense pattern")
        elif missing := check.missing_entries(matrix.pattern):
            names = ", ".join(map(str, missing))
            if self.pattern_is_users:
                warn(
                    f"hess_sparsity lacks entries of the Hessian, among them {names}. The solver goes on "
                    "without relying on it; a complete pattern would be faster."
                )
            self._report(f"the pattern lacks {names}, so products take over until a new one pays")
            self.pattern_is_users, self.coloring = False, None
            self._repairs += 1
            if self._repairs > _MOST_REPAIRS:
                self.obstacle = "The Hessian's pattern keeps changing"
        else:
            return False
        self._ledger.credit, self._earlier = 0, None
        return True

    @property
    def has_scaling(self) -> bool:
        return self._stiffness is not None

    def buy_scaling(self, probe: Probe) -> None:
        self._stiffness = estimate_stiffness(Products(probe), self._objective.sizes.typical, self._box.fixed)
        self._report("products with an estimated diagonal scaling")

    def _by_products(self, point: Point, probe: Probe, outlook: Outlook) -> Curvature:
        if not self.has_scaling and min(self._ledger.spent, self._ledger.to_come) >= _SCALE_AFTER and not self._guess:
            self.buy_scaling(probe)
        size = self._objective.sizes.typical
        stiffness = np.full(len(size), outlook.rayleigh) if self._stiffness is None else self._stiffness
        # A poor model deserves few products. A good one gets more, up to the next decision about a purchase.
        budget: float = _FEWEST_PRODUCTS if outlook.error > _POOR_MODEL else 3 * self._ledger.spent + _SURVEY_PRICE
        budget = max(min(budget, self._ledger.until_next_decision(self._price())), _FEWEST_PRODUCTS)
        self._products = Products(probe)
        return Curvature(self._products, positive_stiffness(stiffness, point.gradient, size), None, int(budget))
