"""How steps are grouped into the iterations that `maxiter`, `nit` and the callback count.

A Newton step is an iteration. Quasi-Newton steps stand in for the inner solve of one, so while f behaves as a
quadratic they share an iteration until the gradient has fallen tenfold. Elsewhere an iteration ends after five calls,
since callers of L-BFGS-B use `maxiter` as a budget of calls.
"""

from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.box_kernels import largest_magnitude
from aasn_scipy._model.secant_kernels import trapezoid
from aasn_scipy._model.step import Layer, Move

_FEW_CALLS = 5
_QUADRATIC = 0.01  # of the decrease: the trapezoid rule's error over the whole iteration
_REDUCTION = 0.1  # of the gradient


class Iteration:
    def __init__(self, start: Point, layer: Layer) -> None:
        self.start, self.layer, self.steps = start, layer, 0
        self.length = 0.0  # of the last step, as a share of its direction
        self._unreviewed = 0.0  # calls

    def add(self, move: Move, calls: float) -> None:
        self.steps, self.length, self._unreviewed = self.steps + 1, move.length, self._unreviewed + max(calls, 1)

    def is_complete(self, box: Box, point: Point, noise: float) -> bool:
        if not self.layer.is_quasi_newton:
            return True
        if self._unreviewed < _FEW_CALLS:
            return False
        start, self._unreviewed = self.start, 0.0
        change = point.value - start.value
        miss = abs(change - trapezoid(start.x, point.x, start.gradient, point.gradient))
        before, now = largest_magnitude(box.unheld_gradient(start)), largest_magnitude(box.unheld_gradient(point))
        return not miss <= _QUADRATIC * abs(change) + noise or now <= _REDUCTION * before
