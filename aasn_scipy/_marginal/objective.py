"""L as the loop sees it."""

import math
from collections.abc import Callable

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._calls.functions import Evaluation
from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._marginal.likelihood import Likelihood
from aasn_scipy._marginal.modes import Mode
from aasn_scipy._marginal.shape import unit_axes
from aasn_scipy._precision.objective import Objective

TOLERANCE = 1e-6  # of a log-likelihood, which has no unit: such a step is about a thousandth of a standard error
_LAST_DIGITS = 1e-11  # of L, so that a small fit, whose steps cost next to nothing, gets further digits
FAR = 30  # a ratio of two changes of L that leaves no doubt


class Marginal(Objective):
    """It starts at the likelihood's anchor. Where colours are many, far points get their gradient from draws."""

    def __init__(self, likelihood: Likelihood, box: Box) -> None:
        value = Evaluation(self._value_at, (), value=True, gradient=False)
        gradient = Evaluation(self._gradient_at, (), value=False, gradient=True)
        super().__init__(Calls(value, gradient, box, jac_is_pure=True), box, likelihood.theta(likelihood.anchor))
        self.likelihood, self._may_be_plain = likelihood, False
        self.model = np.zeros((box.n, box.n))  # the strategy's Hessian
        self._lowest, self._trials = likelihood.anchor, [likelihood.anchor]
        shape_price = 3 * likelihood.shape(likelihood.anchor, box).price
        self.is_rough = shape_price < likelihood.gradient_price(likelihood.anchor)

    def known_mode(self, theta: Floats) -> Mode | None:
        modes = (self.likelihood.anchor, *self._trials, self._lowest)
        return next((mode for mode in modes if np.array_equal(self.likelihood.theta(mode), theta)), None)

    def mode_at(self, theta: Floats) -> Mode | None:
        if not (found := self.known_mode(theta)) and (found := self.likelihood.at(theta)):
            self._trials = [found, self._trials[0]]  # a search may go back to its last but one
        return found

    def _value_at(self, theta: Floats) -> float:
        return mode.value if not self._is_hopeless(theta) and (mode := self.mode_at(theta)) else math.inf

    def _is_hopeless(self, theta: Floats) -> bool:
        """Far up the side of a minimum, where an inner solve would be slow or reach a variance's plateau."""
        anchor, shape = self.likelihood.anchor, self.likelihood.last_shape
        if anchor.gradient is None or shape is None:
            return False
        way = theta - self.likelihood.theta(anchor)
        margin = TOLERANCE if (shape.is_variance & (np.abs(way) * shape.rates > 1)).any() else 1.0
        return bool(way @ self.model @ way > FAR * (margin + abs(anchor.gradient @ way)))

    def _gradient_at(self, theta: Floats) -> Floats:
        if not (mode := self.mode_at(theta)):
            return np.full(len(theta), np.nan)
        if self.is_rough:
            (shape := self.likelihood.shape(mode, self.box)).refine(2)
            axes = unit_axes(shape.matrix, shape.frame.units, self.box.unheld(theta, slopes := shape.rough_gradient))[0]
            self.is_rough = bool(np.square(axes @ slopes).sum() / 2 > FAR * max(shape.feigned_gain(axes), 0.01))
            if self.is_rough:
                return slopes
        return self.likelihood.gradient(mode)

    @property
    def has_users_gradient(self) -> bool:
        """That is checked on f, for two calls."""
        return False

    def tolerance(self, value: float) -> float:
        return max(self.precision.noise(value), TOLERANCE)

    def is_negligible(self, point: Point, gain: float, slope_error: Callable[[], float]) -> bool:
        return gain <= min(_LAST_DIGITS * max(abs(point.value), 10), self.tolerance(point.value))

    def sharpened(self, point: Point, is_thorough: bool = False) -> Point | None:
        was_rough, self.is_rough = self.is_rough, False
        return self.point(point.x, point.value) if was_rough else None

    def start(self, point: Point) -> None:
        super().start(point)
        self.precision.learn_terms(self.likelihood.anchor.error / EPSILON)

    def move_to(self, point: Point) -> None:
        super().move_to(point)
        mode = self.mode_at(point.x)
        assert mode is not None
        self.likelihood.anchor, self._trials = mode, [mode]
        self._lowest = mode if mode.value <= self._lowest.value else self._lowest
        self.precision.learn_terms(mode.error / EPSILON)
