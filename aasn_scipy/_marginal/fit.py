"""The outer fit: runs of the one loop, between which a variance that has vanished is held or let go."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.outcome import Outcome, Status, Stop, limit_reached
from aasn_scipy._core.settings import Settings
from aasn_scipy._marginal import variances
from aasn_scipy._marginal.gradient_check import require_right_gradient
from aasn_scipy._marginal.likelihood import Likelihood
from aasn_scipy._marginal.objective import Marginal
from aasn_scipy._marginal.shape import Shape
from aasn_scipy._marginal.steps import OuterSteps
from aasn_scipy._marginal.variances import Variance
from aasn_scipy._newton.iteration import Iteration
from aasn_scipy._newton.loop import Newton
from aasn_scipy._qp.solver import QPSolver


class _Held(Exception):
    """Ends a run, which then starts again without that parameter."""


@dataclass
class OuterFit:
    """From the likelihood's anchor, which is the best point afterwards. `gradient` is L's there, or NaN."""

    likelihood: Likelihood
    box: Box
    settings: Settings
    solver: QPSolver
    on_iterate: Callable[[int, Point, Iteration | None], None] = lambda *_: None
    nit: int = 0
    held: dict[int, Variance] = field(default_factory=dict)

    def run(self) -> Outcome:
        self._best, self.gradient = self.likelihood.anchor, np.full(self.box.n, np.nan)
        if not self.box.n:
            return Outcome(Status.CONVERGED, "Converged: every variable is a random effect, and is at its mode.")
        try:
            while not (outcome := self._round()):
                pass
        except Stop as stop:
            outcome = stop.outcome
        self.likelihood.anchor = self._best
        if self.nit >= self.settings.maxiter and outcome.status == Status.LIMIT:
            outcome = limit_reached("maxiter", self.settings.maxiter, f"{self.nit} iterations").outcome
        return outcome._replace(message=outcome.message + "".join(self._remarks()))

    @property
    def open_box(self) -> Box:
        """With the vanished variances held."""
        theta, is_held = self.likelihood.theta(self._best), np.isin(np.arange(self.box.n), list(self.held))
        return Box(np.where(is_held, theta, self.box.lower), np.where(is_held, theta, self.box.upper))

    def end_of(self, variance: Variance, sense: int) -> float:
        return float((self.box.upper if sense * variance.stride > 0 else self.box.lower)[variance.parameter])

    def _round(self) -> Outcome | None:
        likelihood = self.likelihood
        self._best, self.gradient = likelihood.anchor, np.full(self.box.n, np.nan)
        marginal = Marginal(likelihood, self.open_box)
        marginal.start(start := Point(likelihood.theta(self._best), math.nan, self.gradient))
        if not (self.nit or self.held):
            self.on_iterate(0, start, None)
        settings = self.settings._replace(maxiter=self.settings.maxiter - self.nit)
        steps = OuterSteps(marginal, start, self._inspect)
        run = Newton(marginal, steps, self.solver, settings, start, self._count)
        try:
            outcome = run.run()
        except _Held:
            return None
        self._best = likelihood.anchor = marginal.known_mode(run.best.x) or likelihood.anchor
        self.gradient = run.best.gradient
        if outcome.status in (Status.CONVERGED, Status.NO_PROGRESS, Status.UNBOUNDED):
            require_right_gradient(likelihood, marginal.box)
        return None if outcome.status == Status.CONVERGED and self._finds_more(marginal.box) else outcome

    def _finds_more(self, box: Box) -> bool:
        """By L's values, to both sides of a weak variance and above a held one."""
        weak = list(variances.weak(self.likelihood.last_shape or self.likelihood.shape(self._best, box)))
        for variance in (*self.held.values(), *weak):
            if variances.run_up(self.likelihood, variance, self.end_of(variance, -1)):
                self.held.pop(variance.parameter, None)
                return True
        return any(map(self._holds, weak))

    def _holds(self, variance: Variance) -> bool:
        end = self.end_of(variance, 1)
        if level := variances.run_down(self.likelihood, variance, end):
            variances.try_the_bound(self.likelihood, level.parameter, end)
            self.held[level.parameter] = level
        return level is not None

    def _count(self, _: int, point: Point, iteration: Iteration) -> None:
        self.nit += 1
        self.on_iterate(self.nit, point, iteration)

    def _inspect(self, shape: Shape, gradient: Floats) -> None:
        if any(map(self._holds, variances.vanishing(shape, gradient))):
            raise _Held

    def _remarks(self) -> Iterator[str]:
        shape, theta = self.likelihood.last_shape, self.likelihood.theta(self._best)
        for index, variable in enumerate(self.likelihood.joint.outer):
            named = f" The variance that x[{variable}] = {theta[index]:.3g} sets"
            variance = variances.variance_of(shape, index) if shape else None
            if index in self.held:
                yield f"{named} is as good as zero, so that parameter is held there and has no standard error."
            elif variance and theta[index] == self.end_of(variance, 1):
                yield f"{named} is as near zero as its bound allows, so that parameter has no standard error."
