"""The sets (3.1) and (3.4) in one pass."""

from aasn_scipy._arrays import Floats, Mask


def divide(
    x: Floats,
    gradient: Floats,
    lower: Floats,
    upper: Floats,
    lower_reach: Floats,
    upper_reach: Floats,
    is_free: Mask,
    is_movable: Mask,
    onto_bounds: Floats,
) -> bool:
    """Mark F, and F with A2, and give the steps of A3; true if A3 is not empty. A fixed variable counts as in A1."""
    stride = 1 if lower_reach.shape[0] > 1 else 0
    moved = 0.0
    for i in range(x.shape[0]):
        third = min((upper[i] - lower[i]) * (1.0 / 3), 1e300)  # finite, so that an absent bound is never near
        in_lower = x[i] - lower[i] <= min(lower_reach[i * stride], third)
        in_upper = upper[i] - x[i] <= min(upper_reach[i * stride], third)
        fixed = third == 0
        down = in_lower & (gradient[i] >= 0)
        up = in_upper & (gradient[i] <= 0)
        is_free[i] = not (in_lower | in_upper | fixed)
        is_movable[i] = not (down | up | fixed)
        step = lower[i] - x[i] if down else upper[i] - x[i] if up else 0.0
        onto_bounds[i] = step
        moved += abs(step)
    return moved > 0
