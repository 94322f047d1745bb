"""Newton steps in θ, which let H change by only so much: beyond that lie plateaus where a variance has vanished."""

import math
from collections.abc import Callable

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._marginal import hessian
from aasn_scipy._marginal.objective import FAR, Marginal
from aasn_scipy._marginal.shape import Shape, unit_axes
from aasn_scipy._model.dense_step import dense_step
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.step import MODEST, Layer, Move, Step
from aasn_scipy._model.strategy import Strategy

_FIRST_RADIUS = 1.5  # in the logarithm of H; at 2, a standard deviation could step to zero
_VOUCHES = 0.2  # a relative error of the curvature that leaves the gain's size in no doubt


class OuterSteps(Strategy):
    """`inspect` sees each new shape with its gradient, and may end the run."""

    layer = Layer.NEWTON

    def __init__(self, marginal: Marginal, start: Point, inspect: Callable[[Shape, Floats], None]) -> None:
        self._marginal, self._likelihood, self._box, self._inspect = (
            marginal,
            marginal.likelihood,
            marginal.box,
            inspect,
        )
        self._pattern, self._radius = Pattern.dense(self._box.n), _FIRST_RADIUS
        self._is_due, self._spent, self._misses, self._trusts_draws = True, 0.0, 0, True
        self._checked: Point | None = None
        self._shape = self._likelihood.shape(self._likelihood.anchor, self._box)
        self._use(start, self._shape.matrix)

    def _use(self, point: Point, matrix: Floats) -> None:
        self._matrix, precision = np.nan_to_num(matrix), self._marginal.precision
        self._marginal.model = self._matrix
        dense = SymmetricMatrix(self._pattern, self._matrix.ravel())
        self.curvature = Curvature.of(dense, point.gradient, precision.size)
        precision.learn_curvature(point, self.curvature)

    def _renew(self, point: Point) -> None:
        self._shape, self._is_due, self._spent = self._likelihood.shape(self._likelihood.anchor, self._box), False, 0.0
        self._use(point, self._scored(point))
        self._inspect(self._shape, point.gradient)

    def _scored(self, point: Point) -> Floats:
        """Far away, without the terms between variances and means, as in Fisher's scoring.

        Those are in proportion to the means' slopes, and would make them overshoot while a variance falls.
        """
        matrix, units = self._shape.matrix, self._shape.frame.units
        slopes = unit_axes(matrix, units, self._box.unheld(point.x, point.gradient))[0] @ point.gradient
        shapes_h = self._shape.swings * units**2 > 0.1
        return matrix * (shapes_h == shapes_h[:, None]) if slopes @ slopes / 2 > FAR else matrix

    def propose(self, point: Point, sets: ActiveSets) -> Step:
        if self._misses > 1:
            self._trusts_draws, self._misses = False, 0
            self.improve(point)
        elif self._is_due:
            self._renew(point)
        return self._step(point, self._radius / self._shape.rates)

    def _root(self, free: Mask) -> tuple[Floats, Floats]:
        """Of the free block, and its inverse's. Negative curvatures count by their size."""
        units = self._shape.frame.units[free]
        axes = unit_axes(self._matrix, self._shape.frame.units, free)[0][:, free]
        return axes / units**2 / np.square(axes / units).sum(1)[:, None], axes

    def _step(self, point: Point, reach: Floats) -> Step:
        x, free = point.x, self._box.unheld(point.x, point.gradient)
        if not free.any():
            return Step.of(self._box, point, np.zeros(len(x)), np.zeros(len(x)), solved=True)
        root, axes = self._root(free)
        region = Box(np.fmax(self._box.lower, x - reach), np.fmin(self._box.upper, x + reach))
        step = dense_step(region, point, free, root, slopes := axes @ point.gradient[free], -slopes @ axes)
        step.solved = not (np.abs(step.direction) >= 0.99 * reach).any()
        return step

    def accept(self, old: Point, step: Step, move: Move) -> None:
        new, shape, likelihood = move.point, self._shape, self._likelihood
        if move.length < 1:
            self._radius = max(float(np.abs((new.x - old.x) * shape.rates).max()), MODEST)
        elif not step.solved and old.value - new.value > step.gain / 2:
            self._radius *= 2
        scatter = shape.scatter(unit_axes(shape.matrix, shape.frame.units, self._box.interior(new.x))[0])
        has_moved = (np.abs(new.x - likelihood.theta(shape.mode)) * shape.rates).max() > min(scatter, MODEST)
        has_missed, is_near = self._learn(old, new) > MODEST, old.value - new.value < 1
        is_wrong = has_missed and (has_moved or not is_near)
        self._misses += has_missed and is_near and not has_moved  # which only the draws' error explains
        self._spent += likelihood.evaluation_price(likelihood.anchor)
        self._is_due = bool(self._marginal.is_rough or is_wrong or (has_moved and self._spent >= 2 * shape.price))

    def _learn(self, old: Point, new: Point) -> float:
        """BFGS, with Powell's damping. Returns by what share the model had missed the gradient's change."""
        free = self._box.unheld(old.x, old.gradient) | (new.x != old.x)
        (root, axes), matrix = self._root(free), self._matrix.copy()
        way, change = root @ (new.x - old.x)[free], axes @ (new.gradient - old.gradient)[free]
        miss, modelled = change - way, way @ way
        change -= miss * max(0.0, 1 - 0.8 * modelled / max(modelled - way @ change, 1e-300))
        update = np.eye(len(way)) + np.outer(change, change / (way @ change)) - np.outer(way, way / modelled)
        matrix[np.ix_(free, free)] = root.T @ update @ root
        if np.isfinite(matrix).all():
            self._use(new, matrix)
        return float(np.sqrt(miss @ miss / modelled))

    def improve(self, point: Point) -> bool:
        if is_new := self._checked is None or self._checked.x is not point.x:
            self._checked, free = point, self._box.unheld(point.x, point.gradient)
            self._renew(point)
            if free.any():
                found = self._trusts_draws and hessian.from_draws(self._likelihood, self._shape, free, _VOUCHES, 2)
                self._use(point, (found or hessian.from_gradients(self._likelihood, self._shape, free)).matrix)
        return is_new

    def retreat(self, step: Step) -> bool:
        """The search has already shortened it."""
        return False

    def checked_step(self, point: Point, sets: ActiveSets) -> Step | None:
        self.improve(point)
        step = self._step(point, np.full(self._box.n, math.inf))
        return step if (np.abs(step.direction) * self._shape.rates <= self._radius).all() else None

    def true_curvature(self, point: Point, movable: Mask) -> tuple[Curvature, int]:
        self.improve(point)
        is_convex = (unit_axes(self._matrix, self._shape.frame.units, movable)[1] > -1).all()
        return self.curvature, 0 if is_convex else 2 * self._box.n

    def adopt(self, point: Point, measured: Curvature) -> None:
        if measured.matrix:
            self._use(point, measured.matrix.to_scipy().toarray())
