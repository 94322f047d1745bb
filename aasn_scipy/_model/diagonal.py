"""The initial matrix that costs no calls: a diagonal D, learnt from the steps s and the gradient's changes y.

Each step updates it as Gilbert and Lemaréchal do (Math. Programming 45, 1989). That finds the few stiffest variables
at once, but its changes sum to about 1 a step, so it would need n steps to rescale them all. Every few steps, each
entry therefore also moves a little towards √(Σ y² / Σ s²), which is exact for a separable function in any units.
"""

import math

import numpy as np

from aasn_scipy._arrays import Floats, Mask
from aasn_scipy._model.secant_kernels import Pair, learn_diagonal
from aasn_scipy._problem.box_kernels import largest_magnitude
from aasn_scipy._problem.randomness import generic_weights
from aasn_scipy._sparsity.probes import Probe

_STEPS_SUMMED = 5
_PULL = 0.1  # of the logarithmic distance: the ratio is noisy where variables are coupled
_SCATTER = 30.0  # a factor: a ratio further off than this shows a wrong unit, not noise
_SHORTEST_FIRST_STEP = 1e-4  # of the sizes, so that it registers


class Diagonal:
    def __init__(self, unheld_gradient: Floats, size: Floats) -> None:
        """The first step is steepest descent, of length 1 unless the variables that it moves are of another order."""
        largest = largest_magnitude(unheld_gradient) or 1.0
        shape = unheld_gradient / largest
        norm = math.sqrt(np.square(shape).sum()) or 1.0
        typical = math.sqrt(np.square(shape * size).sum()) / norm or 1.0
        length = min(max(1.0, _SHORTEST_FIRST_STEP * typical), typical)
        self.values = np.full(len(size), min(max(largest * norm / length, 1e-290), 1e300))
        self._before = self.values.copy()  # at the last pull
        self._moves, self._changes = np.zeros((2, len(size)))
        self._steps = 0

    def solve(self, vector: Floats, free: Mask) -> Floats:
        vector /= self.values
        return vector

    def learn(self, pair: Pair, old_x: Floats, new_x: Floats) -> None:
        learn_diagonal(pair, old_x, new_x, self.values, self._moves, self._changes)
        self._steps += 1
        if self._steps % _STEPS_SUMMED == 0:
            self._pull()

    def _pull(self) -> None:
        """Variables that were held follow the others' mean change, or the updates' rescalings would pile up on them."""
        ratio = np.sqrt(self._changes) / np.sqrt(self._moves) / self.values
        ratio[~((ratio > 0) & (ratio < np.inf))] = 1.0
        self.values *= ratio * np.clip(ratio, 1 / _SCATTER, _SCATTER) ** (_PULL - 1)
        moved = self._moves > 0
        if 0 < (count := np.count_nonzero(moved)) < len(moved):
            change = math.exp(np.log(self.values / self._before)[moved].sum() / count)
            np.copyto(self.values, change * self._before, where=~moved)
        self._before[:] = self.values
        self._moves[:] = self._changes[:] = 0.0

    def rescale(self, factor: float) -> None:
        self.restart_from(np.clip(factor * self.values, 1e-290, 1e300))

    def restart_from(self, values: Floats) -> None:
        self.values[:] = self._before[:] = values

    def soften(self, probe: Probe, suspects: Mask) -> bool:
        """Lower the entries that one difference shows to be far too large. Steps cannot, as they hardly move those."""
        target = probe.box.offset(probe.x, probe.steps * generic_weights(len(probe.x), seed=11) * suspects)
        measured = (np.abs(probe.change(target)) + probe.noise()) / np.abs(target - probe.x)
        wrong = suspects & (measured > 0) & (_SCATTER * measured < self.values)
        self.restart_from(np.where(wrong, measured, self.values))
        return bool(wrong.any())
