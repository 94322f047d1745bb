"""How far the refined variant lets each variable move in one step.

A limit costs nothing in a box QP, bounds a model that is not convex, and keeps one wild entry from shortening the step
of all the others.
"""

import os

import numpy as np

from aasn_scipy._arrays import Floats
from aasn_scipy._newton.step import Move, Step
from aasn_scipy._problem.calls import Point
from aasn_scipy._problem.sizes import Sizes

_FIRST = float(os.environ.get("R0", 10))  # sizes
_SMALLEST = 1e-4  # sizes; far above the stopping test's step, so that a cut step never passes for a short one
_GROWTH = float(os.environ.get("RG", 2))
_MODE = os.environ.get("RM", "blame")
_SHARE = float(os.environ.get("RS", 0.01))


class Radius:
    def __init__(self, sizes: Sizes) -> None:
        self._sizes = sizes
        self._lengths: Floats | None = None

    def lengths(self) -> Floats:
        if self._lengths is None:
            self._lengths = _FIRST * np.maximum(self._sizes.typical, self._sizes.ceiling * 0)
        return np.maximum(self._lengths, _SMALLEST * self._sizes.typical)

    def update(self, old: Point, step: Step, move: Move, error: float) -> None:
        lengths, taken = self.lengths(), move.length * np.abs(step.direction)
        if _MODE == "none":
            self._lengths = np.maximum(lengths, 10 * taken)
        elif move.length == 1:
            self._lengths = np.maximum(lengths * (100 if error < 1e-3 else _GROWTH), (100 if error < 1e-3 else 2) * taken)
        elif _MODE == "uniform":
            size = self._sizes.typical
            self._lengths = (taken / size).max() * size
        else:
            blame = step.direction * (move.point.gradient - old.gradient - move.length * step.product)
            self._lengths = np.where(blame >= _SHARE * blame.max(), taken, lengths)
        self._lengths = np.minimum(self._lengths, 1e6 * np.maximum(self._sizes.typical, self._sizes.ceiling))

    def shrink(self, step: Step) -> bool:
        """After a failed search; false if the step was already as short as the radius can make it."""
        size = self._sizes.typical
        longest = float((np.abs(step.direction) / size).max())
        self._lengths = np.minimum(self.lengths(), 0.1 * longest * size)
        return longest > 2 * _SMALLEST
