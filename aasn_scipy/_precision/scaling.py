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
from aasn_scipy._precision.ruler import LEVER, Window, grows_as_a_square, rule

_SCATTER = 100  # a factor in a rise that couplings and chance explain
_MOST_PASSES = 6


def measure_stiffness(calls: Calls, box: Box, precision: Precision, point: Point, stiffness: Floats) -> Floats:
    """`stiffness`, with the entries replaced that are far off."""
    x, gradient = point.x, box.unheld_gradient(point)
    members, rises = gradient != 0, np.zeros(box.n)
    precision.forget_curvatures(point.gradient == 0)  # these cannot be checked

    def rises_at(lengths: Floats, which: Mask, seed: int = 0) -> Floats:
        target = box.offset(x, lengths * which * np.sign(generic_weights(box.n, seed)))
        move, changes = target - x, change_of(point.gradient, calls.gradient(target))
        return np.maximum(np.abs(move * changes) / 2, slope_share * np.abs(move * gradient))

    def respond(lengths: Floats, which: Mask) -> Floats:
        rises[which] = rises_at(lengths, which, calls.njev % 1000)[which]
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
        lengths = rule(respond, first, respond(first, members), members, window, limits)
        # Where f is straight, nothing is known beyond the length that was read.
        slopes = np.abs(gradient) * lengths
        is_straight = members & (rises <= 2 * slope_share * slopes)
        is_far = members & (lengths > limits.familiar) & (4 * LEVER * lengths < box.width)
        idle = is_far & (slopes + rises < precision.rounding_slopes(point) * lengths)
        if (is_bent := idle & ~is_straight).any():
            idle &= ~grows_as_a_square(rises_at, lengths, rises_at(lengths, is_bent), is_bent, limits.familiar)
        if idle.any():  # the one with most to gain speaks for all
            i = int(np.argmax(slopes * idle))
            idle &= not precision.is_real_slope(point, i, gradient[i], lengths[i])
        members &= ~idle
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
