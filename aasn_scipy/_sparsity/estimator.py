"""The way from gradient differences to a matrix, as a sequence of purchases that the caller makes one at a time.

A survey samples a few columns. If they suggest a stencil, that is tried; otherwise detection runs level by level.
Estimates are checked now and then, and a pattern that lacks entries is given up, to be sought again in the same way.
A small problem tries a diagonal, then a dense estimate, whose zeros it keeps.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from aasn_scipy._core.box import Point
from aasn_scipy._core.warning import warn
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._precision.objective import Objective
from aasn_scipy._sparsity.coloring import Coloring
from aasn_scipy._sparsity.detection import Detector
from aasn_scipy._sparsity.estimate import estimate
from aasn_scipy._sparsity.group_testing import Undetectable
from aasn_scipy._sparsity.probes import Probe, ProductProbe
from aasn_scipy._sparsity.verification import SpotCheck

LARGEST_DENSE = 2000  # variables; a dense estimate and its factor take about 150 MiB
_TINY_PROBLEM = 8  # variables; checking a sparser pattern would cost more than the calls it saves
_FEW_COLORS = 20  # among so few, none is without a free variable
_SURVEY_PRICE = 25  # calls, with the estimate on a guessed pattern that often follows
_MOST_FAILURES = 8  # after these, the pattern is taken to be changing for good


class Purchase(Enum):
    SURVEY = auto()
    DETECTION = auto()
    COLORING = auto()
    SPARSE_ESTIMATE = auto()
    DENSE_ESTIMATE = auto()
    GIVEN = auto()  # a call of the user's `hess`


class Offer(NamedTuple):
    purchase: Purchase  # the next one
    calls: float  # expected from here to a matrix
    failures: int = 0  # patterns of a large problem that have proved incomplete
    density: float = 0.0  # entries a variable, of a sparse pattern that is known
    wait: float = 0.0  # steps, before a given Hessian is worth using


class Estimator:
    def __init__(
        self,
        objective: Objective,
        pattern: Pattern | None,
        report: Callable[[str], None] = lambda description: None,
        pattern_is_users: bool = True,
    ) -> None:
        self._objective, self._box, self._report = objective, objective.box, report
        self.pattern = pattern  # all entries known so far, even while they are known not to be all
        self.pattern_is_users = pattern_is_users and pattern is not None
        self.coloring: Coloring | None = None
        # Why no sparse pattern is to be had, if that is so.
        self.obstacle = "" if objective.calls.jac else "Without a gradient, no pattern can be found"
        self._learns_zeros = pattern is None and objective.is_small
        self._movable = self._box.n - int(np.count_nonzero(self._box.fixed))
        self._detector: Detector | None = None
        self._is_guess = self._is_borrowed = False
        self._estimates = self._failures = 0
        self._earlier: SymmetricMatrix | None = None

    @property
    def offer(self) -> Offer | None:
        """None if no matrix is to be had."""
        if self.coloring:
            pattern, count = self.coloring.pattern, self.coloring.count
            if pattern.is_dense:
                return Offer(Purchase.DENSE_ESTIMATE, count, self._failures)
            return Offer(Purchase.SPARSE_ESTIMATE, count, self._failures, pattern.nnz / pattern.n)
        if self.pattern and not self._failures:  # a call yields at most n entries of a triangle
            return Offer(Purchase.COLORING, (density := self.pattern.nnz / self._box.n) / 2, density=density)
        if self._learns_zeros or self.obstacle:
            return (
                Offer(Purchase.DENSE_ESTIMATE, self._movable, self._failures) if self._box.n <= LARGEST_DENSE else None
            )
        if self._detector is None:
            return Offer(Purchase.SURVEY, _SURVEY_PRICE, self._failures)
        return Offer(Purchase.DETECTION, self._detector.price, self._failures)

    def buy(self, point: Point, probe: Callable[[], Probe]) -> SymmetricMatrix | None:
        """Take up the offer. There is a matrix only after an estimate whose pattern has not proved wrong."""
        offer = self.offer
        assert offer is not None
        if self.coloring:
            return self._estimate(point, probe(), self.coloring)
        if offer.purchase is Purchase.COLORING:
            assert self.pattern is not None
            self._use(self.pattern, "the given pattern")
        elif offer.purchase is not Purchase.DENSE_ESTIMATE:
            self._seek_pattern(point)
        elif self._learns_zeros and self._box.n > _TINY_PROBLEM:
            # Two calls show whether the variables are separable, which saves n.
            self._use(Pattern.identity(self._box.n), "a diagonal pattern")
        else:
            self._use(Pattern.dense(self._box.n), "a dense pattern")
        return None

    def obtain(self, point: Point, probe: Probe) -> SymmetricMatrix | None:
        """A matrix at any price, if there is one."""
        matrix = None
        while not matrix and self.offer:
            matrix = self.buy(point, lambda: probe)
        return matrix

    def start_from(self, coloring: Coloring) -> None:
        """An earlier run's. The user's own pattern goes first, and this one is dropped if it lacks entries."""
        pattern = coloring.pattern
        if self._objective.is_small or not self._objective.calls.jac or pattern.is_dense:
            return
        if self.pattern and not self.pattern.equals(pattern):
            return
        if np.array_equal(coloring.colors < 0, self._box.fixed):
            self.coloring = coloring
        else:
            self._use(pattern, "the earlier pattern")
        self._is_borrowed, self.pattern = self.pattern is None, pattern

    def note_dense(self) -> None:
        """A dense estimate has been made elsewhere, and later ones will renew it."""
        if not self.coloring:
            self._use(Pattern.dense(self._box.n), "a dense pattern")

    def _use(self, pattern: Pattern, origin: str) -> None:
        self.coloring, self._estimates = Coloring(pattern, self._box.fixed), 0
        self._report(f"{origin} has {pattern.nnz} entries and {self.coloring.count} colours")

    def _seek_pattern(self, point: Point) -> None:
        objective = self._objective
        try:
            if self._detector is None:
                self._detector = Detector(
                    objective.calls,
                    self._box,
                    point.x,
                    objective.precision.scale,
                    objective.precision.gradient_epsilon,
                    stay_close=self._failures % 2 == 1,
                )
                if not self.pattern and (guess := self._detector.guess()):
                    self._is_guess = True
                    self._use(guess, "a detected pattern of diagonals")
            elif (found := self._detector.advance()) is not None:
                pattern, self._detector = Pattern(found.indptr, found.indices), None
                self.pattern = pattern.union(self.pattern) if self.pattern else pattern
                self._use(self.pattern, "a detected pattern")
        except Undetectable as error:
            self.obstacle, self._detector = error.cause, None
            self._report(error.cause)

    def _estimate(self, point: Point, probe: Probe, coloring: Coloring) -> SymmetricMatrix | None:
        matrix = self._earlier = self._differences(point, probe, coloring)
        self._estimates += 1
        if self._is_guess:
            return matrix if self._confirm_guess(probe, matrix) else None
        if coloring.pattern.is_dense:
            return self._thin_out(matrix) if self._learns_zeros else matrix
        check_is_due = self._learns_zeros or self._estimates & (self._estimates - 1) == 0  # estimates 1, 2, 4, 8 ...
        return None if check_is_due and self.repair(probe, matrix) else matrix

    def _differences(self, point: Point, probe: Probe, coloring: Coloring) -> SymmetricMatrix:
        objective, box = self._objective, self._box
        if coloring.pattern.is_dense and objective.is_small and not isinstance(probe, ProductProbe):
            return SymmetricMatrix(coloring.pattern, objective.estimate_hessian(point).values)
        wanted = None
        if coloring.count > _FEW_COLORS:
            wanted = box.unheld(point.x, point.gradient) | (point.gradient == 0)
        return estimate(probe, coloring, self._earlier, wanted).finite()

    def _confirm_guess(self, probe: Probe, matrix: SymmetricMatrix) -> bool:
        self._is_guess = False
        if SpotCheck(probe, matrix, seed=0).passed:
            self.pattern, self._detector = matrix.pattern, None
            return True
        self._report("the diagonals are not the whole pattern")
        self.coloring = self._earlier = None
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
            self._use(self.pattern, "the pattern seen so far")
        return matrix

    def repair(self, probe: Probe, matrix: SymmetricMatrix) -> bool:
        """Check an estimate made at the probe's point, and give its pattern up if that lacks entries."""
        if matrix.pattern.is_dense or (check := SpotCheck(probe, matrix, seed=self._estimates + self._failures)).passed:
            return False
        if self._learns_zeros:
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
            self._report(f"the pattern lacks {names}")
            self.pattern_is_users, self.coloring = False, None
            self._failures += not self._is_borrowed
            self.pattern, self._is_borrowed = None if self._is_borrowed else self.pattern, False
            if self._failures > _MOST_FAILURES:
                self.obstacle = "The Hessian's pattern keeps changing"
        else:
            return False
        self._earlier = None
        return True
