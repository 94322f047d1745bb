"""Repeatable random numbers: the same input must give the same bits, and no global generator is touched."""

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.randomness_kernels import fill_weights


def generic_weights(n: int, seed: int) -> Floats:
    """Magnitudes between ½ and 1 with random signs, so that no entry vanishes and no symmetry survives."""
    weights = np.empty(n)
    fill_weights(seed, weights)
    return weights
