"""Algorithm 3.2 of Sun, He, Wang and Zhou (2011): compute a step, try it, and ask the judge."""

from collections.abc import Callable

import numpy as np

from aasn_scipy._core.box import Point
from aasn_scipy._core.outcome import Outcome, Stop, limit_reached
from aasn_scipy._core.settings import Settings
from aasn_scipy._model.hessians import Hessians
from aasn_scipy._model.identification import identify
from aasn_scipy._model.model import Model
from aasn_scipy._model.step import Layer, Move, Step
from aasn_scipy._newton.direction import PaperDirection, RefinedDirection
from aasn_scipy._newton.iteration import Iteration
from aasn_scipy._newton.line_search import LineSearch
from aasn_scipy._precision.difference_gradient import DifferenceGradient
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import NEARBY
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._verdict.collinear import collinear_step
from aasn_scipy._verdict.convergence import Claim
from aasn_scipy._verdict.judge import Judge
from aasn_scipy._verdict.saddle import negative_curvature_step

_MOST_RETRIES = 12  # at one point; enough to try every remedy and shrink the radius to its floor


class Newton:
    """One run. It may be stopped at any call, and `best` then loses nothing."""

    def __init__(
        self,
        objective: Objective,
        hessians: Hessians,
        solver: QPSolver,
        settings: Settings,
        start: Point,
        on_iterate: Callable[[int, Point, Iteration], None] = lambda *_: None,
    ) -> None:
        self._point, self.nit = start, 0
        self._objective, self._solver, self._settings, self._on_iterate = objective, solver, settings, on_iterate
        self._model = Model(objective, hessians, solver, settings, start)
        self._is_refined = settings.variant != "paper"
        self._direction = (RefinedDirection if self._is_refined else PaperDirection)(objective, solver, settings.gtol)
        self._judge = Judge(objective, settings, start)
        self._iteration: Iteration | None = None
        self._retries = 0
        self._obstacle = 0.0  # what the last line search met, if it failed
        self._in_hand: Claim | None = None  # made on the diagonal layer, before Newton steps for more digits

    @property
    def best(self) -> Point:
        return self._judge.best(self._point)

    def run(self) -> Outcome:
        try:
            return self._iterate()
        except Stop as stop:
            return stop.outcome

    def _iterate(self) -> Outcome:
        box, settings, judge, model = self._objective.box, self._settings, self._judge, self._model
        if box.fixed.all():
            return judge.certify(self._point, Claim("the bounds fix every variable.", is_users=True))
        while True:
            point, step = self._point, None
            if not (claim := judge.at_point(point)):
                # Step 4: the new model.
                model.prepare(point)
                # Step 1: the multipliers, ρ, and the sets L, U, F and A1 to A3.
                sets = identify(box, point, settings.identification, settings.band, judge.history.decrease)
                # Step 2: the direction, and a stop if it vanishes.
                step = self._direction(point, model, sets)
                # Step 3: Armijo backtracking.
                claim = judge.before_step(point, model, step) or self._take(step)
            if claim and not self._is_refuted(claim, step):
                outcome = judge.certify(point, claim)
                self._close_iteration()
                return outcome

    def _take(self, step: Step) -> Claim | None:
        """None if the run goes on, from a new point or after a remedy."""
        point, judge, model = self._point, self._judge, self._model
        if not judge.is_getting_nowhere and self._try(step, self._settings.maxls + 1):
            return None
        if claim := self._in_hand or judge.after_failed_step(point, model, step):
            return claim
        if self._remedy(step):
            return None
        self._close_iteration()
        return judge.when_stuck(point, model, step, self._obstacle)

    def _is_refuted(self, claim: Claim, step: Step | None) -> bool:
        if claim is self._in_hand:
            return False
        return self._look_closer(claim, step) or self._follow_soft_mode(claim) or self._leave_saddle()

    def _remedy(self, step: Step) -> bool:
        """After a failed step, in this order. True if anything has changed that could help."""
        point, history, precision = self._point, self._judge.history, self._objective.precision
        if self._retries >= _MOST_RETRIES or history.creep() is not None:
            return False
        self._retries += 1
        if self._measure_noise(step) or self._sharpen_gradient(has_failed=True) or self._model.recover(point):
            if not step.is_newton:
                history.restart()
            return True
        return step.gain > precision.noise(point.value) and not history.is_idle and self._direction.retreat(step)

    def _look_closer(self, claim: Claim, step: Step | None) -> bool:
        """Before a claim stands: true if it rested on old measurements, a rough gradient or an inexact step."""
        point, model = self._point, self._model
        if self._retries >= 2 * _MOST_RETRIES:
            return False
        self._retries += 1
        if claim.is_users and not (step and step.is_newton):
            return self._sharpen_gradient()
        if step and self._objective.precision.measured_noise and self._measure_noise(step):
            return True
        if model.is_gauss_newton and model.layer is not Layer.DIAGONAL:
            return self._sharpen_gradient() or (model.layer is not Layer.CORRECTED and self._direction.tighten())
        if not model.layer.is_quasi_newton:
            return self._sharpen_gradient() | self._direction.tighten() or model.confirm(point, None)
        if not model.confirm(point, claim.suspects):
            return False
        self._judge.history.restart()
        self._in_hand = claim if model.is_finishing else None
        if not model.layer.is_quasi_newton or model.is_small:
            self._direction.tighten()
            self._sharpen_gradient()
        return True

    def _follow_soft_mode(self, claim: Claim) -> bool:
        step = None if claim.suspects is None else collinear_step(self._objective, self._point, self._model)
        return step is not None and step.gain > claim.allowed_gain and self._try(step, _MOST_RETRIES)

    def _leave_saddle(self) -> bool:
        point, box, gtol, convergence = self._point, self._objective.box, self._settings.gtol, self._judge.convergence
        if self._model.is_gauss_newton:  # it shows no negative curvature, and products would cost a Jacobian each
            return False
        curvature = self._model.unbiased_at(point)
        negligible = gtol or convergence.negligible_gradient(point, curvature)
        movable = (box.interior(point.x) | (np.abs(point.gradient) <= negligible)) & ~box.fixed
        sweeps = self._model.sweeps_for_checks(curvature, movable)
        step = negative_curvature_step(self._objective, self._solver, point, curvature, movable, sweeps)
        # Curvature that needs a much shorter step to show is that of a kink or of noise.
        if step is None or not self._try(step, _MOST_RETRIES, convergence.negligible_gain(point)):
            return False
        self._judge.history.restart()
        return True

    def _measure_noise(self, step: Step) -> bool:
        if not self._objective.precision.measure_noise(self._point.x, self._point.value, step.direction, step.gain):
            return False
        self._judge.history.restart()
        if not self._sharpen_gradient() and self._objective.differences:  # its steps have changed with the noise
            self._point = self._objective.point(self._point.x, self._point.value) or self._point
        return True

    def _sharpen_gradient(self, has_failed: bool = False) -> bool:
        refined = self._objective.refine(self._point, has_failed)
        self._point = refined or self._point
        return refined is not None

    def _try(self, step: Step, most_trials: int, least_gain: float = 0.0) -> bool:
        if self._iteration and self._iteration.layer is not self._model.layer:
            self._close_iteration()
        self._require_an_iteration()
        before = self._objective.gradients_used
        search = LineSearch(self._objective, self._point, step, self._judge.history.lowest.value, self._is_refined)
        move = search(most_trials, least_gain)
        self._obstacle = 0.0 if move else search.obstacle
        if move:
            self._advance(step, move, self._objective.gradients_used - before)
        return move is not None

    def _advance(self, step: Step, move: Move, calls: float) -> None:
        old, new, model, objective = self._point, move.point, self._model, self._objective
        iteration = self._iteration = self._iteration or Iteration(old, model.layer)
        self._point, self._retries, noise = new, 0, objective.precision.noise(old.value)
        iteration.add(move, calls)
        objective.move_to(new)
        self._judge.observe(old, step, move, model.curvature)
        if iteration.is_complete(objective.box, new, noise):
            self._close_iteration()
            self._require_an_iteration()
        self._judge.watch(move)
        model.observe(old, step, move, noise)
        self._direction.observe(old, step, move, model.error)
        if objective.differences:
            self._review_differences(objective.differences, old, step, move)

    def _review_differences(self, differences: DifferenceGradient, old: Point, step: Step, move: Move) -> None:
        """Keep the steps of a difference gradient up with the curvature, the noise and the gain that is left."""
        new, curvature = move.point, self._model.curvature
        if self._model.layer is Layer.DIAGONAL:
            self._objective.precision.learn_curvature(new, curvature)
        if move.length < NEARBY and self._measure_noise(step):
            return
        if differences.is_swamped(curvature.stiffness, new.x - old.x, old.value - new.value):
            self._sharpen_gradient()

    def _require_an_iteration(self) -> None:
        if self.nit >= self._settings.maxiter:
            raise limit_reached("maxiter", self._settings.maxiter, f"{self.nit} iterations")

    def _close_iteration(self) -> None:
        if iteration := self._iteration:
            self._iteration, self.nit = None, self.nit + 1
            self._objective.precision.end_iteration()
            self._on_iterate(self.nit, self._point, iteration)
