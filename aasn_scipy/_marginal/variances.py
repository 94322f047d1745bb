"""Variances that vanish, whether as a logarithm, a standard deviation, a variance or a precision.

There, H grows without limit while L levels off, and L's derivatives are lost among their terms. Its values are not,
so they are followed: down until L is level, and once the other parameters have been fitted, up until it rises.

A parameter may also fade out of the model, so that its own curvature vanishes and H stays as it is. That is so for the
logarithm of a factor on standardised effects, which is a variance too, and for a coefficient under separation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._marginal.likelihood import Likelihood
from aasn_scipy._marginal.modes import Mode
from aasn_scipy._marginal.objective import TOLERANCE
from aasn_scipy._marginal.shape import Shape
from aasn_scipy._precision.precision import ROUNDINGS

_SLIGHT = 0.01  # a slope or a curvature of L, in the frame's units
_FOLDS = 3  # in the logarithm of the variance: the aim of each trial
_CLEAR_RISE = 2.0  # of L, as at the end of a 95% interval; a lower minimum may lie behind a slighter hump
_MOST_TRIALS = 100


class Variance(NamedTuple):
    parameter: int  # its place in θ
    stride: float  # the change of that parameter that divides the variance by e
    weight: float  # the rise of t for that: half the number of effects that it governs, or 0 if it fades


def variance_of(shape: Shape, index: int) -> Variance | None:
    slope, swing, growth = shape.slopes[index], shape.swings[index], shape.growths[index]
    if shape.is_variance[index]:
        return Variance(index, slope / swing, slope * slope / swing)
    return Variance(index, -1 / growth, 0.0) if abs(growth) * shape.frame.units[index] > 0.99 else None


def vanishing(shape: Shape, gradient: Floats) -> Iterator[Variance]:
    """Those of little further consequence, which the model would lower much. Fading ones wait for all the others."""
    is_slight = (np.abs(gradient) * shape.frame.units <= _SLIGHT) | shape.box.fixed
    for index in np.flatnonzero(is_slight & (shape.is_variance | is_slight.all())).tolist():
        variance, curvature = variance_of(shape, index), shape.matrix[index, index] - shape.bias[index]
        if variance and -2 * gradient[index] / variance.stride >= max(curvature, 0):
            yield variance


def weak(shape: Shape) -> Iterator[Variance]:
    """Those whose curvature is slight beside its terms or its changes. No derivative tells them from a plateau."""
    is_weak = shape.matrix.diagonal() * shape.frame.units**2 <= _SLIGHT
    return filter(None, (variance_of(shape, index) for index in np.flatnonzero(is_weak).tolist()))


def scales_modes(likelihood: Likelihood, index: int) -> bool:
    """Whether the modes that a parameter moves change in proportion to themselves, or are all zero."""
    moves = np.where(likelihood.joint.is_random, likelihood.frame.tangents[index], 0.0)
    modes = likelihood.anchor.point.x * (np.abs(moves) > np.abs(moves).max() / 10)
    are_zero = (
        likelihood.joint.rms(likelihood.anchor.point.x / likelihood.anchor.conditional.estimate.deviations) < 1e-6
    )
    return bool(are_zero or abs(moves @ modes) > 0.95 * np.linalg.norm(moves) * np.linalg.norm(modes))


def doubt(mode: Mode) -> float:
    return max(TOLERANCE, ROUNDINGS * mode.error)


def rungs(likelihood: Likelihood, variance: Variance, end: float, sense: int) -> Iterator[tuple[Mode, float]]:
    """Modes from the anchor towards `end`, and the logarithm of the factor by which each moved the variance.

    `sense` is 1 for down and -1 for up. The anchor moves along.
    """
    step, index = sense * variance.stride, variance.parameter
    for _ in range(_MOST_TRIALS):
        last, theta = likelihood.anchor, likelihood.theta(likelihood.anchor)
        if not (room := end - theta[index]):
            return
        step = min(step, room, key=abs)
        theta[index] = end if step == room else theta[index] + step
        mode = likelihood.at(theta)
        rise = mode.conditional.half_log_determinant - last.conditional.half_log_determinant if mode else math.nan
        folds = sense * (rise / variance.weight if variance.weight else step / variance.stride)
        if mode and 0 < folds < 3 * _FOLDS:
            likelihood.anchor, step = mode, step * (2 if folds < _FOLDS else 1)
            yield mode, folds
        else:
            step /= 2


def run_down(likelihood: Likelihood, variance: Variance, end: float, may_rise: bool = False) -> Variance | None:
    """Move the anchor to where L is level, or to `end`, and return the variance as it is there.

    Unless L `may_rise`, a rise puts the anchor back and gives None.
    """
    first = last = likelihood.anchor
    for mode, folds in rungs(likelihood, variance, end, 1):
        if mode.value > last.value + doubt(mode) and not may_rise:
            likelihood.anchor = first
            return None
        moved = likelihood.theta(mode)[variance.parameter] - likelihood.theta(last)[variance.parameter]
        if variance.weight:
            variance = variance._replace(stride=moved / math.expm1(folds))  # too short rather than too long
        if abs(mode.value - last.value) / math.expm1(folds) <= doubt(mode) / 10:
            break
        last = mode
    return variance


def try_the_bound(likelihood: Likelihood, index: int, bound: float) -> None:
    """From where L is level, so that the result shows the parameter on it."""
    theta, level = likelihood.theta(likelihood.anchor), likelihood.anchor
    theta[index] = bound
    mode = likelihood.at(theta) if math.isfinite(bound) else None
    if mode and abs(mode.value - level.value) <= doubt(level) and doubt(mode) <= 10 * doubt(level):
        likelihood.anchor = mode


def run_up(likelihood: Likelihood, variance: Variance, end: float) -> bool:
    """True if L is clearly lower at a larger variance. The anchor is then there.

    L is least exact far down the plateau, so any point that is level with the start may serve for the comparison.
    """
    first = lowest = likelihood.anchor
    clearly_lower = first.value - 10 * doubt(first)
    for mode, _ in rungs(likelihood, variance, end, -1):
        lowest = min(lowest, mode, key=lambda mode: mode.value + doubt(mode))
        if mode.value <= first.value + doubt(first):
            clearly_lower = max(clearly_lower, mode.value - 10 * doubt(mode))
        if mode.value > lowest.value + _CLEAR_RISE:
            break
    is_lower = lowest.value + doubt(lowest) < clearly_lower
    likelihood.anchor = lowest if is_lower else first
    return is_lower
