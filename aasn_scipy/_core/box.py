"""The feasible set, lower ≤ x ≤ upper, and points in it."""

import numpy as np

from aasn_scipy._core import box_kernels as kernels
from aasn_scipy._core.arrays import Floats, Mask

NO_BOUND = 1e150  # the largest float is a common way to say "none"


class Point:
    def __init__(self, x: Floats, value: float, gradient: Floats) -> None:
        self.x, self.value, self.gradient = x, value, gradient
        self.unheld: Floats | None = None  # kept by Box.unheld_gradient


class Box:
    """The bounds must not change once a property has been read."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper, self.n = lower, upper, len(lower)
        self._lower, self._upper = lower, upper  # compiled, these are views that a kernel takes at no cost
        self._width: Floats | None = None
        self._fixed: Mask | None = None
        self._is_open: bool | None = None

    @property
    def width(self) -> Floats:
        if self._width is None:
            self._width = self.upper - self.lower
        return self._width

    @property
    def fixed(self) -> Mask:
        if self._fixed is None:
            self._fixed = self.lower == self.upper
        return self._fixed

    @property
    def is_open(self) -> bool:
        """Whether there is no bound at all."""
        if self._is_open is None:
            self._is_open = kernels.is_open(self._lower, self._upper)
        return self._is_open

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def along(self, x: Floats, length: float, direction: Floats) -> Floats:
        """The projection of x + length direction."""
        out = np.empty(self.n)
        kernels.displace(x, length, direction, self._lower, self._upper, out)
        return out

    def land(self, x: Floats, step: Floats) -> Floats:
        out = np.empty(self.n)
        kernels.land(x, step, self._lower, self._upper, out)
        return out

    def room_downhill(self, x: Floats, gradient: Floats) -> Floats:
        """The distance to the bound that the gradient presses towards, or to the nearer one where it is zero."""
        out = np.empty(self.n)
        kernels.room_downhill(x, gradient, self._lower, self._upper, out)
        return out

    def unheld_part(self, x: Floats, gradient: Floats) -> Floats:
        """Zero exactly at a KKT point. Unlike the projected gradient, it is in the gradient's units throughout."""
        out = np.empty(self.n)
        kernels.unheld_part(x, gradient, self._lower, self._upper, out)
        return out

    def unheld_gradient(self, point: Point) -> Floats:
        """`unheld_part` of a point's gradient, which many steps of an iteration read. Do not change it."""
        if point.unheld is None:
            point.unheld = point.gradient if self.is_open else self.unheld_part(point.x, point.gradient)
        return point.unheld

    def optimality(self, x: Floats, gradient: Floats) -> float:
        """The infinity norm of the projected gradient, as L-BFGS-B measures it."""
        return kernels.optimality(x, gradient, self._lower, self._upper)

    def active_mask(self, point: Point) -> np.ndarray:
        """-1 on the lower bound and 1 on the upper. A fixed variable is on the one that its gradient presses."""
        out = np.empty(self.n, np.int8)
        kernels.sides(point.x, point.gradient, self._lower, self._upper, out)
        return out.astype(int)

    def unbounded_part(self, way: Floats) -> Floats:
        """Zero for the variables that have a bound ahead."""
        out = np.empty(self.n)
        kernels.unbounded_part(way, self._lower, self._upper, NO_BOUND, out)
        return out

    def interior(self, x: Floats) -> Mask:
        out = np.empty(self.n, bool)
        kernels.interior(x, self._lower, self._upper, out)
        return out

    def unheld(self, x: Floats, gradient: Floats) -> Mask:
        """The variables that are off their bounds, or that the gradient pulls off them."""
        out = np.empty(self.n, bool)
        kernels.unheld(x, gradient, self._lower, self._upper, out)
        return out

    def offset(self, x: Floats, steps: Floats) -> Floats:
        """x + steps, turned round where there is more room the other way, and cut short at the bounds."""
        out = np.empty(self.n)
        kernels.offset(x, steps, self._lower, self._upper, out)
        return out
