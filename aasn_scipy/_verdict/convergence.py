"""The three grounds for a success. Each gives a `Claim` or None, and `Judge` decides whether a claim stands.

1. The user's tolerance is met.
2. The step is negligible, and so is the gradient. No change of units can fool this.
3. The decrease left is below the noise, and steps no longer help.
"""

import math
from dataclasses import dataclass

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import largest_magnitude, largest_ratio, weighted_square
from aasn_scipy._core.outcome import Ground
from aasn_scipy._core.settings import Settings
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.model import Model
from aasn_scipy._model.policy import SETTLED
from aasn_scipy._model.step import Layer, Step
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR, NEARBY, ROUNDINGS
from aasn_scipy._verdict.history import PATIENCE, History

_NEGLIGIBLE = 1e-8  # about √ε: a shorter step changes f by less than its rounding
_SIX_DIGITS = 1e-6  # without a matrix, each further digit costs about a sixth of the run again
_ALL_DIGITS = 1e-10  # of the scaled gradient, for about eight in each variable
_FEW = 3  # steps in a row, since one may be short or gain little by chance
_NO_PLATEAU = 1e-3  # of the later gains: after a far start, the whole decrease is no measure
_HARDLY_FALLEN = 1e-2  # of a gradient entry's own largest value


@dataclass(frozen=True)
class Claim:
    evidence: str
    ground: Ground = Ground.STEP
    is_users: bool = False  # whether it is `gtol` or `ftol` that is met, which needs no better model
    is_attained: bool = False  # whether a Newton step shows that a minimiser exists
    suspects: Mask | None = None  # from the diagonal layer: the variables whose entry may be far too large
    allowed_gain: float = 0.0  # from the diagonal layer: a step that promises more refutes the claim


