"""The solvers that race, each a function of a problem and a gradient tolerance that returns the last point."""

import importlib.util
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, OptimizeResult, minimize

from aasn_scipy import aasn
from benchmarks.problems import Problem, Vector

_UNLIMITED = 10**6
os.environ.setdefault("OMP_CANCELLATION", "TRUE")  # GALAHAD refuses to factorise without it


def run_aasn(problem: Problem, given: str, **options: Any) -> OptimizeResult:
    """`given` is "hess", "pattern" or "alone": what the solver gets besides the gradient."""
    if given == "pattern":
        options["hess_sparsity"] = problem.pattern
    return minimize(
        problem.fg,
        problem.x0,
        jac=True,
        hess=problem.hess if given == "hess" else None,
        bounds=Bounds(problem.lb, problem.ub),
        method=aasn,
        options=options,
    )


def run_scipy(problem: Problem, method: str, gtol: float, maxfun: int = _UNLIMITED) -> OptimizeResult:
    """With every test but the gradient's turned off, so that the solver does not stop short."""
    others = {"maxiter": _UNLIMITED} if method == "L-BFGS-B" else {"xtol": 0}
    return minimize(
        problem.fg,
        problem.x0,
        jac=True,
        bounds=Bounds(problem.lb, problem.ub),
        method=method,
        options={"gtol": gtol, "ftol": 0, "maxfun": maxfun} | others,
    )


class _Separately:
    """The value, the gradient and the Hessian's lower entries as three functions, with one evaluation a point."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._x = problem, np.empty(0)
        lower = sp.tril(problem.pattern + sp.identity(len(problem.x0)), format="csr").tocoo()
        self.places = (lower.row.astype(np.int64), lower.col.astype(np.int64))

    def _evaluated(self, x: Vector) -> tuple[float, Vector]:
        if not np.array_equal(x, self._x):
            self._x = np.array(x)
            self._pair = self._problem.fg(self._x)
        return self._pair

    def value(self, x: Vector) -> float:
        return float(self._evaluated(x)[0])

    def gradient(self, x: Vector) -> Vector:
        return self._evaluated(x)[1].copy()

    def entries(self, x: Vector) -> Vector:
        return np.asarray(sp.csr_matrix(self._problem.hess(np.array(x)))[self.places]).ravel()


def _trb(problem: Problem, gtol: float) -> Vector:
    from galahad import trb

    parts, n = _Separately(problem), len(problem.x0)
    count = len(parts.places[0])
    # The Euclidean trust region (norm -1) is faster on these problems than the default.
    options = trb.initialize() | {
        "maxit": _UNLIMITED,
        "stop_pg_absolute": gtol,
        "stop_pg_relative": 0.0,
        "norm": -1,
        "alive_unit": 0,
    }
    trb.load(n, "coordinate", count, *parts.places, None, options)
    x, _ = trb.solve(
        n, count, problem.lb.copy(), problem.ub.copy(), problem.x0.copy(), parts.value, parts.gradient, parts.entries
    )
    return np.array(x)


def _ipopt(problem: Problem, gtol: float) -> Vector:
    import ipyopt

    def written(values: Vector, out: Vector) -> Vector:
        out[:] = values
        return out

    parts, nothing, nowhere = _Separately(problem), np.empty(0), np.empty(0, int)
    return ipyopt.Problem(
        len(problem.x0),
        problem.lb.copy(),
        problem.ub.copy(),
        0,
        nothing,
        nothing,
        (nowhere, nowhere),
        parts.places,
        parts.value,
        lambda x, out: written(parts.gradient(x), out),
        lambda x, out: out,
        lambda x, out: out,
        lambda x, _, factor, out: written(factor * parts.entries(x), out),
        ipopt_options={
            "print_level": 0,
            "sb": "yes",
            "tol": gtol,
            "dual_inf_tol": gtol,
            "compl_inf_tol": gtol**2,
            "bound_relax_factor": 0.0,
            "max_iter": _UNLIMITED,
        },
    ).solve(problem.x0.copy())[0]


def _ours(given: str, problem: Problem, gtol: float, **options: Any) -> Vector:
    return run_aasn(problem, given, gtol=gtol, **options).x


Solver = Callable[[Problem, float], Vector]
OURS: dict[str, Solver] = {given: partial(_ours, given) for given in ("hess", "pattern", "alone")}
PEERS: dict[str, Solver] = {
    "L-BFGS-B": lambda problem, gtol: run_scipy(problem, "L-BFGS-B", gtol).x,
    "TNC": lambda problem, gtol: run_scipy(problem, "TNC", gtol).x,
    "TRB": _trb,
    "Ipopt": _ipopt,
}
RIVALS = {"hess": tuple(PEERS), "pattern": ("L-BFGS-B", "TNC"), "alone": ("L-BFGS-B", "TNC")}
_PACKAGES = {"TRB": "galahad", "Ipopt": "ipyopt"}


def is_installed(name: str) -> bool:
    return name not in _PACKAGES or importlib.util.find_spec(_PACKAGES[name]) is not None
