"""Step 2 of Algorithm 3.2 on a quasi-Newton model: its minimiser on F and A2, projected onto the box."""

import numpy as np

from aasn_scipy._core.box import Box, Point
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.model import Model
from aasn_scipy._model.step import Step

_KEPT_SLOPE = 0.1  # of the unprojected step's
_SHORTENING = 0.25
_MOST_SHORTENINGS = 30


def quasi_newton_step(box: Box, point: Point, model: Model, sets: ActiveSets) -> Step:
    x, gradient, free = point.x, point.gradient, sets.movable
    landing = None
    if sets.onto_bounds is not None:
        # ς knows no units, so a variable lands only if its own Newton step reaches the bound.
        falls_short = np.abs(gradient) < np.abs(sets.onto_bounds) * model.curvature.stiffness
        free, landing = free | falls_short, sets.onto_bounds * ~falls_short
    descent = model.descent(point, free)
    promised = dot(gradient, descent)
    is_whole = model.has_corrections
    for _ in range(_MOST_SHORTENINGS):  # projection may cut off the part that descends
        target = box.land(x, descent if landing is None else descent + landing)
        direction = target - x
        slope = dot(gradient, direction)
        if slope <= _KEPT_SLOPE * promised or not model.has_corrections:
            break
        descent, promised, is_whole = _SHORTENING * descent, _SHORTENING * promised, False
    return Step(direction, target, slope, -slope, solved=is_whole)
