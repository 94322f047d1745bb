"""Checks of a Hessian along a random direction, and the search for entries that its pattern lacks."""

from collections.abc import Iterator

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._sparsity.probes import Probe

_ROWS_EXAMINED = 3  # naming an entry costs log₂ n calls


class SpotCheck:
    """Compares one difference with the matrix's prediction of it."""

    def __init__(self, probe: Probe, matrix: SymmetricMatrix | Curvature, seed: int, tolerance: float = 0.0) -> None:
        self._probe = probe
        self._target = probe.box.offset(probe.x, probe.steps * generic_weights(len(probe.x), seed))
        move = self._target - probe.x
        self._measured, self._terms = probe.change(self._target), matrix.magnitude(move)
        self._predicted = matrix.dot(move)
        self._allowed = max(tolerance, probe.tolerance) * self._terms + probe.noise()
        excess = np.abs(self._measured - self._predicted) / self._allowed
        excess[probe.box.fixed | ~np.isfinite(self._measured)] = 0.0
        self._excess = np.fmax(excess, 0.0)
        self.passed = not np.count_nonzero(self._excess > 1)

    def totals(self) -> tuple[float, float, float]:
        """Over the free rows: the size of the predicted terms, of the measured change, and of the miss beyond noise."""
        weight, noise = self._probe.steps * self._probe.box.interior(self._probe.x), self._probe.noise()
        missed = np.abs(self._measured - self._predicted) - noise
        return (
            dot(weight, np.maximum(self._terms, np.abs(self._predicted))),
            dot(weight, np.abs(self._measured) + noise),
            dot(weight, missed),
        )

    def lacks_entries(self, pattern: Pattern) -> bool:
        """False if the disagreement has another cause, such as a kink."""
        return any(self._rows_affected_from_outside(pattern))

    def missing_entries(self, pattern: Pattern) -> list[tuple[int, int]]:
        """A few of the entries that the pattern lacks."""
        return [(found[0], self._bisect(*found)) for found in self._rows_affected_from_outside(pattern)]

    def _rows_affected_from_outside(self, pattern: Pattern) -> Iterator[tuple[int, np.ndarray, float]]:
        """Of the worst rows, each that changes when only columns outside its pattern move; those, and the change."""
        for row in np.argsort(-self._excess, kind="stable")[:_ROWS_EXAMINED].tolist():
            outside = self._target != self._probe.x
            outside[pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]] = False
            if self._excess[row] > 1 and (columns := np.flatnonzero(outside)).size:
                if abs(effect := self._effect(row, columns)) > self._allowed[row] / 2:
                    yield row, columns, effect

    def _bisect(self, row: int, columns: np.ndarray, effect: float) -> int:
        while len(columns) > 1:
            first, second = np.array_split(columns, 2)
            part = self._effect(row, first)
            columns, effect = (first, part) if abs(part) >= abs(effect - part) else (second, effect - part)
        return int(columns[0])

    def _effect(self, row: int, columns: np.ndarray) -> float:
        target: Floats = self._probe.x.copy()
        target[columns] = self._target[columns]
        return float(self._probe.change(target)[row])
