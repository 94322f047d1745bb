"""CUTEst problems, from the S2MPJ translation by S. Gratton and Ph. L. Toint that optiprofiler ships.

S2MPJ evaluates one element at a time, so slowly that it would hide every solver's own cost. Here each type of element
or group is called once for all its instances: its scalars become arrays, held in NumPy arrays of objects. A type that
branches on its arguments cannot be called so, and is looped over. The result is checked against S2MPJ's own.

    f(x) = xᵀQx / 2 + Σ_i G_i(a_i) / s_i,    a = A x - b + W e(x)
"""

import builtins
import csv
import importlib
import importlib.util
import sys
from collections import defaultdict
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.problems import Problem, Vector

# The race's problems, with the parameters that make them large.
LARGE: dict[str, tuple[int, ...]] = {
    "TORSION1": (50,),
    "TORSION4": (50,),
    "JNLBRNG1": (100, 100),
    "JNLBRNGB": (100, 100),
    "OBSTCLAE": (100, 100),
    "OBSTCLBM": (100, 100),
    "NCVXBQP1": (10000,),
    "NCVXBQP3": (10000,),
    "BIGGSB1": (5000,),
    "CHENHARK": (5000, 2500, 500),
    "MCCORMCK": (10000,),
    "NONSCOMP": (10000,),
    "EXPLIN": (1200, 100),
    "QRTQUAD": (5000, 1100),
    "S368": (100,),
    "SINEALI": (1000,),
    "DEGTRID": (10000,),
    "HARKERP2": (500,),
    "ARWHEAD": (5000,),
    "CRAGGLVY": (2499,),
    "FMINSRF2": (75,),
    "CURLY10": (10000,),
}


def _library() -> Path:
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise SystemExit("The CUTEst problems need optiprofiler: pip install '.[benchmarks]'")
    return Path(spec.origin).parent / "problem_libs" / "s2mpj"


def bounded_names() -> list[str]:
    with open(_library() / "probinfo_python.csv", encoding="utf-8") as table:
        return sorted(row["problem_name"] for row in csv.DictReader(table) if row["ptype"] == "b")


class _ObjectNumpy:
    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    def zeros(self, shape: Any) -> Vector:
        return np.full(shape, 0.0, dtype=object)


def _entry(source: Any, table: str, index: int, default: Any) -> Any:
    values = getattr(source, table, ())
    return default if index >= len(values) or values[index] is None else values[index]


class _Kind:
    """All instances of one type. Maps values of shape (k, m) to f (m,), g (k, m) and H (k, k, m)."""

    def __init__(self, source: Any, name: str, instances: list[int], is_element: bool, sample: Vector) -> None:
        self._source, self._instances, self._is_element = source, instances, is_element
        self._single, self._k = getattr(source, name), len(sample)
        proxy = _ObjectNumpy()
        scope = self._single.__globals__ | {
            "np": proxy,
            "to_scalar": lambda held: held.flat[0] if getattr(held, "dtype", 0) == np.dtype("O") else held,
            "__builtins__": vars(builtins) | {"__import__": lambda *_: proxy},
        }
        self._batched: Any = FunctionType(self._single.__code__, scope)
        try:
            table = "elpar" if is_element else "grpar"
            parameters = np.array([_entry(source, table, i, ()) for i in instances], float).T.copy()
            self._owner = SimpleNamespace(**vars(source) | {table: [parameters]})
            for whole, last in zip(self(3, sample), self._one(3, sample, len(instances) - 1), strict=True):
                np.testing.assert_allclose(whole[..., -1], last, rtol=1e-9, atol=1e-12)
        except (ValueError, TypeError, AssertionError):
            self._batched = None
        if len(instances) == 1:
            self._batched = None  # an array of one would pass through branches, which other points may take otherwise

    def _one(self, order: int, values: Vector, j: int) -> list[Vector]:
        argument = values[:, j : j + 1] if self._is_element else values[0, j]
        parts = self._single(self._source, order, argument, self._instances[j])
        return [np.asarray(part, float).reshape((self._k,) * rank) for rank, part in enumerate(parts)]

    def __call__(self, order: int, values: Vector) -> list[Vector]:
        k, m = values.shape
        if self._batched is None:
            return [np.stack(parts, -1) for parts in zip(*(self._one(order, values, j) for j in range(m)), strict=True)]
        argument = values[0]
        if self._is_element:
            argument = np.empty((k, 1), object)
            for i in range(k):
                argument[i, 0] = values[i]
        results = []
        for rank, part in enumerate(self._batched(self._owner, order, argument, 0)):
            filled = np.empty((k**rank, m))
            for row, entry in zip(
                filled, part.flat if getattr(part, "dtype", 0) == np.dtype("O") else [part], strict=True
            ):
                row[:] = entry
            results.append(filled.reshape((k,) * rank + (m,)))
        return results


