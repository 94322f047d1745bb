"""The Jacobian by differences inside the box: a call for each colour of its pattern, which is found if that pays."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import Box
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._core.warning import warn
from aasn_scipy._precision.difference_gradient import two_targets
from aasn_scipy._precision.precision import CLEAR, NEARBY, Precision
from aasn_scipy._sparsity.coloring import color_jacobian
from aasn_scipy._sparsity.detection import ONE_BY_ONE
from aasn_scipy._sparsity.group_testing import Undetectable
from aasn_scipy._sparsity.jacobian_detection import detect_jacobian
from aasn_scipy._squares.functions import require_length

_MOST_REPAIRS = 5  # after these, the pattern is taken to be changing for good
_SLOW = 2000  # calls a Jacobian


class JacobianDifferences:
    """`scheme` is one of SciPy's names. `pattern` is a canonical CSR array, or None."""

    def __init__(
        self, calls: Calls, box: Box, precision: Precision, scheme: str, pattern: Any, report: Callable[[str], None]
    ) -> None:
        self._calls, self._box, self._precision, self._report = calls, box, precision, report
        self.scheme, self._is_users = scheme, pattern is not None
        self.pattern: Any = None
        self._groups = list(np.flatnonzero(~box.fixed)[:, None])
        self._may_detect = pattern is None and len(self._groups) > ONE_BY_ONE
        self._estimates = self._repairs = 0
        if pattern is not None:
            self._use(pattern, "the given pattern")

    def __call__(self, x: Floats, residuals: Floats) -> Any:
        if self._may_detect:
            self._may_detect = False
            self._detect(x, len(residuals))
        jacobian = self._estimate(x, residuals)
        self._estimates += 1
        if self._estimates == 1 and self._has_overstepped(x, jacobian):
            jacobian = self._estimate(x, residuals)
        is_due = self._estimates & (self._estimates - 1) == 0  # estimates 1, 2, 4, 8 ...
        while is_due and self.repair(x, residuals, jacobian):
            jacobian = self._estimate(x, residuals)
        return jacobian

    def sharpen(self) -> bool:
        """Go from forward differences to central ones; false if there is nothing to gain."""
        if is_forward := self.scheme == "2-point":
            self.scheme = "3-point"
        return is_forward

    def _steps(self, x: Floats) -> Floats:
        return self._precision.jacobian_steps(
            x, self._calls.gradient_epsilon, order=3 if self.scheme == "3-point" else 2
        )

    def _has_overstepped(self, x: Floats, jacobian: Any) -> bool:
        """The first steps know nothing of the scales, which may be far below the sizes."""
        used, squares = self._steps(x), (jacobian * jacobian).sum(0)
        self._precision.learn_second_differences(squares > 0, used, squares * used**2 / 2, np.zeros(len(used)))
        return bool((self._steps(x) < used / 300).any())

    def _changes(self, x: Floats, residuals: Floats, targets: Any) -> Iterator[Floats]:
        def points() -> Iterator[Floats]:
            for group in self._groups:
                point = x.astype(targets.dtype)
                point[group] = targets[group]
                yield point

        return (require_length(found, len(residuals)) - residuals for found in self._calls.gradients(points()))

    def _estimate(self, x: Floats, residuals: Floats) -> Any:
        steps = self._steps(x)
        if self.scheme == "cs":
            steps = EPSILON * steps
            return self._assemble((c.imag for c in self._changes(x, residuals, x + 1j * steps)), steps, len(residuals))
        if self.scheme == "2-point":
            targets = self._box.offset(x, steps)
            return self._assemble(self._changes(x, residuals, targets), targets - x, len(residuals))
        near, far = two_targets(self._box, x, steps)
        a, b = near - x, far - x
        is_pair = (a != 0) & (a != b)
        divisors = np.where(is_pair, a * (b - a) / b, np.inf), np.where(is_pair, b * (a - b) / a, b)
        first, second = (
            self._assemble(self._changes(x, residuals, targets), divisor, len(residuals))
            for targets, divisor in zip((near, far), divisors, strict=True)
        )
        if self.pattern is None:
            return first + second
        first.data += second.data
        return first

    def _assemble(self, changes: Iterator[Floats], divisors: Floats, m: int) -> Any:
        if self.pattern is None:
            dense = np.zeros((m, self._box.n), order="F")
            for [column], change in zip(self._groups, changes, strict=True):
                dense[:, column] = change / divisors[column]
            return dense
        pattern, data = self.pattern, np.zeros(self.pattern.nnz)
        for (places, rows), change in zip(self._entries, changes, strict=True):
            data[places] = change.take(rows)
        data /= np.where(self._box.fixed, 1.0, divisors).take(pattern.indices)
        return sp.csr_array((data, pattern.indices, pattern.indptr), pattern.shape)

    def _use(self, pattern: Any, origin: str) -> None:
        self.pattern = pattern
        colors, self._groups = color_jacobian(pattern, self._box.fixed)
        order = np.argsort(of_entries := colors.take(pattern.indices), kind="stable").astype(np.int32)
        rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))
        starts = of_entries.take(order).searchsorted(np.arange(len(self._groups)))
        self._entries = [(places, rows.take(places)) for places in np.split(order, starts)[1:]]
        self._report(f"{origin} has {pattern.nnz} entries and {len(self._groups)} colours")

    def _detect(self, x: Floats, m: int) -> None:
        try:
            if self._repairs > _MOST_REPAIRS:
                raise Undetectable("The Jacobian's pattern keeps changing")
            found = detect_jacobian(self._calls, self._box, x, self._precision.scale, m, self._repairs % 2 == 1)
        except Undetectable as error:
            self.pattern, self._groups = None, list(np.flatnonzero(~self._box.fixed)[:, None])
            self._report(error.cause)
            if len(self._groups) >= _SLOW:
                warn(f"{error.cause}, so each Jacobian takes {len(self._groups):,} calls. Give `jac` to be faster.")
            return
        pattern = found if self.pattern is None else sp.csr_array(found + self.pattern)
        pattern.sum_duplicates()
        self._use(pattern, "a detected pattern")

    def repair(self, x: Floats, residuals: Floats, jacobian: Any) -> bool:
        """Check an estimate along a random direction. True if the pattern lacked entries, which are now added."""
        if self.pattern is None:
            return False
        epsilon = self._calls.gradient_epsilon
        target = self._box.offset(x, self._precision.jacobian_steps(x, epsilon, 2) * generic_weights(len(x), seed=14))
        miss, magnitudes = self._calls.gradient(target) - residuals - jacobian @ (target - x), abs(jacobian)
        rounding = 100 * epsilon * (np.abs(residuals) + magnitudes @ np.abs(x))
        excess = np.nan_to_num(np.abs(miss) / (NEARBY * (magnitudes @ np.abs(target - x)) + rounding + 1e-300))
        if excess[row := int(np.argmax(excess))] <= 1:
            return False
        # A kink would miss too. A true gap shows when only the variables outside the row's pattern move.
        inside = self.pattern.indices[self.pattern.indptr[row] : self.pattern.indptr[row + 1]]
        target[inside] = x[inside]
        if not abs(self._calls.gradient(target)[row] - residuals[row]) > max(abs(miss[row]) / CLEAR, rounding[row]):
            return False
        if self._is_users:
            warn(f"jac_sparsity lacks entries, among them some in row {row}. The solver finds the rest itself.")
        self._report(f"the pattern lacks entries in row {row}")
        self._is_users, self._repairs = False, self._repairs + 1
        self._detect(x, len(residuals))
        return True
