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
    runaways: set[int] = field(default_factory=set)  # those of the held that are no variances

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
        if self.runaways and outcome.status == Status.CONVERGED:
            outcome = Outcome(Status.UNBOUNDED, "The marginal likelihood has no maximum, but the rest is fitted.")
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
        if outcome.status in (Status.LIMIT, Status.CALLBACK):
            return outcome
        require_right_gradient(likelihood, marginal.box)
        return None if self._finds_more(marginal.box) else outcome

    def _finds_more(self, box: Box) -> bool:
        """By L's values, to both sides of a weak variance and above a held one."""
        weak = list(variances.weak(self.likelihood.shape_near(self._best, box)))
        for variance in (*self.held.values(), *weak):
            if variances.run_up(self.likelihood, variance, self.end_of(variance, -1)):
                self.held.pop(variance.parameter, None)
                self.runaways.discard(variance.parameter)
                return True
        return any(map(self._holds, weak))

    def _holds(self, variance: Variance) -> bool:
        end, index = self.end_of(variance, 1), variance.parameter
        is_variance = variance.weight or variances.scales_modes(self.likelihood, index)
        if level := variances.run_down(self.likelihood, variance, end):
            variances.try_the_bound(self.likelihood, index, end)
            self.held[index] = level
            if not (is_variance or math.isfinite(end)):
                self.runaways.add(index)
        return level is not None

    def _count(self, _: int, point: Point, iteration: Iteration) -> None:
        self.nit += 1
        self.on_iterate(self.nit, point, iteration)

    def _inspect(self, shape: Shape, gradient: Floats) -> None:
        if any(map(self._holds, variances.vanishing(shape, gradient))):
            raise _Held

    def _remarks(self) -> Iterator[str]:
        theta, outer = self.likelihood.theta(self._best), self.likelihood.joint.outer
        is_on_a_bound = ~(self.box.interior(theta) | self.box.fixed)
        for index in sorted(self.held):
            named = f"x[{outer[index]}] = {theta[index]:.3g}"
            if index in self.runaways:
                yield (
                    f" {named} heads for infinity, as under separation or where a part of the model is not needed. It "
                    "is held where it no longer matters, and has no standard error."
                )
            elif not is_on_a_bound[index]:
                yield f" The variance that {named} sets is as good as zero. It is held, and has no standard error."
        if is_on_a_bound.any():
            names = ", ".join(f"x[{outer[index]}] = {theta[index]:.3g}" for index in np.flatnonzero(is_on_a_bound)[:8])
            yield f" On a bound, as where a variance is zero, and so without a standard error: {names}."
