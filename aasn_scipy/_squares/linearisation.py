"""A small fit's Jacobian at a point, reduced to a triangle."""

import numpy as np
import scipy.sparse as sp

from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import Point
from aasn_scipy._precision.sizes import conventional_size
from aasn_scipy._squares.linear_model import LinearModel, triangular
from aasn_scipy._squares.problem import Squares
from aasn_scipy._squares.residual_curvature import ResidualCurvature

_MARGIN = 10  # times a Jacobian's error


class Linearisation:
    """The weighted Jacobian at a point, over any `extra` rows that stand for the residuals' own curvature."""

    def __init__(self, squares: Squares, point: Point, rest: ResidualCurvature) -> None:
        fit, loss = squares.linearised(point.x), squares.loss
        self.made_from, self.x = fit.jacobian, point.x
        self.size = np.minimum(squares.precision.size, conventional_size(squares.box, point.x))
        self.roots = np.sqrt(loss.weights(fit.residuals)) + 1e-300
        jacobian: Floats = fit.jacobian.toarray() if sp.issparse(fit.jacobian) else fit.jacobian
        jacobian = np.where(squares.box.fixed, 0.0, jacobian)
        self.rows, self.offsets = self.roots[:, None] * jacobian, loss.slopes(fit.residuals) / self.roots
        self.root, self._reduced = triangular(self.rows, self.offsets)
        self.extra = rest.root_at(point.x, jacobian, loss.slopes(fit.residuals), self.root)
        self._free = squares.box.unheld(point.x, point.gradient)
        self._error = _MARGIN * max(squares.weak_error(fit), EPSILON)

    def model(self, extra: Floats) -> LinearModel:
        return self.model_at(self.x, self.root, self._reduced, extra)

    def model_at(self, x: Floats, root: Floats, offsets: Floats, extra: Floats) -> LinearModel:
        whole = np.vstack((root, extra)), np.concatenate((offsets, extra @ (x - self.x)))
        return LinearModel.of(*whole, self._free, self.size, self._error)

    def flat_directions(self) -> Floats:
        """Those that are lost in the Jacobian's error, as rows, for columns of unit length."""
        norms = np.linalg.norm(self.root, axis=0)
        members = self._free & (norms > 0) & (norms < np.inf)
        _, singular, right = np.linalg.svd(self.root[:, members] / norms[members], full_matrices=False)
        rows = np.zeros((np.count_nonzero(singular <= self._error), len(norms)))
        rows[:, members] = right[singular <= self._error]
        return rows
