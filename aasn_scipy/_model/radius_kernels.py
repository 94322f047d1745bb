"""The radius's vector loops."""

from aasn_scipy._core.arrays import Floats


def confine(lengths: Floats, scale: Floats, size: Floats, ceiling: Floats, smallest: float, largest: float) -> None:
    for i in range(lengths.shape[0]):
        lengths[i] = min(max(lengths[i], smallest * scale[i]), largest * max(size[i], ceiling[i]))


def intersect(lengths: Floats, x: Floats, lower: Floats, upper: Floats, step_lower: Floats, step_upper: Floats) -> None:
    for i in range(x.shape[0]):
        step_lower[i] = max(lower[i] - x[i], -lengths[i])
    for i in range(x.shape[0]):
        step_upper[i] = min(upper[i] - x[i], lengths[i])
