"""The normal distribution with precision H, which stands in for that of the random effects given θ."""

from functools import cached_property
from typing import Any

import numpy as np

from aasn_scipy._core.arrays import Floats, Indices, Mask
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._inference.selected_inversion import SelectedInversion
from aasn_scipy._linalg.cholesky import ModifiedCholesky
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.factor import Factor
from aasn_scipy._marginal.block import Estimate


class Conditional:
    """All on one pattern share `cholesky`, so one that is used again after another is factorised again."""

    def __init__(
        self, estimate: Estimate, is_random: Mask, cholesky: ModifiedCholesky, inversion: SelectedInversion
    ) -> None:
        self.estimate, self._is_random, self._cholesky, self._inversion = estimate, is_random, cholesky, inversion
        self._all = np.ones(len(is_random), bool)
        self.stiffness = Curvature.of(estimate.matrix, np.zeros(len(is_random)), estimate.deviations).stiffness
        self.half_log_determinant = (self.factor().log_determinant() + float(np.log(self.stiffness).sum())) / 2
        self.is_definite = cholesky.modification is None

    def factor(self) -> Factor:
        self._cholesky.factorize(self.estimate.matrix, self.stiffness, self._all)
        assert self._cholesky.factor is not None
        return self._cholesky.factor

    def solve(self, vector: Floats) -> Floats:
        """S times its random part."""
        self.factor()
        return self._cholesky.solve(np.where(self._is_random, vector, 0.0))

    @cached_property
    def _lower(self) -> tuple[Any, Indices]:
        factor = self.factor()
        return factor.lower(), factor.order

    @cached_property
    def covariances(self) -> Floats:
        """S on the pattern of H."""
        pattern, scale = self.estimate.matrix.pattern, 1 / np.sqrt(self.stiffness)
        entries = self._inversion.entries(*self._lower)
        return entries * scale[pattern.indices] * np.repeat(scale, np.diff(pattern.indptr))

    @property
    def variances(self) -> Floats:
        return self.covariances[self.estimate.matrix.pattern.diagonal]

    @property
    def inflation(self) -> Floats:
        """Of each variance over 1 / Hᵢᵢ. It magnifies the errors of H."""
        return self.variances * self.stiffness

    @cached_property
    def total_inflation(self) -> float:
        """Roughly, by one solve."""
        pull = np.sqrt(self.stiffness) * generic_weights(len(self._all), seed=35)
        return float(pull @ self.solve(pull))

    def draw(self, seed: int) -> Floats:
        """A vector with covariance S, from signs: those give the trace of a diagonal matrix exactly."""
        (lower, order), pull = self._lower, np.empty(len(self._all))
        pull[order] = lower @ np.sign(generic_weights(len(pull), seed=100 + seed))
        return self.solve(pull * np.sqrt(self.stiffness))
