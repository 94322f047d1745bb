"""The initial matrix that costs no calls: a diagonal D, learnt from the steps s and the gradient's changes y.

Each step updates it as Gilbert and Lemaréchal do (Math. Programming 45, 1989). That finds the few stiffest variables
at once, but its changes sum to about 1 a step, so it would need n steps to rescale them all. Every few steps, each
entry therefore also moves a little towards √(Σ y² / Σ s²), which is exact for a separable function in any units
and noisy where variables are coupled. It does so only while the Hessian holds still and no step has lately overshot:
beside a hinge penalty, a variable that looks soft now will be stiff a step later.
"""

import math

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box_kernels import largest_magnitude
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.secant_kernels import Pair, follow_the_moved, learn_diagonal, pull_diagonal

_STEPS_SUMMED = 6
_LATELY = 0.1  # of all steps
_SAMPLE = 300  # variables, for a mean
_SCATTER = 30.0  # a factor: a ratio further off than this shows a wrong unit, not noise
_QUIET = 1e-3  # of the mean share in yᵀD⁻¹y
_SHORTEST_FIRST_STEP = 1e-10  # of the sizes, so that it registers


class Diagonal:
    def __init__(self, unheld_gradient: Floats, size: Floats) -> None:
        """The first step is steepest descent, of length 1 unless the variables that it moves are of another order."""
        largest = largest_magnitude(unheld_gradient) or 1.0
        shape = unheld_gradient / largest
        norm = math.sqrt(dot(shape, shape)) or 1.0
        typical = math.sqrt(dot(moves := shape * size, moves)) / norm or 1.0
        length = min(max(1.0, _SHORTEST_FIRST_STEP * typical), typical)
        self.values = np.full(len(size), min(max(largest * norm / length, 1e-290), 1e300))
        self._before = self.values.copy()  # at the last pull
        self._moves, self._changes = np.zeros(len(size)), np.zeros(len(size))
        self._steps = self._steady = self._all_steps = self._overshot_at = 0

    def learn(self, pair: Pair, old_x: Floats, new_x: Floats, is_steady: bool, overshot: bool) -> None:
        """A pair `is_steady` if it describes the same Hessian as the one before."""
        learn_diagonal(pair, old_x, new_x, self.values, self._moves, self._changes)
        self._steps, self._steady = self._steps + 1, self._steady + is_steady
        self._all_steps += 1
        self._overshot_at = self._all_steps if overshot else self._overshot_at
        if self._steps == _STEPS_SUMMED:
            self._pull()

    def _pull(self) -> None:
        """Variables that were held follow the others' mean change, or the updates' rescalings would pile up on them."""
        if 2 * self._steady >= self._steps and self._overshot_at <= (1 - _LATELY) * self._all_steps:
            scatter = _SCATTER if self._steady == self._steps else 1e100
            pull_diagonal(self.values, self._moves, self._changes, scatter, _QUIET * self._steps / len(self.values))
        follow_the_moved(self.values, self._before, self._moves, self._changes, _SAMPLE)
        self._steps = self._steady = 0

    def rescale(self, factor: float) -> None:
        self.restart_from(np.clip(factor * self.values, 1e-290, 1e300))

    def restart_from(self, values: Floats) -> None:
        self.values[:] = self._before[:] = values
