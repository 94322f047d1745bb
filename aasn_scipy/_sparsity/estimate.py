"""The sparse finite-difference Hessian: one gradient call a colour."""

from collections.abc import Iterator

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._precision.objective import Objective
from aasn_scipy._sparsity import coloring_kernels as kernels
from aasn_scipy._sparsity.coloring import Coloring
from aasn_scipy._sparsity.probes import Probe, difference_probe


def estimate(
    probe: Probe, coloring: Coloring, earlier: SymmetricMatrix | None = None, wanted: Mask | None = None
) -> SymmetricMatrix:
    """The Hessian at the probe's point. Colours without a `wanted` variable keep their `earlier` entries."""
    pattern, colors, x = coloring.pattern, coloring.colors, probe.x
    targets = probe.box.offset(x, probe.steps)
    steps = targets - x
    if earlier is None or wanted is None or earlier.pattern is not pattern:
        values, groups = np.zeros(pattern.nnz), coloring.groups
    else:
        values = earlier.values.copy()
        groups = [coloring.groups[color] for color in np.flatnonzero(np.bincount(colors[wanted & (colors >= 0)]))]

    def points() -> Iterator[Floats]:
        for group in groups:
            point = x.copy()
            kernels.move_columns(group, targets, point)
            yield point

    rows = (colors >= colors[group[0]] for group in groups)
    for group, change in zip(groups, probe.changes(points(), rows), strict=True):
        kernels.recover(pattern.indptr, pattern.indices, pattern.mirror, colors, group, steps, change, values)
    return SymmetricMatrix(pattern, values)


def fine_relative_step(epsilon: float) -> float:
    """The step, over a variable's size, that suits `extrapolate` for a gradient of this precision."""
    return min(4 * epsilon ** (1 / 3), 2.5e-3)


def extrapolate(
    objective: Objective, point: Point, coloring: Coloring, lengths: Floats
) -> tuple[SymmetricMatrix, SymmetricMatrix]:
    """An estimate of second order from one-sided ones with steps h and 2h, and the difference between those two."""
    box, x = objective.box, point.x
    # Powers of two, whose multiples add to x without rounding.
    steps = 2.0 ** np.floor(np.log2(np.minimum(lengths, box.width / 32))) * np.where(
        box.upper - x >= x - box.lower, 1.0, -1.0
    )
    near, far = (estimate(difference_probe(objective, point, k * steps), coloring).finite() for k in (1, 2))
    difference = near.values - far.values
    return SymmetricMatrix(near.pattern, near.values + difference).finite(), SymmetricMatrix(near.pattern, difference)
