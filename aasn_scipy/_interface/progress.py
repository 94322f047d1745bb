"""What `disp=True` prints."""

from time import perf_counter

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.box import Box, Point
from aasn_scipy._newton.iteration import Iteration
from aasn_scipy._qp.solver import QPSolver

_ROW = "{:>6} {:>18} {:>11} {:>9} {:>9} {:>6} {:>9} {:>14} {:>9}"


class Progress:
    def __init__(self, enabled: bool, box: Box, calls: Calls, solver: QPSolver) -> None:
        self._enabled, self._box, self._calls, self._solver = enabled, box, calls, solver

    def route(self, description: str) -> None:
        if self._enabled:
            print(f"route: {description}", flush=True)

    def iterate(self, nit: int, point: Point, iteration: Iteration | None) -> None:
        if not self._enabled:
            return
        if iteration is None:
            print(
                _ROW.format(
                    "iter", "value", "optimality", "free", "layer", "steps", "length", "factorisations", "seconds"
                )
            )
        steps = (iteration.layer.value, iteration.steps, f"{iteration.length:.2e}") if iteration else ("-",) * 3
        print(
            _ROW.format(
                nit,
                f"{point.value:.10e}",
                f"{self._box.optimality(point.x, point.gradient):.2e}",
                np.count_nonzero(self._box.interior(point.x)),
                *steps,
                self._solver.factorisations,
                f"{perf_counter() - self._calls.started:.3f}",
            ),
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
