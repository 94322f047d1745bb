"""LAPACK's Cholesky factorisation, for blocks that are mostly full."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs

from aasn_scipy._core.arrays import Floats
from aasn_scipy._linalg.factor import SMALLEST_PIVOT, Factor
from aasn_scipy._linalg.matrix import Pattern


class DenseFactor(Factor):
    name = "LAPACK"
    bytes_per_entry = 32  # two full squares, the old factor and the new

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self.order = np.arange(pattern.n, dtype=np.int32)
        self.entries = pattern.n * (pattern.n + 1) // 2
        self.work = pattern.n**3 / 60 + 6 * self.entries

    def _factorize(self, values: Floats) -> bool:
        pattern = self._pattern
        full = values.reshape(pattern.n, -1).copy() if pattern.is_dense else pattern.to_scipy(values).toarray()
        self.triangle, failure = dpotrf(full.T, lower=True, overwrite_a=True)
        return not failure and bool(self.triangle.diagonal().min() ** 2 > SMALLEST_PIVOT)

    def solve(self, right_side: Floats) -> Floats:
        return dpotrs(self.triangle, right_side, lower=True, overwrite_b=True)[0]

    def lower(self) -> Any:
        return sp.csc_array(self.triangle)
