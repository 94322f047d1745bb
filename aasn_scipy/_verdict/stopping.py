"""The cheap tests. The user's tolerances end a run; the others only say when to make the certificate."""

import math
from functools import partial
from typing import NamedTuple

from aasn_scipy._core.arrays import EPSILON
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import largest_magnitude, largest_ratio, weighted_square
from aasn_scipy._core.outcome import Ground
from aasn_scipy._core.settings import Settings
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.step import Layer, Step
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR, NEARBY, SETTLED
from aasn_scipy._verdict.history import PATIENCE, History

NEGLIGIBLE = 1e-8  # about √ε: a shorter step changes f by less than its rounding
KRYLOV_SHARE = 0.03  # of a run: what the certificate may spend on Krylov steps
_SIX_DIGITS = 1e-6  # without a matrix, each further digit costs about a sixth of the run again
_ALL_DIGITS = 1e-10  # of the scaled gradient, for about eight in each variable
_FEW = 3  # steps in a row, since one may be short or gain little by chance


class Claim(NamedTuple):
    """The evidence for a success."""

    evidence: str
    ground: Ground
    is_users: bool = True  # whether it is `gtol` or `ftol` that is met, which says nothing of a minimiser


class Stopping:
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
        return Claim(f"the projected gradient's largest entry is {norm:.2g}, within gtol = {gtol:g}.", Ground.GRADIENT)

    def by_xtol(self, point: Point, step: Step) -> Claim | None:
        if (xtol := self._settings.xtol) is None or not step.solved:
            return None
        if self._settings.is_least_squares:
            xtol *= xtol + math.sqrt(dot(point.x, point.x))
        norm, earlier = math.sqrt(dot(step.direction, step.direction)), self._history.lengths[1 - _FEW :]
        if not (norm <= xtol and (step.is_newton or max(earlier, default=math.inf) <= xtol)):
            return None
        return Claim(f"the search direction's norm is {norm:.2g}, within xtol = {xtol:g}.", Ground.STEP, is_users=False)

    def by_ftol(self, point: Point, step: Step) -> Claim | None:
        """The last and the next decrease, or many real ones where the model promises too much, as beside a kink."""
        if not (allowed := self.allowed_by_ftol(point)):
            return None
        what, decrease = f"the last {PATIENCE} steps' relative decrease is", self._history.decrease_in(PATIENCE)
        if step.solved and (lately := max(step.gain, self._history.last_decrease)) < allowed <= decrease:
            what, decrease = "the last and next relative decrease are", lately
        if not decrease < allowed:
            return None
        ftol = self._settings.ftol or 0.0
        return Claim(f"{what} within {ftol * decrease / allowed:.2g}, and ftol = {ftol:g}.", Ground.DECREASE)

    def allowed_by_ftol(self, point: Point) -> float:
        """L-BFGS-B's scale is max(|f|, 1), which a constant in f would turn into a false success."""
        if self._settings.is_least_squares:
            return (self._settings.ftol or 0.0) * point.value
        return (self._settings.ftol or 0.0) * min(max(abs(point.value), 1), self._history.decrease)

    def _is_short(self, point: Point, step: Step, share: float = NEGLIGIBLE) -> bool:
        resolution = self._precision.resolution() + EPSILON / NEGLIGIBLE * abs(point.x)
        return largest_ratio(step.direction, resolution) <= share

    def _is_negligible(self, point: Point, step: Step, curvature: Curvature) -> bool:
        objective = self._objective
        return objective.is_negligible(
            point, step.gain, partial(objective.slope_error, point, curvature, step.direction)
        )

    def is_spent(self, point: Point, step: Step, curvature: Curvature) -> bool:
        """Whether an exact step has no digit left to give. Where f is near zero, f's own digits count too."""
        share = NEGLIGIBLE / CLEAR if step.gain > NEARBY * abs(point.value) else NEGLIGIBLE
        return self._is_negligible(point, step, curvature) or self._is_short(point, step, share)

    def is_moot(self, point: Point, step: Step) -> bool:
        """Whether a step's failure needs no repair. A long one matters, even if a constant in f hides its gain."""
        objective, value = self._objective, point.value
        allowed = objective.tolerance(value) if self._settings.gtol is None else self._precision.noise(value)
        return step.gain <= allowed and (objective.differences is not None or self._is_short(point, step, 1 / CLEAR))

    def seems_done(self, point: Point, step: Step, strategy: Strategy) -> bool:
        """With `gtol`, the run goes on for as long as its steps get anywhere."""
        if strategy.layer is not Layer.DIAGONAL and self._history.idle >= _FEW and self.is_moot(point, step):
            return True
        if self._settings.gtol is not None:
            return False
        if strategy.layer is Layer.DIAGONAL:
            return self._has_settled(point, step, strategy)
        if max(step.gain, *self._history.gains[-1:], 0.0) <= NEGLIGIBLE**2 * min(
            self._precision.magnitude, abs(point.value)
        ):
            return True
        return self._is_negligible(point, step, strategy.curvature) or (step.solved and self._is_short(point, step))

    def _has_settled(self, point: Point, step: Step, strategy: Strategy) -> bool:
        """The gradient is small in the norm that the diagonal defines, and the latest steps have gained little."""
        history, stiffness, objective = self._history, strategy.curvature.stiffness, self._objective
        precision = self._precision
        lately = history.gained_in(max(_FEW, len(history.gains) // 10))
        has_hit_the_minimum = step.gain <= _SIX_DIGITS * lately
        if not (has_hit_the_minimum or lately <= SETTLED * precision.decrease):
            return False
        variables = precision.resolution() * self._box.unheld(point.x, point.gradient)
        way = point.x - history.start.x
        whole, travelled = dot(variables * stiffness, variables), dot(way * stiffness, way)
        scale = min(whole, max(travelled, 2 * precision.earlier_decrease))
        residual = weighted_square(self._box.unheld_gradient(point), stiffness)
        rounding = EPSILON**2 * dot(point.x * stiffness * (variables > 0), point.x)
        if objective.differences and objective.differences.is_sharp:
            rounding += weighted_square(objective.differences.error(stiffness), stiffness)
        if residual <= _ALL_DIGITS**2 * scale + rounding:
            return True
        if objective.is_small:
            return residual <= _SIX_DIGITS**2 * scale
        allowed = max(objective.tolerance(point.value), SETTLED * min(precision.decrease, scale) / CLEAR / 10)
        latest = max(_FEW, int(KRYLOV_SHARE * len(history.gains)))
        onward = history.gained_in(latest) / latest * len(history.gains) / 2
        has_settled = residual <= _SIX_DIGITS**2 * scale and max(lately + step.gain, onward) <= allowed
        return has_settled and not strategy.has_users_hessian
