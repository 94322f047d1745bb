"""The exact step of a small problem: the least ‖A d + b‖ within the box, for a root A of the Hessian with Aᵀb = g."""

import numpy as np
from scipy.optimize import lsq_linear

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._model.step import Step


def dense_step(box: Box, point: Point, free: Mask, root: Floats, offsets: Floats, unbounded: Floats) -> Step:
    """`root` has a column for each free variable, and `unbounded` is their step without regard to the bounds."""
    lower, upper = (box.lower - point.x)[free], (box.upper - point.x)[free]
    direction, product = np.zeros((2, box.n))
    image = -offsets
    if ((unbounded < lower) | (unbounded > upper)).any() and np.isfinite(root).all():
        norms, unit = np.linalg.norm(root, axis=0) + 1e-300, np.linalg.norm(offsets)
        sides = lower * norms / unit, np.maximum(upper * norms / unit, np.nextafter(lower * norms / unit, np.inf))
        found = lsq_linear(root / norms, -offsets / unit, sides, method="bvls", tol=1e-15)
        unbounded = np.select([found.active_mask < 0, found.active_mask > 0], [lower, upper], found.x * unit / norms)
        image = root @ unbounded
    direction[free] = np.clip(unbounded, lower, upper)
    product[free] = image @ root
    return Step(direction, box.land(point.x, direction), float(offsets @ image), float(image @ image), True, product)
