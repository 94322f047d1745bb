"""Stage 1: iterate on the model."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from aasn_scipy._core.arrays import Mask
from aasn_scipy._linalg.gram import WithDenseRows
from aasn_scipy._linalg.multilevel import CoarseCorrection
from aasn_scipy._qp.iteration_kernels import ProjectedCG
from aasn_scipy._qp.problem import BoxQP, Candidate

_NO_MATRIX = (np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
_WORK_PER_VARIABLE = 6  # the vector loops of one sweep
_LONGEST_RUN = 5e7  # work between two looks at the clock and at Ctrl-C: about 50 ms


class ModelIteration:
    def __init__(self, qp: BoxQP, start: Candidate, check_time: Callable[[], None]) -> None:
        self._qp, self._check_time = qp, check_time
        self._step, self._gradient = start.step.copy(), start.gradient.copy()
        matrix = qp.curvature.matrix
        self.sweep_work = (matrix.pattern.nnz if matrix else 0) + _WORK_PER_VARIABLE * qp.box.n + 50
        matrix = None if isinstance(matrix, WithDenseRows) else matrix  # the kernel knows only the sparse part
        self._search = ProjectedCG(
            (matrix.pattern.indptr, matrix.pattern.indices, matrix.values) if matrix else _NO_MATRIX,
            None if matrix else qp.curvature.dot,
            qp.curvature.stiffness,
            qp.box.lower,
            qp.box.upper,
            self._step,
            self._gradient,
        )
        self.solved = self._search.run(0, qp.target, qp.gtol)
        with suppress(MemoryError):  # the rows serve too
            if matrix and not self.solved and not matrix.pattern.is_dense and (stencil := matrix.by_diagonals()):
                self._search.use_diagonals(*stencil)
        self._is_corrected = False
        self._history = [(0, self._search.squared_residual)]

    @property
    def work(self) -> float:
        return self._search.products * self.sweep_work

    @property
    def sweeps(self) -> int:
        return self._search.products

    @property
    def is_over(self) -> bool:
        return self.solved or self._search.stuck or math.isnan(self._search.squared_residual)

    def use_correction(self, correction: CoarseCorrection) -> None:
        if not self._is_corrected:
            self._is_corrected, self._history = True, self._history[-1:]  # the old rate says nothing now
        self._search.use_correction(correction)

    def free(self) -> Mask:
        return self._qp.box.unheld(self._step, self._gradient)

    def run(self, sweeps: float) -> None:
        last = self.sweeps + math.ceil(sweeps)
        while self.sweeps < last and not self.is_over:
            self._check_time()
            count = min(last - self.sweeps, math.ceil(_LONGEST_RUN / self.sweep_work))
            self.solved = self._search.run(count, self._qp.target, self._qp.gtol)
        self._history.append((self.sweeps, self._search.squared_residual))

    def remaining_work(self) -> float:
        """Extrapolated from the rate of the later sweeps."""
        (sweeps_before, before), (sweeps, now) = self._history[(len(self._history) - 1) // 2], self._history[-1]
        if not 0 < now < before:
            return math.inf
        shortfall = math.sqrt(now) / self._qp.target if self._qp.target else math.inf
        if self._qp.gtol:
            unheld = self._qp.box.unheld_part(self._step, self._gradient)
            shortfall = min(shortfall, float(np.abs(unheld).max()) / self._qp.gtol)
        return 2 * math.log(max(shortfall, 1)) / math.log(before / now) * (sweeps - sweeps_before) * self.sweep_work

    def result(self) -> Candidate:
        return Candidate(self._step, self._gradient, self._qp.value(self._step, self._gradient), self.solved)
