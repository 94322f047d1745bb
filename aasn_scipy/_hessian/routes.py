"""Whether curvature comes as a matrix or as products, and when a pattern or an estimate is worth its calls.

Without a Hessian from the user, a run starts with products. Each one adds to a credit, and the survey, the pattern, a
diagonal scaling and any costly estimate are each bought once the credit covers them. So an easy problem ends before
anything is bought, and a hard one loses at most a constant factor. Only calls are counted, never seconds.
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
from aasn_scipy._hessian.probes import GradientProbe, Probe
from aasn_scipy._hessian.products import SCALING_PRICE, Products, estimate_stiffness
from aasn_scipy._hessian.verification import SpotCheck
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.box_kernels import largest_magnitude
from aasn_scipy._problem.objective import Objective
from aasn_scipy._warnings import warn

SMALL_PROBLEM = 60  # variables; a dense estimate costs about what a solve by products would
_TINY_PROBLEM = 8  # variables; checking a sparser pattern would cost more than the calls it saves
LARGEST_DENSE = 2000  # variables; a dense estimate and its factor take about 150 MiB
CHEAP_ESTIMATE = 20  # calls; fewer than the products of a typical step
_SURVEY_PRICE = 30  # calls, with the estimate on a guessed pattern that often follows
_SCALE_AFTER = 5 * SCALING_PRICE
_MOST_REPAIRS = 8
_FEWEST_PRODUCTS = 6  # in one step's budget
_POOR_MODEL = 0.3  # a prediction error
_DOWN_PAYMENT = 0.4  # of the price: the credit needed if more products than the price seem still to come
_BUY_REGARDLESS = 3  # prices: with this credit, the forecast has been wrong for long enough
_DEFAULT_REDUCTION = 1e-10  # of the gradient, about what the default stopping test asks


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
        self.is_small = pattern is None and self._box.n <= SMALL_PROBLEM
        self.pattern = pattern  # all entries known so far, even while they are known not to be all
        self.coloring: Coloring | None = None
        self.obstacle = "" if objective.calls.jac else "Without a gradient, no pattern can be found."
        self._detector: Detector | None = None
        self.second_order = False  # whether estimates take twice the calls for three more digits
        self._guess: Pattern | None = None
        self._stiffness: Floats | None = None
        self._products: Products | None = None
        self._estimated: Curvature | None = None
        self._credit: float = 0
        self._spent = self._estimates = self._repairs = 0
        self._history: list[tuple[int, float]] = []  # products spent, and the gradient then
        self._to_come = math.inf
        self._earlier: SymmetricMatrix | None = None
        if pattern is not None:
            self._use(pattern, "the given pattern")
        elif self.is_small and self._box.n > _TINY_PROBLEM:
            # Two calls show whether the variables are separable, which saves n.
            self._use(Pattern.identity(self._box.n), "a diagonal pattern")
        elif self.is_small:
            self._use(Pattern.dense(self._box.n), "a dense pattern")
        else:
            report("Hessian-vector products, until a pattern pays")

    def _use(self, pattern: Pattern, origin: str) -> None:
        self.coloring = Coloring(pattern, self._box.fixed)
        self._report(f"Hessian estimates on {origin}: {pattern.nnz} entries, {self.coloring.count} colours")

    def curvature(self, point: Point, probe: Probe, outlook: Outlook, urgent: bool = False) -> Curvature:
        """If `urgent`, buy whatever there is to buy."""
        if self._products:
            self._credit += self._products.count
            self._spent += self._products.count
            self._products = None
        urgent = urgent or self._needs_matrix or self.is_small
        if self._estimated:
            self._credit, self._to_come, self._estimated = self._estimated.products_saved, math.inf, None
        elif not urgent:
            self._to_come = self._products_to_come(point, outlook.gtol)
        if self.coloring is None:
            self._seek_pattern(point, urgent)
        if self.coloring and (urgent or self._pays()):
            if matrix := self._estimate(point, probe):
                curvature = Curvature.of(matrix, point.gradient, self._objective.sizes.typical)
                self._stiffness, self._estimated = curvature.stiffness, curvature
                return curvature
            return self.curvature(point, probe, outlook, urgent)
        return self._by_products(point, probe, outlook)

    def _products_to_come(self, point: Point, gtol: float) -> float:
        """If the gradient goes on falling at its rate over the later products."""
        unheld = self._box.unheld_gradient(point)
        residual = largest_magnitude(unheld)
        self._history.append((self._spent, residual))
        spent_before, before = next(
            (entry for entry in reversed(self._history) if entry[0] <= 0.7 * self._spent), self._history[0]
        )
        enough = 1.5 * np.count_nonzero(unheld)  # conjugate gradients need about a product a free variable
        if not 0 < residual < before:
            return enough
        digits_left = math.log(max(residual / (gtol or _DEFAULT_REDUCTION * max(self._history[0][1], before)), 1))
        return min(enough, (self._spent - spent_before) * digits_left / math.log(before / residual))

    def _price(self) -> float:
        """Of the next purchase, in calls."""
        if self.coloring:
            return 0 if self.coloring.count <= CHEAP_ESTIMATE else self.coloring.count
        if self.obstacle:
            return math.inf
        if self._detector is None:
            return _SURVEY_PRICE
        return 0 if self._guess else self._detector.price

    def _pays(self) -> bool:
        price = self._price()
        return self._credit >= price * (_DOWN_PAYMENT if self._to_come >= price else _BUY_REGARDLESS)

    def _seek_pattern(self, point: Point, urgent: bool) -> None:
        try:
            while not self.coloring and not self.obstacle and (urgent or self._pays()):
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
            self.obstacle, self._detector = str(error), None
            self._report(self.obstacle.split(". ")[0].split(":")[0] + ", so products continue")
        n = self._box.n
        if self.obstacle and n <= LARGEST_DENSE and (urgent or self._credit >= n):
            self._use(Pattern.dense(n), "a dense pattern")

    def _adopt(self, pattern: Pattern, origin: str) -> None:
        self._use(pattern, origin)
        self._estimates = 0  # so that the next one is checked
        self._credit = self._to_come = math.inf  # the first estimate is part of the purchase

    def _estimate(self, point: Point, probe: Probe) -> SymmetricMatrix | None:
        """None if the pattern proves wrong."""
        assert self.coloring is not None
        matrix = self._earlier = self._differences(point, probe, self.coloring)
        self._credit, self._estimates = 0, self._estimates + 1
        if self._guess:
            return matrix if self._confirm_guess(probe, matrix) else None
        if self.coloring.pattern.is_dense:
            return self._thin_out(matrix) if self.is_small else matrix
        check_is_due = self.is_small or self._estimates & (self._estimates - 1) == 0  # estimates 1, 2, 4, 8 ...
        return None if check_is_due and self.repair(probe, matrix) else matrix

    def _differences(self, point: Point, probe: Probe, coloring: Coloring) -> SymmetricMatrix:
        objective, box = self._objective, self._box
        if self.second_order and isinstance(probe, GradientProbe):
            lengths = fine_relative_step(objective.calls.gradient_epsilon) * objective.sizes.typical
            return extrapolate(objective, point, coloring, lengths)[0]
        wanted = None
        if coloring.count > CHEAP_ESTIMATE:  # among a few colours, none is without a free variable
            wanted = box.interior(point.x) | (box.unheld_gradient(point) != 0) | (point.gradient == 0)
        return estimate(probe, coloring, self._earlier, wanted).finite()

    def _confirm_guess(self, probe: Probe, matrix: SymmetricMatrix) -> bool:
        self._guess = None
        if SpotCheck(probe, matrix, seed=0).passed:
            self.pattern, self._detector = matrix.pattern, None
            return True
        self._report("the diagonals are not the whole pattern, so products continue")
        self.coloring, self._earlier, self._credit = None, None, self._spent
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
        if self.is_small:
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
                self.obstacle = "The Hessian's pattern keeps changing."
        else:
            return False
        self._credit, self._earlier = 0, None
        return True

    @property
    def has_scaling(self) -> bool:
        return self._stiffness is not None

    def buy_scaling(self, probe: Probe) -> None:
        self._stiffness = estimate_stiffness(Products(probe), self._objective.sizes.typical, self._box.fixed)
        self._report("products with an estimated diagonal scaling")

    def _by_products(self, point: Point, probe: Probe, outlook: Outlook) -> Curvature:
        if not self.has_scaling and min(self._spent, self._to_come) >= _SCALE_AFTER and not self._guess:
            self.buy_scaling(probe)
        size = self._objective.sizes.typical
        stiffness = np.full(len(size), outlook.rayleigh) if self._stiffness is None else self._stiffness
        # A poor model deserves few products. A good one gets more, up to the next decision about a purchase.
        budget: float = _FEWEST_PRODUCTS if outlook.error > _POOR_MODEL else 3 * self._spent + _SURVEY_PRICE
        budget = max(min(budget, max(_DOWN_PAYMENT * self._price() - self._credit, self._spent / 2)), _FEWEST_PRODUCTS)
        self._products = Products(probe)
        return Curvature(self._products, positive_stiffness(stiffness, point.gradient, size), None, int(budget))
