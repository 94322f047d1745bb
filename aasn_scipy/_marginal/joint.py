"""The user's joint function, and which of its variables are random."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._linalg.matrix_kernels import dot


class Joint:
    def __init__(self, calls: Calls, box: Box, is_random: Mask) -> None:
        self.calls, self.box, self.is_random = calls, box, is_random
        self.outer, self.effects = np.flatnonzero(~is_random), int(np.count_nonzero(is_random))
        self._fixed = np.flatnonzero(box.fixed)

    def holding_outer(self, x: Floats) -> Box:
        return Box(np.where(self.is_random, -np.inf, x), np.where(self.is_random, np.inf, x))

    def with_gradient(self, x: Floats, value: float) -> Point | None:
        """None unless both are finite."""
        if not math.isfinite(value):
            return None
        gradient = self._without_fixed(self.calls.gradient(x))
        return Point(x, value, gradient) if dot(gradient, gradient) < math.inf else None

    def gradients(self, points: Iterable[Floats]) -> Iterator[Floats]:
        return map(self._without_fixed, self.calls.gradients(points))

    def pairs(self, points: Iterable[tuple[Floats, Floats]]) -> Iterator[tuple[Floats, Floats]]:
        """The gradients at pairs of points, which the workers may take in any grouping."""
        gradients = self.gradients(point for pair in points for point in pair)
        return zip(gradients, gradients, strict=True)

    def change(self, x: Floats, move: Floats) -> Floats:
        """The Hessian's product with a short move of the random effects, by a central difference."""
        [(ahead, behind)] = self.pairs([(x + move, x - move)])
        return (ahead - behind) / 2

    def rms(self, vector: Floats) -> float:
        """Over the random effects."""
        own = np.where(self.is_random, vector, 0.0)
        return math.sqrt(dot(own, own) / self.effects)

    def _without_fixed(self, gradient: Floats) -> Floats:
        gradient[self._fixed] = 0.0  # they need not be finite
        return gradient
