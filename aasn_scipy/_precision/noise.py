"""Measurements of noise, which can fail. ε|f| misses cancellation, inner solvers and hidden single precision.

The objective's noise comes from tables of differences, as in Moré and Wild (SIAM J. Sci. Comput. 33, 2011). Noise looks
the same at every order and at every spacing. A cliff, a kink or an overflow does not, and gives no estimate.
"""

import math
from collections.abc import Callable

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point

_NODES = np.array([0, 1.13, 1.91, 3.07, 4.19, 4.87, 6.03, 7.11, 7.93, 9])  # uneven, since rounding errors are periodic
_AGREEMENT = 4  # a factor, between orders and between spacings
_RESPACING = 12  # the differences of a kink change by at least as much
_WIDEST = 1e-2  # of the scales
_BETWEEN, _PARTS = 3, 8  # of a move; not its middle, for the same reason as the nodes
_SMOOTH = 1e-4  # a relative error of a difference that needs no better step
_LONGEST_LEAP = 1e3  # times a move
_COARSEST = 1e-4  # a precision; its steps are a hundredth of the scales


def value_noise(calls: Calls, box: Box, point: Point, direction: Floats, finest: float, spacing: float) -> float:
    """The standard deviation of f's errors along `direction`, or zero if no two neighbouring spacings agree."""

    def level_at(spacing: float) -> float:
        span = box.offset(point.x, direction * (_NODES[-1] * spacing)) - point.x
        values = calls.values([box.along(point.x, node / _NODES[-1], span) for node in _NODES[1:]])
        return _level(np.r_[0.0, values - point.value])

    level = level_at(spacing)
    factor = _RESPACING if level == 0 or spacing < _RESPACING * finest else 1 / _RESPACING
    while finest <= (spacing := spacing * factor) <= max(_WIDEST, finest * _RESPACING**3):
        last, level = level, level_at(spacing)
        if 0 < last / _AGREEMENT <= level <= last * _AGREEMENT < math.inf:
            return math.sqrt(level) * math.sqrt(last)
        if factor < 1 and level == 0:
            if last == math.inf:
                break
            level, spacing, factor = last, spacing / factor, _RESPACING  # finer than the rounding: turn back
    return 0.0


def _level(changes: Floats) -> float:
    """Zero if most values repeat, and infinite if they do not look like noise on a smooth function."""
    if not np.isfinite(changes).all():
        return math.inf
    if 2 * np.count_nonzero(np.diff(changes)) < len(changes):
        return 0.0
    unit = np.abs(changes).max()
    weights, table = np.eye(len(changes)), []
    for order in range(1, 6):
        weights = np.diff(weights, axis=0) / (_NODES[order:] - _NODES[:-order])[:, None]
        table.append((weights @ (changes / unit), np.sqrt(np.square(weights).sum(1))))
    bends, levels = table[1][0], [np.sqrt(np.square(divided / gain).mean()) for divided, gain in table[2:]]
    is_spread = np.median(np.abs(bends - np.median(bends))) >= levels[0] / _AGREEMENT  # and not one jump
    return float(unit * levels[1]) if is_spread and max(levels) <= _AGREEMENT * min(levels) else math.inf


def smoothest_epsilon(
    calls: Calls, box: Box, x: Floats, base: Floats, move: Floats, weigh: Callable[[Floats], Floats], epsilon: float
) -> tuple[float, float]:
    """The precision of a gradient or of residuals, and the relative error of a difference that suits it.

    `move` suits the precision `epsilon`. Noise makes the error fall as the move grows, and a kink does not.
    """

    def roughness(epsilon_tried: float) -> float:
        far = box.offset(x, move * math.sqrt(epsilon_tried / epsilon))
        part = x + (far - x) / _PARTS - x  # its multiples are exact, so the rounding of x cannot pass for noise
        middle, end = calls.gradients([box.along(x, _BETWEEN, part), box.along(x, _PARTS, part)])
        change, miss = weigh(end - base), weigh((middle - base) * (_PARTS / _BETWEEN) - (end - base))
        largest = np.abs(change).max()
        return min(float(np.linalg.norm(miss / largest) / np.linalg.norm(change / largest)), 1.0) if largest else 1.0

    best = tried = epsilon
    least = error = roughness(epsilon)
    while error > max(_SMOOTH, 10 * math.sqrt(tried)) and tried < _COARSEST:
        tried = min(tried * min(error / math.sqrt(tried), _LONGEST_LEAP**2), _COARSEST)
        if (error := roughness(tried)) < min(least / 3, 0.1):
            best, least = tried, error
        elif least < 0.1:
            break
    return best, least if least >= 0 else 1.0
