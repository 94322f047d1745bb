"""Difference steps from the response. One search serves values, gradients and residuals.

The response to a step s is always read as the *rise* that curvature gives f over it: half the second difference of f,
½ sᵀ(g(x + s) - g(x)), or ½ ‖r(x + s) - r(x)‖². It grows with the step and has f's units, whatever the variable's are.
A step is lengthened while its rise drowns in noise, and shortened while that is too large for f to be a quadratic.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask

Respond = Callable[[Floats, Mask], Floats]  # samples the chosen axes at these lengths, and returns every axis's rise
FAINT = 1e-4  # of a window's low end: such a rise may be rounding alone
_LEAP = 1e3  # the most that a length changes in the first round; in the kth, its kth power
_MOST_ROUNDS = 12
LEVER = 1e3  # times a length; a window leaves room for a million times its rise


class Window(NamedTuple):
    """The rises that make a good difference. One below `slight` may be noise that has not been measured."""

    low: Floats | float
    target: Floats | float
    high: Floats | float
    slight: float


class Limits(NamedTuple):
    """Of the lengths. A step beyond `familiar` goes where the user's function may never have been meant to.

    Unless the search `is_thorough`, only an axis that has shown some effect goes there.
    """

    shortest: Floats
    familiar: Floats
    longest: Floats
    is_thorough: bool


def rule(respond: Respond, lengths: Floats, rises: Floats, pending: Mask, window: Window, limits: Limits) -> Floats:
    """Lengths whose rises lie in the window, from a first sample. Each axis was last sampled at its returned length.

    An axis with no such length ends at the longest that stays below it, or at its first if that shows nothing.
    """
    sampled = fallback = previous = lengths
    too_short, too_long = np.zeros(len(lengths)), np.full(len(lengths), np.inf)
    earlier = too_long
    for attempt in range(1, _MOST_ROUNDS + 1):
        is_short, is_long = pending & ~(rises > window.low) & (rises >= 0), pending & ~(rises <= window.high)
        if not (is_short | is_long).any():
            break
        too_short, too_long = np.where(is_short, lengths, too_short), np.where(is_long, lengths, too_long)
        is_slight = is_long & (rises < window.slight)
        fallback = np.where((is_short & (rises > 0)) | is_slight, lengths, fallback)
        leap = _LEAP ** min(attempt, 4)
        change = np.clip(np.sqrt(window.target / np.where(rises > 0, rises, np.inf)), 1 / leap, leap)
        wanted = lengths * np.where(rises == 0, leap, change)
        wanted = np.where((too_short < wanted) & (wanted < too_long), wanted, np.sqrt(too_short) * np.sqrt(too_long))
        may_go_far = limits.is_thorough | ~(rises < window.low * FAINT)
        wanted = np.minimum(np.maximum(wanted, limits.shortest), np.where(may_go_far, limits.longest, limits.familiar))
        is_noise = is_slight & (rises > earlier / 2)  # it did not fall with the length
        has_room = (too_long > 4 * too_short) & ((wanted > 1.5 * lengths) | (wanted < lengths / 1.5))
        pending = (is_short | is_long) & has_room & ~is_noise & (attempt < _MOST_ROUNDS)
        is_given_up = (is_short | is_long) & ~pending & (too_short > 0)
        lengths, previous = np.select([pending, is_given_up, is_noise], [wanted, fallback, previous], lengths), lengths
        earlier = np.where(is_long, rises, np.inf)
        if pending.any():
            rises = _respond_with_care(respond, lengths, pending, limits.familiar)
            sampled = np.where(pending, lengths, sampled)
    if (stale := sampled != lengths).any():
        respond(lengths, stale)
    return lengths


def grows_as_a_square(respond: Respond, lengths: Floats, rises: Floats, which: Mask, familiar: Floats) -> Mask:
    """As a real rise does. Terms that cancel leave errors that grow only as the distance."""
    if not which.any():
        return which
    further = _respond_with_care(respond, LEVER * lengths, which, familiar)
    return which & (rises > 0) & ~(further < LEVER**1.5 * rises)


def _respond_with_care(respond: Respond, lengths: Floats, pending: Mask, familiar: Floats) -> Floats:
    """Far from the point, an error from `math.exp` or `math.log` only marks the end of f's domain."""
    if not (pending & (lengths > familiar)).any():
        return respond(lengths, pending)
    try:
        return respond(lengths, pending)
    except (ArithmeticError, ValueError):
        return np.full(len(lengths), np.inf)
