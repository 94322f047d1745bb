"""Further solves of a finished problem within other bounds. They share its pattern and its factor's analysis."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.outcome import Outcome, Status, Stop
from aasn_scipy._core.settings import Settings
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._newton.loop import Newton
from aasn_scipy._precision.objective import Objective
from aasn_scipy._qp.solver import QPSolver


class Refitter:
    """`pose` makes the objective for a start and a box, and `choose` its strategy once it has started."""

    def __init__(
        self,
        pose: Callable[[Floats, Box], Objective],
        choose: Callable[[Any, QPSolver, Settings, Point], Strategy],
        box: Box,
        settings: Settings,
    ) -> None:
        self.box, self._pose, self._choose = box, pose, choose
        self._settings = settings._replace(variant="refined", gtol=None, xtol=None, ftol=None, maxiter=math.inf)

    @cached_property
    def _solver(self) -> QPSolver:
        return QPSolver(Backend("auto"), lambda: None, prefers_factors=self._settings.is_least_squares)

    def value(self, x: Floats) -> float:
        return self._pose(x, self.box).value(x)

    def __call__(self, x: Floats, box: Box) -> tuple[Outcome, Point]:
        objective, start = self._pose(x, box), Point(x, math.nan, np.empty(0))
        if not math.isfinite(objective.value(x)):
            start.value = math.inf
            return Outcome(Status.NOT_FINITE, "The objective is not finite at the start."), start
        try:
            objective.start(start)
        except Stop as stop:
            return stop.outcome, start
        strategy = self._choose(objective, self._solver, self._settings, start)
        run = Newton(objective, strategy, self._solver, self._settings, start)
        return run.run(), run.best
