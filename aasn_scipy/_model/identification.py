"""Step 1 of Algorithm 3.2: guess the bounds that are active at the solution, and divide them as in (3.4).

A rule gives each variable's reach: how near its lower and its upper bound it must be to count as active.
`band` is the paper's ς. It is narrowed for each variable to a third of that variable's own box.
"""

import math
from collections.abc import Callable

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.identification_kernels import divide

Reach = tuple[Floats, Floats]  # one entry may stand for all variables
_NOWHERE = np.zeros(1)
_LOG_RULE_CAP = 0.9  # as in (6.1)


class ActiveSets:
    """What the directions need of the sets."""

    def __init__(self, box: Box, x: Floats, reach: Reach, movable: Mask, onto_bounds: Floats | None = None) -> None:
        self.box, self.x, self.reach = box, x, reach
        self.movable = movable  # F and A2
        self.onto_bounds = onto_bounds  # the step that puts each variable of A3 on its bound, if there is any

    @property
    def free(self) -> Mask:
        """F, the variables in neither L nor U."""
        box, third = self.box, np.minimum(self.box.width / 3, 1e300)  # finite, so that no absent bound is within it
        in_lower = self.x - box.lower <= np.fmin(self.reach[0], third)
        return ~(in_lower | (box.upper - self.x <= np.fmin(self.reach[1], third)) | box.fixed)


def multipliers(box: Box, point: Point) -> tuple[Floats, Floats]:
    """λ and μ of Step 1. A fixed variable's gradient goes to whichever makes it non-negative."""
    gradient = point.gradient
    on_lower, on_upper = point.x == box.lower, point.x == box.upper
    on_lower &= ~on_upper | (gradient >= 0)
    return gradient * on_lower, -gradient * (on_upper > on_lower)


def _norm(vector: Floats) -> float:
    return math.sqrt(dot(vector, vector))


def sqrt_rule(box: Box, point: Point, band: float, decrease: float) -> Reach:
    """(3.2): ρ = √‖Φ‖. With Step 1's multipliers, Φ's non-zero entries are those of the unheld gradient."""
    reach = np.array([min(math.sqrt(_norm(box.unheld_gradient(point))), band)])
    return reach, reach


def log_rule(box: Box, point: Point, band: float, decrease: float) -> Reach:
    """(6.1): ρ = -1 / log r. The terms of r for feasibility and complementarity are zero at every iterate."""
    lam, mu = multipliers(box, point)
    r = _norm(point.gradient - lam + mu) + _norm(np.minimum(lam, 0)) + _norm(np.minimum(mu, 0))
    reach = np.array([min(-1 / math.log(min(r, _LOG_RULE_CAP)), band) if r > 0 else 0.0])
    return reach, reach


def gradient_rule(box: Box, point: Point, band: float, decrease: float) -> Reach:
    """(6.2), with a = b = ς."""
    return band * point.gradient, -band * point.gradient


def multiplier_rule(box: Box, point: Point, band: float, decrease: float) -> Reach:
    """(6.3), with ζ = ς and α = β = 1. `decrease` is c(x) = f(x⁰) - f(x)."""
    below, above = point.x - box.lower, box.upper - point.x
    weight = np.nan_to_num(1 / (1 + (below / above) ** 2), nan=0.5)
    scale = band * max(decrease, 0.0) * point.gradient
    return scale * (1 + below) * weight, -scale * (1 + above) * (1 - weight)


RULES: dict[str, Callable[[Box, Point, float, float], Reach]] = {
    "sqrt": sqrt_rule,
    "log": log_rule,
    "gradient": gradient_rule,
    "multiplier": multiplier_rule,
}


def identify(box: Box, point: Point, rule: str, band: float, decrease: float) -> ActiveSets:
    x, gradient = point.x, point.gradient
    if box.is_open:
        return ActiveSets(box, x, (_NOWHERE, _NOWHERE), np.ones(box.n, bool))
    reach, movable, onto_bounds = RULES[rule](box, point, band, decrease), np.empty(box.n, bool), np.empty(box.n)
    has_landings = divide(x, gradient, box.lower, box.upper, *reach, movable, onto_bounds)
    return ActiveSets(box, x, reach, movable, onto_bounds if has_landings else None)
