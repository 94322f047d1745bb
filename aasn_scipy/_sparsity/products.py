"""Hessian-vector products without a matrix."""

from collections.abc import Callable

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box_kernels import displace, largest_magnitude, largest_ratio
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._sparsity.probes import Probe, ProductProbe

_SCALING_ROUNDS = (1, 2, 2, 7)  # products in each; only the last round's noise stays in the result
_SCALING_NOISE = 3.0  # a factor: smaller differences between rows are the estimate's own scatter


class Products:
    """v -> H v by one difference inside the box. v must be zero for fixed variables."""

    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        self._steps = np.minimum(probe.steps, probe.box.width / 2)
        self._steps[self._steps == 0] = np.inf
        self._is_centred = False

    def __call__(self, vector: Floats) -> Floats:
        if isinstance(self._probe, ProductProbe):
            product = self._probe.multiply(vector)
        elif (ratio := largest_ratio(vector, self._steps)) > 0:
            target = self._target(1 / ratio, vector)  # first, since it may move the probe
            product = self._probe.change(target)
            product *= ratio
        else:
            return np.zeros(len(vector))
        if np.isnan(largest_magnitude(product)):
            product[~np.isfinite(product)] = 0.0  # unknown curvature: the step's radius takes over
        return product

    def _target(self, length: float, vector: Floats) -> Floats:
        box, target = self._probe.box, np.empty(len(vector))
        if not displace(self._probe.x, length, vector, box.lower, box.upper, target) and not self._is_centred:
            # One step away from the bounds, every direction fits.
            margin = np.where(box.fixed, 0.0, self._steps)
            centre = box.clip(np.minimum(np.maximum(self._probe.x, box.lower + margin), box.upper - margin))
            self._probe, self._is_centred = self._probe.moved_to(centre), True
            displace(centre, length, vector, box.lower, box.upper, target)
        return target


def estimate_stiffness(products: Callable[[Floats], Floats], size: Floats, fixed: np.ndarray) -> Floats:
    """A stand-in for the Hessian's diagonal: the scaling under which its rows have equal norms (Ruiz's iteration)."""
    scale, seed = size, 0
    for count in _SCALING_ROUNDS:
        squares = np.zeros(len(size))
        for _ in range(count):
            seed += 1
            squares += np.square(scale * products(np.sign(generic_weights(len(size), seed)) * scale * ~fixed))
        row_norms = np.sqrt(squares / count)
        known = (row_norms > 0) & (row_norms < np.inf) & ~fixed
        if not known.any():
            return np.zeros(len(size))
        scale = scale / np.sqrt(np.where(known, row_norms, np.median(row_norms[known])))
    stiffness = scale**-2.0
    common = np.clip(np.median(stiffness[known]), stiffness / _SCALING_NOISE, stiffness * _SCALING_NOISE)
    return np.where(known, common, 0.0)
