"""Central differences in the random effects, and how long their steps are.

A step is a share h of each effect's standard deviation. The approximation itself supposes that f is near a quadratic
over that distance, and an error of the Hessian in those units is an error of log det H.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._marginal.joint import Joint
from aasn_scipy._sparsity.probes import Probe

EXACT_ENOUGH = 1e-8  # an error of H; it biases L by at most half of that for each effect
_SHORTEST, _FIRST, LONGEST = 2.0**-22, 2.0**-14, 2.0**-2
_RUNG = 4


class Spacing(NamedTuple):
    share: float = _FIRST  # h
    error: float = math.inf  # of H, in a typical row
    noise: float = 0.0  # of the gradient, as the move of an effect that would explain it, in standard deviations


def calibrated(joint: Joint, x: Floats, deviations: Floats, stiffness: Floats) -> Spacing:
    """The longest steps that are exact enough, or else the best. Third derivatives need them long."""
    direction = deviations * generic_weights(len(x), seed=30) * joint.is_random

    @cache
    def slope(share: float) -> Floats:
        return joint.change(x, share * direction) / share

    def error(share: float) -> float:
        miss = joint.rms(deviations * (slope(share) - slope(share / _RUNG)))
        return miss if miss >= 0 and joint.rms(slope(share)) else math.inf

    share = _FIRST
    while share < LONGEST and error(share * _RUNG) <= max(EXACT_ENOUGH, error(share) / 2):
        share *= _RUNG
    while _SHORTEST < share <= _FIRST and error(share) > EXACT_ENOUGH and error(share / _RUNG) < error(share) / 2:
        share /= _RUNG
    short = min(share, _FIRST)
    noise = short / _RUNG * joint.rms((slope(short) - slope(short / _RUNG)) / np.sqrt(stiffness))
    return Spacing(share, error(share), noise)


class CentralProbe(Probe):
    """Its steps are powers of two, which add to x without rounding. `total` sums the changes that it has given."""

    tolerance = 100 * EXACT_ENOUGH

    def __init__(self, joint: Joint, x: Floats, deviations: Floats, spacing: Spacing) -> None:
        self._joint, self.x, self.box, self.total = joint, x, joint.holding_outer(x), np.zeros(len(x))
        self._deviations, self._spacing = deviations, spacing
        lengths = np.exp2(np.round(np.log2(np.maximum(spacing.share * deviations, 64 * np.spacing(np.abs(x))))))
        self.steps = np.copysign(lengths, generic_weights(len(x), seed=31)) * joint.is_random

    def changes(self, targets: Iterable[Floats], rows: Iterable[Mask] | None = None) -> Iterator[Floats]:
        for ahead, behind in self._joint.pairs((target, self.x - (target - self.x)) for target in targets):
            change = (ahead - behind) / 2
            self.total += change
            yield change

    def moved_to(self, x: Floats) -> Probe:
        return CentralProbe(self._joint, x, self._deviations, self._spacing)

    def noise(self) -> Floats:
        return 100 * self._spacing.error * self._spacing.share / self._deviations
