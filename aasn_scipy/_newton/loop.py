"""Algorithm 3.2 of Sun, He, Wang and Zhou (2011), and the checks that stand between a verdict and the end."""

from collections.abc import Callable

import numpy as np

from aasn_scipy._hessian.source import HessianSource
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._newton.diagnosis import (
    UnboundedWatch,
    blocked,
    check_gradient_along,
    check_gradient_at_solution,
    no_progress,
)
from aasn_scipy._newton.direction import PaperDirection, RefinedDirection
from aasn_scipy._newton.identification import identify
from aasn_scipy._newton.line_search import LineSearch
from aasn_scipy._newton.saddle import negative_curvature_step
from aasn_scipy._newton.settings import Settings
from aasn_scipy._newton.step import Move, Step
from aasn_scipy._newton.stopping import Stopping
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.objective import Objective
from aasn_scipy._problem.outcome import Outcome, Status, limit_reached
from aasn_scipy._qp.solver import QPSolver

_SADDLE_SEARCH = (20, 5)  # sweeps, plus one for every so many that the run has spent
_SHORT_SADDLE_SEARCH = (4, 20)  # with gtol, which asks only for a stationary point
_ESCAPE_TRIALS = 12  # lengths; curvature that needs a shorter step to show is that of a kink or of noise
_MOST_RETRIES = 12  # at one point; enough to try every remedy and shrink the radius to its floor


