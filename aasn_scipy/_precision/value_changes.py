"""Changes of f over difference steps along the coordinates."""

from collections.abc import Iterator

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats, Mask


def value_changes(calls: Calls, x: Floats, value: float, targets: Floats, moved: Mask) -> Floats:
    """f - value where each `moved` variable goes, alone, to its target; zero for the others."""

    def points() -> Iterator[Floats]:
        for i in np.flatnonzero(moved).tolist():
            point = x.copy()
            point[i] = targets[i]
            yield point

    changes = np.zeros(len(x))
    changes[moved] = calls.values(points()) - value
    return changes
