"""Algorithm 3.2 of Sun, He, Wang and Zhou (2011), and the checks that stand between a verdict and the end."""

from collections.abc import Callable

import numpy as np

from aasn_scipy._model.hessians import Hessians
from aasn_scipy._model.model import Model
from aasn_scipy._model.step import Layer, Move, Step
from aasn_scipy._newton.direction import PaperDirection, RefinedDirection
from aasn_scipy._newton.identification import identify
from aasn_scipy._newton.iteration import Iteration
from aasn_scipy._newton.line_search import LineSearch
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.objective import Objective
from aasn_scipy._problem.outcome import Outcome, Status, limit_reached
from aasn_scipy._problem.settings import Settings
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._verdict.diagnosis import (
    UnboundedWatch,
    blocked,
    check_gradient_along,
    check_gradient_at_solution,
    no_progress,
)
from aasn_scipy._verdict.saddle import negative_curvature_step
from aasn_scipy._verdict.stopping import Stopping, Verdict

_SADDLE_SEARCH = (20, 5)  # sweeps on a matrix, plus one for every so many that the run has spent
_SHORT_SADDLE_SEARCH = (4, 20)  # with gtol, which asks only for a stationary point
_ESCAPE_TRIALS = 12  # lengths; curvature that needs a shorter step to show is that of a kink or of noise
_MOST_RETRIES = 12  # at one point; enough to try every remedy and shrink the radius to its floor


