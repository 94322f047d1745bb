"""A Hessian at a solution, with what is known of its errors."""

from dataclasses import dataclass

from aasn_scipy._core.arrays import Floats
from aasn_scipy._linalg.matrix import SymmetricMatrix

NOTABLE_SPREAD = 0.01  # of a variance, which leaves a margin of two for a standard error


class Unavailable(ValueError):
    """There is no Hessian to be had; the message says why."""


@dataclass(frozen=True)
class Snapshot:
    matrix: SymmetricMatrix
    doubt: Floats  # for each row, a bound on its error when the matrix is scaled to a unit diagonal
    spread: float = 0.0  # the relative error that a variance from it may have
    root: Floats | None = None  # R with RᵀR = `matrix`, which keeps the digits that squaring has lost
