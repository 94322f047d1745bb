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
    onto_bounds: Floats,
) -> bool:
    """Mark F and give the steps of A3; true if A3 is not empty. A fixed variable counts as in A1."""
    stride = 1 if lower_reach.shape[0] > 1 else 0
    moved = 0.0
    for i in range(x.shape[0]):
        third = min((upper[i] - lower[i]) / 3, 1e300)  # finite, so that an absent bound is never near
        in_lower = x[i] - lower[i] <= min(lower_reach[i * stride], third)
        in_upper = upper[i] - x[i] <= min(upper_reach[i * stride], third)
        is_free[i] = not (in_lower or in_upper or third == 0)
        step = 0.0
        if in_lower and gradient[i] >= 0:
            step = lower[i] - x[i]
        elif in_upper and gradient[i] <= 0:
            step = upper[i] - x[i]
        onto_bounds[i] = step
        moved += abs(step)
    return moved > 0
