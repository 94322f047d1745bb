"""Stage 2: primal-dual active-set steps, each a Newton step on the free block's Cholesky factor."""

from collections.abc import Callable

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._linalg.cholesky import ModifiedCholesky
from aasn_scipy._qp.problem import BoxQP, Candidate

_MOST_STEPS = 15  # about the price of the interior-point method
_SETBACKS = 3  # steps without headway
_HEADWAY = 0.85  # of the fewest changes of the working set in any earlier step
_SHORTENINGS = 12  # by a quarter each, which undoes the step of a nearly singular block


class ActiveSetSteps:
    """Holds variables that cross a bound and releases those with a wrong multiplier, all at once, until none do.

    The steps are not monotone, so `best` keeps the lowest feasible point. If a free block is not positive definite,
    its modified step is searched along and the steps end, since the working set of another QP is of no interest.
    """

    def __init__(self, qp: BoxQP, cholesky: ModifiedCholesky, start: Candidate, check_time: Callable[[], None]) -> None:
        self._qp, self._cholesky, self._check_time = qp, cholesky, check_time
        self.best = start
        self.is_convex = True

    def run(self, step: Floats, at_lower: Mask, at_upper: Mask, most_steps: int = _MOST_STEPS) -> None:
        qp, box = self._qp, self._qp.box
        fewest_changes, setbacks = box.n + 1, 0
        for count in range(most_steps):
            self._check_time()
            start = np.where(at_lower, box.lower, np.where(at_upper, box.upper, step))
            free = ~(at_lower | at_upper | box.fixed)
            step = start + self._newton_step(start, free)
            gradient = qp.gradient + qp.curvature.dot(step)
            below, above = step < box.lower, step > box.upper
            crossed = np.count_nonzero(below) + np.count_nonzero(above)
            trial = qp.candidate(box.clip(step)) if crossed else qp.candidate(step, gradient)
            if not self._offer(trial) and count == 0:
                self._search(start, step - start)
            if self.best.solved or not self.is_convex:
                return
            leave_lower, leave_upper = at_lower & (gradient < 0), at_upper & (gradient > 0)
            changes = int(crossed + np.count_nonzero((leave_lower | leave_upper) & ~box.fixed))
            if not changes:  # the exact solution, whatever residual rounding has left
                self.best, trial.solved = trial, True
                return
            fewest_changes, setbacks = min(changes, fewest_changes), setbacks + (changes > _HEADWAY * fewest_changes)
            if setbacks == _SETBACKS:
                return
            at_lower, at_upper = (at_lower ^ leave_lower) | below, (at_upper ^ leave_upper) | above

    def _newton_step(self, start: Floats, free: Mask) -> Floats:
        curvature = self._qp.curvature
        if not free.any():
            return np.zeros(len(free))
        assert curvature.matrix is not None
        self._cholesky.factorize(curvature.matrix, curvature.stiffness, free)
        self.is_convex = self._cholesky.is_nearly_unmodified
        return -self._cholesky.solve(self._qp.gradient + curvature.dot(start))

    def _offer(self, trial: Candidate) -> bool:
        """Keep the trial point if it is lower. Near the solution, values differ by less than their rounding."""
        better = trial.value < self.best.value or (trial.solved and trial.value <= 0.999 * self.best.value)
        if better:
            self.best = trial
        return better

    def _search(self, start: Floats, direction: Floats) -> None:
        """Backtrack along the projected path, so that the first factorisation always gains something."""
        for shortening in range(1, 2 if self.is_convex else _SHORTENINGS):
            if self._offer(self._qp.candidate(self._qp.box.along(start, 0.25**shortening, direction))):
                return
