"""The sparse finite-difference Hessian: one gradient call a colour."""

from collections.abc import Iterator

import numpy as np

from aasn_scipy._arrays import Floats, Mask
from aasn_scipy._hessian import coloring_kernels as kernels
from aasn_scipy._hessian.coloring import Coloring
from aasn_scipy._hessian.probes import Probe
from aasn_scipy._linalg.matrix import SymmetricMatrix


def estimate(probe: Probe, coloring: Coloring, earlier: SymmetricMatrix | None = None,
             wanted: Mask | None = None) -> SymmetricMatrix:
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