class Convergence:
    def __init__(self, objective: Objective, settings: Settings, history: History) -> None:
        self._objective, self._box, self._precision = objective, objective.box, objective.precision
        self._settings, self._history = settings, history

    def by_gtol(self, point: Point, is_stuck: bool = False) -> Claim | None:
        """As in L-BFGS-B, but a variable that is merely near its bound passes only in a run that is stuck."""
        if (gtol := self._settings.gtol) is None:
            return None
        box = self._box
        norm = box.optimality(point.x, point.gradient) if is_stuck else largest_magnitude(box.unheld_gradient(point))
        if not norm <= gtol:
            return None
        return Claim(
            f"the projected gradient's largest entry is {norm:.2g}, within gtol = {gtol:g}.",
            Ground.GRADIENT,
            is_users=True,
        )

    def by_xtol(self, point: Point, step: Step) -> Claim | None:
        if (xtol := self._settings.xtol) is None or not step.solved:
            return None
        if self._settings.is_least_squares:
            xtol *= xtol + math.sqrt(dot(point.x, point.x))
        norm, earlier = math.sqrt(dot(step.direction, step.direction)), self._history.lengths[1 - _FEW :]
        if not (norm <= xtol and (step.is_newton or max(earlier, default=math.inf) <= xtol)):
            return None
        return Claim(f"the search direction's norm is {norm:.2g}, within xtol = {xtol:g}.", is_attained=True)

    def by_ftol(self, point: Point, model: Model, step: Step) -> Claim | None:
        """The last and the next decrease, or many real ones where the model promises too much, as beside a kink."""
        if not (allowed := self.negligible_gain(point)):
            return None
        what, decrease = f"the last {PATIENCE} steps' relative decrease is", self._history.decrease_in(PATIENCE)
        if step.solved and max(step.gain, self._history.last_decrease) < allowed <= decrease:
            gain = step.gain if model.layer is Layer.DIAGONAL else self.gain(point, model.curvature, step)
            what, decrease = "the last and next relative decrease are", max(gain, self._history.last_decrease)
        if not decrease < allowed:
            return None
        ftol = self._settings.ftol or 0.0
        return Claim(
            f"{what} within {ftol * decrease / allowed:.2g}, and ftol = {ftol:g}.", Ground.DECREASE, is_users=True
        )

    def by_step(self, point: Point, model: Model, step: Step, is_stuck: bool) -> Claim | None:
        if self._settings.gtol is not None or (model.layer is Layer.DIAGONAL and not is_stuck):
            return None
        curvature = model.curvature
        share = largest_ratio(step.direction, self._resolution(point)) if step.solved else math.inf
        # The cost sets a fit's standard errors, so where it is nearly zero, a short step may still matter.
        is_owed = self._settings.is_least_squares and step.gain > point.value / 1000 and share > _SIX_DIGITS**2
        if share <= _NEGLIGIBLE and not is_owed and self._is_flat(point, curvature):
            return Claim(
                f"the Newton step changes no variable by more than {share:.2g} of its scale, within {_NEGLIGIBLE:g}.",
                is_attained=True,
            )
        nothing = _SIX_DIGITS**2 * self._history.decrease
        if is_stuck:
            return self._by_own_minima(point, curvature, _SIX_DIGITS if step.gain <= nothing else _NEGLIGIBLE)
        # After a far start, the whole decrease alone is no measure.
        has_settled = self._history.last_decrease <= min(nothing, _SIX_DIGITS * abs(point.value))
        if has_settled and model.is_singular_along(step):
            return self._by_own_minima(point, curvature, _ALL_DIGITS)
        return None

    def _resolution(self, point: Point) -> Floats:
        return self._precision.resolution() + EPSILON / _NEGLIGIBLE * np.abs(point.x)

    def _by_own_minima(self, point: Point, curvature: Curvature, tolerance: float) -> Claim | None:
        """Where the Hessian is singular or f too coarse to follow Newton's step, each variable's own step stands in."""
        unheld = self._box.unheld_gradient(point)
        share = largest_ratio(unheld, curvature.stiffness * self._precision.size)
        has_fallen = largest_magnitude(unheld) <= tolerance * largest_magnitude(self._history.largest_gradient)
        # A Hessian that was differenced across a cliff makes any slope look small.
        is_level = largest_magnitude(unheld * self._precision.size) <= NEARBY * self._history.decrease
        if not (share <= tolerance and is_level and (has_fallen or self._is_flat(point, curvature))):
            return None
        return Claim(
            f"steps gain nothing more, and no variable is further than {share:.2g} of its size from its own minimum, "
            f"within {tolerance:g}."
        )

    def by_scaled_gradient(self, point: Point, model: Model, step: Step, is_stuck: bool) -> Claim | None:
        """The step in the norm that the diagonal defines. Soft modes hide from that, so f must have settled too."""
        if self._settings.gtol is not None or model.layer is not Layer.DIAGONAL:
            return None
        tolerance = _ALL_DIGITS if model.keeps_all_digits else _SIX_DIGITS
        history, stiffness, differences = self._history, model.curvature.stiffness, self._objective.differences
        lately = history.gained_in(_FEW if is_stuck else max(_FEW, len(history.gains) // 10))
        has_hit_the_minimum = step.gain <= _SIX_DIGITS * lately
        if not (has_hit_the_minimum or lately <= SETTLED * history.decrease):
            return None
        variables = self._precision.resolution() * self._box.unheld(point.x, point.gradient)
        scale = min(dot(way * stiffness, way) for way in (variables, point.x - history.start.x))
        residual = weighted_square(self._box.unheld_gradient(point), stiffness)
        error = weighted_square(differences.error(stiffness), stiffness) if differences and differences.is_sharp else 0
        error += EPSILON**2 * dot(point.x * stiffness * (variables > 0), point.x)
        if not residual <= min(tolerance**2 * scale + error, _SIX_DIGITS**2 * scale) < math.inf:
            return None
        whole = min(history.decrease, scale)
        allowed = SETTLED * min(whole, max(abs(point.value), whole / CLEAR / 10))
        if not (
            residual <= _ALL_DIGITS**2 * scale + error
            or (lately <= allowed if is_stuck else self._has_settled(step, lately, allowed))
        ):
            return None
        return Claim(
            f"the scaled gradient is {math.sqrt(residual / scale) if residual else 0:.2g} of the scaled variables, "
            f"within {tolerance:g} or its own error, and the objective has settled.",
            suspects=self._suspects(point, stiffness),
            allowed_gain=max(allowed * (tolerance / _SIX_DIGITS) ** 2, self._precision.noise(point.value)),
        )

    def _has_settled(self, step: Step, lately: float, allowed: float) -> bool:
        history = self._history
        allowed = min(allowed, _NO_PLATEAU * history.gained_in(1 + 2 * len(history.gains) // 3))
        return step.gain <= min(history.gains[-_FEW:], default=0.0) and lately + step.gain <= allowed

    def _suspects(self, point: Point, stiffness: Floats) -> Mask:
        """Variables whose diagonal entry may be too large: their gradient never fell, or never counted."""
        largest, unheld = self._history.largest_gradient, self._box.unheld_gradient(point)
        scaled = largest / np.sqrt(stiffness)
        never_counted = (scaled > 0) & (scaled < _HARDLY_FALLEN * math.sqrt(dot(scaled, scaled) / len(scaled)))
        return (np.abs(unheld) > _HARDLY_FALLEN * largest) | (never_counted & (unheld != 0))

    def by_noise(self, point: Point, model: Model, step: Step, is_stuck: bool) -> Claim | None:
        """The gradient can lead on long after f has stopped showing it, so this waits until steps stop helping."""
        noise, curvature = self._precision.noise(point.value), model.curvature
        if model.layer is Layer.DIAGONAL and not is_stuck:
            return None
        relative = largest_ratio(step.direction, self._precision.scale) / NEARBY
        if self._objective.differences:
            noise += self._objective.slope_error(point, curvature, step.direction) / max(1.0, relative)
        unresolved = self._objective.resolvable_share * point.value
        promised = step.gain if step.is_newton else max(step.gain, self._history.gained_in(1) / 100)
        is_unresolved = step.solved and promised <= unresolved and self._settings.gtol is None
        noise = max(noise, unresolved * (CLEAR if is_stuck else 1)) if is_stuck or is_unresolved else noise
        if not (
            is_stuck or is_unresolved or (step.gain <= noise and self._has_stopped_helping(point, model, step, noise))
        ):
            return None
        # A step shorter than the spacing of floats cannot be taken, whatever it would gain.
        spacing = ROUNDINGS * (self._precision.gradient_epsilon if is_stuck else EPSILON)
        noise += spacing**2 * dot(point.x * curvature.stiffness * self._box.interior(point.x), point.x)
        if not (gain := self.gain(point, curvature, step)) <= noise < math.inf:
            return None
        return Claim(
            f"the decrease left is {abs(gain):.2g}, within the objective's noise or rounding error of {noise:.2g}.",
            Ground.DECREASE,
            is_attained=step.is_newton and relative <= 1,
        )

    def _has_stopped_helping(self, point: Point, model: Model, step: Step, noise: float) -> bool:
        if step.gain <= (_NEGLIGIBLE if self._settings.gtol is None else EPSILON) * noise and self._is_flat(
            point, model.curvature
        ):
            return True
        return self._history.idle >= _FEW and (
            self._objective.differences is not None
            or (step.solved and largest_ratio(step.direction, self._precision.resolution()) <= 1 / CLEAR)
        )

    def negligible_gradient(self, point: Point, curvature: Curvature) -> Floats:
        """For each variable, the gradient entry that is as good as zero."""
        return _NEGLIGIBLE * self._history.largest_gradient + self._objective.gradient_error(point, curvature)

    def _is_flat(self, point: Point, curvature: Curvature) -> bool:
        return bool((np.abs(self._box.unheld_gradient(point)) <= self.negligible_gradient(point, curvature)).all())

    def negligible_gain(self, point: Point) -> float:
        """By `ftol`. L-BFGS-B's scale is max(|f|, 1), which a constant in f would turn into a false success."""
        if self._settings.is_least_squares:
            return (self._settings.ftol or 0.0) * point.value
        return (self._settings.ftol or 0.0) * min(max(abs(point.value), 1), self._history.decrease)

    def gain(self, point: Point, curvature: Curvature, step: Step) -> float:
        """The decrease still to be had: the step's, or that of any one variable if the step overlooks it."""
        box, size = self._box, self._precision.size
        move = np.minimum(np.maximum(-point.gradient / curvature.stiffness, box.lower - point.x), box.upper - point.x)
        return max(step.gain, float((-point.gradient * np.minimum(np.maximum(move, -size), size)).max()) / 2)
