"""Levenberg and Marquardt's steps for a fit with few parameters, within a radius.

The radius is measured in the parameters' own sizes. Scaling by the Jacobian's columns would throw a parameter of little
effect far away, to where it has none.
"""

import math

import numpy as np

from aasn_scipy._core.arrays import Mask
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.step import Layer, Move, Step
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._precision.precision import CLEAR, NEARBY
from aasn_scipy._squares.damped_path import DampedPath
from aasn_scipy._squares.linear_model import LinearModel, solved
from aasn_scipy._squares.linearisation import Linearisation
from aasn_scipy._squares.problem import Squares
from aasn_scipy._squares.residual_curvature import ResidualCurvature

LARGEST_SMALL_FIT = 100  # parameters; beyond this a QR factorisation for every damping costs too much
_FIRST_CHANGE = 1 / 3  # of a parameter's size; a longer first step often leads to another minimum
_RUNAWAY = 100  # times a parameter's first size
_POOR, _GOOD = 0.25, 0.75  # shares of the promised gain, as in MINPACK


def _first_radius(model: LinearModel) -> float:
    radius = len(model.size) ** 0.5
    while radius > _FIRST_CHANGE and np.abs(solved(*model.within(radius)[1:])).max() > _FIRST_CHANGE:
        radius /= 2**0.5
    return radius or 1.0


class SmallFit(Strategy):
    layer = Layer.NEWTON

    def __init__(self, squares: Squares) -> None:
        self._squares, self._box, self._precision = squares, squares.box, squares.precision
        self._rest, self._pattern = ResidualCurvature(self._box.n), Pattern.dense(self._box.n)
        self._radius = math.inf  # until the first step
        self._linear: Linearisation | None = None
        self._first_sizes, self._fewest_flat, self._last_gain = self._precision.extent, self._box.n, 0.0

    def propose(self, point: Point, sets: ActiveSets) -> Step:
        linear = self._linearised(point)
        if self._radius == math.inf:
            self._radius = _first_radius(linear.model(linear.extra))
        return DampedPath(self._squares, point, linear, linear.extra, self._radius).step()

    def _linearised(self, point: Point) -> Linearisation:
        if not self._linear or self._linear.made_from is not self._squares.linearised(point.x).jacobian:
            self._linear = linear = Linearisation(self._squares, point, self._rest)
            self._fewest_flat = self._fewest_flat and min(self._fewest_flat, len(linear.flat_directions()))
            matrix = SymmetricMatrix(self._pattern, (linear.root.T @ linear.root).ravel()).finite()
            self.curvature = Curvature.of(matrix, point.gradient, self._precision.size)
            self._precision.learn_curvature(point, self.curvature)
        return self._linear

    def accept(self, old: Point, step: Step, move: Move) -> None:
        decrease = old.value - move.point.value
        self._last_gain = decrease if decrease > self._squares.tolerance(old.value) else self._last_gain
        if not isinstance(step.path, DampedPath):
            self._radius = min(self._radius, 1.0)
        elif (aim := step.path.aim(move.length)).gain > CLEAR * self._precision.noise(old.value):
            kept = self._radius if move.length >= 1 else 0.0
            grown = max(kept, aim.reach * (2 if decrease > _GOOD * aim.gain else 1))
            self._radius = _POOR * aim.reach if decrease < _POOR * aim.gain else grown

    def unmeasured_gain(self, point: Point) -> float | None:
        has_run_away = np.abs(point.x) > _RUNAWAY * self._first_sizes
        if not has_run_away.any() or point.value <= self._precision.noise(point.value):
            return None
        flat = self._linearised(point).flat_directions()
        is_lost = len(flat) > self._fewest_flat and np.abs(flat[:, has_run_away]).max() > 0.1
        return self._last_gain if is_lost else None

    def improve(self, point: Point) -> bool:
        return False

    def retreat(self, step: Step) -> bool:
        """The search has already tried every radius."""
        return False

    def checked_step(self, point: Point, sets: ActiveSets) -> Step | None:
        linear = self._linearised(point)
        step = DampedPath(self._squares, point, linear, linear.extra[:0], np.inf).step()
        return None if self._lacks_curvature(point, step) else step

    def _lacks_curvature(self, point: Point, step: Step) -> bool:
        """Whether a gain that matters is none by the cost's own curvature, as at a minimum with large residuals."""
        squares = self._squares
        tolerance = squares.tolerance(point.value)
        if not step.gain > tolerance:
            return False
        length = min(1.0, NEARBY / largest_ratio(step.direction, self._precision.extent))
        fit, x = squares.linearised(point.x), self._box.along(point.x, length, step.direction)
        miss = squares.residual_calls.gradient(x) - fit.residuals - fit.jacobian @ (x - point.x)
        # The miss's own square is left out: it is the wall of a curved valley, and says nothing of the floor.
        linear, bend = length * step.slope, float(squares.loss.slopes(fit.residuals) @ miss)
        return bend > tolerance and linear * linear <= 4 * bend * tolerance

    def true_curvature(self, point: Point, movable: Mask) -> tuple[Curvature, int]:
        """JᵀJ shows no saddle, and products would cost a Jacobian each."""
        self._linearised(point)
        return self.curvature, 0

    def adopt(self, point: Point, measured: Curvature) -> None:
        """The next Jacobian will say more."""
