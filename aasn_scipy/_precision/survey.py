"""The whole Hessian of a small problem at a point, on axes along which every curvature stands clear of the errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._precision.axes import inverse
from aasn_scipy._precision.reading import Reading

_MOST_TURNS = 3  # each resolves a further several digits of the least curvature
_MARGIN = 30  # times the error: a curvature that is known well enough for Newton's method


@dataclass(frozen=True)
class Survey:
    """The rows of `moves` are axes sᵢ with sᵢᵀH sⱼ = `matrix`, whose diagonal is ±1 where f curves at all."""

    x: Floats
    moves: Floats
    mixed: Mask
    matrix: Floats
    error: float
    straight_changes: Floats  # of f over the length read, for coordinates without curvature; otherwise infinite
    mixed_rise: float  # of all the mixed axes, over the lengths read

    @cached_property
    def to_axes(self) -> Floats:
        return inverse(self.moves.T)

    @cached_property
    def hessian(self) -> SymmetricMatrix:
        hessian = self.to_axes.T @ self.matrix @ self.to_axes
        return SymmetricMatrix(Pattern.dense(len(self.x)), ((hessian + hessian.T) / 2).ravel()).finite()

    def rise_to(self, x: Floats) -> float:
        """How far away x is, in f's units."""
        return float(np.square(self.to_axes @ (x - self.x)).sum())


def survey(reading: Reading, error: float) -> Survey:
    """From a settled reading, whose relative error is given. This may turn its axes."""
    weak = min(_MARGIN * max(error, reading.least_error), 0.1)
    for turns in range(_MOST_TURNS + 1):
        units = np.sqrt(2 * np.maximum(np.nan_to_num(reading.rises, posinf=0.0), reading.window.low))
        units[units == 0] = 1.0
        matrix = np.nan_to_num(reading.matrix() / units / units[:, None], posinf=0.0, neginf=0.0)
        if turns == _MOST_TURNS or not reading.turn(matrix, weak):
            break
    changes = np.where(
        reading.axes.mixed | (np.abs(reading.bends) > reading.window.low), np.inf, np.abs(reading.slopes)
    )
    moves, mixed = reading.move_rows / units[:, None], reading.axes.mixed
    return Survey(reading.point.x, moves, mixed, matrix, error, changes, float(reading.rises[mixed].sum()))
