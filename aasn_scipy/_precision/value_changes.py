"""Changes of f over difference steps, along the coordinates or along any other axes."""

from collections.abc import Iterator

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box


def value_changes(calls: Calls, x: Floats, value: float, targets: Floats, moved: Mask) -> Floats:
    """f - value where each `moved` variable goes, alone, to its target; zero for the others."""

    def points() -> Iterator[Floats]:
        for i in np.flatnonzero(moved).tolist():
            point = x.copy()
            point[i] = targets[i]
            yield point

    changes = np.zeros(len(x))
    changes[moved] = calls.values(points()) - value
    return changes


class Changes:
    """f - value after moves from x, which are rows. A change of `limit` or more has left f's domain."""

    def __init__(self, calls: Calls, box: Box, x: Floats, value: float, limit: float) -> None:
        self._calls, self._box, self._x, self._value, self._limit = calls, box, x, value, limit

    def __call__(self, moves: Floats) -> Floats:
        """NaN outside the domain."""
        changes = self._calls.values([self._box.clip(self._x + move) for move in moves]) - self._value
        return np.where(np.abs(changes) < self._limit, changes, np.nan)

    def inside(self, moves: Floats, multiple: int) -> tuple[Floats, Floats, Floats] | None:
        """The moves, shortened until they and their `multiple` fit in the domain, and the changes at both."""
        moves, changes = moves.copy(), np.full((2, len(moves)), np.nan)
        for shortening in (1, 8, 8, 8):
            outside = np.isnan(changes[0] + changes[1])
            moves[outside] /= shortening
            changes[:, outside] = self(moves[outside]), self(multiple * moves[outside])
            if not np.isnan(changes).any():
                return moves, changes[0], changes[1]
        return None
