"""The box QP of the limited-memory model, for a step that projection would spoil.

In variables scaled so that the initial matrix is I, the model is B = I + Y Yᵀ - V Vᵀ, where V follows from the compact
form of Byrd, Nocedal and Schnabel (Math. Programming 63, 1994). With W = [Y, V] and Σ = diag(I, -I), the solution is
d(z) = clip(-g - W z) at the zero of F(z) = Σ z - Wᵀd(z). F is piecewise linear and has two entries for each pair,
however many variables there are. A damped Newton method finds its zero in a few steps.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._model import secant_qp_kernels as kernels
from aasn_scipy._model.secant_kernels import Pair

_TOLERANCE = 0.01  # of the step's slope, for |F|²


def least_in_box(box: Box, point: Point, pairs: list[Pair], stiffness: Floats, movable: Mask) -> Floats | None:
    """None if rounding defeats it. A variable stays on its bound if it is not `movable`, and has not lately moved."""
    kernels.mark_moved(pairs, marks := movable.copy())
    members, count = marks.nonzero()[0].astype(np.int32), len(pairs)
    secants, root = np.empty((2 * count, len(members))), np.sqrt(stiffness[members])
    changes, moves = secants[:count], secants[count:]
    kernels.gather(pairs, members, moves, changes)
    moves *= root
    changes /= root
    products = moves @ secants.T
    places = np.arange(count)
    earlier = products[:, :count] * (places[:, None] > places)
    triangle, failure = dpotrf(products[:, count:] + earlier @ earlier.T, lower=True)
    if failure:
        return None
    to_rows = np.eye(2 * count)
    to_rows[count:, count:] = inverse = dtrtri(triangle, lower=True)[0].T
    to_rows[:count, count:] = earlier.T @ inverse
    rows, x = secants.T @ to_rows, point.x[members]
    lower, upper = box.lower[members] - x, box.upper[members] - x
    bounds = np.array((lower * root, upper * root, point.gradient[members] / root))
    state = np.array((-bounds[2], np.minimum(np.maximum(-bounds[2], bounds[0]), bounds[1]), x))
    free = rows[state[0] == state[1]]
    system = free.T @ free
    kernels.add_signs(system)
    if not kernels.newton(rows, bounds, system, state, np.empty((2 * count + 3, 2 * count)), _TOLERANCE):
        return None
    step = np.zeros(box.n)
    step[members] = np.where(state[1] == bounds[0], lower, np.where(state[1] == bounds[1], upper, state[1] / root))
    return step
