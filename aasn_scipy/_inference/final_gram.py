"""JᵀJ at the solution of a least-squares problem, from the Jacobian that the result holds.

A Jacobian from differences is tested where errors matter most: along the least curvature, and over a distance of about
a standard error. The local derivative of an integrator's output can be smooth, and yet far from the model's.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._inference.snapshot import NOTABLE_SPREAD, Snapshot
from aasn_scipy._inference.soft_modes import soft_directions
from aasn_scipy._linalg.curvature import Curvature, positive_stiffness
from aasn_scipy._linalg.gram import Gram
from aasn_scipy._sparsity.estimator import LARGEST_DENSE
from aasn_scipy._sparsity.products import estimate_stiffness
from aasn_scipy._squares.linear_model import triangular
from aasn_scipy._squares.problem import Squares
from aasn_scipy._squares.small_fit import LARGEST_SMALL_FIT


class FinalGram:
    def __init__(self, jacobian: Any, squares: Squares, point: Point) -> None:
        """`jacobian` has its rows weighted for the loss."""
        self._jacobian, self._squares, self._point = jacobian, squares, point

    def snapshot(self) -> Snapshot | str:
        jacobian, (m, n) = self._jacobian, self._jacobian.shape
        if isinstance(jacobian, LinearOperator):
            if m * n > 10 * LARGEST_DENSE**2:
                return "The Jacobian is a large operator, so only covariance works, and only before pickling."
            jacobian = np.column_stack([jacobian @ unit for unit in np.eye(n)])
        squares, root = self._squares, None
        if n <= LARGEST_SMALL_FIT:
            jacobian = jacobian.toarray() if sp.issparse(jacobian) else jacobian
            root = triangular(np.where(squares.box.fixed, 0.0, jacobian), np.zeros(m))[0]
        doubt = np.full(n, (3 * squares.weak_error(squares.linearised(self._point.x))) ** 2)
        snapshot = Snapshot(Gram()(jacobian, np.ones(m)), doubt, root=root)
        return replace(snapshot, spread=self.spread_within(snapshot, squares.box.interior(self._point.x)))

    snapshot_for_pickle = snapshot

    def spread_within(self, snapshot: Snapshot, members: Mask) -> float:
        """Zero if there is nothing to test, or the function is no longer that of the run."""
        squares, point, box = self._squares, self._point, self._squares.box
        fit = squares.linearised(point.x)
        if not (squares.jacobian_error and np.isfinite(snapshot.matrix.values).all()) or not self._still_gives(
            fit.residuals
        ):
            return 0.0
        stiffness = Curvature.of(snapshot.matrix, point.gradient, squares.precision.size).stiffness
        room = np.minimum(np.minimum(point.x - box.lower, box.upper - point.x), squares.precision.extent / 10)
        rise, worst = max(point.value / len(fit.residuals), EPSILON * squares.precision.magnitude), 0.0
        for direction in soft_directions(snapshot.matrix, stiffness, members):
            wanted = np.sqrt(rise / np.square(fit.jacobian @ direction).sum())
            move = min(wanted, 1 / largest_ratio(direction, room)) * direction
            if abs(miss := self._miss(fit.jacobian, move)) > NOTABLE_SPREAD:
                # A smooth model's miss is its third derivative's, and falls as the square of the distance.
                nearer = self._miss(fit.jacobian, move / 4)
                miss = nearer - miss / 16 if 1 / 4 < 16 * nearer / miss < 4 else miss
            worst = np.fmax(worst, abs(miss))
        return float(worst)

    def _still_gives(self, residuals: Floats) -> bool:
        try:
            return np.array_equal(self._squares.residual_calls.gradient(self._point.x), residuals)
        except Exception:  # as when its file has been closed; the result's own Jacobian still serves
            return False

    def _miss(self, jacobian: Any, move: Floats) -> float:
        """The relative error of the curvature along a move."""
        squares, x = self._squares, self._point.x
        ahead, behind, residuals = (
            squares.box.clip(x + move),
            squares.box.clip(x - move),
            squares.residual_calls.gradient,
        )
        measured, claimed = residuals(ahead) - residuals(behind), jacobian @ (ahead - behind)
        return float(measured @ measured / (claimed @ claimed) - 1)

    def products(self) -> Curvature:
        def multiply(vector: Floats) -> Floats:
            return np.asarray(self._jacobian.T @ (self._jacobian @ vector), float)

        ones = np.ones(self._jacobian.shape[1])
        return Curvature(multiply, positive_stiffness(estimate_stiffness(multiply, ones, ones == 0), 0 * ones, ones))
