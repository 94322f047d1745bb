"""When the model iteration gets a coarse correction, and when that is built anew."""

from contextlib import suppress

import numpy as np

from aasn_scipy._linalg.backends import Backend
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._linalg.multilevel import SETUP_SWEEPS, build_correction
from aasn_scipy._qp.iteration import ModelIteration

_SMALLEST = 3000  # variables; below this the interpreter's share of a correction outweighs the sweeps saved
_WORTH_TRYING = 10 * SETUP_SWEEPS  # sweeps still to come
_ROUND = 30  # sweeps between two looks at the free set
_STALE = 0.01  # share of the free variables that has changed
_MOST_SWEEPS = 400  # a correction that has not finished by then does not suit the matrix


class Coarsening:
    """With `eager`, the last QP was solved this way, so the rate of the first few sweeps is evidence enough."""

    def __init__(self, iteration: ModelIteration, matrix: SymmetricMatrix, backend: Backend, eager: bool) -> None:
        self._iteration, self._matrix, self._backend = iteration, matrix, backend
        self._earliest = 0 if eager else SETUP_SWEEPS
        self._latest = _MOST_SWEEPS * max(1.0, (matrix.pattern.n / 1e5) ** 0.5)  # edges still move a line a sweep
        self._is_possible = matrix.pattern.n >= _SMALLEST
        self._built_for = np.empty(0, bool)
        self.is_in_use = False

    def run_if_cheaper(self, factorisation_price: float) -> bool:
        """Run a round of corrected sweeps, or return false."""
        iteration = self._iteration
        if not self._is_possible or not self._earliest <= iteration.sweeps <= self._latest:
            return False
        if (
            not self.is_in_use
            and min(iteration.remaining_work(), factorisation_price) < _WORTH_TRYING * iteration.sweep_work
        ):
            return False
        free = iteration.free()
        if not self.is_in_use or np.count_nonzero(free != self._built_for) > _STALE * np.count_nonzero(free):
            correction = None
            with suppress(MemoryError):  # plain sweeps need none
                correction = build_correction(self._matrix, free, self._backend)
            if correction is None:
                self._is_possible = False
                return False
            iteration.use_correction(correction)
            self._built_for, self.is_in_use = free, True
        iteration.run(_ROUND)
        return True
