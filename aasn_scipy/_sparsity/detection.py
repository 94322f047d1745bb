"""The Hessian's pattern from gradient calls alone, by group testing.

A few sampled columns show first whether the Hessian is sparse at all, and which rows nearly every column touches.
Those hubs are probed one by one, and their rows follow by symmetry. Rows that turn out crowded later are deferred:
symmetry gives all of them but their couplings with each other, which are a smaller problem of the same kind.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats, Indices
from aasn_scipy._core.box import Box
from aasn_scipy._linalg.matrix import Pattern
from aasn_scipy._sparsity.group_testing import MOST_ENTRIES, SAMPLES, WAYS, GroupTests

ONE_BY_ONE = 100  # columns; up to here, group testing saves nothing
_MOST_PER_COLUMN = 250  # beyond this an estimate costs as much as a solve by products


@dataclass
class _Survey:
    hubs: Indices
    others: Indices
    degree: int  # the entries of a typical column, the hubs' aside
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
        self._n, self._tests = box.n, GroupTests(calls, box, x, size, ~box.fixed, "Hessian", epsilon, stay_close)
        self._first = self._survey(np.flatnonzero(~box.fixed).astype(np.int32))
        self._tests.require_repeatable()
        self._require_sparse(self._first)
        levels = math.log(max(len(self._first.others), 1), WAYS)
        # Measured: calls a level, for each entry of a column, on grids and on scattered patterns.
        per_level = WAYS * (1 + self._first.degree * (0.45 if self._first.is_ordered else 1.5))
        self.price = 2 * len(self._first.hubs) + min(box.n, math.ceil(levels * per_level))
        self._levels = self._search()

    def _survey(self, members: Indices) -> _Survey:
        if len(members) <= ONE_BY_ONE:
            return _Survey(members, members[:0], 0, members[:0])
        columns = self._tests.sample(members)
        samples = list(self._tests.affected(columns[:2], members))
        if min(map(len, samples)) > len(members) / 2:  # enough to call it dense
            return _Survey(members, members[:0], 0, members[:0])
        samples += self._tests.affected(columns[2:], members)
        is_hub = np.bincount(np.concatenate(samples), minlength=self._n) > SAMPLES // 2
        diagonals = [rows[~is_hub[rows]] - column for rows, column in zip(samples, columns, strict=True)]
        counts = sorted(map(len, diagonals))
        degree = max(1, min(counts[-1], counts[SAMPLES // 2] + 1))  # crowded rows are cheaper to defer
        return _Survey(
            members[is_hub[members]], members[~is_hub[members]], degree, np.unique(np.concatenate(diagonals))
        )

    def _require_sparse(self, survey: _Survey) -> None:
        n, per_column = len(survey.hubs) + len(survey.others), len(survey.hubs) + survey.degree
        if n > ONE_BY_ONE and (per_column > min(n / 3, _MOST_PER_COLUMN) or n * per_column > MOST_ENTRIES):
            raise self._tests.dense(f"a typical column has about {per_column:,} entries among {n:,} variables")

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
            for hub, rows in zip(survey.hubs, self._tests.affected(survey.hubs, members), strict=True):
                self._tests.keep(rows, np.full(len(rows), hub, np.int32))
            for price in self._tests.search(survey.others, survey.others, survey.degree):
                self.price = price
                yield None
            deferred = self._tests.deferred
            if not deferred.size:
                break
            underestimate = 2 * survey.degree if 2 * len(deferred) > len(survey.others) else 0
            survey = self._survey(deferred)
            survey.degree = max(survey.degree, underestimate)
            if len(survey.hubs) + survey.degree > 4 * _MOST_PER_COLUMN:
                raise self._tests.dense(f"{len(deferred):,} variables are all coupled to many of each other")
        seen = self._tests.found()
        yield sp.csr_array(seen + seen.T)