class Newton:
    """One run. `point` is always the last accepted iterate, so a run that is stopped loses nothing."""

    def __init__(
        self,
        objective: Objective,
        hessian: HessianSource,
        solver: QPSolver,
        settings: Settings,
        start: Point,
        on_iterate: Callable[["Newton", float], None],
    ) -> None:
        self.point, self.nit = start, 0
        self._objective, self._hessian, self._solver, self._settings = objective, hessian, solver, settings
        self._start, self._on_iterate = start, on_iterate
        is_paper = settings.variant == "paper"
        self._direction = (PaperDirection if is_paper else RefinedDirection)(objective, solver, settings.gtol or 0.0)
        self._line_search = LineSearch(objective, settings.maxls, refined=not is_paper)
        self._stopping = Stopping(objective, settings)
        self._unbounded = UnboundedWatch(objective, start)
        self._retries = 0

    def run(self) -> Outcome:
        box, settings, stopping = self._objective.box, self._settings, self._stopping
        while True:
            point, step = self.point, None
            if not (verdict := stopping.gradient_test(point)):
                curvature = self._hessian.at(point)  # Step 4
                verdict = stopping.exactness_test(point, curvature, self._hessian.is_quadratic)
            if not verdict:
                # Step 1: the multipliers, ρ, and the sets L, U, F and A1 to A3.
                sets = identify(box, point, settings.identification, settings.band, self._start.value - point.value)
                # Step 2: the direction, and a stop if it vanishes.
                step = self._direction(point, curvature, sets)
                if not (verdict := stopping.step_test(point, curvature, step, self._noise)):
                    # Step 3: Armijo backtracking.
                    if (not stopping.headway.is_creeping and self._try(step)) or self._can_recover(step):
                        continue
                    verdict = self._judge_stall(step)
            if not (self._can_look_closer(step) or self._leave_saddle()):
                self._unbounded.check_end(point)
                check_gradient_at_solution(self._objective, point, self._noise)
                return Outcome(Status.CONVERGED, verdict)

    @property
    def _noise(self) -> float:
        return self._line_search.noise(self.point)

    def _try(self, step: Step, most_trials: int | None = None) -> bool:
        if self.nit >= self._settings.maxiter:
            raise limit_reached("maxiter", self._settings.maxiter, f"{self.nit} iterations")
        assert self._hessian.current is not None
        x = self.point.x
        terms = abs(self.point.value) + dot(x * self._hessian.current.stiffness, x)
        if move := self._line_search(self.point, step, terms, most_trials):
            self._advance(step, move)
        return move is not None

    def _advance(self, step: Step, move: Move) -> None:
        old, new, noise = self.point, move.point, self._noise
        assert self._hessian.current is not None
        self.point, self.nit, self._retries = new, self.nit + 1, 0
        self._objective.move(old, new)
        self._stopping.observe(old, new, step, self._hessian.current, noise)
        self._hessian.observe(old, new, step.product, move.length)
        self._direction.observe(old, step, move, self._hessian.error)
        self._on_iterate(self, move.length)
        self._unbounded.check_iterate(new)
        differences = self._objective.differences
        if differences and differences.is_swamped(step.direction, old.value - new.value):
            self._sharpen_gradient()

    def _sharpen_gradient(self, again: bool = False) -> bool:
        """Turn difference gradients central; with `again`, take this one anew even if they already are."""
        differences = self._objective.differences
        if not differences or (differences.central and not again):
            return False
        differences.central = True
        self.point = self._objective.point(self.point.x, self.point.value) or self.point
        return True

    def _retry(self, improved: bool) -> bool:
        self._retries += improved
        return improved

    def _can_recover(self, step: Step) -> bool:
        """After a failed search: true if anything has changed that could help."""
        point = self.point
        if self._retries >= _MOST_RETRIES:
            return False
        misjudged = self._line_search.measure_noise(point, step)
        improved = (
            self._sharpen_gradient(again=misjudged)
            or misjudged
            or self._hessian.sharpen(point, stuck=True)
            or (step.gain > self._noise and not self._stopping.headway.is_creeping and self._direction.retreat(step))
        )
        if misjudged:
            self._stopping.headway.restart()
        return self._retry(improved)

    def _judge_stall(self, step: Step) -> str:
        """The verdict if the run is stuck at a solution. Otherwise the run ends here, with the reason."""
        point, curvature = self.point, self._hessian.current
        assert curvature is not None
        if verdict := (
            self._stopping.rounding_test(point, curvature, step, self._noise)
            or self._stopping.flat_test(point, curvature)
        ):
            return verdict
        self._unbounded.check_end(point)
        if self._line_search.blocked:
            raise blocked(self._objective, point)
        check_gradient_along(self._objective, point, step.direction, self._noise)
        gain = self._stopping.gain(point, curvature, step)
        raise no_progress(self._objective, point, gain, self._noise, self._settings.maxls)

    def _can_look_closer(self, step: Step | None) -> bool:
        """Before a verdict stands: true if it rested on a rough gradient, an inexact step or old measurements."""
        if self._retries >= 2 * _MOST_RETRIES:
            return False
        if step is None:  # the verdict is on the gradient, and needs a model only to judge its rounding
            by_gtol = self._settings.gtol is not None
            return self._retry(self._sharpen_gradient() if by_gtol else self._hessian.sharpen(self.point, stuck=False))
        if self._objective.measured_noise and self._line_search.measure_noise(self.point, step):
            return self._retry(True)
        return self._retry(
            self._sharpen_gradient() | self._direction.tighten() or self._hessian.sharpen(self.point, stuck=False)
        )

    def _leave_saddle(self) -> bool:
        point, box = self.point, self._objective.box
        curvature = self._hessian.unbiased_at(point)
        negligible = self._settings.gtol or self._stopping.negligible_gradient(point, curvature)
        movable = (box.interior(point.x) | (np.abs(point.gradient) <= negligible)) & ~box.fixed
        fewest, share = _SADDLE_SEARCH if self._settings.gtol is None else _SHORT_SADDLE_SEARCH
        sweeps = fewest + self._solver.sweeps // share
        step = negative_curvature_step(self._objective, self._solver, point, curvature, movable, sweeps)
        if step is None or (step.gain <= self._noise and self._objective.differences):
            return False
        escaped = self._try(step, _ESCAPE_TRIALS)
        if escaped:
            self._stopping.headway.restart()
        return escaped
