"""What every way of factorising offers.

Work is counted, never timed, so that runs repeat exactly. Its unit is one multiply-add of a sparse product.
The constants that convert to it were fitted to timings on grids and bands; a factor of two does not matter.
"""

from abc import ABC, abstractmethod
from typing import Any

from aasn_scipy._arrays import EPSILON, Floats, Indices

# Matrices arrive with a diagonal near 1, where a smaller pivot could be rounding error alone.
SMALLEST_PIVOT = 50 * EPSILON


class Factor(ABC):
    """The analysis of one pattern, and the Cholesky factor of the last matrix given on it."""

    name: str
    order: Indices  # the variables in the order of their elimination
    entries: int
    work: float  # of one factorisation
    has_failed = False  # for want of memory or of index range

    @abstractmethod
    def factorize(self, values: Floats) -> bool:
        """Factorise the matrix with these entries; false unless it is safely positive definite."""

    @abstractmethod
    def solve(self, right_side: Floats) -> Floats:
        """Solve with the factorised matrix. `right_side` may be overwritten."""

    @abstractmethod
    def lower(self) -> Any:
        """L as a CSC matrix, with L Lᵀ = A[order][:, order]."""
