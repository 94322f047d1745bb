"""What every way of factorising offers.

Work is counted, never timed, so that runs repeat exactly. Its unit is one multiply-add of a sparse product.
The constants that convert to it were fitted to timings on grids and bands; a factor of two does not matter.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats, Indices
from aasn_scipy._linalg import memory
from aasn_scipy._linalg.matrix import MAX_ENTRIES, Pattern

# Matrices arrive with a diagonal near 1, where a smaller pivot could be rounding error alone.
SMALLEST_PIVOT = 50 * EPSILON


class Factor(ABC):
    """The analysis of one pattern, and the Cholesky factor of the last matrix given on it."""

    name: str
    order: Indices  # the variables in the order of their elimination
    entries: int
    work: float  # of one factorisation
    bytes_per_entry: int  # at the peak of a factorisation
    _obstacle = ""  # what has gone wrong in an allocation, or would in the library's indices

    @cached_property
    def _memory_limit(self) -> float:
        """Read once, since the factor itself then takes some of what is free."""
        return memory.memory_limit()

    @property
    def obstacle(self) -> str:
        """Why the factor cannot be had, if that is so."""
        if self.entries > MAX_ENTRIES / 2:
            return "that is beyond the range of 32-bit indices"
        if self.bytes_per_entry * self.entries > self._memory_limit:
            return f"the limit is {memory.gibibytes(self._memory_limit)}"
        return self._obstacle

    def factorize(self, values: Floats) -> bool:
        """Factorise the matrix with these entries; false unless it is safely positive definite."""
        if not self.obstacle:
            try:
                return self._factorize(values)
            except MemoryError:
                self._obstacle = f"{self.name} could not allocate that"
        raise memory.Refusal(
            f"The Cholesky factor would have {self.entries:,} entries and need about "
            f"{memory.gibibytes(self.bytes_per_entry * self.entries)}, but {self.obstacle}."
        )

    @abstractmethod
    def _factorize(self, values: Floats) -> bool: ...

    @abstractmethod
    def solve(self, right_side: Floats) -> Floats:
        """Solve with the factorised matrix. `right_side` may be overwritten."""

    @abstractmethod
    def lower(self) -> Any:
        """L as a CSC matrix, with L Lᵀ = A[order][:, order]. Read `order` afterwards: only then is it final."""

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.lower().diagonal()).sum())


class Unanalysed(Factor):
    """Stands for a factor whose very analysis ran out of memory. Its size is only a lower limit."""

    name, work, bytes_per_entry, _obstacle = "", math.inf, 0, "there is no memory even for its analysis"

    def __init__(self, pattern: Pattern) -> None:
        self.entries = (pattern.nnz + pattern.n) // 2

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise memory.Refusal(f"The Cholesky factor would have at least {self.entries:,} entries, and {self._obstacle}.")

    factorize = _factorize = solve = lower = _refuse
