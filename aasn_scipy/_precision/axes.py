"""The axes along which differences are taken: the coordinates, unless some have been replaced by mixtures.

Where parameters are strongly correlated, as an intercept and a calendar year are, the least curvature is a tiny
difference of large entries, and steps along the coordinates lose it. A step along its own axis measures it directly.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box


@dataclass(frozen=True)
class Axes:
    """`rows` holds one axis for each variable, if any is `mixed`. Those have a length that gives a rise of 1."""

    mixed: Mask
    rows: Floats | None = None

    @classmethod
    def coordinates(cls, n: int) -> "Axes":
        return cls(np.zeros(n, bool))

    def along(self, distances: Floats, other_way: Floats) -> Floats:
        """How far each axis goes before a variable has gone its distance upwards, or the other downwards."""
        if self.rows is None:
            return distances
        shares = np.where(self.rows > 0, distances, other_way) / np.abs(self.rows)
        return np.min(shares, axis=1, where=self.rows != 0, initial=np.inf)

    def moves(self, x: Floats, steps: Floats) -> Floats:
        """Rounded so that x plus each is a float: the steps themselves, or a row for each axis."""
        return (x + (steps if self.rows is None else steps[:, None] * self.rows)) - x

    def points(self, box: Box, x: Floats, moves: Floats, multiples: Floats, which: Mask) -> Iterator[Floats]:
        if self.rows is not None:
            yield from (box.along(x, multiples[i], moves[i]) for i in np.flatnonzero(which))
            return
        targets = box.clip(x + multiples * moves)
        for i in np.flatnonzero(which).tolist():
            point = x.copy()
            point[i] = targets[i]
            yield point

    def conjugated(self, moves: Floats, matrix: Floats, members: Mask, weak: float) -> tuple["Axes", Mask]:
        """Replace each member that nearly repeats earlier ones by its part that does not. Also returns which.

        `moves` are rows that each give a rise of 1, and `matrix` is the curvature among them, with a unit diagonal.
        """
        rows, replaced = np.eye(len(moves)) if self.rows is None else self.rows.copy(), np.zeros(len(moves), bool)
        strong: list[int] = []
        for k in np.flatnonzero(members).tolist():
            shares = np.linalg.lstsq(matrix[np.ix_(strong, strong)], matrix[strong, k], rcond=None)[0]
            left, length = abs(matrix[k, k] - matrix[k, strong] @ shares), 1 + shares @ shares
            if left < weak * length:
                rows[k], replaced[k] = (moves[k] - shares @ moves[strong]) / np.sqrt(max(left, weak * weak)), True
            else:
                strong.append(k)
        return Axes(self.mixed | replaced, rows), replaced


def inverse(steps: Floats) -> Floats:
    """Of a square matrix of steps, whose rows may be in any units. NaN if rounding has made them dependent."""
    units = np.abs(steps).max(1)
    try:
        return np.linalg.inv(steps / units[:, None]) / units
    except np.linalg.LinAlgError:
        return np.full_like(steps, np.nan)
