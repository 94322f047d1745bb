"""The loop's state "verify": measure at the point, and try whatever step the measurement puts in doubt."""

import math
from typing import NamedTuple

import numpy as np

from aasn_scipy._core.arrays import Mask
from aasn_scipy._core.settings import Settings
from aasn_scipy._model.identification import identify
from aasn_scipy._model.step import Step
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._newton.walk import Walk
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import SETTLED
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._verdict.certificate import Measurement, claim_of, measurements, steps_on_axes
from aasn_scipy._verdict.collinear import twins
from aasn_scipy._verdict.diagnosis import diagnose, is_a_cliff
from aasn_scipy._verdict.escape import grows_in_proportion
from aasn_scipy._verdict.saddle import movable_variables, negative_curvature_step
from aasn_scipy._verdict.stopping import Claim, Stopping

_SIDE_TRIALS = 12  # off a saddle or along an edge; a gain that needs a shorter step is a kink's or the noise's
_MOST_TWINS = 2
_LAST_CHANCE = 3  # times maxls, since the run ends if the measured step fails


class _Again(NamedTuple):
    """Measure again, after a polishing step with this gain."""

    last_gain: float


class Verifier:
    """Its methods give the claim for a success, or None if the run goes on. A failure is raised."""

    def __init__(
        self,
        walk: Walk,
        objective: Objective,
        strategy: Strategy,
        solver: QPSolver,
        settings: Settings,
        stopping: Stopping,
    ) -> None:
        self._walk, self._objective, self._strategy = walk, objective, strategy
        self._solver, self._settings, self._stopping = solver, settings, stopping

    def users(self, claim: Claim) -> Claim | None:
        """The user's own tolerance must hold for a sharp gradient, and not at a saddle."""
        sharper = self._objective.sharpened(self._walk.point, is_thorough=True)
        return None if self._walk.stay_with(sharper) or self._leave_saddle(None) else claim

    def own(self) -> Claim | None:
        verdict: Claim | _Again | None = _Again(math.inf)
        while isinstance(verdict, _Again):
            verdict = self._measure(verdict.last_gain)
        return verdict

    def _measure(self, last_gain: float) -> Claim | _Again | None:
        walk, objective, settings = self._walk, self._objective, self._settings
        vanished, creep = objective.precision.vanished(), walk.history.creep()
        walk.stay_with(objective.sharpened(walk.point, is_thorough=True))
        sets = identify(objective.box, walk.point, settings.identification, settings.band, walk.history.decrease)
        for found in measurements(objective, self._solver, self._strategy, walk.point, sets):
            walk.stay_with(found.point)
            step, obstacle = found.step, 0.0
            if claim := claim_of(objective, found):
                if (unmeasured := self._strategy.unmeasured_gain(walk.point)) is not None:
                    creep = unmeasured
                    break
                return self._polish(found, claim, last_gain)
            if creep is not None:
                break
            if self._try_zeros(vanished) or self._follow(found):
                return None
            obstacle = walk.search.obstacle if walk.search else 0.0
            is_jammed = is_a_cliff(objective, found.point, obstacle)
            if (is_jammed and self._slide(found)) or (self._measure_noise(step) and objective.differences):
                return None
            if claim := claim_of(objective, found, has_failed=not is_jammed):
                return self._unless_lower(found, claim)
            if walk.stay_with(objective.sharpened(walk.point)):  # forward differences may have feigned the gain
                return None
        walk.close_iteration()
        claim = self._stopping.by_gtol(walk.point, is_stuck=True)
        return claim or diagnose(objective, walk.escape, settings, walk.point, step, obstacle, creep)

    def _polish(self, found: Measurement, claim: Claim, last_gain: float) -> Claim | _Again | None:
        """An exact step gives further digits for one call, while its gain keeps falling. If not, f may be noisy."""
        step, precision = found.step, self._objective.precision
        rests_on_noise = precision.measured_noise and step.gain > SETTLED * abs(found.point.value)
        if rests_on_noise and self._measure_noise(step):  # it may have been measured elsewhere
            return _Again(math.inf)
        if found.is_exact and not self._stopping.is_spent(found.point, step, found.curvature):
            if step.gain < last_gain / 2 and self._walk.take(step, 1):
                return _Again(step.gain)
            if self._objective.differences and self._measure_noise(step):
                return _Again(math.inf)
        return self._unless_lower(found, claim)

    def _unless_lower(self, found: Measurement, claim: Claim) -> Claim | None:
        """A stationary point may be on a plateau, or a saddle."""
        point, escape = self._walk.point, self._walk.escape
        if np.count_nonzero(growth := escape.growth_of_the_thrown(point)):
            alike = twins(point, self._objective.box.interior(point.x), found.curvature, self._strategy.recent_changes)
            for i in alike[np.argsort(-growth[alike], kind="stable")[:_MOST_TWINS]].tolist():
                escape.look_back(point, i, growth[i])
        return None if self._leave_saddle(found) else claim

    def _measure_noise(self, step: Step) -> bool:
        return self._walk.stay_with(self._objective.measure_noise(self._walk.point, step.direction, step.gain))

    def _follow(self, found: Measurement) -> bool:
        self._strategy.adopt(found.point, found.curvature)
        return self._gain_by(found.step, _LAST_CHANCE * self._settings.maxls + 1, found.step.gain / 2)

    def _slide(self, found: Measurement) -> bool:
        return any(self._gain_by(step, _SIDE_TRIALS) for step in steps_on_axes(self._objective.box, found))

    def _gain_by(self, step: Step, most_trials: int, enough: float = math.inf) -> bool:
        """The step must gain something that matters, or the same verdict would come round again."""
        point = self._walk.point
        matters = max(self._objective.tolerance(point.value), self._stopping.allowed_by_ftol(point))
        if is_taken := self._walk.take(step, most_trials, min(matters, enough)):
            self._walk.history.restart()
        return is_taken

    def _try_zeros(self, vanished: Mask) -> bool:
        """For variables that head for zero, where Newton steps would gain only a share of f each; or for all."""
        point = self._walk.point
        vanished = vanished | grows_in_proportion(point)
        step = Step.towards(point, self._objective.box.clip(np.where(vanished, 0.0, point.x)))
        return step.slope < 0 and self._walk.take(step, 1)

    def _leave_saddle(self, found: Measurement | None) -> bool:
        point, objective = self._walk.point, self._objective
        if found and found.is_convex:
            return False
        movable = movable_variables(objective, point, self._settings.gtol, found.curvature if found else None)
        if found and found.axes is not None:
            curvature, sweeps = found.curvature, objective.box.n
        else:
            curvature, sweeps = self._strategy.true_curvature(point, movable)
        step = negative_curvature_step(objective, self._solver, point, curvature, movable, sweeps)
        return step is not None and self._gain_by(step, _SIDE_TRIALS)
