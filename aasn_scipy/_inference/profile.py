"""An end of a profile interval: where f, minimised over the other parameters, has risen by a given amount."""

import math
from collections.abc import Callable

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.outcome import Outcome, Status
from aasn_scipy._core.warning import warn

Refit = Callable[[Floats, Box], tuple[Outcome, Point]]  # a solve from this start, within this box
_TOLERANCE = 1e-5  # of the distance from the estimate
_MOST_SOLVES = 60
_ENDLESS = 1e9  # times the first guess


def profile_end(refit: Refit, box: Box, best: Point, index: int, guess: float, trend: Floats, rise: float) -> float:
    """`guess` is the expected distance, with its sign. `trend` is how x moves for a unit of it at first.

    The search is a secant method on the root of the rise, which is linear in the distance for a normal likelihood.
    """
    centre, side = float(best.x[index]), math.copysign(1.0, guess)
    bound = float((box.upper if side > 0 else box.lower)[index])
    room, distance, inside, outside = abs(bound - centre), abs(guess), 0.0, math.inf
    x, last, last_root = best.x, 0.0, 0.0
    for _ in range(_MOST_SOLVES):
        if inside >= room or inside > _ENDLESS * abs(guess):
            return bound
        distance = min(distance, room)
        # A start outside f's domain says nothing of the other points with this value, so come closer in stages.
        while not (
            point := _solve_at(refit, box, x, trend, index, bound if distance == room else centre + side * distance)
        ):
            if abs(distance - last) <= _TOLERANCE * max(last, _TOLERANCE * abs(guess)):
                return centre + side * last
            distance = (last + distance) / 2
        if point.value < best.value - rise / 100:
            warn(f"With parameter {index} at {point.x[index]:.6g}, f is lower than res.fun. Solve again from there.")
        root = math.sqrt(max(point.value - best.value, 0.0) / rise)
        inside, outside = (distance, outside) if root < 1 else (inside, distance)
        slope = (root - last_root) / (distance - last)
        aim = distance + (1 - root) / slope if 0 < slope < math.inf else math.inf
        if (abs(aim - distance) <= _TOLERANCE * distance and abs(root - 1) < 0.01) and aim <= room:
            return centre + side * aim
        if outside - inside <= _TOLERANCE * inside:  # a jump
            return centre + side * inside
        if root < 3:  # a far point is a poor start, and a poor guide
            trend = (point.x - x) / (point.x[index] - x[index]) if point.x[index] != x[index] else trend
            x, last, last_root = point.x, distance, root
        if outside == math.inf:
            distance = min(aim, 8 * distance)
        else:
            distance = aim if inside < aim < outside and root < 3 else inside + (outside - inside) / 3
        if distance == last:
            return centre + side * distance
    warn(f"The profile of parameter {index} is too irregular for its end to be found exactly.")
    return centre + side * distance


def _solve_at(refit: Refit, box: Box, x: Floats, trend: Floats, index: int, value: float) -> Point | None:
    held = Box(box.lower.copy(), box.upper.copy())
    held.lower[index] = held.upper[index] = value
    for start in (x + (value - x[index]) * trend, x):  # the forecast may lie outside the domain
        outcome, point = refit(held.clip(start), held)
        if math.isfinite(point.value):
            if outcome.status not in (Status.CONVERGED, Status.UNBOUNDED):
                warn(f"The profile of parameter {index} rests on a solve that failed. {outcome.message}")
            return point
    return None
