"""CHOLMOD through scikit-sparse 0.4 or 0.5. Importing this module fails if that is not installed."""

import copy
import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from sksparse import cholmod

from aasn_scipy._core.arrays import Floats, Indices
from aasn_scipy._linalg.cholmod import CholmodFactor
from aasn_scipy._linalg.factor import SMALLEST_PIVOT

_IS_0_5 = hasattr(cholmod, "CholeskyFactor")
_TOO_LARGE = (
    cholmod.CholmodOutOfMemoryError,
    getattr(cholmod, "CholmodOverflowError" if _IS_0_5 else "CholmodTooLargeError"),
)
_LIBRARY = ctypes.CDLL(cholmod.__file__)  # its symbols include those of the OpenMP that CHOLMOD links


@contextmanager
def _without_openmp() -> Iterator[None]:
    """CHOLMOD asks for four threads whatever the machine, and they fight the BLAS's. This holds for our thread.

    A BLAS that is built on OpenMP must be told as well, or it waits for ever for the threads that it was promised.
    """
    if not hasattr(_LIBRARY, "omp_set_max_active_levels"):
        yield
        return
    levels, threads = _LIBRARY.omp_get_max_active_levels(), _LIBRARY.omp_get_max_threads()
    try:
        _LIBRARY.omp_set_num_threads(1)
        _LIBRARY.omp_set_max_active_levels(0)
        yield
    finally:
        _LIBRARY.omp_set_max_active_levels(levels)
        _LIBRARY.omp_set_num_threads(threads)


def _loses_supernodes() -> bool:
    """scikit-sparse 0.5.0 leaves a factor simplicial, so that factorising on it again is several times slower."""
    one = sp.csc_array(np.ones((1, 1)))
    return _IS_0_5 and not cholmod.CholeskyFactor(one, supernodal_mode="supernodal").factorize(one).is_super


_LOSES_SUPERNODES = _loses_supernodes()


class ScikitSparseFactor(CholmodFactor):
    def _minimum_degree(self) -> Indices:
        # Both triangles are stored, so rows are columns and it does not matter which triangle is read.
        pattern = self._pattern
        self._matrix = sp.csc_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), shape=(pattern.n,) * 2)
        try:
            return self._analyse("amd", "auto")
        except MemoryError:  # for the supernodes' indices; the plain analysis still gives the size
            self._obstacle = "that is beyond the range of CHOLMOD's indices, or of memory"
            return self._analyse("amd", "simplicial")

    def _best_order(self) -> Indices:
        return self._analyse("default", "auto")

    def _analyse(self, ordering: str, mode: str) -> Indices:
        try:
            if _IS_0_5:
                self._factor = cholmod.CholeskyFactor(self._matrix, lower=True, order=ordering, supernodal_mode=mode)
            else:
                self._factor = cholmod.analyze(self._matrix, mode=mode, ordering_method=ordering)
            self._analysis = self._factor.copy()
        except _TOO_LARGE as error:
            raise MemoryError from error
        return np.array(self._factor.perm if _IS_0_5 else self._factor.P(), np.int32)

    def _drop_numbers(self) -> None:
        self._factor, self._matrix = self._analysis.copy(), copy.copy(self._matrix)
        self._matrix.data = np.broadcast_to(1.0, self._pattern.nnz)

    def _numeric(self, values: Floats) -> bool:
        self._matrix.data = values
        try:
            if _LOSES_SUPERNODES and self._analysis.is_super and not self._factor.is_super:
                self._factor = self._analysis.copy()
            with _without_openmp():
                if _IS_0_5:
                    self._factor.factorize(self._matrix)
                    return bool(self._factor.rcond > SMALLEST_PIVOT)  # the pivots' ratio, and the first is about 1
                self._factor.cholesky_inplace(self._matrix)
        except cholmod.CholmodNotPositiveDefiniteError:
            return False
        except _TOO_LARGE as error:
            raise MemoryError from error
        return bool(self._factor.D().min() > SMALLEST_PIVOT)  # the simplicial mode accepts negative pivots and NaN

    def solve(self, right_side: Floats) -> Floats:
        return self._factor.solve(right_side) if _IS_0_5 else self._factor(right_side)

    def log_determinant(self) -> float:
        return float(self._factor.logdet())

    def lower(self) -> Any:
        # Reading L from a 0.4 factor makes it simplicial for good, hence the copy.
        return self._factor.get_factor(kind="LL", lower=True) if _IS_0_5 else self._factor.copy().L()
