"""Vector loops that each replace several passes of NumPy."""

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask

try:
    import cython
except ImportError:
    from aasn_scipy._core import uncompiled as cython

if not cython.compiled:
    from math import inf as INFINITY
    from math import sqrt


def displace(x: Floats, length: float, direction: Floats, lower: Floats, upper: Floats, out: Floats) -> bool:
    """out = x + length direction, clipped to the box; true if nothing had to be clipped."""
    clipped = 0.0
    for i in range(x.shape[0]):
        target = x[i] + length * direction[i]
        out[i] = min(max(target, lower[i]), upper[i])
        clipped += abs(out[i] - target)
    return clipped == 0


def land(x: Floats, step: Floats, lower: Floats, upper: Floats, out: Floats) -> None:
    """out = x + step, and exactly the bound where the step reaches it: x + (l - x) need not round to l."""
    for i in range(x.shape[0]):
        target = min(max(x[i] + step[i], lower[i]), upper[i])
        target = lower[i] if step[i] <= lower[i] - x[i] else target
        out[i] = upper[i] if step[i] >= upper[i] - x[i] else target


def room_downhill(x: Floats, gradient: Floats, lower: Floats, upper: Floats, out: Floats) -> None:
    for i in range(x.shape[0]):
        slope, below, above = gradient[i], x[i] - lower[i], upper[i] - x[i]
        room = below if slope > 0 else above
        out[i] = min(below, above) if slope == 0 else room


def unheld_part(x: Floats, gradient: Floats, lower: Floats, upper: Floats, out: Floats) -> None:
    """The gradient, with zeros where it presses a variable against the bound that it is on."""
    for i in range(x.shape[0]):
        slope, below, above = gradient[i], x[i] - lower[i], upper[i] - x[i]  # read first, so that the loop vectorises
        room = below if slope > 0 else above
        out[i] = slope if room > 0 else 0.0


def is_open(lower: Floats, upper: Floats) -> bool:
    for i in range(lower.shape[0]):
        if lower[i] > -INFINITY or upper[i] < INFINITY:
            return False
    return True


def interior(x: Floats, lower: Floats, upper: Floats, out: Mask) -> None:
    for i in range(x.shape[0]):
        out[i] = (lower[i] < x[i]) & (x[i] < upper[i])


def unheld(x: Floats, gradient: Floats, lower: Floats, upper: Floats, out: Mask) -> None:
    for i in range(x.shape[0]):
        has_below, has_above = lower[i] < x[i], x[i] < upper[i]
        out[i] = (has_below & (has_above | (gradient[i] > 0))) | (has_above & (gradient[i] < 0))


def sides(x: Floats, gradient: Floats, lower: Floats, upper: Floats, out: np.ndarray) -> None:
    for i in range(x.shape[0]):
        on_lower = x[i] == lower[i]
        out[i] = 1 if x[i] == upper[i] and not (on_lower and gradient[i] >= 0) else -1 if on_lower else 0


def unbounded_part(way: Floats, lower: Floats, upper: Floats, beyond: float, out: Floats) -> None:
    for i in range(way.shape[0]):
        out[i] = way[i] if (upper[i] if way[i] > 0 else -lower[i]) >= beyond else 0.0


def has_mostly_slight_entries(vector: Floats, share: float) -> bool:
    """Whether at least half of those that are not zero are below this share of the largest."""
    threshold, slight, seen = share * largest_magnitude(vector), 0, 0
    for i in range(vector.shape[0]):
        seen += vector[i] != 0
        slight += 0 < abs(vector[i]) < threshold
    return 2 * slight >= seen > 0


def optimality(x: Floats, gradient: Floats, lower: Floats, upper: Floats) -> float:
    largest = 0.0
    for i in range(x.shape[0]):
        if gradient[i] != gradient[i]:
            return gradient[i]
        largest = max(largest, abs(min(max(gradient[i], x[i] - upper[i]), x[i] - lower[i])))
    return largest


def largest_magnitude(vector: Floats) -> float:
    """The infinity norm; NaN if an entry is not finite."""
    largest = 0.0
    for i in range(vector.shape[0]):
        if not abs(vector[i]) <= largest:
            largest = abs(vector[i])
            if not largest <= 1.7976931348623157e308:
                return float("nan")
    return largest


def largest_ratio(vector: Floats, scale: Floats) -> float:
    largest = 0.0
    for i in range(vector.shape[0]):
        if abs(vector[i]) > largest * scale[i]:
            largest = abs(vector[i]) / scale[i]
    return largest


def offset(x: Floats, steps: Floats, lower: Floats, upper: Floats, out: Floats) -> None:
    for i in range(x.shape[0]):
        ahead = upper[i] - x[i] if steps[i] > 0 else x[i] - lower[i]
        behind = x[i] - lower[i] if steps[i] > 0 else upper[i] - x[i]
        target = x[i] - steps[i] if ahead < min(abs(steps[i]), behind) else x[i] + steps[i]
        out[i] = min(max(target, lower[i]), upper[i])


def weighted_square(vector: Floats, stiffness: Floats) -> float:
    """Σ vector² / stiffness: for a gradient, a norm that does not depend on the variables' units."""
    total = 0.0
    for i in range(vector.shape[0]):
        scaled = vector[i] / sqrt(stiffness[i])  # the square of either alone may overflow
        total += scaled * scaled
    return total
