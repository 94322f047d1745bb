"""Each variable's curvature in a large problem, from a few gradients, to within a factor that Krylov steps make good.

All variables move at once, with generic signs, and the ruler reads each one's rise from its own gradient entry. The
others' moves add to that, so a step that is far too short shows only part of its fault, and the passes are repeated.
This is Ruiz's equilibration, with a product in the place of the row norms.
"""

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._precision import windows
from aasn_scipy._precision.precision import CLEAR, Precision
from aasn_scipy._precision.reading import change_of
from aasn_scipy._precision.ruler import Window, rule

_SCATTER = 100  # a factor in a rise that couplings and chance explain
_MOST_PASSES = 6


def measure_stiffness(calls: Calls, box: Box, precision: Precision, point: Point, stiffness: Floats) -> Floats:
    """`stiffness`, with the entries replaced that are far off."""
    x, gradient = point.x, box.unheld_gradient(point)
    members, rises, changes = gradient != 0, np.zeros(box.n), np.zeros(box.n)

    def respond(lengths: Floats, which: Mask) -> Floats:
        target = box.offset(x, lengths * which * np.sign(generic_weights(box.n, seed=calls.njev % 1000)))
        move, changes[:] = target - x, change_of(point.gradient, calls.gradient(target))
        rises[which] = np.maximum(np.abs(move * changes) / 2, slope_share * np.abs(move * gradient))[which]
        return rises

    for _ in range(_MOST_PASSES):
        if not members.any():
            break
        wide = windows.for_gradients(precision)
        window = Window(wide.target / _SCATTER, wide.target, _SCATTER * wide.target or wide.high, wide.slight)
        slope_share = float(window.target) / (precision.magnitude or np.inf)
        limits = precision.limits(x, box.width / 2, is_thorough=True)
        guess = np.sqrt(2 * window.target / stiffness) if window.target else precision.gradient_steps()
        first = np.minimum(np.maximum(guess, limits.shortest), limits.familiar)
        respond(first, members)
        if (idle := members & precision.is_without_effect(gradient, changes, first)).any():
            respond(first, idle)  # alone, since the others' steps may have changed their entries
            idle &= precision.is_without_effect(gradient, changes, first)
        members &= ~idle
        lengths = rule(respond, first, rises, members, window, limits)
        # Where f is straight, nothing is known beyond the length that was read. A slope there may be mere rounding.
        slopes = np.abs(gradient) * lengths
        is_straight = members & (rises <= 2 * slope_share * slopes)
        is_read = members & ~(is_straight & (slopes < window.low))
        bends = np.where(is_straight, slopes, 2 * rises)
        found = np.where(is_read & (bends > 0) & (bends < np.inf), bends / lengths / lengths, stiffness)
        found[idle] = np.minimum(stiffness, min(abs(point.value), precision.magnitude) / precision.extent**2)[idle]
        is_gross = (CLEAR * found < stiffness) | (found > CLEAR * stiffness)
        stiffness = np.where((_SCATTER * found < stiffness) | (found > _SCATTER * stiffness), found, stiffness)
        precision.learn_response(gradient != 0, np.ones(box.n), stiffness / 2, gradient)
        precision.correct_sizes(is_read)
        precision.learn_no_effect((gradient != 0) & ~members)
        if not is_gross.any():
            break
    return stiffness