class _GroupSum:
    def __init__(self, source: Any, x0: Vector) -> None:
        n = self._n = len(x0)
        groups = [int(i) for i in getattr(source, "objgrps", ())]
        self._quadratic = sp.csr_matrix(getattr(source, "H", (n, n)), dtype=float)
        linear = sp.csr_matrix(getattr(source, "A", (1, n)), dtype=float, copy=True)
        linear.resize((max(groups, default=0) + 1, n))
        self._quadratic.resize((n, n))
        self._linear = linear[groups]
        self._linear_transposed = self._linear.T.tocsr()
        self._constant, scale = (
            np.array([np.ravel(_entry(source, table, i, default))[0] for i in groups], float)
            for table, default in (("gconst", 0.0), ("gscale", 1.0))
        )
        self._weight = 1 / np.where(np.abs(scale) > 1e-15, scale, 1.0)
        uses, rows_of_type = defaultdict(list), defaultdict(list)
        for row, group in enumerate(groups):
            elements = _entry(source, "grelt", group, ())
            for element, weight in zip(elements, _entry(source, "grelw", group, [1.0] * len(elements)), strict=False):
                uses[source.elftype[int(element)]].append((row, int(element), float(weight)))
            rows_of_type[_entry(source, "grftype", group, "TRIVIAL")].append(row)
        rows_of_type.pop("TRIVIAL", None)
        self._elements = []  # for each type: its function, and for each use its variables, group and weight
        for name, used in uses.items():
            rows, instances, weights = (np.array(column) for column in zip(*used, strict=True))
            variables = np.array([source.elvar[i] for i in instances], int).T.copy()
            self._elements.append((_Kind(source, name, list(instances), True, x0[variables]), variables, rows, weights))
        arguments = self._arguments(x0, 2)[0]
        self._groups = [
            (_Kind(source, name, [groups[row] for row in rows], False, arguments[None, rows]), np.array(rows))
            for name, rows in rows_of_type.items()
        ]
        self._nonlinear = np.array([row for rows in rows_of_type.values() for row in rows], int)

    def _arguments(self, x: Vector, order: int) -> tuple[Vector, list[list[Vector]]]:
        arguments, evaluated = self._linear @ x - self._constant, []
        for kind, variables, rows, weights in self._elements:
            evaluated.append(kind(order, x[variables]))
            arguments += np.bincount(rows, weights * evaluated[-1][0], len(arguments))
        return arguments, evaluated

    def _outer(self, arguments: Vector, order: int) -> list[Vector]:
        derivatives = [arguments.copy(), np.ones(len(arguments)), np.zeros(len(arguments))][:order]
        for kind, rows in self._groups:
            for whole, part in zip(derivatives, kind(order, arguments[None, rows]), strict=True):
                whole[rows] = part.ravel()
        return [self._weight * whole for whole in derivatives]

    def fg(self, x: Vector) -> tuple[float, Vector]:
        arguments, evaluated = self._arguments(x, 2)
        values, slopes = self._outer(arguments, 2)
        product = self._quadratic @ x
        gradient = product + self._linear_transposed @ slopes
        for (_, variables, rows, weights), (_, first) in zip(self._elements, evaluated, strict=True):
            gradient += np.bincount(variables.ravel(), (first * (weights * slopes[rows])).ravel(), self._n)
        return float(x @ product / 2 + values.sum()), gradient

    def hess(self, x: Vector) -> Any:
        arguments, evaluated = self._arguments(x, 3)
        _, slopes, bends = self._outer(arguments, 3)
        total, jacobian = self._quadratic, self._linear
        for (_, variables, rows, weights), (_, first, second) in zip(self._elements, evaluated, strict=True):
            row_of, column_of = np.broadcast_arrays(variables[:, None], variables[None])
            entries = (second * (weights * slopes[rows])).ravel()
            total = total + sp.csr_matrix((entries, (row_of.ravel(), column_of.ravel())), total.shape)
            if self._groups:
                places = (np.broadcast_to(rows, variables.shape).ravel(), variables.ravel())
                jacobian = jacobian + sp.csr_matrix(((first * weights).ravel(), places), jacobian.shape)
        if not self._groups:
            return total
        jacobian = jacobian[self._nonlinear]
        return (total + jacobian.T @ sp.diags(bends[self._nonlinear]) @ jacobian).tocsr()


def load(name: str, *parameters: int) -> Problem:
    folder = _library() / "src"
    sys.path += [path for path in (str(folder), str(folder / "python_problems")) if path not in sys.path]
    source = getattr(importlib.import_module(name), name)(*parameters)
    source.getglobs()
    lower, upper = np.ravel(source.xlower).astype(float), np.ravel(source.xupper).astype(float)
    lower[lower <= -1e20], upper[upper >= 1e20] = -np.inf, np.inf
    x0 = np.clip(np.ravel(source.x0).astype(float), lower, upper)
    with np.errstate(all="ignore"):
        function = _GroupSum(source, x0)
        generic = x0 + 0.01 * np.random.default_rng(0).random(len(x0))
        pattern = sp.csr_matrix(function.hess(generic) != 0, dtype=float)
        if not parameters:  # at large sizes S2MPJ takes minutes
            value, gradient = source.fgx(x0)
            ours = function.fg(x0)
            np.testing.assert_allclose(ours[0], value, rtol=1e-8, atol=1e-10)
            np.testing.assert_allclose(ours[1], gradient.ravel(), atol=1e-8 * np.abs(gradient).max() + 1e-12)
    return Problem(function.fg, function.hess, pattern, x0, lower, upper)
