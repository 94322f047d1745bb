"""The one place that ends a run for any reason but a limit or a callback, and the only one that says "success"."""

from aasn_scipy._core.box import Point
from aasn_scipy._core.outcome import Ground, Outcome, Status, Stop
from aasn_scipy._core.settings import Settings
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._model.model import Model
from aasn_scipy._model.step import Move, Step
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR
from aasn_scipy._verdict.convergence import Claim, Convergence
from aasn_scipy._verdict.escape import EscapeWatch
from aasn_scipy._verdict.gradient_check import Mismatch, mismatch_along, mismatch_at_solution
from aasn_scipy._verdict.history import History


class Judge:
    """Failures are raised as `Stop`. A success is claimed first, and certified once the loop has looked closer."""

    def __init__(self, objective: Objective, settings: Settings, start: Point) -> None:
        self._objective, self._box, self._settings = objective, objective.box, settings
        self.history = History(objective, start)
        self.convergence = Convergence(objective, settings, self.history)
        self._escape = EscapeWatch(objective, start)

    def observe(self, old: Point, step: Step, move: Move, curvature: Curvature) -> None:
        self.history.add(old, step, move, curvature, keeps_lengths=self._settings.xtol is not None)

    def watch(self, move: Move) -> None:
        self._escape.observe(move)

    @property
    def is_getting_nowhere(self) -> bool:
        return self.history.is_idle or self.history.creep() is not None

    def at_point(self, point: Point) -> Claim | None:
        return self.convergence.by_gtol(point)

    def before_step(self, point: Point, model: Model, step: Step) -> Claim | None:
        convergence = self.convergence
        return (
            convergence.by_xtol(point, step)
            or convergence.by_ftol(point, model, step)
            or convergence.by_scaled_gradient(point, model, step, is_stuck=False)
            or convergence.by_step(point, model, step, is_stuck=False)
            or convergence.by_noise(point, model, step, is_stuck=False)
        )

    def after_failed_step(self, point: Point, model: Model, step: Step) -> Claim | None:
        return self.convergence.by_scaled_gradient(point, model, step, is_stuck=True)

    def when_stuck(self, point: Point, model: Model, step: Step, obstacle: float) -> Claim:
        """For a run that can go no further. `obstacle` is what the line search last met."""
        convergence = self.convergence
        gain, optimality = convergence.gain(point, model.curvature, step), self._box.optimality(point.x, point.gradient)
        is_at_a_cliff = obstacle > CLEAR * (gain + self._noise(point))
        claim = convergence.by_gtol(point, is_stuck=True)
        if not (claim or is_at_a_cliff):
            claim = convergence.by_noise(point, model, step, True) or convergence.by_step(point, model, step, True)
        if claim:
            return claim
        self._escape.check(point)
        if obstacle == -float("inf"):
            raise self._escape.abyss(point)
        if not abs(obstacle) < float("inf"):
            raise Stop(
                Status.NOT_FINITE,
                "The objective or its gradient is not finite at every trial step, with the projected gradient still "
                f"at {optimality:.2g}. Tighten the bounds to where both are finite.",
            )
        self._require_no_cliff(point)
        mismatch = mismatch_along(self._objective, point, step.direction, ignored=0)
        self._require_right_gradient(point, mismatch)
        if mismatch and step.gain <= 10 * mismatch.slope_error:
            return Claim(
                f"as far as the gradient allows. It is slightly inexact, as from an inner solver, and promises "
                f"{gain:.2g} more than the objective gives. Tighten that solver's tolerance for more digits.",
                Ground.DECREASE,
                is_attained=True,
            )
        if (creep := self.history.creep()) is not None:
            raise Stop(
                Status.NO_PROGRESS,
                f"No further progress: the run creeps. The later half of its steps gained only {creep:.2g}, and the "
                f"projected gradient is {optimality:.2g}. Some parameters are hardly determined: fix, bound or "
                "penalise them. To go on all the same, start again from this point.",
            )
        raise Stop(
            Status.NO_PROGRESS,
            f"No further progress: the model promises a decrease of {gain:.2g}, above the objective's noise of "
            f"{self._noise(point):.2g}, but no step within maxls = {self._settings.maxls} achieves it. The projected "
            f"gradient is {optimality:.2g}. Check that the objective is smooth here, and run check_derivatives.",
        )

    def certify(self, point: Point, claim: Claim) -> Outcome:
        """Every success passes here: a minimiser exists, no cliff is in the way, and the gradient is f's."""
        self._escape.check(point, not claim.is_users, claim.is_attained)
        if not claim.is_users:
            self._require_no_cliff(point)
        self._require_right_gradient(point, mismatch_at_solution(self._objective, point))
        evidence, best = claim.evidence, self.best(point)
        if best is not point:
            evidence = f"no step lowers the objective by more than its noise or rounding of {self._noise(point):.2g}."
        gtol, optimality = self._settings.gtol, self._box.optimality(best.x, best.gradient)
        if gtol is not None and optimality > gtol and (best is not point or not claim.is_users):
            evidence += f" The projected gradient stays at {optimality:.2g}, above gtol = {gtol:g}."
        return Outcome(Status.CONVERGED, f"Converged: {evidence}", claim.ground)

    def best(self, point: Point) -> Point:
        """The point to return: the last, unless it is above the start, or above the lowest by more than the noise."""
        start, lowest = self.history.start, self.history.lowest
        return point if point.value <= min(start.value, lowest.value + self._noise(point)) else lowest

    def _noise(self, point: Point) -> float:
        return self._objective.precision.noise(point.value)

    def _require_no_cliff(self, point: Point) -> None:
        if self.history.is_jammed(point):
            raise Stop(
                Status.NO_PROGRESS,
                "No further progress: the objective is still falling where it jumps or stops being finite, as at the "
                "edge of its domain. Give that edge as bounds, change variables to remove it, or start further inside.",
            )

    def _require_right_gradient(self, point: Point, mismatch: Mismatch | None) -> None:
        if mismatch and not mismatch.is_slight:
            raise Stop(
                Status.WRONG_GRADIENT,
                f"The gradient disagrees with the objective: along a short step it predicts a change of "
                f"{mismatch.claimed:.3g}, but the objective changes by {mismatch.change:.3g}, and rounding explains "
                f"{self._noise(point):.1g}. Run check_derivatives.",
            )
