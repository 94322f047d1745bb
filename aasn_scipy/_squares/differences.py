"""The Jacobian by differences inside the box: a call for each colour of its pattern, which is found if that pays."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Box
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._core.warning import warn
from aasn_scipy._model.hints import Hints
from aasn_scipy._precision import windows
from aasn_scipy._precision.noise import smoothest_epsilon
from aasn_scipy._precision.precision import CLEAR, NEARBY, Precision
from aasn_scipy._precision.ruler import FAINT, LEVER, rule
from aasn_scipy._precision.sizes import conventional_size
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
        self._has_entries = ~box.fixed
        self._groups = list(np.flatnonzero(~box.fixed)[:, None])
        self._may_detect = pattern is None and len(self._groups) > ONE_BY_ONE
        self._estimates = self._repairs = 0
        self._is_borrowed = False
        self._noisy_at = 0.0  # the sum of squares where noise was found
        self._roughness = 0.0  # the measured error of a forward difference
        self._epsilon, self._lengths = EPSILON, np.empty(0)  # the residuals' precision, and the last estimate's steps
        if pattern is not None:
            self._use(pattern, "the given pattern")

    @property
    def epsilon(self) -> float:
        return max(self._epsilon, self._calls.gradient_epsilon)

    @property
    def error(self) -> float:
        """Of a column, relative to its norm."""
        forward = max(self.epsilon**0.5, self._roughness)
        return {"cs": 0.0, "2-point": forward, "3-point": forward * self.epsilon ** (1 / 6)}[self.scheme]

    def __call__(self, x: Floats, residuals: Floats) -> Any:
        if self._may_detect:
            self._may_detect = False
            self._detect(x, len(residuals))
        jacobian = self._estimate(x, residuals)
        self._estimates += 1
        if self._estimates == 1:
            return self.checked(x, residuals, jacobian, is_thorough=False)
        if not np.isfinite((jacobian.data if sp.issparse(jacobian) else jacobian).sum()):
            jacobian = self._ruled(x, residuals, jacobian, is_thorough=False)
        is_due = self._estimates & (self._estimates - 1) == 0  # estimates 2, 4, 8 ...
        while is_due and self.repair(x, residuals, jacobian):
            jacobian = self._estimate(x, residuals)
        return jacobian

    def start_from(self, hints: Hints, m: int) -> None:
        """An earlier run's pattern is dropped, and not added to, if it lacks entries."""
        pattern = hints.jacobian_pattern
        if self._may_detect and pattern is not None and pattern.shape[0] == m:
            self._use(pattern, "the earlier pattern")
            self._may_detect, self._is_borrowed = False, True

    def hints(self) -> Hints:
        return Hints(jacobian_pattern=self.pattern)

    def sharpen(self) -> bool:
        """Go from forward differences to central ones; false if there is nothing to gain."""
        if is_forward := self.scheme == "2-point":
            self.scheme = "3-point"
        return is_forward

    def checked(self, x: Floats, residuals: Floats, jacobian: Any, is_thorough: bool) -> Any:
        """This estimate, or a better one if its pattern, its steps or the supposed noise prove wrong."""
        better, assumed = jacobian, self.epsilon
        while self.repair(x, residuals, better):
            better = self._estimate(x, residuals)
        if self.scheme != "cs":
            better = self._ruled(x, residuals, better, is_thorough)
            self._measure_noise(x, residuals, is_thorough)
        if not assumed / CLEAR <= self.epsilon <= assumed:
            better = self._ruled(x, residuals, self._estimate(x, residuals), is_thorough)
        return better

    def _measure_noise(self, x: Floats, residuals: Floats, is_thorough: bool) -> None:
        """For a verdict, noise that was found far from here is sought anew: on a plateau, bends can pass for it."""
        assumed, squares = self.epsilon, float(residuals @ residuals)
        finest = self._calls.gradient_epsilon if is_thorough and squares < self._noisy_at / 2 else assumed
        lengths = self._lengths * assumed ** (1 / 2 - 1 / self._order)
        # So can the bend of a column that has next to no effect, over its long step.
        has_effect, is_near = self._precision.measured > 0, lengths <= conventional_size(self._box, x) / 10
        moved = has_effect & is_near if (has_effect & is_near).any() else has_effect
        move = lengths * (finest / assumed) ** 0.5 * generic_weights(len(x), seed=10) * moved
        found, roughness = smoothest_epsilon(self._calls, self._box, x, residuals, move, np.asarray, finest)
        if found > assumed or finest < assumed:
            self._noisy_at = squares
        self._epsilon = assumed if assumed / CLEAR <= found <= assumed else found
        self._roughness = roughness if roughness < 0.1 else 0.0  # more is a kink's, which no step would mend

    @property
    def _order(self) -> int:
        return 3 if self.scheme == "3-point" else 2

    def _steps(self, x: Floats, order: int) -> Floats:
        own, relative = self._precision.steps(self.epsilon, order), self._precision.relative
        return own if relative is None else np.where((given := relative * np.abs(x)) > own / CLEAR, given, own)

    def _ruled(self, x: Floats, residuals: Floats, jacobian: Any, is_thorough: bool) -> Any:
        """The same estimate, or one with the columns made anew whose response drowned or was too large."""
        precision, lengths, movable = self._precision, self._lengths, ~self._box.fixed
        if self.scheme == "cs":
            return jacobian
        latest, rises = jacobian, _squared_norms(jacobian) * lengths * lengths / 2

        def respond(lengths: Floats, which: Mask) -> Floats:
            nonlocal latest, rises
            latest = _with_columns(latest, self._estimate(x, residuals, lengths, which), which)
            return (rises := _squared_norms(latest) * lengths * lengths / 2)

        # A long step from the time on a plateau may give a huge column, and that a window to match. So start short.
        size = conventional_size(self._box, x)
        if is_thorough and (is_far := movable & ~(lengths <= size / 10)).any():
            respond(lengths := np.where(is_far, size * self.epsilon ** (1 / self._order), lengths), is_far)
            precision.forget_curvatures(is_far)
        terms = self._term_sizes(x, residuals, latest)
        window = windows.for_residuals(precision, self.epsilon, self._order, terms)
        limits = precision.limits(x, self._box.width / 4, is_thorough)
        lengths = rule(respond, lengths, rises, movable & self._has_entries, window, limits)
        is_far = (lengths > limits.familiar) & (4 * LEVER * lengths < self._box.width)
        is_slight = (rises > 0) & (rises < terms * (CLEAR * EPSILON * lengths / precision.extent) ** 2)
        if (is_false := self._is_rounding(x, residuals, latest, lengths, is_far & is_slight)).any():
            latest, rises = _with_columns(latest, 0 * latest, is_false), rises * ~is_false
        self._lengths = lengths = np.where(is_false, limits.familiar / CLEAR, lengths)
        is_clear = movable & (rises > window.low)
        precision.learn_response(is_clear, lengths, rises, lengths * (latest.T @ residuals))
        precision.correct_sizes(is_clear)
        precision.learn_no_effect(is_thorough & (rises <= window.low))
        is_faint = (rises > 0) & (rises < FAINT * window.low)  # such a column would only mislead the steps
        return _with_columns(latest, 0 * latest, is_faint) if is_faint.any() and not is_thorough else latest

    def _is_rounding(self, x: Floats, residuals: Floats, jacobian: Any, lengths: Floats, doubtful: Mask) -> Mask:
        """Terms that cancel leave a column that is as large over a far longer step, but quite another."""
        if not doubtful.any():
            return doubtful
        try:
            further = self._estimate(x, residuals, LEVER * lengths, doubtful)
        except (ArithmeticError, ValueError):  # beyond the model's domain
            return doubtful & False
        own, miss = _squared_norms(jacobian), _squared_norms(further - jacobian)
        return doubtful & (own < 10 * miss) & (miss < LEVER * own)

    def _term_sizes(self, x: Floats, residuals: Floats, jacobian: Any) -> Floats | float:
        """For each column, the sum of squares of what is rounded in its rows."""
        squares = np.square(np.abs(residuals) + np.nan_to_num(_magnitudes(jacobian) @ np.abs(x), posinf=0.0))
        return float(squares.sum()) if self.pattern is None else self.pattern.T @ squares

    def _changes(self, x: Floats, residuals: Floats, targets: Any, which: Mask) -> Iterator[Floats]:
        """For each colour. One without a chosen variable costs no call."""
        groups = [group[which[group]] for group in self._groups]

        def points() -> Iterator[Floats]:
            for group in groups:
                if group.size:
                    point = x.astype(targets.dtype)
                    point[group] = targets[group]
                    yield point

        found = self._calls.gradients(points())
        for group in groups:
            yield require_length(next(found), len(residuals)) - residuals if group.size else 0 * residuals

    def _estimate(self, x: Floats, residuals: Floats, steps: Floats | None = None, which: Mask | None = None) -> Any:
        if steps is None or which is None:
            steps, which = self._steps(x, self._order), ~self._box.fixed
            self._lengths = steps

        def quotients(targets: Any, divisors: Floats) -> Any:
            changes = self._changes(x, residuals, targets, which)
            return self._assemble(
                (c.imag for c in changes) if self.scheme == "cs" else changes, divisors, len(residuals)
            )

        if self.scheme == "cs":
            return quotients(x + 1j * EPSILON * steps, EPSILON * steps)
        if self.scheme == "2-point":
            return quotients(targets := self._box.offset(x, steps), targets - x)
        near, far = _two_targets(self._box, x, steps)
        a, b = near - x, far - x
        is_pair = (a != 0) & (a != b)
        first = quotients(near, np.where(is_pair, a * (b - a) / b, np.inf))
        second = quotients(far, np.where(is_pair, b * (a - b) / a, b))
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
        self.pattern, self._has_entries = pattern, np.bincount(pattern.indices, minlength=self._box.n) > 0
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
            self._has_entries = ~self._box.fixed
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
        epsilon = self.epsilon
        target = self._box.offset(x, self._steps(x, 2) * generic_weights(len(x), seed=14))
        miss, magnitudes = self._calls.gradient(target) - residuals - jacobian @ (target - x), _magnitudes(jacobian)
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
        if self._is_borrowed:
            self.pattern = None
        self._repairs += not self._is_borrowed
        self._is_users = self._is_borrowed = False
        self._detect(x, len(residuals))
        return True


def _squared_norms(jacobian: Any) -> Floats:
    if sp.issparse(jacobian):
        return np.asarray(_with_entries(jacobian, np.square(jacobian.data)).T @ np.ones(jacobian.shape[0]))
    return np.asarray(np.square(jacobian).sum(0))


def _magnitudes(jacobian: Any) -> Any:
    return _with_entries(jacobian, np.abs(jacobian.data)) if sp.issparse(jacobian) else np.abs(jacobian)


def _with_columns(old: Any, new: Any, which: Mask) -> Any:
    if not sp.issparse(old):
        return np.where(which, new, old)
    return _with_entries(old, np.where(which[old.indices], new.data, old.data))


def _with_entries(matrix: Any, data: Floats) -> Any:
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _two_targets(box: Box, x: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    """x ± lengths where both fit, and otherwise one and two steps to the roomier side."""
    central = (box.lower <= x - lengths) & (x + lengths <= box.upper)
    far = np.where(central, x + lengths, box.offset(x, 2 * lengths))
    return np.where(central, x - lengths, box.clip(x + (far - x) / 2)), far
