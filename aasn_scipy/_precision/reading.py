"""What f or its gradient shows at a point, along each axis, at a length that the ruler has found."""

import math
from abc import ABC, abstractmethod

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._precision import windows
from aasn_scipy._precision.axes import Axes
from aasn_scipy._precision.precision import CLEAR, NEARBY, Precision
from aasn_scipy._precision.ruler import LEVER, Limits, Window, grows_as_a_square, rule

_ROOM = 4  # steps that must fit between x and a bound, for the sum of two axes and for a second step


def change_of(gradient: Floats, other: Floats) -> Floats:
    """NaN if the other is all zeros, which users return with a large constant outside f's domain."""
    return other - gradient if other.any() or not gradient.any() else np.full(len(other), np.nan)


class Reading(ABC):
    """Over the move s of each axis, `slopes` holds gᵀs and `bends` ½ sᵀH s. Fixed variables have zeros."""

    least_error = EPSILON**0.5  # that must be feared, whatever is expected

    def __init__(self, calls: Calls, box: Box, precision: Precision, point: Point, axes: Axes) -> None:
        self._calls, self._box, self._precision, self.point = calls, box, precision, point
        self.slopes, self.bends, self.lengths, self._signs = np.zeros((4, box.n))
        self.window, self.is_thorough = self._window(), False
        self._use(axes)
        if (axes.mixed & (_ROOM * math.sqrt(self.window.target) >= self._least_room)).any():
            self._use(Axes.coordinates(box.n))
        self._respond(self._guess(), ~box.fixed)

    @abstractmethod
    def _window(self) -> Window: ...

    @abstractmethod
    def _sample(self, lengths: Floats, which: Mask) -> None:
        """Fill in the signs, slopes and bends of these axes."""

    @abstractmethod
    def matrix(self) -> Floats:
        """sᵢᵀH sⱼ for the moves."""

    @abstractmethod
    def expected_error(self) -> float:
        """Of the matrix, when that is scaled to a unit diagonal."""

    def measured_error(self) -> float:
        """Values need no check: noise that passed for a rise would pass for a slope too, and fail a step."""
        return self.expected_error()

    def _use(self, axes: Axes) -> None:
        box, x = self._box, self.point.x
        self.axes, above, below = axes, box.upper - x, x - box.lower
        self._ahead, self._behind = axes.along(above, below), axes.along(below, above)
        self._least_room = np.minimum(self._ahead, self._behind)

    def _limits(self) -> Limits:
        """A mixed axis stops where its rise would be lost in the rounding of its members' own."""
        axes, precision = self.axes, self._precision
        plain = precision.limits(self.point.x, np.maximum(self._ahead, self._behind) / _ROOM, self.is_thorough)
        if axes.rows is None:
            return plain
        members = np.square(axes.rows) @ precision.known_curvatures(np.zeros(self._box.n))
        longest = np.fmin(np.sqrt(self.window.target / EPSILON / members), self._least_room / _ROOM)
        return Limits(
            np.where(axes.mixed, 0.0, plain.shortest),
            np.where(
                axes.mixed, np.minimum(axes.along(precision.extent, precision.extent) / 10, longest), plain.familiar
            ),
            np.where(axes.mixed, longest, plain.longest),
            self.is_thorough,
        )

    def _guess(self) -> Floats:
        target, limits = float(self.window.target), self._limits()
        lengths = np.where(self.axes.mixed, math.sqrt(target), self._precision.lengths_for(target, 3))
        return np.minimum(np.maximum(lengths, limits.shortest), limits.longest)

    def _respond(self, lengths: Floats, which: Mask) -> Floats:
        self.lengths = np.where(which, lengths, self.lengths)
        self._sample(self.lengths, which)
        self.rises = self._rises()
        return self._response()

    def _response(self) -> Floats:
        return self.rises

    def _choose_signs(self, lengths: Floats, which: Mask, wanted: Floats) -> Mask:
        """As `wanted`, or away from a near bound. Returns the axes with room on both sides."""
        has_room = _ROOM * lengths <= self._least_room
        self._signs = np.where(
            which, np.where(has_room, wanted, np.where(self._ahead < self._behind, -1, 1)), self._signs
        )
        return has_room

    @property
    def moves(self) -> Floats:
        return self.axes.moves(self.point.x, self._signs * self.lengths)

    @property
    def move_rows(self) -> Floats:
        """A row for each axis. A fixed variable has a unit one, which keeps the rows independent."""
        moves = self.moves
        return (np.diag(moves) if moves.ndim == 1 else moves) + np.diag(self._box.fixed)

    @property
    def is_held(self) -> Mask:
        """On a bound, with a clear rise of f away from it."""
        return (self._least_room == 0) & (self.slopes > self.window.low)

    def _rises(self) -> Floats:
        """Along a straight slope, a step is long enough once it changes f by a share of its magnitude."""
        share = min(100 * float(self.window.target) / (self._precision.magnitude or math.inf), 0.01)
        return np.maximum(np.abs(self.bends), share * np.abs(self.slopes))

    def _drop_mere_rounding(self) -> None:
        """A variable that only seems to have an effect far out is read nearby, where it has none."""
        lengths, familiar, precision = self.lengths, self._limits().familiar, self._precision
        is_far = (lengths > familiar) & (_ROOM * LEVER * lengths < np.maximum(self._ahead, self._behind))
        is_slight = np.abs(self.slopes) + np.abs(self.bends) < precision.rounding_slopes(self.point) * lengths
        if not (doubtful := is_far & is_slight & ~self.axes.mixed).any():
            return
        slopes, is_bent = self.slopes * self._signs / lengths, doubtful & (np.abs(self.bends) == self.rises)
        is_false = doubtful & ~grows_as_a_square(self._respond, lengths, self.rises, is_bent, familiar)
        for i in np.flatnonzero(is_false).tolist():
            is_false[i] = not precision.is_real_slope(self.point, i, slopes[i], lengths[i])
        self._respond(np.where(is_false, np.minimum(lengths / CLEAR, familiar), lengths), is_false | is_bent)

    def settle(self, is_thorough: bool) -> None:
        """Find the lengths. The window rests on the curvatures, so it may move once those are known."""
        self.is_thorough = is_thorough
        ruled_for = math.nan
        for _ in range(3):
            self._report()
            self.window = self._window()
            self.rises = self._rises()
            if ruled_for / 10 <= self.window.target <= 10 * ruled_for:
                break
            ruled_for, pending = float(self.window.target), ~(self._box.fixed | self.is_held)
            rule(self._respond, self.lengths, self._response(), pending, self.window, self._limits())
        self._drop_mere_rounding()
        self._precision.forget_curvatures(self.is_noisy)
        self._precision.correct_sizes(~self.axes.mixed & self.is_resolved)
        self._precision.learn_no_effect(is_thorough & ~self.axes.mixed & (self.rises <= self.window.low))

    @property
    def is_resolved(self) -> Mask:
        return (self.window.low < self.rises) & (self.rises <= self.window.high)

    @property
    def is_noisy(self) -> Mask:
        """The axes whose rise is too large, and would not fall with a shorter step."""
        return (self.rises > self.window.high) & (self.lengths > 2 * self._limits().shortest) & ~self.is_held

    def _report(self) -> None:
        is_clear = ~self.axes.mixed & (self.rises > self.window.low / 100)
        self._precision.learn_response(is_clear, self.lengths, self.rises, self.slopes * ~self.is_held)

    def turn(self, scaled: Floats, weak: float) -> bool:
        """Give weak combinations axes of their own. `scaled` is the matrix with a unit diagonal."""
        members = (np.abs(self.bends) > self.window.low) & (_ROOM**2 * self.lengths <= self._least_room)
        if not members.any() or np.abs(np.linalg.eigvalsh(scaled[np.ix_(members, members)])).min() >= weak:
            return False
        axes, replaced = self.axes.conjugated(self.move_rows / np.sqrt(self.rises)[:, None], scaled, members, weak)
        if replaced.any():
            self._use(axes)
            self._respond(self._guess(), replaced)
            rule(self._respond, self.lengths, self.rises, replaced, self.window, self._limits())
        return bool(replaced.any())

    def axes_for_next_time(self) -> Axes:
        axes = self.axes
        if axes.rows is None:
            return axes
        factors = self.lengths / np.sqrt(np.where(self.is_resolved, self.rises, self.window.target))
        return Axes(axes.mixed, axes.rows * np.where(axes.mixed & (factors < np.inf), factors, 1.0)[:, None])


