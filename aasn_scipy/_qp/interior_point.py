"""Stage 3: Mehrotra's predictor-corrector method, for convex QPs whose working set will not settle.

Each finite bound has a slack s > 0 and a multiplier z > 0, and s z is driven to zero. Eliminating both leaves
H + diag(z / s): the same pattern, so the same analysis.
"""

from collections.abc import Callable, Iterator

import numpy as np

from aasn_scipy._arrays import Floats, Mask
from aasn_scipy._linalg.cholesky import ModifiedCholesky
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._problem.box_kernels import largest_ratio
from aasn_scipy._qp.problem import BoxQP, Candidate

_MOST_STEPS = 80
_TO_THE_BOUNDARY = 0.995
_FIRST_GUESS_AT = 1e-6  # of the starting gap
_NEXT_GUESS_AT = 1e-4  # of the gap at the last guess
_SMALLEST_GAP = 1e-32


def guess_faces(qp: BoxQP, cholesky: ModifiedCholesky, start: Candidate,
                check_time: Callable[[], None]) -> Iterator[tuple[Floats, Mask, Mask]]:
    """Ever better guesses at the solution, each with the variables that belong on their lower and upper bounds."""
    box, stiffness, matrix, n = qp.box, qp.curvature.stiffness, qp.curvature.matrix, qp.box.n
    assert matrix is not None
    movable = ~box.fixed
    bounds = np.concatenate((box.lower, box.upper))
    present = np.flatnonzero(np.isfinite(bounds) & np.tile(movable, 2))
    if not present.size:
        return
    variable, sign = present % n, np.where(present < n, 1.0, -1.0)

    def total(per_bound: Floats) -> Floats:
        return np.bincount(variable, per_bound, n)

    # Start inside by a length that is the same for all variables in the scaling of H.
    unheld = box.unheld_part(start.step, start.gradient)
    reach = np.sqrt((dot(start.step * stiffness, start.step) + dot(unheld / stiffness, unheld)) / n)
    margin = np.minimum(reach / np.sqrt(stiffness), box.width / 4)
    step = np.minimum(np.maximum(start.step, box.lower + margin), box.upper - margin)
    slack = np.maximum(sign * (step[variable] - bounds[present]), margin[variable])
    multiplier = reach**2 / slack
    first_gap = dot(slack, multiplier)
    next_guess = _FIRST_GUESS_AT * first_gap

    for _ in range(_MOST_STEPS):
        check_time()
        gap, ratio = dot(slack, multiplier), multiplier / slack
        if not _SMALLEST_GAP * first_gap < gap < np.inf or not np.isfinite(barrier := total(ratio)).all():
            break
        if gap <= next_guess:
            next_guess = _NEXT_GUESS_AT * gap
            yield _face(qp, step, present[ratio > stiffness[variable]])
        cholesky.factorize(matrix.plus_diagonal(barrier), stiffness + barrier, movable)
        gradient = qp.gradient + matrix.dot(step)
        aim = np.zeros(len(slack))  # the products s z that the step aims at, over s
        for is_predictor in (True, False):
            move = cholesky.solve(total(sign * aim) - gradient)
            slack_move = sign * move.take(variable)
            multiplier_move = aim - multiplier - ratio * slack_move
            overshoot = max(largest_ratio(np.minimum(slack_move, 0), slack),
                            largest_ratio(np.minimum(multiplier_move, 0), multiplier))
            length = _TO_THE_BOUNDARY / max(overshoot, _TO_THE_BOUNDARY)
            new_slack, new_multiplier = slack + length * slack_move, multiplier + length * multiplier_move
            if is_predictor:
                centring = (dot(new_slack, new_multiplier) / gap) ** 3 * gap / len(slack)
                aim = (centring - length * slack_move * multiplier_move) / slack
        step, slack, multiplier = step + length * move, new_slack, new_multiplier
    if np.isfinite(step).all():
        yield _face(qp, step, present[multiplier / slack > stiffness[variable]])


def _face(qp: BoxQP, step: Floats, active_bounds: np.ndarray) -> tuple[Floats, Mask, Mask]:
    active = np.zeros((2, qp.box.n), bool)
    active.reshape(-1)[active_bounds] = True
    return qp.box.clip(step), active[0], active[1] & ~active[0]
