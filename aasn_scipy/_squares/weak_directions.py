"""A small Jacobian's weakest directions, differenced again along their own axes.

Where columns are nearly dependent, as the powers of a calendar year are, what tells them apart is lost in the error of
each. A long central step along the combination measures it directly, or shows that there is nothing to tell.
"""

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import Box
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._precision.precision import NEARBY

_SHARES = (1e-1, 1e-3, 1e-5)  # of the extents: the lengths that are tried
_ROUNDING = 100 * EPSILON


def with_weak_directions(
    calls: Calls, box: Box, x: Floats, extent: Floats, jacobian: Floats, error: float
) -> tuple[Floats, float]:
    """The Jacobian, and the error of its least singular values, from its columns' relative `error`."""
    norms, room = np.linalg.norm(jacobian, axis=0), np.minimum(x - box.lower, box.upper - x)
    members = (norms > 0) & (room > NEARBY * extent)
    if np.count_nonzero(members) < 2 or not np.isfinite(norms).all():
        return jacobian, error
    _, singular, right = np.linalg.svd(jacobian[:, members] / norms[members], full_matrices=False)
    errors, rounding = [], EPSILON * float(np.linalg.norm(np.abs(jacobian) @ np.abs(x)))
    for scaled in right[singular < min(error / NEARBY, 0.03)]:
        axis, dual = np.zeros((2, box.n))
        axis[members], dual[members] = scaled / norms[members], scaled * norms[members]
        image, least = jacobian @ axis, error
        for share in _SHARES:
            length = 1 / largest_ratio(axis, np.minimum(share * extent, room))
            far, near = (_central(calls, box, x, each, axis, jacobian) for each in (length, length / 2))
            if (miss := max(float(np.linalg.norm(far - near)), rounding / length)) < least:
                image, least = near + (near - far) / 3, miss
            if least <= _ROUNDING or least < min(miss, error):
                break
        jacobian = jacobian + np.outer(image - jacobian @ axis, dual)
        errors.append(max(least, _ROUNDING, error * error))
    return jacobian, max(errors, default=error)


def _central(calls: Calls, box: Box, x: Floats, length: float, axis: Floats, jacobian: Floats) -> Floats:
    """The Jacobian makes good the rounding of the two points."""
    ahead, behind = box.along(x, length, axis), box.along(x, -length, axis)
    up, down = calls.gradients([ahead, behind])
    return np.asarray((up - down - jacobian @ (ahead - behind - 2 * length * axis)) / (2 * length))
