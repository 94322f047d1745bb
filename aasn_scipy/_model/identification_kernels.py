"""The loop of `identify`."""

from aasn_scipy._core.arrays import Floats, Mask


def divide(
    x: Floats, gradient: Floats, lower: Floats, upper: Floats, below: Floats, above: Floats, movable: Mask, onto: Floats
) -> bool:
    """`below` and `above` are the reaches, or one for all variables. True if any variable is to land on its bound."""
    stride = 1 if below.shape[0] > 1 else 0
    landings = 0
    for i in range(x.shape[0]):
        down, up, slope = x[i] - lower[i], upper[i] - x[i], gradient[i]
        if min(down, up) > max(below[i * stride], above[i * stride]):  # no branch on the slope's sign, which is random
            movable[i], onto[i] = True, 0.0
            continue
        is_down = slope > 0 or (slope == 0 and down <= up)
        room = down if is_down else up
        is_far = room > (below[i * stride] if slope > 0 else above[i * stride])
        movable[i] = is_far or room > min((upper[i] - lower[i]) / 3, 1e300)
        onto[i] = 0.0 if movable[i] else -room if is_down else room
        landings += onto[i] != 0
    return landings > 0
