"""Stage 3: Mehrotra's predictor-corrector method, for convex QPs whose working set will not settle.

Each finite bound has a slack s > 0 and a multiplier z > 0, and s z is driven to zero. Eliminating both leaves
H + diag(z / s): the same pattern, so the same analysis. Arrays for the bounds have the lower ones first, and a bound
that is absent has s = 1 and z = 0 throughout.
"""

from collections.abc import Callable, Iterator

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._linalg.cholesky import ModifiedCholesky
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._qp import interior_point_kernels as kernels
from aasn_scipy._qp.problem import BoxQP, Candidate

_MOST_STEPS = 80  # it usually needs about 20
_TO_THE_BOUNDARY = 0.995  # the customary share of the longest feasible step
_FIRST_GAP = 100  # times the decrease found so far, which is a fair guess at the whole
_FIRST_GUESS_AT = 1e-5  # a gap, as a share of the model's value
_NEXT_GUESS_AT = 1e-3  # of the gap at the last guess
_SMALLEST_GAP = 1e-20  # of the first


def guess_faces(
    qp: BoxQP, cholesky: ModifiedCholesky, start: Candidate, check_time: Callable[[], None]
) -> Iterator[tuple[Floats, Mask, Mask]]:
    """Ever better guesses at the solution, each with the variables that belong on their lower and upper bounds."""
    box, stiffness, matrix, n = qp.box, qp.curvature.stiffness, qp.curvature.matrix, qp.box.n
    assert matrix is not None
    movable = ~box.fixed
    present = np.isfinite(np.concatenate((box.lower, box.upper))) & np.tile(movable, 2)
    if not (count := int(np.count_nonzero(present))):
        return
    step, slack, multiplier = _start_inside(qp, start, present)
    aim, slack_move, multiplier_move = np.zeros((3, 2 * n))
    first_gap, next_guess = dot(slack, multiplier), np.inf
    active = np.zeros(2 * n, bool)

    for _ in range(_MOST_STEPS):
        check_time()
        gap, ratio = dot(slack, multiplier), multiplier / slack
        barrier, gradient = ratio[:n] + ratio[n:], qp.gradient + matrix.dot(step)
        if not (_SMALLEST_GAP * first_gap < gap and dot(barrier, barrier) < np.inf):
            break
        if gap <= min(next_guess, -_FIRST_GUESS_AT * qp.value(step, gradient)):
            next_guess = _NEXT_GUESS_AT * gap
            yield box.clip(step), active[:n], active[n:] > active[:n]
        cholesky.factorize(matrix.plus_diagonal(barrier), stiffness + barrier, movable)
        aim[:] = 0.0  # the products s z that the step aims at, over s
        for is_predictor in (True, False):
            move = cholesky.solve(aim[:n] - aim[n:] - gradient)
            overshoot = kernels.bound_moves(move, aim, slack, multiplier, slack_move, multiplier_move)
            length = _TO_THE_BOUNDARY / max(overshoot, _TO_THE_BOUNDARY)
            if is_predictor:
                # A bound is active if its slack is falling faster than its multiplier, whatever their units.
                active = slack_move * multiplier < multiplier_move * slack
                kernels.aim_corrector(length, gap, count, slack, multiplier, slack_move, multiplier_move, aim)
        step, slack, multiplier = (
            step + length * move,
            slack + length * slack_move,
            multiplier + length * multiplier_move,
        )
    if np.isfinite(step).all():
        yield box.clip(step), active[:n], active[n:] > active[:n]


def _start_inside(qp: BoxQP, start: Candidate, present: Mask) -> tuple[Floats, Floats, Floats]:
    """Keep off the bounds by a length that is the same for all variables in the scaling of H."""
    box, stiffness = qp.box, qp.curvature.stiffness
    reach = np.sqrt((dot(start.step * stiffness, start.step) + qp.residual(start.step, start.gradient) ** 2) / box.n)
    margin = np.minimum(reach / np.sqrt(stiffness), box.width / 4)
    step = np.minimum(np.maximum(start.step, box.lower + margin), box.upper - margin)
    slack = np.where(present, np.maximum(np.concatenate((step - box.lower, box.upper - step)), np.tile(margin, 2)), 1.0)
    product = min(reach**2, -_FIRST_GAP * start.value / box.n) if start.value < 0 else reach**2
    return step, slack, present * product / slack
