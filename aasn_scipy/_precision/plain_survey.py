"""The Hessian of a small problem where nothing is amiss, in a tenth of a full survey's time.

Nothing is amiss if the first guesses at steps all get a response within the window, the matrix predicts one further
change of the gradient, and it is positive definite far beyond that miss. Otherwise the full survey is made.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats, Indices
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._precision import plain_survey_kernels as kernels
from aasn_scipy._precision import windows
from aasn_scipy._precision.precision import CLEAR, Precision

_MARGIN = 100  # times the miss: the least curvature
_dense_pattern = cache(Pattern.dense)  # they are small, and never changed


@dataclass(frozen=True)
class PlainSurvey:
    """On the `members`, which are off their bounds. `triangle` is the Cholesky factor of their scaled block."""

    x: Floats
    members: Indices
    roots: Floats
    scaled: Floats
    triangle: Floats
    stiffness: Floats  # with guesses for the other variables

    @cached_property
    def hessian(self) -> SymmetricMatrix:
        whole = np.zeros((len(self.x), len(self.x)))
        kernels.unscale(self.scaled, self.roots, self.members, self.stiffness, whole)
        return SymmetricMatrix(_dense_pattern(len(whole)), whole.ravel())

    def newton_step(self, gradient: Floats) -> tuple[Floats, Floats]:
        """And its product with the Hessian."""
        direction, product = np.zeros(len(gradient)), np.zeros(len(gradient))
        kernels.solve(self.triangle.T, self.roots, self.members, gradient, direction, product)
        return direction, product

    def rise_to(self, x: Floats) -> float:
        way = x - self.x
        return float(way * self.stiffness @ way)


def plain_survey(calls: Calls, box: Box, precision: Precision, point: Point, guess: Floats) -> PlainSurvey | None:
    x, window = point.x, windows.for_gradients(precision)
    members = box.interior(x).nonzero()[0].astype(np.int32)
    count, lengths = len(members), precision.lengths_for(float(window.target), 3)
    points, weights = np.empty((count + 1, box.n)), generic_weights(box.n, seed=10)
    if not (count and kernels.lay_out(x, point.gradient, box.lower, box.upper, lengths, weights, members, points)):
        return None
    changes = np.array(list(calls.gradients(points))) - point.gradient
    scaled, roots = np.empty((count, count)), np.empty(count)
    miss = kernels.assemble(x, points, changes, members, float(window.low), float(window.high), scaled, roots)
    lowered = scaled.copy()
    lowered.flat[:: count + 1] = 1 - _MARGIN * max(miss, CLEAR**-2)
    if not _MARGIN * miss < 1 or dpotrf(lowered)[1]:
        return None
    stiffness = guess.copy()
    stiffness[members] = roots * roots
    return PlainSurvey(x, members, roots, scaled, dpotrf(scaled)[0], stiffness)
