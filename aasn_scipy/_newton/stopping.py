"""When the iteration has converged.

With `gtol`, the test is on the gradient. Otherwise it is one that no change of units can fool: in every variable,
the Newton step is a negligible share of the variable's size, and the gradient entry is a negligible share of the
largest value that it has had, or no more than its own rounding error. Either way a run also ends, as a success, where
the decrease left to gain is below the objective's rounding and steps have stopped reducing it.

Each test returns the message of a converged run, or None.
"""

import math

import numpy as np

from aasn_scipy._arrays import EPSILON, Floats
from aasn_scipy._hessian.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._newton.headway import PATIENCE, Headway
from aasn_scipy._newton.settings import Settings
from aasn_scipy._newton.step import Step
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.box_kernels import largest_magnitude, largest_ratio, weighted_square
from aasn_scipy._problem.objective import Objective

_NEGLIGIBLE = 1e-8  # about √ε: a shorter step changes f by less than its rounding
_NEARLY_EXACT = 1e-6  # of the largest gradient so far; above this it is not worth asking about rounding
# Beyond a condition number of 1e16, Newton's step never becomes short. Such a run ends after two null steps.
_NULL_STEPS = 2
_NULL_DECREASE, _NULL_CURVATURE, _NULL_GRADIENT = 1e-12, 1e-8, 1e-10  # of the whole decrease, the diagonal, the largest
_ROUNDINGS = 16  # in a gradient entry, relative to the terms that it sums
_SMALL_STEP, _LONG_STEP = 1e-5, 1e-3  # of the sizes
_CLEAR = 1e4  # times a negligible gradient
_PATIENCE_NEAR = 3  # idle iterations with small steps, where Newton's method would be converging fast


