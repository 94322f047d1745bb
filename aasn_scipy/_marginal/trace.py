"""The exact gradient of t = ½ log det H, which is that of ½ tr(S H) with S held.

The colouring reads H from its products with one step d for each colour. So tr(S H) = Σ wᵀH d, where a colour's w holds
the entries of S that it reads, those off the diagonal twice. The gradient of each term is a mixed second difference of
f's gradient along d and w, whatever the number of outer parameters.
"""

from collections.abc import Iterator

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._marginal import trace_kernels as kernels
from aasn_scipy._marginal.joint import Joint
from aasn_scipy._marginal.modes import Mode
from aasn_scipy._marginal.patterns import GivenBlock
from aasn_scipy._marginal.spacing import LONGEST
from aasn_scipy._sparsity.coloring import Coloring

_FEW_COLORS = 10  # with more, the differences along w are one-sided, and share half of their calls with H
_LONGER = 16  # times H's steps, for those that it does not share: their bias is not summed into L


def _sides(mode: Mode, coloring: Coloring) -> tuple[int, ...]:
    return (1, -1) if mode.conditional.estimate.total is None or coloring.count <= _FEW_COLORS else (1,)


def price_by_colors(mode: Mode, coloring: Coloring) -> int:
    return 2 * len(_sides(mode, coloring)) * coloring.count


def by_colors(joint: Joint, mode: Mode, coloring: Coloring) -> Floats:
    """In all of x."""
    x, estimate, pattern = mode.point.x, mode.conditional.estimate, coloring.pattern
    covariances, sides = mode.conditional.covariances, _sides(mode, coloring)
    share = estimate.spacing.share
    longer = max(1.0, min(_LONGER, LONGEST / share))
    steps = estimate.steps * (longer if len(sides) == 2 else 1)
    typical = np.exp(np.log(np.abs(steps / np.sqrt(mode.conditional.variances))[joint.is_random]).mean())
    scale = typical * share * longer

    def points() -> Iterator[tuple[Floats, Floats]]:
        for group in coloring.groups:
            step, weights = np.zeros(len(x)), np.zeros(len(x))
            step[group] = steps[group]
            kernels.gather_weights(pattern.indptr, pattern.indices, coloring.colors, group, step, covariances, weights)
            for side in sides:
                centre = x + side * scale * weights
                yield centre + side * step, centre - side * step

    total = np.zeros(len(x))
    for ahead, behind in joint.pairs(points()):
        total += (ahead - behind) / 2
    return (total / 2 if estimate.total is None or len(sides) == 2 else total - estimate.total) / scale / 2


def by_hess(given: GivenBlock, mode: Mode, move: Floats) -> float | None:
    """The change of t over a short move. None if `hess` has grown new entries, where S is not known."""
    here, there = mode.conditional.estimate.matrix, given(mode.point.x + move)
    return (
        float(mode.conditional.covariances @ (there.values - here.values)) / 2
        if there.pattern is here.pattern
        else None
    )
