"""û(θ): steps on the last factor with corrections, and a new H once they have cost as much as one."""

import math
from dataclasses import dataclass

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import Point
from aasn_scipy._inference.selected_inversion import SelectedInversion
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._marginal.block import RandomBlock
from aasn_scipy._marginal.conditional import Conditional
from aasn_scipy._marginal.joint import Joint
from aasn_scipy._model.corrections import Corrections
from aasn_scipy._precision.precision import CLEAR
from aasn_scipy._qp.solver import QPSolver

_DIGITS = 1e-10  # standard deviations; unlike f, log det H changes in proportion to the miss
_OWN_WORK = 15  # calls: about what a new factor takes, beside its differences
_MOST_RENEWALS = 30
_MOST_SHORTENINGS = 20
_MEMORY = 10
_STALE = 30  # times the inflation that was supposed
_SINGULAR = 1e12  # an inflation that leaves a variance fewer than three digits


@dataclass(eq=False)
class Mode:
    point: Point  # of f
    conditional: Conditional
    value: float  # L
    error: float  # of that
    gradient: Floats | None = None  # of L, once it is known exactly


class Modes:
    def __init__(self, joint: Joint, block: RandomBlock, solver: QPSolver) -> None:
        self._joint, self._block, self._solver = joint, block, solver
        self._inversion: SelectedInversion | None = None

    def conditional(self, x: Floats) -> Conditional | None:
        if (estimate := self._block.at(x)) is None:
            return None
        pattern = estimate.matrix.pattern
        if not (self._inversion and self._inversion.pattern is pattern):
            self._inversion = SelectedInversion(pattern)
        return Conditional(estimate, self._joint.is_random, self._solver.cholesky(pattern), self._inversion)

    def find(self, point: Point, guide: Conditional | None) -> Mode | None:
        """From this start, and an H from nearby if there is one. None if no regular minimum is found."""
        effects, least = self._joint.effects, math.inf
        for _ in range(_MOST_RENEWALS):
            before, point = point.value, self._descend(point, guide) if guide else point
            if not (guide := self.conditional(point.x)):
                return None
            if guide.is_definite and not 1 / _STALE < guide.total_inflation / self._block.inflation.sum() < _STALE:
                if not guide.inflation.max() < _SINGULAR:
                    return None
                supposed, self._block.inflation = self._block.inflation, guide.inflation
                if guide.inflation.sum() > _STALE * supposed.sum():  # the differences were too short for this H
                    continue
            miss = math.sqrt(abs(dot(point.gradient, guide.solve(point.gradient))) / effects)
            is_stuck = miss > least / 2 and before - point.value <= self._rounding(point)
            if miss <= 10 * _DIGITS or is_stuck:
                return self._mode(point, guide, miss) if guide.is_definite and miss < 1 / CLEAR else None
            least = min(least, miss)
        return None

    def _mode(self, point: Point, conditional: Conditional, miss: float) -> Mode:
        effects = self._joint.effects
        value = point.value + conditional.half_log_determinant - effects / 2 * math.log(2 * math.pi)
        terms = abs(point.value) + abs(conditional.half_log_determinant) + conditional.total_inflation
        error = EPSILON * terms + math.sqrt(effects) * (miss + conditional.estimate.spacing.error)
        return Mode(point, conditional, value, error)

    def _rounding(self, point: Point) -> float:
        """Of f, with room for terms that cancel. Below it, a step is judged by the next one's length."""
        return CLEAR**2 * EPSILON * (abs(point.value) + self._joint.effects)

    def _descend(self, point: Point, guide: Conditional) -> Point:
        joint, corrections = self._joint, Corrections(len(point.x), _MEMORY)
        least, idle = math.inf, 0
        for _ in range(self._block.price + _OWN_WORK):
            step = corrections.descent(point.gradient, joint.is_random, lambda vector, _: guide.solve(vector))
            decrement = -dot(point.gradient, step)
            least, idle = (decrement, 0) if decrement < least / 2 else (least, idle + 1)
            if decrement <= joint.effects * _DIGITS**2 or (idle > 2 and decrement < self._rounding(point)):
                break
            if not (lower := self._search(point, step, decrement)):
                break
            corrections.add(point, lower, self._rounding(point))
            point = lower
        return point

    def _search(self, point: Point, step: Floats, decrement: float) -> Point | None:
        length, allowed = 1.0, self._rounding(point)
        for _ in range(_MOST_SHORTENINGS):
            change = (value := self._joint.calls.value(x := point.x + length * step)) - point.value
            if change <= allowed - length * decrement / CLEAR and (lower := self._joint.with_gradient(x, value)):
                return lower
            parabola = length * decrement / (2 * (change + length * decrement))
            length *= float(np.clip(parabola, 0.02, 0.5)) if parabola > 0 else 0.1
        return None
