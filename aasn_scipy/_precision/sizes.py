"""The size of each variable in its own units, which sets the rounding of all that is computed from it.

|x| alone fails at zero, and max(1, |x|) fails for variables whose unit is far below 1. So a variable's size is the
largest of |x|, a fading memory of its earlier values, and its natural size: the change of it that would move its
gradient entry by as much as the terms that make up that entry. Steps far below that drown in rounding. All of
this is a first guess, which a measurement of the response may `correct`.
"""

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box
from aasn_scipy._precision import precision_kernels as kernels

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
        self._memory = np.where(np.abs(x) > _NEGLIGIBLE, np.abs(x), self.ceiling)
        self._floor = _FADES_TO * np.minimum(self._memory, self.ceiling)
        self._typical: Floats | None = None
        self._raised_at: Floats | None = None  # |x| where a size was corrected to far more, and otherwise zero

    @property
    def typical(self) -> Floats:
        if self._typical is None:  # most quasi-Newton steps never ask
            self._typical = self._combined(1.0)
        return self._typical

    def correct(self, which: Mask, reach: Floats) -> None:
        """Put a measured distance in the place of 1 and of the start."""
        if (is_raised := which & (reach > 100 * np.maximum(np.abs(self._x), 1))).any():
            self._raised_at = np.where(is_raised, np.abs(self._x), 0.0 if self._raised_at is None else self._raised_at)
        self.ceiling = np.where(which, np.minimum(reach, self._width), self.ceiling)
        self._memory, self._natural = (np.where(which, self.ceiling, old) for old in (self._memory, self._natural))
        self._floor, self._typical = np.where(which, _FADES_TO * self.ceiling, self._floor), None

    def vanished(self) -> Mask:
        return np.abs(self._x) < self._floor

    def move_to(self, x: Floats) -> None:
        """A variable that comes back from far out may have been on a plateau, and not in a large unit."""
        self._x, self._typical = x, None
        if self._raised_at is not None and (is_back := 2 * np.abs(x) < self._raised_at).any():
            self._raised_at = self._raised_at * ~is_back
            self.correct(is_back, np.ones(len(x)))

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
