"""The cost ½ Σ c² ρ(r² / c²), with SciPy's functions ρ and its scale c = `f_scale`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aasn_scipy._calls.functions import UserFunction, as_real_array
from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._linalg.matrix_kernels import dot

_LEAST_WEIGHT = 0.1  # of ρ': an outlier has no curvature, but a matrix of nothing but outliers must bound the step


def _huber(z: Floats) -> tuple[Floats, Floats, Floats]:
    root = np.sqrt(np.maximum(z, 1))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root, np.where(z <= 1, 0, -0.5 / root**3)


def _soft_l1(z: Floats) -> tuple[Floats, Floats, Floats]:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


NAMED: dict[str, Callable[[Floats], Any] | None] = {  # ρ, ρ' and ρ''
    "linear": None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2),
}


class Loss:
    def __init__(self, loss: Any, scale: Any) -> None:
        if not (callable(loss) or (isinstance(loss, str) and loss in NAMED)):
            raise ValueError(f"loss must be one of {', '.join(map(repr, NAMED))} or a function, not {loss!r:.60}.")
        scale = as_real_array(scale, "The values of f_scale")
        if scale.size != 1 or not 0 < scale.item() < np.inf:
            raise ValueError(f"f_scale must be one positive number, not {scale!s:.60}.")
        self._rho, self._scale = UserFunction(loss, ()) if callable(loss) else NAMED[loss], float(scale.item())

    @property
    def is_linear(self) -> bool:
        return self._rho is None

    def _terms(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """ρ, ρ', and the curvature along a residual."""
        assert self._rho is not None
        z = np.square(residuals / self._scale)
        rho = as_real_array(self._rho(z), "The values of loss")
        if rho.shape != (3, len(z)):
            raise ValueError(f"loss must return shape (3, {len(z)}), for ρ, ρ' and ρ'', but it returned {rho.shape}.")
        return rho[0], rho[1], rho[1] + 2 * z * rho[2]

    def cost(self, residuals: Floats) -> float:
        if self.is_linear or not np.isfinite(residuals).all():
            return dot(residuals, residuals) / 2
        return self._scale**2 * float(self._terms(residuals)[0].sum()) / 2

    def slopes(self, residuals: Floats) -> Floats:
        return residuals if self.is_linear else self._terms(residuals)[1] * residuals

    def weights(self, residuals: Floats) -> Floats:
        """For the steps."""
        if self.is_linear:
            return np.ones(len(residuals))
        _, slope, curvature = self._terms(residuals)
        return np.maximum(curvature, _LEAST_WEIGHT * np.abs(slope))

    def curvatures(self, residuals: Floats) -> Floats:
        """For the result, floored as SciPy's are."""
        return np.maximum(self._terms(residuals)[2], EPSILON)

    def scatter(self, residuals: Floats, parameters: int) -> tuple[float, float | None]:
        """What turns the inverse of JᵀW J into the covariance, and for a robust loss the factor K in that.

        This is Huber's second formula (Robust Statistics, 1981, section 7.6), with ψ = ρ'r:
        K Σψ² / (m - n) / mean ψ'. W holds no negative ψ', which a further factor makes good.
        """
        spare, slopes = len(residuals) - parameters, self.slopes(residuals)
        variance = dot(slopes, slopes) / spare if spare > 0 else np.inf
        if self.is_linear:
            return variance, None
        bends, kept = self._terms(residuals)[2], self.curvatures(residuals)
        if not (mean := float(bends.mean())) > 0:
            return np.inf, np.inf
        small_sample = 1 + parameters / len(residuals) * float(bends.var()) / mean**2
        return small_sample * variance * float(kept.mean()) / mean**2, small_sample
