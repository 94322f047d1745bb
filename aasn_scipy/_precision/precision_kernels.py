"""The vector loops of `Sizes` and `Precision`."""

from aasn_scipy._core.arrays import Floats

try:
    import cython
except ImportError:
    from aasn_scipy._core import uncompiled as cython

if not cython.compiled:
    from math import sqrt


def fade(memory: Floats, factor: float, x: Floats, floor: Floats, ceiling: Floats) -> None:
    for i in range(x.shape[0]):
        memory[i] = max(abs(x[i]), max(min(factor * memory[i], ceiling[i]), floor[i]))


def combine(
    x: Floats, memory: Floats, memory_share: float, natural: Floats, width: Floats, least_share: float, out: Floats
) -> None:
    """The largest of |x|, its share of memory and the natural size, within the width but at least a share of |x|."""
    for i in range(x.shape[0]):
        size = max(max(abs(x[i]), natural[i]), memory_share * memory[i])
        out[i] = max(min(size, width[i]), least_share * abs(x[i]))


def known_squares(curvatures: Floats, x: Floats) -> float:
    total = 0.0
    for i in range(x.shape[0]):
        total += (curvatures[i] if curvatures[i] > 0 else 0.0) * x[i] * x[i]
    return total


def scale(magnitude: float, curvatures: Floats, size: Floats, least_share: float, out: Floats) -> None:
    """√(magnitude / curvature), between a share of the size and all of it. An unknown curvature gives the size."""
    for i in range(size.shape[0]):
        own = sqrt(magnitude / curvatures[i])
        out[i] = max(own if own < size[i] else size[i], least_share * size[i])