class Stopping:
    def __init__(self, objective: Objective, settings: Settings) -> None:
        self._objective, self._box, self._settings = objective, objective.box, settings
        self._largest_gradient = np.zeros(objective.box.n)
        self._last_decrease, self._total_decrease = math.inf, 0.0
        self._residual = self._largest_residual = 0.0
        self._null_steps = 0
        self.headway = Headway()

    def gradient_test(self, point: Point) -> str | None:
        """L-BFGS-B's test, except that a variable passes by being on its bound and not by being near it."""
        unheld = np.abs(self._box.unheld_gradient(point))
        np.maximum(self._largest_gradient, unheld, out=self._largest_gradient)
        norm = self._residual = largest_magnitude(unheld)
        self._largest_residual = max(self._largest_residual, norm)
        if (gtol := self._settings.gtol) is not None and norm <= gtol:
            return f"Converged: the projected gradient's largest entry is {norm:.2g}, within gtol = {gtol:g}."
        return None

    def exactness_test(self, point: Point, curvature: Curvature, is_quadratic: bool) -> str | None:
        """A gradient that is rounding error throughout gives a Newton step of noise, which is not worth finding.

        The floor of a steep, curved valley has such a gradient too, so this holds only where f has behaved as a
        quadratic.
        """
        objective = self._objective
        if objective.differences or objective.calls.gradient_epsilon > EPSILON or self._settings.gtol is not None:
            return None
        if self._null_steps >= _NULL_STEPS:
            return (
                f"Converged: the gradient has fallen to {self._residual / self._largest_residual:.1g} of its largest, "
                "and the Hessian is singular to working precision, so that steps gain nothing more."
            )
        if curvature.matrix is None or not is_quadratic or self._residual > _NEARLY_EXACT * self._largest_residual:
            return None
        if not (share := largest_ratio(self._box.unheld_gradient(point), self._rounding(point, curvature))) <= 1:
            return None
        return f"Converged: no gradient entry exceeds its own rounding error; the largest is {share:.2g} of it."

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

    def step_test(self, point: Point, curvature: Curvature, step: Step, noise: float) -> str | None:
        xtol, ftol = self._settings.xtol, self._settings.ftol
        if xtol is not None and step.solved and (norm := math.sqrt(dot(step.direction, step.direction))) <= xtol:
            return f"Converged: the search direction's norm is {norm:.2g}, within xtol = {xtol:g}."
        # L-BFGS-B measures a decrease against max(|f|, 1), which a constant in f would turn into a false success.
        scale = min(max(abs(point.value), 1), self._total_decrease)
        if ftol and step.solved and max(step.gain, self._last_decrease) < ftol * scale:
            if (share := max(self.gain(point, curvature, step), self._last_decrease) / scale) <= ftol:
                return f"Converged: the last and next relative decrease are within {share:.2g}, and ftol = {ftol:g}."
        relative = largest_ratio(step.direction, self._objective.sizes.resolution())
        is_short = step.solved and relative <= _NEGLIGIBLE
        if is_short and self._settings.gtol is None and self._gradient_is_negligible(point, curvature):
            return (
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

    def rounding_test(self, point: Point, curvature: Curvature, step: Step, noise: float) -> str | None:
        """For a run that can go no further: whether it has reached what the objective's rounding allows."""
        if differences := self._objective.differences:
            noise += dot(
                differences.error(), np.minimum(np.abs(step.direction), _SMALL_STEP * self._objective.sizes.typical)
            )
        gtol, optimality = self._settings.gtol, self._box.optimality(point.x, point.gradient)
        if gtol is not None and optimality <= gtol:
            return f"Converged: the projected gradient's largest entry is {optimality:.2g}, within gtol = {gtol:g}."
        # A step shorter than the spacing of floats cannot be taken, whatever it would gain.
        noise += (_ROUNDINGS * EPSILON) ** 2 * dot(point.x * curvature.stiffness * self._box.interior(point.x), point.x)
        if not (gain := self.gain(point, curvature, step)) <= noise < math.inf:
            return None
        missed = "" if gtol is None else f" The projected gradient stays at {optimality:.2g}, above gtol = {gtol:g}."
        return (
            f"Converged to the limit of rounding: the decrease left is {abs(gain):.2g}, within the objective's "
            f"rounding error of {noise:.2g}.{missed}"
        )

    def flat_test(self, point: Point, curvature: Curvature) -> str | None:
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
        return (
            f"Converged: no step lowers the objective, and no variable is further than {relative:.2g} of its size "
            f"from its own minimum, within {_NEGLIGIBLE:g}. The Hessian is nearly singular here."
        )

    def observe(self, old: Point, new: Point, step: Step, curvature: Curvature, noise: float) -> None:
        self._last_decrease = decrease = old.value - new.value
        self._total_decrease += decrease
        self._null_steps = self._null_steps + 1 if self._is_null(new, step, curvature, decrease) else 0
        if self.headway.shows_in_value(decrease, step.gain, noise) or self._travels_unseen(new, step, curvature, noise):
            self.headway.restart()
        else:
            self.headway.count(step.gain, weighted_square(self._box.unheld_gradient(new), curvature.stiffness))

    def _is_null(self, point: Point, step: Step, curvature: Curvature, decrease: float) -> bool:
        """A step that gained nothing along next to no curvature, to a point with next to no gradient."""
        if self._settings.gtol is not None or not decrease <= _NULL_DECREASE * self._total_decrease:
            return False
        size = np.maximum(np.abs(point.x), self._objective.sizes.first)
        return (
            step.curvature <= _NULL_CURVATURE * dot(step.direction * curvature.stiffness, step.direction)
            and largest_ratio(self._box.unheld_gradient(point), curvature.stiffness * size) <= _NULL_GRADIENT
            and self._residual <= _NULL_GRADIENT * self._largest_residual
        )

    def _travels_unseen(self, point: Point, step: Step, curvature: Curvature, noise: float) -> bool:
        """Long steps down a clear gradient are progress, even if a large constant in f hides it."""
        return (
            step.gain <= noise
            and not self._objective.differences
            and largest_ratio(step.direction, np.abs(point.x)) > _LONG_STEP
            and largest_ratio(self._box.unheld_gradient(point), self.negligible_gradient(point, curvature)) > _CLEAR
        )
