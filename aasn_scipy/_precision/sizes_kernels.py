"""The vector loops of `Sizes`."""

from aasn_scipy._core.arrays import Floats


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
