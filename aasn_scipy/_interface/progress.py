"""What `disp=True` prints."""

from time import perf_counter

import numpy as np

from aasn_scipy._problem.box import Box, Point
from aasn_scipy._problem.calls import Calls
from aasn_scipy._qp.solver import QPSolver


class Progress:
    def __init__(self, enabled: bool, box: Box, calls: Calls, solver: QPSolver) -> None:
        self._enabled, self._box, self._calls, self._solver = enabled, box, calls, solver

    def route(self, description: str) -> None:
        if self._enabled:
            print(f"route: {description}", flush=True)

    def iterate(self, nit: int, point: Point, length: float | None) -> None:
        if not self._enabled:
            return
        if nit == 0:
            print(
                f"{'iter':>6} {'value':>18} {'optimality':>11} {'free':>9} {'step':>9} {'factorisations':>14} "
                f"{'seconds':>9}"
            )
        print(
            f"{nit:6d} {point.value:18.10e} {self._box.optimality(point.x, point.gradient):11.2e} "
            f"{np.count_nonzero(self._box.interior(point.x)):9d} {'-' if length is None else f'{length:.2e}':>9} "
            f"{self._solver.factorisations:14d} {perf_counter() - self._calls.started:9.3f}",
            flush=True,
        )

    def summary(self, message: str) -> None:
        if not self._enabled:
            return
        calls, solver = self._calls, self._solver
        total = perf_counter() - calls.started
        kind = f" ({solver.factor_name})" if solver.factorisations else ""
        print(
            f"{message}\nCalls: {calls.nfev} of fun, {calls.njev} of jac, {calls.nhev} of hess or hessp. "
            f"{solver.sweeps} model iterations, {solver.factorisations} factorisations{kind}."
        )
        parts = calls.seconds | solver.seconds
        for name, seconds in (parts | {"other solver work": total - sum(parts.values()), "total": total}).items():
            print(f"  {name:<24}{seconds:9.3f} s {seconds / total:5.0%}", flush=True)
