"""Difference steps along the axes of the last Hessian.

Where parameters are strongly correlated, as an intercept and a calendar year are, the least curvature is a tiny
difference of large entries, and steps along the coordinates lose it. A step along its own axis measures it directly.
"""

from collections.abc import Callable

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Box

_ROOM = 4  # steps that must fit between x and a bound


class Axes:
    def __init__(self, hessian: Floats, stiffness: Floats) -> None:
        self._root = np.sqrt(stiffness)
        self._scaled = hessian / self._root / self._root[:, None]

    def steps(
        self, box: Box, x: Floats, lengths: Floats, longest: Floats, resolved: float, needed: Callable[[Floats], Floats]
    ) -> tuple[Mask, Floats] | None:
        """The variables with room on both sides, and a column of steps for each axis of their block.

        A step is as long as `lengths` allows, or as `needed` says for its scaled curvature, within `longest`.
        None if the coordinates serve as well, because no scaled curvature is below what they have `resolved`.
        """
        room = np.minimum(x - box.lower, box.upper - x) / _ROOM
        members = room > lengths
        block = self._scaled[np.ix_(members, members)]
        if len(block) < 2 or not np.isfinite(block).all():
            return None
        curvatures, vectors = np.linalg.eigh(block)
        if np.abs(curvatures).min() > resolved:
            return None
        vectors /= self._root[members, None]
        plain, most = (1 / np.abs(vectors / limit[members, None]).max(0) for limit in (lengths, np.fmin(room, longest)))
        return members, vectors * np.maximum(plain, np.fmin(needed(np.maximum(np.abs(curvatures), EPSILON)), most))


def inverse(steps: Floats) -> Floats:
    """Of a square matrix of steps, whose rows may be in any units. NaN if rounding has made them dependent."""
    units = np.abs(steps).max(1)
    try:
        return np.linalg.inv(steps / units[:, None]) / units
    except np.linalg.LinAlgError:
        return np.full_like(steps, np.nan)
