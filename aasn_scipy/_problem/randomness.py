"""Repeatable random numbers: the same input must give the same bits, and no global generator is touched."""

import numpy as np

from aasn_scipy._arrays import Floats


def generic_weights(n: int, seed: int) -> Floats:
    """Magnitudes between ½ and 1 with random signs, so that no entry vanishes and no symmetry survives."""
    uniform = np.random.default_rng(seed).random(n) - 0.5
    return uniform + np.copysign(0.5, uniform)
