"""What the two bindings of CHOLMOD share: the cost of a factor, and the choice of its ordering."""

import copy
from abc import abstractmethod
from typing import Self

from aasn_scipy._core.arrays import Floats, Indices
from aasn_scipy._linalg.factor import Factor
from aasn_scipy._linalg.matrix import Pattern
from aasn_scipy._linalg.symbolic import Elimination

_DISSECTION_WORK = 1500  # for each entry of the matrix; measured on grids and meshes


class CholmodFactor(Factor):
    """Starts in AMD's order, which is quick to find. Nested dissection takes longer, and pays only on a large factor.

    CHOLMOD is therefore left to choose once the factorisations have cost as much as that choice will.
    """

    name = "CHOLMOD"
    bytes_per_entry = 24  # with the padding of supernodes, and workspace
    work_per_entry = 100  # of an analysis

    @classmethod
    def analysis_work(cls, pattern: Pattern) -> float:
        return cls.work_per_entry * pattern.nnz

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._work_until_choice: float = _DISSECTION_WORK * pattern.nnz
        self._adopt(self._minimum_degree())

    def blank(self) -> Self:
        """The analysis alone, which shares nothing that a factorisation changes."""
        other = copy.copy(self)
        vars(other).pop("_memory_limit", None)
        other._drop_numbers()
        return other

    def is_of(self, pattern: Pattern) -> bool:
        return self._pattern.equals(pattern)

    @abstractmethod
    def _drop_numbers(self) -> None: ...

    def _adopt(self, order: Indices) -> None:
        self.order, elimination = order, Elimination(self._pattern, order)
        self.entries, self._flops = elimination.entries, elimination.flops
        self.work = 30 * self._pattern.nnz + 35 * self.entries + 0.05 * self._flops

    def _factorize(self, values: Floats) -> bool:
        self._work_until_choice -= self.work
        # CHOLMOD's own test of whether to look beyond AMD; where it fails, a new analysis would change nothing.
        if self._work_until_choice <= 0 and self._flops >= 500 * self.entries:
            self._work_until_choice = float("inf")
            self._adopt(self._best_order())
        return self._numeric(values)

    @abstractmethod
    def _minimum_degree(self) -> Indices:
        """Analyse in AMD's order, and return it."""

    @abstractmethod
    def _best_order(self) -> Indices:
        """Analyse in the best order that the library finds, and return it."""

    @abstractmethod
    def _numeric(self, values: Floats) -> bool: ...
