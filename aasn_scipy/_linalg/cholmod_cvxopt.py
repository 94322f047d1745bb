"""CHOLMOD from CVXOPT's wheels. Importing this module fails if that is not installed."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxopt import amd, cholmod, matrix, spmatrix

from aasn_scipy._core.arrays import Floats, Indices
from aasn_scipy._linalg.cholmod import CholmodFactor
from aasn_scipy._linalg.factor import SMALLEST_PIVOT
from aasn_scipy._linalg.matrix import Pattern

_DIVIDE_BY_PIVOTS, _PERMUTE = 6, 7  # CHOLMOD's numbers for these systems
_SUPERNODAL_FROM = 40  # flops an entry, as in CHOLMOD; we must know which kind of factor it makes


def _call(function: Callable[..., Any], *arguments: Any, options: dict[str, int] | None = None, **keywords: Any) -> Any:
    """Call with our options in place of the user's, which every function of `cvxopt.cholmod` reads from the module.

    CVXOPT holds the interpreter's lock throughout. So does `map` between its calls, and no other thread sees the swap.
    """
    restore = partial(setattr, cholmod, "options", users := cholmod.options)
    steps = partial(setattr, cholmod, "options", options or {}), partial(function, *arguments, **keywords), restore
    try:
        return list(map(operator.call, steps))[1]
    except BaseException as error:
        cholmod.options = users
        if isinstance(error, ValueError) and "failed" in str(error):  # its word for a size beyond its integers
            raise MemoryError from error
        raise


def _column(values: np.ndarray) -> Any:
    return matrix(np.ascontiguousarray(values, float if values.dtype.kind == "f" else np.int64))


def _flat(column: Any) -> np.ndarray:
    return np.asarray(column).ravel()


class CvxoptFactor(CholmodFactor):
    """CVXOPT's matrix holds one triangle, with the variables that have many neighbours moved to the end.

    That keeps its columns short: building one takes a time that is quadratic in its length.
    """

    def __init__(self, pattern: Pattern) -> None:
        degree = np.diff(pattern.indptr)
        self._variables = np.argsort(degree > 10 * degree.mean(), kind="stable").astype(np.int32)
        places = pattern.to_scipy(np.arange(1, pattern.nnz + 1))
        triangle = sp.csc_array(sp.tril(places[self._variables][:, self._variables]))
        triangle.sort_indices()
        self._source, columns = triangle.data - 1, np.repeat(np.arange(pattern.n), np.diff(triangle.indptr))
        self._matrix = spmatrix(1.0, _column(triangle.indices), _column(columns), (pattern.n, pattern.n))
        self._factor: Any = None
        super().__init__(pattern)

    def _minimum_degree(self) -> Indices:
        self._permutation = amd.order(self._matrix)
        return self._variables[_flat(self._permutation)]

    def _best_order(self) -> Indices:
        """The CHOLMOD in CVXOPT's wheels has no nested dissection."""
        return self.order

    def _drop_numbers(self) -> None:
        self._factor, self._matrix = None, +self._matrix

    def _numeric(self, values: Floats) -> bool:
        self._matrix.V = _column(values.take(self._source))
        return self._refactorize()

    def _refactorize(self) -> bool:
        is_supernodal = self._flops >= _SUPERNODAL_FROM * self.entries
        if self._factor is None:
            options = {"supernodal": 2 * is_supernodal, "nmethods": 1}
            self._factor = _call(cholmod.symbolic, self._matrix, self._permutation, options=options)
        try:
            _call(cholmod.numeric, self._matrix, self._factor)
        except ArithmeticError:
            return False
        if is_supernodal:
            self._pivots = _flat(_call(cholmod.diag, self._factor)) ** 2
        else:  # L D Lᵀ, which accepts negative pivots and NaN
            with np.errstate(divide="ignore"):
                self._pivots = 1 / self._solve(np.ones(self._pattern.n), _DIVIDE_BY_PIVOTS)
        return bool(self._pivots.min() > SMALLEST_PIVOT)

    def _solve(self, right_side: Floats, system: int = 0) -> Floats:
        if self._factor is None:
            self._refactorize()
        _call(cholmod.solve, self._factor, column := _column(right_side), sys=system)
        return _flat(column)

    def solve(self, right_side: Floats) -> Floats:
        right_side[self._variables] = self._solve(right_side.take(self._variables))
        return right_side

    def log_determinant(self) -> float:
        return float(np.log(self._pivots).sum())

    def lower(self) -> Any:
        """CHOLMOD regroups the order that it was given, and reading L takes it out of the factor."""
        self.order = self._solve(self._variables.astype(float), _PERMUTE).astype(np.int32)
        factor, self._factor = self._factor, None
        indptr, rows, values = map(_flat, _call(cholmod.getfactor, factor).CCS)
        if self._flops < _SUPERNODAL_FROM * self.entries:
            values[indptr[:-1]] = 1
            values *= np.repeat(np.sqrt(self._pivots), np.diff(indptr))
        return sp.csc_array((values, rows, indptr), shape=(self._pattern.n,) * 2)
