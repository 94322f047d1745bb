"""The size of each variable in its own units, which sets the rounding of all that is computed from it.

|x| alone fails at zero, and max(1, |x|) fails for variables whose unit is far below 1. So a variable's size is the
largest of |x|, a fading memory of its earlier values, and its natural size: the change of it that would move its
gradient entry by as much as the terms that make up that entry. Steps far below that drown in rounding.
"""

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box
from aasn_scipy._precision import sizes_kernels as kernels

_FADING = 0.5  # an iteration; faster than Newton's method approaches a singular minimum at zero
_FADES_TO = 1e-6  # of the starting size
_MEMORY_IN_RESOLUTION = 1e-4  # a start at 1 says little about the digits wanted of a solution at 1e-6
_BOX_SHRINKS_TO = 1e-4  # of |x|: a narrow box far from zero must not push steps below the spacing of floats
_NEGLIGIBLE = 1e-100  # a start this small stands for zero


def conventional_size(box: Box, x: Floats) -> Floats:
    """max(1, |x|), or less in a narrow box."""
    magnitude = np.abs(x)
    size = np.maximum(np.minimum(np.maximum(magnitude, 1.0), box.width), _BOX_SHRINKS_TO * magnitude)
    return np.where(size > 0, size, 1.0)


class Sizes:
    def __init__(self, box: Box, x: Floats) -> None:
        self._x, self._width = x, box.width + box.fixed
        self.ceiling = np.minimum(self._width, 1.0)  # of anything that is only guessed
        self._natural = np.zeros(box.n)
        self._memory = np.abs(x)
        self._typical: Floats | None = None
        self.raise_to(self.ceiling * (self._memory <= _NEGLIGIBLE))

    @property
    def typical(self) -> Floats:
        if self._typical is None:  # most quasi-Newton steps never ask
            self._typical = self._combined(1.0)
        return self._typical

    def raise_to(self, size: Floats) -> None:
        """Correct the starting sizes, as far as the ceiling."""
        self._memory = np.maximum(self._memory, np.fmin(size, self.ceiling))
        self.first = np.minimum(self._memory, self.ceiling)
        self._floor = _FADES_TO * self.first
        self._typical = None

    def move_to(self, x: Floats) -> None:
        self._x, self._typical = x, None

    def fade(self) -> None:
        """Once an iteration."""
        kernels.fade(self._memory, _FADING, self._x, self._floor, self.ceiling)
        self._typical = None

    def set_natural(self, natural: Floats) -> None:
        self._natural = np.fmin(natural, self.ceiling)
        self._typical = None

    def resolution(self) -> Floats:
        """The size against which the last step is measured."""
        return np.maximum(self._combined(_MEMORY_IN_RESOLUTION), self._floor)

    def _combined(self, memory_share: float) -> Floats:
        out = np.empty(len(self._x))
        kernels.combine(self._x, self._memory, memory_share, self._natural, self._width, _BOX_SHRINKS_TO, out)
        return out