class GradientReading(Reading):
    """One call an axis. It goes uphill, since f may be falling towards the edge of its domain."""

    def __init__(self, calls: Calls, box: Box, precision: Precision, point: Point, axes: Axes) -> None:
        self._changes, self._is_idle = np.zeros((box.n, box.n)), np.zeros(box.n, bool)
        super().__init__(calls, box, precision, point, axes)

    def _window(self) -> Window:
        return windows.for_gradients(self._precision)

    def _response(self) -> Floats:
        return np.where(self._is_idle, self.window.target, self.rises)

    def _sample(self, lengths: Floats, which: Mask) -> None:
        box, x, gradient, rows = self._box, self.point.x, self.point.gradient, self.axes.rows
        self._choose_signs(lengths, which, np.where((gradient if rows is None else rows @ gradient) < 0, -1, 1))
        found = self._calls.gradients(self.axes.points(box, x, self.moves, np.ones(box.n), which))
        self._changes[which] = np.array([change_of(gradient, other) for other in found]).reshape(-1, box.n)
        is_idle = self._precision.is_without_effect(self.point, self._changes.diagonal(), lengths)
        self._is_idle |= is_idle & ~self.axes.mixed
        moves = self.move_rows * ~(box.fixed | self._is_idle)
        self.slopes, self.bends = moves @ gradient, np.where(moves != 0, moves * self._changes, 0.0).sum(1) / 2

    def matrix(self) -> Floats:
        """Each entry is measured twice. The shorter step has less bias, where one axis is mixed or straight."""
        moves = self.move_rows * ~self._box.fixed
        products = np.where(np.isfinite(self._changes), self._changes, 0.0) @ moves.T
        products[self._is_idle], products[:, self._is_idle] = 0.0, 0.0
        trust = np.where(self.axes.mixed | ~self.is_resolved, 1 / CLEAR**2, 1.0)
        return (trust[:, None] * products + trust * products.T) / (trust[:, None] + trust)

    def expected_error(self) -> float:
        return math.sqrt(self.window.target / (self._precision.magnitude or math.inf))

    def measured_error(self) -> float:
        weights = generic_weights(self._box.n, seed=10) * ~(self._box.fixed | self.is_held)
        used = self.move_rows * (weights != 0)[:, None] / np.sqrt(np.maximum(self.rises, self.window.low))[:, None]
        if not (is_curved := (np.abs(self.bends) > self.window.low) & (weights != 0)).any():
            return 0.0
        move = math.sqrt(self.window.target or self.rises[is_curved].min()) * (weights * is_curved) @ used
        return self._precision.measure_gradient_noise(
            self.point, move, lambda change: used @ np.where(weights != 0, change, 0.0)
        )


