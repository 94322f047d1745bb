"""The Hessian's pattern from gradient calls alone, by group testing.

A gradient entry changes, bit for bit, only if a variable that it depends on has moved. Start with all columns in one
block that may affect every row, and quarter the blocks level by level. Blocks that share no row get one colour and
are tested in the same calls. Where the variables are in no useful order that would take too many colours, so their
number is capped. A clash then keeps a false candidate for another level, but never loses a true one.

A few sampled columns show first whether the Hessian is sparse at all, and which rows nearly every column touches.
Those hubs are probed one by one, and their rows follow by symmetry. Rows that turn out crowded later are deferred:
symmetry gives all of them but their couplings with each other, which are a smaller problem of the same kind.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from aasn_scipy._arrays import EPSILON, Floats, Indices
from aasn_scipy._linalg.matrix import Pattern
from aasn_scipy._problem.box import Box
from aasn_scipy._problem.calls import Calls
from aasn_scipy._problem.randomness import generic_weights
from aasn_scipy._sparsity import detection_kernels as kernels

_WAYS = 4  # as few calls as halving, in half the levels
_SAMPLES = 6  # enough to tell the rows that every column touches from chance
_MOVES = (1e-2, 1e-4, 1e-6)  # of the sizes; a shorter one is tried where the gradient is not finite
_ONE_BY_ONE = 100  # columns; up to here, group testing saves nothing
_MOST_PER_COLUMN = 250  # beyond this an estimate costs as much as a solve by products
_MOST_ENTRIES = 50_000_000  # about a gigabyte while they are being found
_MOST_CALLS = 10_000  # bounds the search where the samples were misleading
_RETESTS = 3  # each removes most false entries, and any that remain are harmless


class Undetectable(ValueError):
    """The gradient has no sparse pattern that group testing could find."""

    @property
    def cause(self) -> str:
        return str(self).partition(":")[0]


@dataclass
class _Survey:
    hubs: Indices
    others: Indices
    degree: int  # the most entries seen in a column, the hubs' aside
    diagonals: np.ndarray  # row minus column, for the entries seen

    @property
    def is_ordered(self) -> bool:
        """Whether the samples have their entries on the same few diagonals."""
        return len(self.diagonals) <= 2 * self.degree


class Detector:
    """Surveys the gradient near x at once, in nine calls; `advance` then costs about `price` more in all.

    `epsilon` is the gradient's measured precision.
    `stay_close` finds the couplings that are on at x but off a little way from it.
    """

    def __init__(
        self, calls: Calls, box: Box, x: Floats, size: Floats, epsilon: float = 0.0, stay_close: bool = False
    ) -> None:
        self._calls, self._n = calls, box.n
        self._used = 0  # calls of the levels
        self._random = np.random.default_rng(0)
        self._found: list[tuple[np.ndarray, np.ndarray]] = []
        self._entries = 0
        self._epsilon = epsilon
        self._choose_points(box, x, size, _MOVES[-1:] if stay_close and epsilon <= EPSILON else _MOVES)
        self._first = self._survey(np.flatnonzero(~box.fixed).astype(np.int32))
        if (differing := np.flatnonzero((self._calls.gradient(self._x) != self._base) & ~box.fixed)).size:
            raise Undetectable(
                f"The gradient is not repeatable: two calls at the same point differ in {differing.size}"
                f" entries, first in entry {differing[0]}. Detection compares gradients bit for bit, "
                "so fix any random seed or order of summation, or give the pattern."
            )
        self._require_sparse(self._first)
        levels = math.log(max(len(self._first.others), 1), _WAYS)
        # Measured: calls a level, for each entry of a column, on grids and on scattered patterns.
        per_level = _WAYS * (1 + self._first.degree * (0.45 if self._first.is_ordered else 1.5))
        self.price = 2 * len(self._first.hubs) + min(box.n, math.ceil(levels * per_level))
        self._levels = self._search()

    def _choose_points(self, box: Box, x: Floats, size: Floats, lengths: tuple[float, ...]) -> None:
        """A generic point, since entries vanish at zero and under symmetry, and moves too long for rounding to hide."""
        for length in lengths:
            room = np.minimum(size, box.width)
            self._x = box.offset(x, length * room * generic_weights(box.n, seed=1))
            self._base = self._calls.gradient(self._x)
            length *= 1 if max(self._epsilon, self._calls.gradient_epsilon) == EPSILON else 10
            self._targets = box.offset(self._x, length * room * generic_weights(box.n, seed=2))
            if np.isfinite((self._base + self._calls.gradient(self._targets))[~box.fixed]).all():
                return
        raise Undetectable("The gradient is not finite near the given point: choose another, or tighter bounds.")

    def _affected(self, columns: Indices, rows: Indices) -> Iterator[Indices]:
        """The rows that each column, moved alone, changes."""

        def points() -> Iterator[Floats]:
            for column in columns:
                point = self._x.copy()
                point[column] = self._targets[column]
                yield point

        return (rows[(gradient != self._base)[rows]] for gradient in self._calls.gradients(points()))

    def _survey(self, members: Indices) -> _Survey:
        if len(members) <= _ONE_BY_ONE:
            return _Survey(members, members[:0], 0, members[:0])
        columns = self._random.choice(members, _SAMPLES, replace=False)
        samples = list(self._affected(columns[:2], members))
        if min(map(len, samples)) > len(members) / 2:  # enough to call it dense
            return _Survey(members, members[:0], 0, members[:0])
        samples += self._affected(columns[2:], members)
        is_hub = np.bincount(np.concatenate(samples), minlength=self._n) > _SAMPLES // 2
        diagonals = [rows[~is_hub[rows]] - column for rows, column in zip(samples, columns, strict=True)]
        counts = sorted(map(len, diagonals))
        degree = max(1, min(counts[-1], 3 * counts[_SAMPLES // 2] + 3))  # one sample may itself have been a hub
        return _Survey(
            members[is_hub[members]], members[~is_hub[members]], degree, np.unique(np.concatenate(diagonals))
        )

    def _require_sparse(self, survey: _Survey) -> None:
        n, per_column = len(survey.hubs) + len(survey.others), len(survey.hubs) + survey.degree
        if n > _ONE_BY_ONE and (per_column > min(n / 3, _MOST_PER_COLUMN) or n * per_column > _MOST_ENTRIES):
            raise self._dense(f"a typical column has about {per_column:,} entries among {n:,} variables")

    def _dense(self, evidence: str) -> Undetectable:
        return Undetectable(
            f"The Hessian is dense: {evidence}. Use no pattern: the solver then works without a matrix."
        )

    def _check_budget(self, candidates: int = 0) -> None:
        if self._used > _MOST_CALLS or self._entries + candidates > 2 * _MOST_ENTRIES:
            raise self._dense(f"{self._used:,} gradient calls left {self._entries + candidates:,} possible entries")

    def guess(self) -> Pattern | None:
        """The sampled diagonals and the hubs, continued through the matrix: bands and stencils for no more calls.

        It has to be checked, since the samples may have missed something.
        """
        survey, n = self._first, self._n
        if not (survey.others.size and survey.is_ordered):
            return None
        diagonals = np.union1d(np.union1d(survey.diagonals, -survey.diagonals), [0]).astype(np.int32)
        columns = np.arange(n, dtype=np.int32)[:, None] + diagonals
        inside = (columns >= 0) & (columns < n)
        if survey.hubs.size:
            columns = np.hstack((columns, np.broadcast_to(survey.hubs, (n, len(survey.hubs)))))
            inside = np.hstack((inside, np.ones((n, len(survey.hubs)), bool)))
        return Pattern(np.concatenate(([0], np.cumsum(np.count_nonzero(inside, axis=1)))), columns[inside])

    def detect(self) -> sp.csr_array:
        """The symmetric boolean pattern. Fixed variables have empty rows and columns."""
        while (found := self.advance()) is None:
            pass
        return found

    def advance(self) -> sp.csr_array | None:
        """Spend the calls of one level and revise `price`. After the last level there is the pattern."""
        return next(self._levels)

    def _search(self) -> Iterator[sp.csr_array | None]:
        survey = self._first
        while True:
            members = np.concatenate((survey.hubs, survey.others))
            for hub, rows in zip(survey.hubs, self._affected(survey.hubs, members), strict=True):
                self._keep(rows, np.full(len(rows), hub, np.int32))
            deferred = yield from self._test_groups(survey.others, survey.degree)
            if not deferred.size:
                break
            underestimate = 2 * survey.degree if 2 * len(deferred) > len(survey.others) else 0
            survey = self._survey(deferred)
            survey.degree = max(survey.degree, underestimate)
            if len(survey.hubs) + survey.degree > 4 * _MOST_PER_COLUMN:
                raise self._dense(f"{len(deferred):,} variables are all coupled to many of each other")
        rows, columns = (
            np.concatenate([np.empty(0, np.int32), *(pair[side] for pair in self._found)]) for side in (0, 1)
        )
        seen = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(self._n, self._n))
        yield sp.csr_array(seen + seen.T)

    def _keep(self, rows: np.ndarray, columns: np.ndarray) -> None:
        self._found.append((rows, columns))
        self._entries += len(rows)

    def _test_groups(self, members: Indices, degree: int) -> Generator[None, None, Indices]:
        """Find the entries among `members`, with a pause after each level, and return the rows that were deferred."""
        if not members.size:
            return members
        deferred = np.zeros(self._n, bool)
        size = _WAYS ** max(1, math.ceil(math.log(len(members), _WAYS) - 1e-12))
        starts, rows = np.array([0, len(members)], np.int32), members
        limit = 2 * degree + 4  # at twice the degree, false candidates die as fast as quartering breeds them
        retests = 0
        while True:
            ways = _WAYS if size > 1 else 1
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
                self._keep(rows, np.repeat(members, np.diff(starts[: len(members) + 1])))
                return np.flatnonzero(deferred).astype(np.int32)
            self.price = math.ceil((self._used - before) * (1 + math.log(size, _WAYS)))
            yield

    def _test_level(
        self, members: Indices, size: int, ways: int, starts: Indices, rows: Indices, limit: int
    ) -> tuple[np.ndarray, bool]:
        """For each candidate, a bit for each part of its block that changed its row; and whether nothing clashed."""
        colors = np.empty(len(starts) - 1, np.int32)
        fallback = self._random.integers(limit, size=len(colors), dtype=np.int32)
        used = np.zeros((self._n, limit // 31 + 1), np.int32)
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
        parts, marks = np.zeros(len(rows), np.uint8), np.zeros(self._n, np.uint8)
        for index, gradient in enumerate(self._calls.gradients(points())):
            group, part = tests[index]
            kernels.mark_changes(gradient, self._base, 1 << part, marks)
            if index + 1 == len(tests) or tests[index + 1][0] is not group:
                kernels.copy_marks(group, starts, rows, marks, parts)
                marks[:] = 0
        return parts, not clashes
