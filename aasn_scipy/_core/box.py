"""The feasible set, lower ≤ x ≤ upper, and points in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aasn_scipy._core import box_kernels as kernels
from aasn_scipy._core.arrays import Floats, Mask


@dataclass(slots=True)
class Point:
    x: Floats
    value: float
    gradient: Floats
    unheld: Floats | None = None  # kept by Box.unheld_gradient


class Box:
    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = lower, upper
        self.n = len(lower)

    @cached_property
    def width(self) -> Floats:
        return self.upper - self.lower

    @cached_property
    def third(self) -> Floats:
        """Of the width; finite, so that an absent bound is never within it."""
        return np.minimum(self.width / 3, 1e300)

    @cached_property
    def fixed(self) -> Mask:
        return self.lower == self.upper

    @cached_property
    def is_open(self) -> bool:
        """Whether there is no bound at all."""
        return bool(self.lower.max() == -np.inf and self.upper.min() == np.inf)

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def along(self, x: Floats, length: float, direction: Floats) -> Floats:
        """The projection of x + length direction."""
        out = np.empty(self.n)
        kernels.displace(x, length, direction, self.lower, self.upper, out)
        return out

    def land(self, x: Floats, step: Floats) -> Floats:
        out = np.empty(self.n)
        kernels.land(x, step, self.lower, self.upper, out)
        return out

    def room_downhill(self, x: Floats, gradient: Floats) -> Floats:
        """The distance to the bound that the gradient presses towards, or to the nearer one where it is zero."""
        out = np.empty(self.n)
        kernels.room_downhill(x, gradient, self.lower, self.upper, out)
        return out

    def unheld_part(self, x: Floats, gradient: Floats) -> Floats:
        """Zero exactly at a KKT point. Unlike the projected gradient, it is in the gradient's units throughout."""
        out = np.empty(self.n)
        kernels.unheld_part(x, gradient, self.lower, self.upper, out)
        return out

    def unheld_gradient(self, point: Point) -> Floats:
        """`unheld_part` of a point's gradient, which many steps of an iteration read. Do not change it."""
        if point.unheld is None:
            point.unheld = point.gradient if self.is_open else self.unheld_part(point.x, point.gradient)
        return point.unheld

    def optimality(self, x: Floats, gradient: Floats) -> float:
        """The infinity norm of the projected gradient, as L-BFGS-B measures it."""
        return float(np.abs(np.minimum(np.maximum(gradient, x - self.upper), x - self.lower)).max())

    def active_mask(self, point: Point) -> np.ndarray:
        """-1 on the lower bound and 1 on the upper. A fixed variable is on the one that its gradient presses."""
        on_upper = (point.x == self.upper) & ~(self.fixed & (point.gradient >= 0))
        return np.where(on_upper, 1, -(point.x == self.lower).astype(int))

    def interior(self, x: Floats) -> Mask:
        return (self.lower < x) & (x < self.upper)

    def unheld(self, x: Floats, gradient: Floats) -> Mask:
        """The variables that are off their bounds, or that the gradient pulls off them."""
        return self.interior(x) | (self.unheld_part(x, gradient) != 0)

    def offset(self, x: Floats, steps: Floats) -> Floats:
        """x + steps, turned round where there is more room the other way, and cut short at the bounds."""
        out = np.empty(self.n)
        kernels.offset(x, steps, self.lower, self.upper, out)
        return out
