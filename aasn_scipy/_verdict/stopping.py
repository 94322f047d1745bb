"""When the iteration has converged.

With `gtol`, the test is on the gradient. Otherwise it is one that no change of units can fool: in every variable,
the Newton step is a negligible share of the variable's size, and the gradient entry is a negligible share of the
largest value that it has had, or no more than its own rounding error. Either way a run also ends, as a success, where
the decrease left to gain is below the objective's rounding and steps have stopped reducing it.

The diagonal layer has no Newton step. Its test is on the norm of the gradient in the learnt scaling, and on what the
latest steps have gained.

Each test returns the verdict of a converged run, or None.
"""

import math
from dataclasses import dataclass

import numpy as np

from aasn_scipy._arrays import EPSILON, Floats, Mask
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.model import Model
from aasn_scipy._model.step import Layer, Move, Step
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.box_kernels import keep_largest, largest_magnitude, largest_ratio, weighted_square
from aasn_scipy._problem.objective import Objective
from aasn_scipy._problem.settings import Settings
from aasn_scipy._verdict.headway import PATIENCE, Headway

_NEGLIGIBLE = 1e-8  # about √ε: a shorter step changes f by less than its rounding
_NEARLY_EXACT = 1e-6  # of the largest gradient so far; above this it is not worth asking about rounding
# Beyond a condition number of 1e16, Newton's step never becomes short. Such a run ends after two null steps.
_NULL_STEPS = 2
_NULL_DECREASE, _NULL_CURVATURE, _NULL_GRADIENT = 1e-12, 1e-8, 1e-10  # of the whole decrease, the diagonal, the largest
_ROUNDINGS = 16  # in a gradient entry, relative to the terms that it sums
_SMALL_STEP, _LONG_STEP = 1e-5, 1e-3  # of the sizes
_SIX_DIGITS = 1e-6  # without a matrix, each further digit costs about a sixth of the run again
_ALL_DIGITS = 1e-10  # of the scaled gradient, for about eight in each variable
_SETTLED = 2e-9  # of the whole decrease and of |f|: the most that the latest steps may have gained
_NO_PLATEAU = 1e-3  # the same, of the last two thirds: after a far start, the whole decrease is no measure
_LEAST_VALUE = 1e-5  # of the whole decrease: stands in for |f| where the minimum is about zero
_LATEST_STEPS, _LATEST_SHARE = 3, 10  # at least so many, and one in so many of all
_COLLAPSE = 1e-6  # of the latest gains: a step that promises less follows one that hit the minimum
_HARDLY_FALLEN = 1e-2  # of a gradient entry's own largest value
_CLEAR = 1e4  # times a negligible gradient
_PATIENCE_NEAR = 3  # idle iterations with small steps, where Newton's method would be converging fast


@dataclass(frozen=True)
class Verdict:
    message: str
    is_users: bool = False  # whether it is `gtol` or `ftol` that is met, which needs no better model
    suspects: Mask | None = None  # from the diagonal layer's test: the variables whose entry may be far too large


