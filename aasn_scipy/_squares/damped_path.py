"""The trials of a small fit's search: a shorter step is damped more, and a poor one is corrected."""

from typing import NamedTuple

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Point
from aasn_scipy._model.dense_step import within_bounds
from aasn_scipy._model.path import WORTH_A_CALL, Path
from aasn_scipy._model.step import Step
from aasn_scipy._squares.linear_model import LinearModel, solved, triangular
from aasn_scipy._squares.linearisation import Linearisation
from aasn_scipy._squares.problem import Squares


class Aim(NamedTuple):
    damping: float
    direction: Floats
    reach: float  # its length, in the parameters' sizes
    gain: float


class DampedPath(Path):
    """`extra` are further rows of the model. Each correction follows Broyden's update of the Jacobian."""

    def __init__(self, squares: Squares, point: Point, linear: Linearisation, extra: Floats, radius: float) -> None:
        super().__init__(squares, point)
        self._squares, self._box, self._linear, self._extra = squares, squares.box, linear, extra
        self._model = linear.model(extra)
        self._aims = {1.0: (first := self._aim(self._model, point.x, *self._model.within(radius)))}
        self._radius = radius if first.damping else first.reach
        self._rows = linear.rows
        self._last: tuple[Floats, Floats] | None = None  # the point and offsets from which the next update starts

    def _aim(self, model: LinearModel, x: Floats, damping: float, triangle: Floats, offsets: Floats) -> Aim:
        unbounded = solved(triangle, offsets) * model.size
        direction = within_bounds(self._box, x, model.free, triangle / model.size, offsets, unbounded)
        scaled = direction[model.free] / model.size
        return Aim(damping, direction, float(np.linalg.norm(scaled)), model.gain(scaled))

    def aim(self, length: float) -> Aim:
        if length not in self._aims:
            self._aims[length] = self._aim(self._model, self._point.x, *self._model.within(length * self._radius))
        return self._aims[length]

    def step(self) -> Step:
        aim, model = self.aim(1.0), self._model
        image, product = model.root @ (aim.direction[model.free] / model.size), np.zeros(self._box.n)
        product[model.free] = image @ model.root / model.size
        target, slope = self._box.land(self._point.x, aim.direction), float(model.offsets @ image)
        return Step(aim.direction, target, slope, float(image @ image), not aim.damping, product, self)

    def bent(self, length: float) -> tuple[Floats, float]:
        return self._box.land(self._point.x, (aim := self.aim(length)).direction), aim.gain

    def _correction(self, length: float, x: Floats, value: float, is_first: bool) -> tuple[Floats, float] | None:
        squares, linear, point, aim = self._squares, self._linear, self._point, self.aim(length)
        # Where a Jacobian takes many calls, it also pays to go on from a good step.
        least = WORTH_A_CALL * (aim.gain if squares.has_users_gradient else min(aim.gain, value))
        if not least < value:
            return None
        if is_first:
            self._rows, self._last = linear.rows, (point.x, linear.offsets)
            miss = value - point.value + aim.gain
            if miss > WORTH_A_CALL * aim.gain and (target := self._by_factors(x)) is not None:
                return target, miss
        offsets = squares.loss.slopes(squares.residuals_at(x)) / linear.roots
        if not self._last or value < point.value:
            self._update(x, offsets)
        root, offsets = triangular(self._rows, offsets)
        if not np.isfinite(root.sum() + offsets.sum()):
            return None
        model = linear.model_at(x, root, offsets, self._extra)
        further = self._aim(model, x, aim.damping, *model.damped(aim.damping, (x - point.x)[model.free] / model.size))
        if further.gain > max(least, value - point.value) and further.reach <= aim.reach:
            return self._box.land(x, further.direction), further.gain
        return None

    def _update(self, x: Floats, offsets: Floats) -> None:
        if self._last:
            move, change = x - self._last[0], offsets - self._last[1]
            dual = move / self._linear.size / self._linear.size
            self._rows = self._rows + np.outer(change - self._rows @ move, dual / (dual @ move))
        self._last = x, offsets

    def _by_factors(self, x: Floats) -> Floats | None:
        """The same step in the logarithms of parameters that it more than doubles, and that have collapsed before.

        The amplitude of an exponential climbs back through many orders, along a valley that is straight only so.
        """
        start = self._point.x
        grown = start * np.exp(x / start - 1)
        if not (is_climbing := (x / start > 2) & (np.abs(grown) <= self._squares.precision.extent)).any():
            return None
        target = self._box.clip(np.where(is_climbing, grown, x))
        self._rows, self._last = self._rows * np.where(is_climbing, start / target, 1.0), None
        return target