class ValueReading(Reading):
    """Two calls an axis: to both sides, or one and two steps away from a bound or from the edge of f's domain."""

    least_error = NEARBY  # since it is never measured

    def __init__(self, calls: Calls, box: Box, precision: Precision, point: Point, axes: Axes) -> None:
        self._once, self._is_central = np.zeros(box.n), np.zeros(box.n, bool)
        self._pairs, self._is_paired = np.zeros((0, 0)), np.zeros(box.n, bool)
        super().__init__(calls, box, precision, point, axes)

    def _window(self) -> Window:
        return windows.for_values(self._precision)

    def _changes(self, multiples: Floats, which: Mask) -> Floats:
        changes = np.zeros(self._box.n)
        points = self.axes.points(self._box, self.point.x, self.moves, multiples, which)
        changes[which] = self._calls.values(points) - self.point.value
        return changes

    def _sample(self, lengths: Floats, which: Mask) -> None:
        ones = np.ones(len(which))
        central = self._choose_signs(lengths, which, ones)
        once, other = self._changes(ones, which), self._changes(np.where(central, -1.0, 2.0), which)
        ahead, behind = (central & self._is_wall(*pair) for pair in ((once, other), (other, once)))
        if (walled := which & (ahead != behind)).any():
            self._signs, once = np.where(walled & ahead, -self._signs, self._signs), np.where(ahead, other, once)
            central, other = central & ~walled, np.where(walled, self._changes(2 * ones, walled), other)
        slopes = np.where(central, (once - other) / 2, 2 * once - other / 2)
        self._once[which], self.slopes[which], self.bends[which] = once[which], slopes[which], (once - slopes)[which]
        self._is_central[which], self._is_paired[which] = central[which], False

    def _is_wall(self, change: Floats, other_change: Floats) -> Mask:
        """Users mark the outside of the domain with NaN, with infinity or with a large constant."""
        return ~np.isfinite(change) | (change > CLEAR * np.maximum(np.abs(other_change), self.window.high))

    def slope_errors(self) -> Floats:
        """Over each move: the noise, and the third derivative's part."""
        bends, precision = np.abs(self.bends), self._precision
        bias = bends * np.sqrt(np.minimum(bends / (precision.magnitude or math.inf), 1.0))
        return np.where(self._is_central, 2, 6) * precision.value_error(self.point.value) + bias

    def matrix(self) -> Floats:
        box, x, moves, movable = self._box, self.point.x, self.move_rows, ~self._box.fixed
        if not self._pairs.size:
            self._pairs = np.zeros((box.n, box.n))
        is_known = self._is_paired[:, None] & self._is_paired
        rows, columns = np.nonzero(np.triu(movable[:, None] & movable & ~is_known, 1))
        both = self._calls.values(box.clip(x + moves[i] + moves[j]) for i, j in zip(rows, columns, strict=True))
        pairs = both - self.point.value - self._once[rows] - self._once[columns]
        largest = 10 * np.maximum(self.rises[rows] + self.rises[columns], self.window.slight)
        self._pairs[rows, columns] = self._pairs[columns, rows] = np.where(np.abs(pairs) <= largest, pairs, 0.0)
        self._is_paired[:] = True
        return self._pairs + np.diag(2 * self.bends)

    def expected_error(self) -> float:
        rises = self.rises[self.is_resolved & ~self.is_held]
        noise = self._precision.value_error(self.point.value) / rises.min(initial=np.inf)
        return float(3 * noise + np.sqrt(rises.max(initial=0.0) / (self._precision.magnitude or math.inf)))
