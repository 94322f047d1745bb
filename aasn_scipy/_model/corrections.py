"""Limited-memory BFGS corrections to an initial matrix, on the free variables.

Nocedal's two-loop recursion (Math. Comp. 35, 1980) needs only solves with the initial matrix, which may change from
step to step. While f behaves as a quadratic, each new pair is made conjugate to the last. The next step is then the
one that would have followed an exact line search, at no further call. Elsewhere y is stretched so that the model also
matches the last two values of f (Yuan, IMA J. Numer. Anal. 11, 1991), which weighs the curvature at the new point more.

A pair in which a now held variable moved misdescribes the free block. Such a pair is left out if that variable's part
was large, and it is not carried into later pairs by conjugation.
"""

import math
from collections.abc import Callable

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._linalg.cholesky import NEGLIGIBLE_CURVATURE
from aasn_scipy._model.secant_kernels import FreeSet, Pair

_ASYMMETRY = 0.03  # of the pairs' curvatures: up to here, two pairs are taken to describe the same Hessian
_LEAST_SHARE = 1e-3  # of a pair's curvature, that must survive conjugation
_MOST_LOST = 0.15  # of a pair's curvature, to variables that are now held
_FEW_FREE = 0.3  # of the variables; more are quicker to pass over than to pick
_MOST_STRETCH = 10.0
_CLEAR = 1e3  # times the noise; and the curvature must differ by one part in as many


def _stretch(by_gradients: float, by_values: float, noise: float) -> float:
    if not abs(by_values - by_gradients) > max(_CLEAR * noise, by_gradients / _CLEAR):
        return 1.0
    return min(max(by_values / by_gradients, 1 / _MOST_STRETCH), _MOST_STRETCH)


class Corrections:
    def __init__(self, n: int, memory: int) -> None:
        self._n, self.memory = n, memory
        self._pairs: list[Pair] = []
        self._spare: Pair | None = None  # the last one dropped, whose arrays serve again
        self._free = FreeSet(np.zeros(n), np.empty(n, np.int32), np.empty(n, np.int32))
        self._kept_free_set = True
        self.is_steady = False  # whether the last step described the same Hessian as the one before

    def __len__(self) -> int:
        return len(self._pairs)

    def clear(self) -> None:
        self._pairs = []

    def latest(self, count: int) -> list[Pair]:
        return self._pairs[-count:]

    def recent_changes(self) -> list[Floats]:
        return [np.asarray(pair.change) for pair in self._pairs[-20:]]

    def add(self, old: Point, new: Point, noise: float) -> Pair | None:
        """Learn from a step, unless f did not curve upwards along it."""
        self.is_steady = False
        pair = self._spare or Pair(np.empty(self._n), np.empty(self._n))
        self._spare = pair
        curvature, slope = pair.measure(old.x, new.x, old.gradient, new.gradient)
        if not 0 < curvature < math.inf:
            return None
        stretch = _stretch(curvature, 2 * (old.value - new.value + slope), noise)
        curvature *= stretch
        share, last = 0.0, self._pairs[-1] if self._pairs else pair
        if self._pairs:
            forward, backward = pair.cross(last)
            backward *= stretch
            remaining = curvature - forward * backward
            self.is_steady = remaining > _LEAST_SHARE * curvature and (
                abs(forward - backward) <= _ASYMMETRY * math.sqrt(remaining)
            )
            if self.is_steady and self._kept_free_set:
                share, curvature = forward, remaining
        pair.combine(curvature**-0.5, stretch, share, last)
        self._pairs.append(pair)
        self._spare = self._pairs.pop(0) if len(self._pairs) > self.memory else None
        return pair

    def start_from(self, hessian: Floats, free: Mask) -> None:
        """Conjugate pairs that make up this small matrix's free block. The softest come last, and so stay longest."""
        root = np.sqrt(np.abs(hessian.diagonal()))
        free = free & (root > 0) & (root < np.inf)
        curvatures, axes = np.linalg.eigh(hessian[np.ix_(free, free)] / root[free] / root[free, None])
        for curvature, axis in list(zip(curvatures, axes.T, strict=True))[::-1]:
            if curvature > NEGLIGIBLE_CURVATURE:
                move = np.zeros(self._n)
                move[free] = axis / root[free] / math.sqrt(curvature)
                self._pairs = [*self._pairs, Pair(move, hessian @ move)][-self.memory :]

    def descent(self, gradient: Floats, free: Mask, solve: Callable[[Floats, Mask], Floats]) -> Floats:
        """-B⁻¹ gradient on the free variables and zero on the others, where `solve` applies the initial inverse."""
        self._kept_free_set, vector = self._free.select(free, _FEW_FREE, self._pairs), np.empty(self._n)
        self._free.first_loop(self._pairs, _MOST_LOST, gradient, vector)
        vector = solve(vector, free)
        self._free.second_loop(self._pairs, vector)
        return vector
