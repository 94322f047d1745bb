"""Ways to learn H v at a point, all in one form: the change of the gradient between that point and another."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import repeat

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR, relative_step
from aasn_scipy._precision.value_changes import value_changes

_NOISE_MARGIN = 100  # rounding errors in a gradient entry, beyond which a difference is real


class Probe(ABC):
    x: Floats
    box: Box
    steps: Floats  # a good length for each variable's move
    tolerance: float  # relative disagreement between two differences that their errors do not explain

    @abstractmethod
    def changes(self, targets: Iterable[Floats], rows: Iterable[Mask] | None = None) -> Iterator[Floats]:
        """About H (target - x) for each target in the box. Entries outside its mask in `rows` may be left out."""

    @abstractmethod
    def moved_to(self, x: Floats) -> "Probe":
        """The same kind of probe at a point a few steps away."""

    @abstractmethod
    def noise(self) -> Floats | float:
        """Changes below this may be rounding error."""

    def change(self, target: Floats) -> Floats:
        [change] = self.changes([target])
        return change


class GradientProbe(Probe):
    """Differences of the user's gradient."""

    def __init__(self, calls: Calls, box: Box, x: Floats, gradient: Floats, steps: Floats, epsilon: float) -> None:
        self._calls, self.box, self.x, self._gradient, self.steps = calls, box, x, gradient, steps
        self._epsilon, self.tolerance = epsilon, min(0.1, max(1e-3, 20 * relative_step(epsilon)))

    def changes(self, targets: Iterable[Floats], rows: Iterable[Mask] | None = None) -> Iterator[Floats]:
        return (gradient - self._gradient for gradient in self._calls.gradients(targets))

    def moved_to(self, x: Floats) -> Probe:
        return GradientProbe(self._calls, self.box, x, self._calls.gradient(x), self.steps, self._epsilon)

    def noise(self) -> Floats:
        return _NOISE_MARGIN * self._epsilon * np.abs(self._gradient)


class ValueProbe(Probe):
    """Second differences of the objective. Every gradient uses the same steps, so that their bias cancels."""

    def __init__(
        self, objective: Objective, x: Floats, value: float, steps: Floats, inner_steps: Floats | None = None
    ) -> None:
        self._objective, self.box, self.x, self._value = objective, objective.box, x, value
        self.tolerance = 0.1 if objective.precision.measured_noise else 0.01
        lengths = np.minimum(np.abs(steps), self.box.width / 16)  # leaves room for an inner step from every target
        self.steps = np.copysign(lengths, steps)
        if inner_steps is None:
            inner_steps = (self.box.offset(x, 8 * self.steps) - x) / 8
        self._inner_steps, self._highest = inner_steps, value + CLEAR * max(abs(value), objective.precision.magnitude)

    @cached_property
    def _gradient(self) -> Floats:
        return self._coarse_gradient(self.x, self._value, ~self.box.fixed)

    def _coarse_gradient(self, x: Floats, value: float, rows: Mask) -> Floats:
        targets = self.box.along(x, 1.0, self._inner_steps)
        moved = rows & (targets != x)
        changes = value_changes(self._objective.calls, x, value, targets, moved)
        changes[value + np.maximum(changes, 0) > self._highest] = np.nan  # outside the domain
        return changes / np.where(moved, targets - x, np.inf)

    def changes(self, targets: Iterable[Floats], rows: Iterable[Mask] | None = None) -> Iterator[Floats]:
        for target, wanted in zip(targets, rows or repeat(~self.box.fixed), strict=False):
            yield self._coarse_gradient(target, self._objective.value(target), wanted) - self._gradient

    def moved_to(self, x: Floats) -> Probe:
        return ValueProbe(self._objective, x, self._objective.value(x), self.steps, self._inner_steps)

    def noise(self) -> Floats:
        error = self._objective.precision.value_error(self._value)
        return _NOISE_MARGIN * error / np.where(self.box.fixed, np.inf, np.abs(self.steps))


class ProductProbe(Probe):
    """Exact products, from `hessp` or from a `hess` that returns an operator."""

    tolerance = 1e-3

    def __init__(self, multiply: Callable[[Floats], Floats], box: Box, x: Floats, steps: Floats) -> None:
        self.multiply, self.box, self.x, self.steps = multiply, box, x, steps

    def changes(self, targets: Iterable[Floats], rows: Iterable[Mask] | None = None) -> Iterator[Floats]:
        return (self.multiply(target - self.x) for target in targets)

    def moved_to(self, x: Floats) -> Probe:
        return ProductProbe(self.multiply, self.box, x, self.steps)

    def noise(self) -> float:
        return 0.0


def difference_probe(objective: Objective, point: Point, steps: Floats | None = None) -> Probe:
    """A probe that needs nothing but the objective's own calls."""
    precision = objective.precision
    if objective.differences:
        return ValueProbe(
            objective, point.x, point.value, precision.second_difference_steps() if steps is None else steps
        )
    steps = precision.gradient_steps() if steps is None else steps
    return GradientProbe(objective.calls, objective.box, point.x, point.gradient, steps, precision.gradient_epsilon)
