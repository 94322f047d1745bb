"""The exact step of a small problem: the least ‖A d + b‖ within the box, for a root A of the Hessian with Aᵀb = g."""

import numpy as np
from scipy.optimize import lsq_linear

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._model.step import Step


def within_bounds(box: Box, x: Floats, free: Mask, root: Floats, offsets: Floats, unbounded: Floats) -> Floats:
    """`root` has a column for each free variable, and `unbounded` is their step without regard to the bounds."""
    lower, upper, direction = (box.lower - x)[free], (box.upper - x)[free], np.zeros(box.n)
    if ((unbounded < lower) | (unbounded > upper)).any() and np.isfinite(root).all():
        norms, unit = np.linalg.norm(root, axis=0) + 1e-300, np.linalg.norm(offsets)
        sides = lower * norms / unit, np.maximum(upper * norms / unit, np.nextafter(lower * norms / unit, np.inf))
        found = lsq_linear(root / norms, -offsets / unit, sides, method="bvls", tol=1e-15)
        unbounded = np.select([found.active_mask < 0, found.active_mask > 0], [lower, upper], found.x * unit / norms)
    direction[free] = np.minimum(np.maximum(unbounded, lower), upper)
    return direction


def dense_step(box: Box, point: Point, free: Mask, root: Floats, offsets: Floats, unbounded: Floats) -> Step:
    direction, product = within_bounds(box, point.x, free, root, offsets, unbounded), np.zeros(box.n)
    image = -offsets if np.array_equal(direction[free], unbounded) else root @ direction[free]
    product[free] = image @ root
    return Step(direction, box.land(point.x, direction), float(offsets @ image), float(image @ image), True, product)