class Stopping:
    def __init__(self, objective: Objective, settings: Settings, start: Point) -> None:
        self._objective, self._box, self._settings = objective, objective.box, settings
        self._largest_gradient = np.zeros(objective.box.n)
        self._last_decrease, self._total_decrease = math.inf, 0.0
        self._null_steps = self._short_steps = 0
        self._start = start
        self._gained: list[float] = []  # by each step
        self.headway = Headway()

    def gradient_test(self, point: Point) -> Verdict | None:
        """L-BFGS-B's test, except that a variable passes by being on its bound and not by being near it."""
        unheld = self._box.unheld_gradient(point)
        keep_largest(unheld, self._largest_gradient)
        if (gtol := self._settings.gtol) is not None and (norm := largest_magnitude(unheld)) <= gtol:
            return Verdict(
                f"Converged: the projected gradient's largest entry is {norm:.2g}, within gtol = {gtol:g}.",
                is_users=True,
            )
        return None

    def exactness_test(self, point: Point, model: Model) -> Verdict | None:
        """A gradient that is rounding error throughout gives a Newton step of noise, which is not worth finding.

        The floor of a steep, curved valley has such a gradient too, so this holds only where f has behaved as a
        quadratic.
        """
        objective, curvature = self._objective, model.curvature
        if objective.differences or objective.calls.gradient_epsilon > EPSILON or self._settings.gtol is not None:
            return None
        if self._null_steps >= _NULL_STEPS:
            return Verdict(
                f"Converged: the gradient has fallen to {self._reduction(point):.1g} of its largest, "
                "and the Hessian is singular to working precision, so that steps gain nothing more."
            )
        if model.layer is not Layer.NEWTON or not model.is_quadratic or self._reduction(point) > _NEARLY_EXACT:
            return None
        if not (share := largest_ratio(self._box.unheld_gradient(point), self._rounding(point, curvature))) <= 1:
            return None
        return Verdict(
            f"Converged: no gradient entry exceeds its own rounding error; the largest is {share:.2g} of it."
        )

    def _reduction(self, point: Point) -> float:
        """The gradient as a share of its largest so far."""
        return largest_magnitude(self._box.unheld_gradient(point)) / (largest_magnitude(self._largest_gradient) or 1.0)

    def _rounding(self, point: Point, curvature: Curvature) -> Floats:
        """The rounding error of each gradient entry, from the terms that it sums.

        Near zero those are unknown, and the variables' sizes stand in for x. That must not excuse a slope that matters
        beside the objective's own scale, as where the curvature is huge next to a singularity.
        """
        size, epsilon = self._objective.sizes.typical, _ROUNDINGS * self._objective.calls.gradient_epsilon
        terms = curvature.magnitude(point.x)
        scale = dot(terms, np.abs(point.x)) + abs(self._total_decrease)
        rounding = epsilon * terms + np.minimum(epsilon * curvature.magnitude(size), _NEGLIGIBLE * scale / size)
        return np.where(rounding < np.inf, rounding, 0.0)

    def negligible_gradient(self, point: Point, curvature: Curvature) -> Floats:
        """For each variable, the gradient entry that is as good as zero."""
        negligible = _NEGLIGIBLE * self._largest_gradient + self._rounding(point, curvature)
        return negligible + self._objective.differences.error() if self._objective.differences else negligible

    def negligible_gain(self, point: Point) -> float:
        """By `ftol`. L-BFGS-B's scale is max(|f|, 1), which a constant in f would turn into a false success."""
        return (self._settings.ftol or 0.0) * min(max(abs(point.value), 1), self._total_decrease)

    def step_test(self, point: Point, model: Model, step: Step, noise: float) -> Verdict | None:
        xtol, ftol, curvature = self._settings.xtol, self._settings.ftol, model.curvature
        if xtol is not None and step.solved and (norm := math.sqrt(dot(step.direction, step.direction))) <= xtol:
            if step.product is not None or self._short_steps >= 2:
                return Verdict(f"Converged: the search direction's norm is {norm:.2g}, within xtol = {xtol:g}.")
        if ftol and step.solved and max(step.gain, self._last_decrease) < (negligible := self.negligible_gain(point)):
            gain = step.gain if model.layer is Layer.DIAGONAL else self.gain(point, curvature, step)
            if (share := ftol * max(gain, self._last_decrease) / negligible) <= ftol:
                return Verdict(
                    f"Converged: the last and next relative decrease are within {share:.2g}, and ftol = {ftol:g}.",
                    is_users=True,
                )
        if model.layer is Layer.DIAGONAL:
            return self._scaled_test(point, curvature.stiffness, step, _ALL_DIGITS if model.is_medium else _SIX_DIGITS)
        relative = largest_ratio(step.direction, self._objective.sizes.resolution())
        is_short = step.solved and relative <= _NEGLIGIBLE
        if is_short and self._settings.gtol is None and self._gradient_is_negligible(point, curvature):
            return Verdict(
                f"Converged: the Newton step changes no variable by more than {relative:.2g} of its size, "
                f"within {_NEGLIGIBLE:g}."
            )
        if step.gain <= noise:
            if step.gain <= EPSILON * noise and step.solved and self._gradient_is_negligible(point, curvature):
                return self.rounding_test(point, curvature, step, noise)
            near = (step.solved and relative <= _SMALL_STEP) or self._objective.differences
            if self.headway.idle >= (_PATIENCE_NEAR if near else PATIENCE):
                return self.rounding_test(point, curvature, step, noise)
        return None

    def _scaled_test(self, point: Point, stiffness: Floats, step: Step, tolerance: float) -> Verdict | None:
        """Six digits in the norm that the diagonal defines. Soft modes hide from that, so f must have settled too."""
        lately = self._gained_in(max(_LATEST_STEPS, len(self._gained) // _LATEST_SHARE))
        has_collapsed = step.gain <= _COLLAPSE * lately
        if self._settings.gtol is not None or not (has_collapsed or lately <= _SETTLED * self._total_decrease):
            return None
        unheld, objective = self._box.unheld_gradient(point), self._objective
        size = objective.sizes.resolution() * self._box.unheld(point.x, point.gradient)
        scale = min(dot(way * stiffness, way) for way in (size, point.x - self._start.x))
        differences, residual = objective.differences, weighted_square(unheld, stiffness)
        error = weighted_square(differences.error(), stiffness) if differences and differences.central else 0.0
        if not residual <= min(tolerance**2 * scale + error, _SIX_DIGITS**2 * scale) < math.inf:
            return None
        whole = min(self._total_decrease, scale)
        allowed = _SETTLED * min(whole, max(abs(point.value), _LEAST_VALUE * whole))
        allowed = min(allowed, _NO_PLATEAU * self._gained_in(1 + 2 * len(self._gained) // 3))
        is_falling = step.product is not None or step.gain <= min(self._gained[-_LATEST_STEPS:], default=0.0)
        if not ((is_falling and lately + step.gain <= allowed) or residual <= _ALL_DIGITS**2 * scale + error):
            return None
        return Verdict(
            f"Converged: the scaled gradient is {math.sqrt(residual / scale) if residual else 0:.2g} of the scaled "
            f"variables, within {tolerance:g} or its own error, and the objective has settled.",
            suspects=self._suspects(point, stiffness),
        )

    def _suspects(self, point: Point, stiffness: Floats) -> Mask:
        """Variables whose diagonal entry may be too large: their gradient never fell, or never counted."""
        scaled = self._largest_gradient / np.sqrt(stiffness)
        never_counted = (scaled > 0) & (scaled < _HARDLY_FALLEN * math.sqrt(dot(scaled, scaled) / len(scaled)))
        unheld = self._box.unheld_gradient(point)
        return (np.abs(unheld) > _HARDLY_FALLEN * self._largest_gradient) | (never_counted & (unheld != 0))

    def _gained_in(self, steps: int) -> float:
        """By the model's word, which f's rounding cannot hide."""
        return sum(self._gained[-steps:])

    def _gradient_is_negligible(self, point: Point, curvature: Curvature) -> bool:
        unheld = self._box.unheld_gradient(point)
        return bool((np.abs(unheld) <= self.negligible_gradient(point, curvature)).all())

    def gain(self, point: Point, curvature: Curvature, step: Step) -> float:
        """The decrease still to be had: the step's, or that of any one variable if the step overlooks it."""
        gradient = point.gradient
        move = np.minimum(
            np.maximum(-gradient / curvature.stiffness, self._box.lower - point.x), self._box.upper - point.x
        )
        size = self._objective.sizes.typical
        return max(step.gain, float((-gradient * np.minimum(np.maximum(move, -size), size)).max()) / 2)

    def rounding_test(self, point: Point, curvature: Curvature, step: Step, noise: float) -> Verdict | None:
        """For a run that can go no further: whether it has reached what the objective's rounding allows."""
        if differences := self._objective.differences:
            noise += dot(
                differences.error(), np.minimum(np.abs(step.direction), _SMALL_STEP * self._objective.sizes.typical)
            )
        gtol, optimality = self._settings.gtol, self._box.optimality(point.x, point.gradient)
        if gtol is not None and optimality <= gtol:
            return Verdict(
                f"Converged: the projected gradient's largest entry is {optimality:.2g}, within gtol = {gtol:g}.",
                is_users=True,
            )
        # A step shorter than the spacing of floats cannot be taken, whatever it would gain.
        noise += (_ROUNDINGS * EPSILON) ** 2 * dot(point.x * curvature.stiffness * self._box.interior(point.x), point.x)
        if not (gain := self.gain(point, curvature, step)) <= noise < math.inf:
            return None
        missed = "" if gtol is None else f" The projected gradient stays at {optimality:.2g}, above gtol = {gtol:g}."
        return Verdict(
            f"Converged to the limit of rounding: the decrease left is {abs(gain):.2g}, within the objective's "
            f"rounding error of {noise:.2g}.{missed}"
        )

    def flat_test(self, point: Point, curvature: Curvature) -> Verdict | None:
        """For a run that can go no further. Among a continuum of minima, Newton's step says nothing."""
        relative = largest_ratio(
            self._box.unheld_gradient(point), curvature.stiffness * self._objective.sizes.resolution()
        )
        if (
            self._settings.gtol is not None
            or relative > _NEGLIGIBLE
            or not self._gradient_is_negligible(point, curvature)
        ):
            return None
        return Verdict(
            f"Converged: no step lowers the objective, and no variable is further than {relative:.2g} of its size "
            f"from its own minimum, within {_NEGLIGIBLE:g}. The Hessian is nearly singular here."
        )

    def observe(self, old: Point, step: Step, move: Move, curvature: Curvature, noise: float) -> None:
        new = move.point
        self._gained.append(step.gain * move.length)
        decrease = old.value - new.value
        # One quasi-Newton step may be short, or gain little, by chance.
        if (xtol := self._settings.xtol) is not None:
            self._short_steps = self._short_steps + 1 if math.sqrt(dot(step.direction, step.direction)) <= xtol else 0
        self._last_decrease = max(decrease, self._gained_in(2) if step.product is None else -math.inf)
        self._total_decrease += decrease
        self._null_steps = self._null_steps + 1 if self._is_null(old, new, step, curvature, decrease) else 0
        if self.headway.shows_in_value(decrease, step.gain, noise) or self._travels_unseen(new, step, curvature, noise):
            self.headway.restart()
        else:
            self.headway.count(step.gain, weighted_square(self._box.unheld_gradient(new), curvature.stiffness))
        self.headway.patience = PATIENCE if step.product is not None else max(PATIENCE, len(self._gained) // 3)

    def _is_null(self, old: Point, point: Point, step: Step, curvature: Curvature, decrease: float) -> bool:
        """A step that gained nothing along next to no curvature, to a point with next to no gradient."""
        if (
            step.product is None
            or self._settings.gtol is not None
            or not decrease <= _NULL_DECREASE * self._total_decrease
        ):
            return False
        size = np.maximum(np.abs(point.x), self._objective.sizes.first)
        return (
            step.curvature <= _NULL_CURVATURE * dot(step.direction * curvature.stiffness, step.direction)
            and largest_ratio(self._box.unheld_gradient(point), curvature.stiffness * size) <= _NULL_GRADIENT
            and self._reduction(old) <= _NULL_GRADIENT
        )

    def _travels_unseen(self, point: Point, step: Step, curvature: Curvature, noise: float) -> bool:
        """Long steps down a clear gradient are progress, even if a large constant in f hides it."""
        return (
            step.gain <= noise
            and not self._objective.differences
            and largest_ratio(step.direction, np.abs(point.x)) > _LONG_STEP
            and largest_ratio(self._box.unheld_gradient(point), self.negligible_gradient(point, curvature)) > _CLEAR
        )
