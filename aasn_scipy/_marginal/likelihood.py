"""L and its derivatives at any θ. Each inner solve starts from the `anchor`, which the caller moves."""

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box
from aasn_scipy._marginal import trace
from aasn_scipy._marginal.block import RandomBlock
from aasn_scipy._marginal.joint import Joint
from aasn_scipy._marginal.modes import Mode, Modes
from aasn_scipy._marginal.shape import Frame, Shape, Tangents
from aasn_scipy._model import prices
from aasn_scipy._model.step import MODEST

_CALLS_IN_A_HESS = 4  # measured from 2 to 8
_BESIDE_THE_TRACE = 12  # calls in an evaluation: the inner solve, and the modes' part in the gradient


class Likelihood:
    def __init__(self, joint: Joint, block: RandomBlock, modes: Modes, first: Mode) -> None:
        self.joint, self._block, self._modes, self.anchor = joint, block, modes, first
        self.frame = Frame.first(joint, first.point.x)
        self.last_shape: Shape | None = None

    def theta(self, mode: Mode) -> Floats:
        return mode.point.x[self.joint.outer]

    def at(self, theta: Floats) -> Mode | None:
        """None where the inner problem has no regular minimum, or the step there was too long to find it."""
        joint, anchor = self.joint, self.anchor
        if np.array_equal(theta, self.theta(anchor)):
            return anchor
        unmoved, forecast = anchor.point.x.copy(), anchor.point.x + (theta - self.theta(anchor)) @ self.frame.tangents
        unmoved[joint.outer] = forecast[joint.outer] = theta
        value, x = joint.calls.value(unmoved), unmoved
        if not (forecast_value := joint.calls.value(forecast)) > value:
            value, x = (forecast_value, forecast) if np.isfinite(forecast_value) else (value, x)
        point = joint.with_gradient(x, value)
        return self._modes.find(point, anchor.conditional) if point else None

    def shape(self, mode: Mode, box: Box, is_renewed: bool = False) -> Shape:
        known = self.last_shape
        if is_renewed or not (known and known.mode is mode and (known.box.fixed == box.fixed).all()):
            known = self.last_shape = Shape(self.joint, mode, self.frame, box)
            known.refine(min(int(self.evaluation_price(mode) / known.price / 8), 10))
            self.frame = known.frame
        return known

    def shape_near(self, mode: Mode, box: Box) -> Shape:
        known = self.last_shape
        is_near = known and (np.abs(self.theta(mode) - self.theta(known.mode)) * known.rates <= MODEST).all()
        return known if known and is_near and (known.box.fixed == box.fixed).all() else self.shape(mode, box)

    def gradient(self, mode: Mode) -> Floats:
        if mode.gradient is None:
            self._block.inflation = mode.conditional.inflation
            found = self._gradient_by_hess(mode) if self._prefers_hess(mode) else None
            mode.gradient = self._gradient_by_colors(mode) if found is None else found
        return mode.gradient

    def _price_by_colors(self, mode: Mode) -> int:
        return trace.price_by_colors(mode, self._block.use(mode.conditional.estimate.matrix.pattern, "a pattern"))

    @property
    def _price_by_hess(self) -> int:
        return (_CALLS_IN_A_HESS + 2) * len(self.joint.outer)

    def _prefers_hess(self, mode: Mode) -> bool:
        return self._block.given is not None and self._price_by_hess < self._price_by_colors(mode)

    def gradient_price(self, mode: Mode) -> float:
        """In calls, with the work of inverting the factor."""
        pattern, work = mode.conditional.estimate.matrix.pattern, mode.conditional.factor().work
        calls = self._price_by_hess if self._prefers_hess(mode) else self._price_by_colors(mode)
        return calls + 4 * work / prices.work_of_a_call(pattern.n, pattern.nnz)

    def evaluation_price(self, mode: Mode) -> float:
        return self.gradient_price(mode) + self._block.price + _BESIDE_THE_TRACE

    def _gradient_by_colors(self, mode: Mode) -> Floats:
        """The modes' part, Jᵀv = -H_θu S v, is one difference along S v."""
        joint, estimate = self.joint, mode.conditional.estimate
        coloring = self._block.use(estimate.matrix.pattern, "a pattern")
        whole = mode.point.gradient + trace.by_colors(joint, mode, coloring)
        image = mode.conditional.solve(whole)
        if length := float(np.abs(image / estimate.deviations).max()) / estimate.spacing.share:
            whole = whole - length * joint.change(mode.point.x, image / length)
        return whole[joint.outer]

    def _gradient_by_hess(self, mode: Mode) -> Floats | None:
        joint, box, given = self.joint, self.joint.box, self._block.given
        assert given is not None
        outer_box = Box(box.lower[joint.outer], box.upper[joint.outer])
        if not self.last_shape:
            self.shape(mode, outer_box)
        found = Tangents(joint, mode, self.frame, outer_box)
        self.frame = self.frame._replace(tangents=found.tangents)
        gradient, steps = found.tangents @ mode.point.gradient, found.steps / 300  # `hess` has no noise to clear
        for j in np.flatnonzero(~outer_box.fixed):
            step = (self.theta(mode)[j] + steps[j]) - self.theta(mode)[j] or found.steps[j]
            if (change := trace.by_hess(given, mode, step * found.tangents[j])) is None:
                return None
            gradient[j] += change / step
        return gradient
