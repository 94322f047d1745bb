"""The part S = Σ rᵢ ∇²rᵢ of the Hessian that JᵀJ lacks, for small fits with large residuals.

It is learnt from the changes of the Jacobian, at no cost in calls, as by Dennis, Gay and Welsch (ACM TOMS 7, 1981).
Its positive part is added while it has foreseen a notable curvature that the last step met.
"""

import numpy as np

from aasn_scipy._core.arrays import Floats

_NOTABLE = 0.3  # of the curvature of JᵀJ along a step; with less, Gauss-Newton steps converge quickly enough


class ResidualCurvature:
    def __init__(self, n: int) -> None:
        self._part = np.zeros((n, n))
        self._last: tuple[Floats, Floats, Floats] | None = None  # x, the Jacobian and the gradient
        self._is_needed = False

    def root_at(self, x: Floats, jacobian: Floats, slopes: Floats, root: Floats) -> Floats:
        """Rows to put under `root`, that of JᵀW J. `slopes` are those of the loss, for each residual."""
        gradient = jacobian.T @ slopes
        if self._last and (move := x - self._last[0]).any():
            self._learn(move, gradient - self._last[2], gradient - self._last[1].T @ slopes, root)
        self._last = x, jacobian, gradient
        if not self._is_needed:
            return root[:0]
        unit = np.sqrt(np.maximum(np.square(root).sum(0), np.abs(self._part.diagonal()))) + 1e-150
        curvatures, axes = np.linalg.eigh(self._part / unit / unit[:, None])
        return np.asarray(np.sqrt(np.maximum(curvatures, 0))[:, None] * axes.T * unit)

    def _learn(self, move: Floats, change: Floats, lacking: Floats, root: Floats) -> None:
        """`change` is the gradient's along the move, and `lacking` the part of that which S should give."""
        met, foreseen, whole = move @ lacking, move @ self._part @ move, move @ change
        self._is_needed = bool(met > _NOTABLE * np.square(root @ move).sum() and abs(foreseen - met) < met)
        if abs(foreseen) > abs(met):  # S shrinks with the residuals
            self._part *= abs(met / foreseen)
        miss, along = lacking - self._part @ move, change / whole
        update = np.outer(miss, along) + np.outer(along, miss) - (miss @ move) * np.outer(along, along)
        if whole > 0 and np.isfinite(update).all():
            self._part += update
