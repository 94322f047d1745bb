"""Which entries of a vector function depend on which variables, for gradients and residuals alike.

An entry changes, bit for bit, only if a variable that it depends on has moved. Start with all columns in one
block that may affect every row, and quarter the blocks level by level. Blocks that share no row get one colour and
are tested in the same calls. Where the variables are in no useful order that would take too many colours, so their
number is capped. A clash then keeps a false candidate for another level, but never loses a true one.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import EPSILON, Floats, Indices, Mask
from aasn_scipy._core.box import Box
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._sparsity import detection_kernels as kernels

WAYS = 4  # as few calls as halving, in half the levels
SAMPLES = 6  # enough to tell the rows that every column touches from chance
MOST_ENTRIES = 50_000_000  # about a gigabyte while they are being found
_MOVES = (1e-2, 1e-4, 1e-6)  # of the sizes; a shorter one is tried where the function is not finite
_MOST_CALLS = 10_000  # bounds the search where the samples were misleading
_RETESTS = 3  # each removes most false entries, and any that remain are harmless


class Undetectable(ValueError):
    """The function has no sparse pattern that group testing could find."""

    @property
    def cause(self) -> str:
        return str(self).partition(":")[0]


class GroupTests:
    """On `calls.gradient`, in the `wanted` rows. `matrix` names its derivative, "Hessian" or "Jacobian".

    `epsilon` is the function's measured precision. `stay_close` finds couplings that are off a little way from x.
    """

    def __init__(
        self,
        calls: Calls,
        box: Box,
        x: Floats,
        size: Floats,
        wanted: Mask,
        matrix: str,
        epsilon: float = 0.0,
        stay_close: bool = False,
    ) -> None:
        self._calls, self._wanted, self._m, self._matrix, self._epsilon = calls, wanted, len(wanted), matrix, epsilon
        self._function = "gradient" if matrix == "Hessian" else "residual vector"
        self._used = self._entries = 0  # calls of the levels, and entries found
        self._random = np.random.default_rng(0)
        self._found: list[tuple[np.ndarray, np.ndarray]] = []
        self._choose_points(box, x, size, _MOVES[-1:] if stay_close and epsilon <= EPSILON else _MOVES)

    def _choose_points(self, box: Box, x: Floats, size: Floats, lengths: tuple[float, ...]) -> None:
        """A generic point, since entries vanish at zero and under symmetry, and moves too long for rounding to hide."""
        for length in lengths:
            room = np.minimum(size, box.width)
            self._x = box.offset(x, length * room * generic_weights(box.n, seed=1))
            [self._base] = self._calls.gradients([self._x])  # on the workers, whose last bits may differ from ours
            length *= 1 if max(self._epsilon, self._calls.gradient_epsilon) == EPSILON else 10
            self._targets = box.offset(self._x, length * room * generic_weights(box.n, seed=2))
            if np.isfinite((self._base + self._calls.gradient(self._targets))[self._wanted]).all():
                return
        raise Undetectable(
            f"The {self._function} is not finite near the given point: choose another, or tighter bounds."
        )

    def require_repeatable(self) -> None:
        [again] = self._calls.gradients([self._x])
        if (differing := np.flatnonzero((again != self._base) & self._wanted)).size:
            raise Undetectable(
                f"The {self._function} is not repeatable: two calls at the same point differ in {differing.size} "
                f"entries, first in entry {differing[0]}. Detection compares them bit for bit, so fix any random seed "
                "or order of summation, or give the pattern."
            )

    def dense(self, evidence: str) -> Undetectable:
        return Undetectable(f"The {self._matrix} is dense: {evidence}. The solver works without a pattern.")

    def _check_budget(self, candidates: int) -> None:
        if self._used > _MOST_CALLS or self._entries + candidates > 2 * MOST_ENTRIES:
            raise self.dense(f"{self._used:,} calls left {self._entries + candidates:,} possible entries")

    def sample(self, members: Indices) -> Indices:
        return self._random.choice(members, SAMPLES, replace=False)

    def affected(self, columns: Indices, rows: Indices) -> Iterator[Indices]:
        """The rows that each column, moved alone, changes."""

        def points() -> Iterator[Floats]:
            for column in columns:
                point = self._x.copy()
                point[column] = self._targets[column]
                yield point

        return (rows[(gradient != self._base)[rows]] for gradient in self._calls.gradients(points()))

    def keep(self, rows: np.ndarray, columns: np.ndarray) -> None:
        self._found.append((rows, columns))
        self._entries += len(rows)

    def found(self) -> Any:
        rows, columns = (
            np.concatenate([np.empty(0, np.int32), *(pair[side] for pair in self._found)]) for side in (0, 1)
        )
        return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(self._m, len(self._x)))

    def search(self, members: Indices, rows: Indices, degree: int) -> Iterator[int]:
        """Find the entries of these columns in these rows, of about `degree` entries each; longer ones are `deferred`.

        It pauses after each level, with the calls that the others should take.
        """
        self.deferred, deferred = members[:0], np.zeros(self._m, bool)
        if not members.size:
            return
        size = WAYS ** max(1, math.ceil(math.log(len(members), WAYS) - 1e-12))
        starts = np.array([0, len(rows)], np.int32)
        limit = 2 * degree + 4  # at twice the degree, false candidates die as fast as quartering breeds them
        retests = 0
        while True:
            ways = WAYS if size > 1 else 1
            before = self._used
            parts, exact = self._test_level(members, size, ways, starts, rows, limit if size > 1 else 4 * limit)
            self._check_budget(len(rows))
            new_starts, new_rows = (
                np.empty((len(starts) - 1) * ways + 1, np.int32),
                np.empty(ways * len(rows) + 1, np.int32),
            )
            count = kernels.split_blocks(starts, rows, parts, ways, 2 * limit, deferred, new_starts, new_rows)
            starts, rows, retests, size = new_starts, new_rows[:count], retests + (size == 1), size // ways
            if size == 1 and (exact or retests == _RETESTS):
                self.keep(rows, np.repeat(members, np.diff(starts[: len(members) + 1])))
                self.deferred = np.flatnonzero(deferred).astype(np.int32)
                return
            yield math.ceil((self._used - before) * (1 + math.log(size, WAYS)))

    def _test_level(
        self, members: Indices, size: int, ways: int, starts: Indices, rows: Indices, limit: int
    ) -> tuple[np.ndarray, bool]:
        """For each candidate, a bit for each part of its block that changed its row; and whether nothing clashed."""
        colors = np.empty(len(starts) - 1, np.int32)
        fallback = self._random.integers(limit, size=len(colors), dtype=np.int32)
        used = np.zeros((self._m, limit // 31 + 1), np.int32)
        clashes = kernels.color_blocks(starts, rows, limit, fallback, used, colors)
        groups = [np.flatnonzero(colors == color).astype(np.int32) for color in range(colors.max() + 1)]
        length = size // ways
        tests = [
            (group, part)
            for group in groups
            for part in range(ways)
            if group.size and int(group[0]) * size + part * length < len(members)
        ]

        def points() -> Iterator[Floats]:
            for group, part in tests:
                point = self._x.copy()
                kernels.move_part(group, size, part * length, length, members, self._targets, point)
                yield point

        self._used += len(tests)
        parts, marks = np.zeros(len(rows), np.uint8), np.zeros(self._m, np.uint8)
        for index, gradient in enumerate(self._calls.gradients(points())):
            group, part = tests[index]
            kernels.mark_changes(gradient, self._base, 1 << part, marks)
            if index + 1 == len(tests) or tests[index + 1][0] is not group:
                kernels.copy_marks(group, starts, rows, marks, parts)
                marks[:] = 0
        return parts, not clashes