class Newton:
    """One run. `point` is always the last accepted one, so a run that is stopped loses nothing."""

    def __init__(
        self,
        objective: Objective,
        hessians: Hessians,
        solver: QPSolver,
        settings: Settings,
        start: Point,
        on_iterate: Callable[[int, Point, Iteration], None],
    ) -> None:
        self.point, self.nit = start, 0
        self._objective, self._solver, self._settings = objective, solver, settings
        self._start, self._on_iterate = start, on_iterate
        self._model = Model(objective, hessians, solver, settings, start)
        is_paper = settings.variant == "paper"
        self._direction = (PaperDirection if is_paper else RefinedDirection)(objective, solver, settings.gtol or 0.0)
        self._line_search = LineSearch(objective, settings.maxls, refined=not is_paper)
        self._stopping = Stopping(objective, settings, start)
        self._unbounded = UnboundedWatch(objective, start)
        self._iteration: Iteration | None = None
        self._retries = 0
        self._in_hand: Verdict | None = (
            None  # met on the diagonal layer, before Newton steps were tried for more digits
        )

    def run(self) -> Outcome:
        box, settings, stopping, model = self._objective.box, self._settings, self._stopping, self._model
        while True:
            point, step = self.point, None
            if not (verdict := stopping.gradient_test(point)):
                model.prepare(point)  # Step 4
                verdict = stopping.exactness_test(point, model)
            if not verdict:
                # Step 1: the multipliers, ρ, and the sets L, U, F and A1 to A3.
                sets = identify(box, point, settings.identification, settings.band, self._start.value - point.value)
                # Step 2: the direction, and a stop if it vanishes.
                step = self._direction(point, model, sets)
                if not (verdict := stopping.step_test(point, model, step, self._noise)):
                    # Step 3: Armijo backtracking.
                    if not stopping.headway.is_creeping and self._try(step):
                        continue
                    if not self._in_hand and self._can_recover(step):
                        continue
                    verdict = self._in_hand or self._judge_stall(step)
            if verdict is self._in_hand or not (self._can_look_closer(verdict, step) or self._leave_saddle()):
                self._unbounded.check_end(point)
                check_gradient_at_solution(self._objective, point, self._noise)
                self._close_iteration()
                return Outcome(Status.CONVERGED, verdict.message)

    @property
    def _noise(self) -> float:
        return self._line_search.noise(self.point)

    def _try(self, step: Step, most_trials: int | None = None, least_gain: float = 0.0) -> bool:
        if self._iteration and self._iteration.layer is not self._model.layer:
            self._close_iteration()
        self._require_an_iteration()
        before = self._objective.gradients_used
        if move := self._line_search(self.point, step, self._model.curvature.stiffness, most_trials, least_gain):
            self._advance(step, move, self._objective.gradients_used - before)
        return move is not None

    def _require_an_iteration(self) -> None:
        if self.nit >= self._settings.maxiter:
            raise limit_reached("maxiter", self._settings.maxiter, f"{self.nit} iterations")

    def _advance(self, step: Step, move: Move, calls: float) -> None:
        old, new, noise, model = self.point, move.point, self._noise, self._model
        iteration = self._iteration = self._iteration or Iteration(old, model.layer)
        self.point, self._retries = new, 0
        iteration.add(move, calls)
        self._objective.move(old, new)
        if iteration.is_complete(self._objective.box, new, noise):
            self._close_iteration()
            self._require_an_iteration()
        if move.length != 1 or self._iteration is None:
            self._unbounded.check_iterate(new)
        self._stopping.observe(old, step, move, model.curvature, noise)
        model.observe(old, step, move, noise)
        self._direction.observe(old, step, move, model.error)
        if differences := self._objective.differences:
            if model.layer is Layer.DIAGONAL:
                self._objective.learn_scales(new, model.curvature)
            if differences.is_swamped(new.x - old.x, old.value - new.value):
                self._sharpen_gradient()

    def _close_iteration(self) -> None:
        if iteration := self._iteration:
            self._iteration, self.nit = None, self.nit + 1
            self._objective.sizes.fade()
            self._on_iterate(self.nit, self.point, iteration)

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
        point, headway = self.point, self._stopping.headway
        if self._retries >= _MOST_RETRIES:
            return False
        misjudged = self._line_search.measure_noise(point, step)
        improved = (
            self._sharpen_gradient(again=misjudged)
            or misjudged
            or self._model.recover(point)
            or (step.gain > self._noise and not headway.is_creeping and self._direction.retreat(step))
        )
        if misjudged or (improved and step.product is None):
            headway.restart()
        return self._retry(improved)

    def _judge_stall(self, step: Step) -> Verdict:
        """The verdict if the run is stuck at a solution. Otherwise the run ends here, with the reason."""
        point, curvature = self.point, self._model.curvature
        if verdict := (
            self._stopping.rounding_test(point, curvature, step, self._noise)
            or self._stopping.flat_test(point, curvature)
        ):
            return verdict
        self._close_iteration()
        self._unbounded.check_end(point)
        if self._line_search.blocked:
            raise blocked(self._objective, point)
        check_gradient_along(self._objective, point, step.direction, self._noise)
        gain = self._stopping.gain(point, curvature, step)
        raise no_progress(self._objective, point, gain, self._noise, self._settings.maxls)

    def _can_look_closer(self, verdict: Verdict, step: Step | None) -> bool:
        """Before a verdict stands: true if it rested on a rough gradient, an inexact step or old measurements."""
        point, model = self.point, self._model
        if self._retries >= 2 * _MOST_RETRIES:
            return False
        if verdict.is_users and (step is None or step.product is None):
            return self._retry(self._sharpen_gradient())
        if step and self._objective.measured_noise and self._line_search.measure_noise(point, step):
            self._sharpen_gradient(again=True)
            return self._retry(True)
        if model.layer.is_quasi_newton:
            if improved := model.confirm(point, verdict.suspects):
                self._stopping.headway.restart()
                if model.is_finishing:
                    self._in_hand = verdict
                if not model.layer.is_quasi_newton or model.is_small:
                    self._direction.tighten()
                    self._sharpen_gradient()
            return self._retry(improved)
        return self._retry(
            (step is not None and self._sharpen_gradient() | self._direction.tighten()) or model.confirm(point, None)
        )

    def _leave_saddle(self) -> bool:
        point, box = self.point, self._objective.box
        curvature = self._model.unbiased_at(point)
        negligible = self._settings.gtol or self._stopping.negligible_gradient(point, curvature)
        movable = (box.interior(point.x) | (np.abs(point.gradient) <= negligible)) & ~box.fixed
        fewest, share = _SADDLE_SEARCH if self._settings.gtol is None else _SHORT_SADDLE_SEARCH
        sweeps = fewest + self._solver.sweeps // share if curvature.matrix else self._model.products_for_checks()
        step = negative_curvature_step(self._objective, self._solver, point, curvature, movable, sweeps)
        if step is None or (step.gain <= self._noise and self._objective.differences):
            return False
        escaped = self._try(step, _ESCAPE_TRIALS, self._stopping.negligible_gain(point))
        if escaped:
            self._stopping.headway.restart()
        return escaped
