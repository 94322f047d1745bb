"""H at a point, from `hess` or from differences. Each one is checked, since a wrong determinant would look right."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._core.warning import warn
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._marginal.joint import Joint
from aasn_scipy._marginal.patterns import GivenBlock, detected_pattern, placed
from aasn_scipy._marginal.spacing import EXACT_ENOUGH, CentralProbe, Spacing, calibrated
from aasn_scipy._model.hints import Hints
from aasn_scipy._sparsity.coloring import Coloring
from aasn_scipy._sparsity.estimate import estimate
from aasn_scipy._sparsity.verification import SpotCheck

_STALE = 30  # a factor, between the standard deviations that set the steps and those that the estimate shows
_MOST_ATTEMPTS = 10


class Estimate(NamedTuple):
    matrix: SymmetricMatrix
    deviations: Floats  # of the effects, roughly; 1 for θ
    steps: Floats
    spacing: Spacing  # with this matrix's own error
    total: Floats | None  # the sum of the colours' differences, if it was made from those


class RandomBlock:
    """The steps rest on the last H's diagonal, and on the last `inflation` of each variance over 1 / Hᵢᵢ."""

    def __init__(
        self, joint: Joint, given: GivenBlock | None, pattern: Pattern | None, report: Callable[[str], None]
    ) -> None:
        self._joint, self.given, self._report = joint, given, report
        self._stiffness, self.inflation = np.ones(joint.box.n), np.ones(joint.box.n)
        self._spacing, self._is_users_pattern = Spacing(), pattern is not None
        self._calibrated_at = self._calibrated_for = np.full(joint.box.n, np.nan)
        self.coloring: Coloring | None = None
        if pattern:
            self.use(pattern, "the given pattern")

    def use(self, pattern: Pattern, origin: str) -> Coloring:
        if not (self.coloring and self.coloring.pattern is pattern):
            self.coloring = Coloring(pattern, ~self._joint.is_random)
            self._report(
                f"{origin} has {pattern.nnz - len(self._joint.outer)} entries and {self.coloring.count} colours"
            )
        return self.coloring

    def start_from(self, hints: Hints) -> None:
        if hints.coloring and not (self.coloring or self.given):
            is_random = self._joint.is_random
            self.use(placed(hints.coloring.pattern, np.arange(len(is_random)), is_random)[0], "the earlier pattern")

    def hints(self) -> Hints:
        return Hints(self._stiffness, coloring=self.coloring)

    def guess_diagonal(self, stiffness: Floats) -> None:
        self._stiffness = np.where(self._joint.is_random, stiffness, 1.0)

    @property
    def price(self) -> int:
        """Of an estimate, in calls."""
        return 2 if self.given or not self.coloring else 2 + 2 * self.coloring.count

    def at(self, x: Floats) -> Estimate | None:
        """None if it is not finite, or no steps suit it."""
        rejected = 0.0
        for _ in range(_MOST_ATTEMPTS):
            deviations = np.sqrt(self.inflation / self._stiffness)
            if not self._joint.rms(np.log(deviations / self._calibrated_for)) < np.log(2):
                self._calibrate(x, deviations)
            probe = CentralProbe(self._joint, x, deviations, self._spacing)
            matrix = self._matrix(probe, deviations)
            total = None if self.given else probe.total.copy()
            if not self._follow_diagonal(matrix):
                return None
            if (np.abs(np.log(deviations * np.sqrt(self._stiffness / self.inflation))) > np.log(_STALE)).any():
                continue
            error, share = self._error(probe, matrix, deviations), self._spacing.share
            if not (self._explains(error) or self._calibrated_at is x):
                self._calibrate(x, deviations)
                if self._spacing.share != share:
                    continue
            if self._explains(error) or not self._mend(x, matrix, deviations):
                if rejected and self._explains(error):
                    warn(
                        f"hess misses the gradient's changes by {rejected:.1g} of their size, which would spoil the "
                        "determinant, so laplace goes on without it. check_derivatives finds the wrong entries."
                    )
                spacing = self._spacing._replace(share=share, error=error)
                return Estimate(matrix, deviations, probe.steps, spacing, total)
            rejected = error if total is None else rejected
        return None

    def _calibrate(self, x: Floats, deviations: Floats) -> None:
        self._spacing = calibrated(self._joint, x, deviations, self._stiffness)
        self._calibrated_at, self._calibrated_for = x, deviations

    def _explains(self, error: float) -> bool:
        return error <= _STALE * max(self._spacing.error, EXACT_ENOUGH)

    def _matrix(self, probe: CentralProbe, deviations: Floats) -> SymmetricMatrix:
        if self.given:
            matrix = self.given(probe.x)
            self.use(matrix.pattern, "the pattern of hess")
            return matrix
        coloring = self.coloring or self.use(detected_pattern(self._joint, probe, deviations), "a detected pattern")
        probe.total[:] = 0.0
        matrix = estimate(probe, coloring)
        matrix.values[coloring.pattern.diagonal[self._joint.outer]] = 1.0
        return matrix

    def _follow_diagonal(self, matrix: SymmetricMatrix) -> bool:
        if not np.isfinite(matrix.values).all():
            return False
        diagonal = np.abs(matrix.diagonal())
        self._stiffness = np.where(diagonal > 0, diagonal, self._stiffness)
        return True

    def _error(self, probe: CentralProbe, matrix: SymmetricMatrix, deviations: Floats) -> float:
        """In a typical row, by one further difference."""
        move = (probe.x + probe.steps * generic_weights(len(probe.x), seed=32)) - probe.x
        miss = self._joint.change(probe.x, move) - matrix.dot(move)
        return max(self._joint.rms(deviations * miss) / self._spacing.share, EPSILON)

    def _mend(self, x: Floats, matrix: SymmetricMatrix, deviations: Floats) -> bool:
        """Give up `hess`, or find the entries that the pattern lacks. False if neither is to blame."""
        if self.given:
            self.given, self._is_users_pattern = None, False
            return True
        probe = CentralProbe(self._joint, x, deviations, self._spacing)
        if not (missing := SpotCheck(probe, matrix, seed=1).missing_entries(matrix.pattern)):
            return False
        if self._is_users_pattern:
            self._is_users_pattern = False
            warn(
                f"hess_sparsity lacks entries of the Hessian, among them {', '.join(map(str, missing))} of x. laplace "
                "finds the pattern itself; a complete one would be faster."
            )
        self.use(matrix.pattern.union(detected_pattern(self._joint, probe, deviations)), "a wider pattern")
        return True
