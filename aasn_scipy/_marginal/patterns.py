"""The pattern of H: found from the gradient, or taken from a matrix over the random effects or over all of x."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from aasn_scipy._calls.functions import UserFunction
from aasn_scipy._core.arrays import Floats, Indices, Mask
from aasn_scipy._linalg import memory
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._marginal.joint import Joint
from aasn_scipy._model.given import HessianReader, read_pattern
from aasn_scipy._sparsity.coloring import Coloring
from aasn_scipy._sparsity.detection import Detector
from aasn_scipy._sparsity.estimate import estimate
from aasn_scipy._sparsity.group_testing import Undetectable
from aasn_scipy._sparsity.probes import Probe
from aasn_scipy._sparsity.verification import SpotCheck

_BYTES_PER_DENSE_ENTRY = 120  # with the factor, the inverse and their indices


def placed(pattern: Pattern, variables: np.ndarray, is_random: Mask) -> tuple[Pattern, Indices]:
    """The random block of a pattern over these `variables`, within all of x; and where its entries came from, or -1."""
    rows, columns = np.repeat(variables, np.diff(pattern.indptr)), variables[pattern.indices]
    [kept], [outer] = np.nonzero(is_random[rows] & is_random[columns]), np.nonzero(~is_random)
    sources = np.r_[kept + 2, np.ones(len(outer), int)]
    whole = sp.csr_array((sources, (np.r_[rows[kept], outer], np.r_[columns[kept], outer])), (len(is_random),) * 2)
    whole.sort_indices()
    return Pattern(whole.indptr, whole.indices), (whole.data - 2).astype(np.int32)


def _variables_of(matrix: Any, random: np.ndarray, n: int, name: str) -> np.ndarray:
    """Those that its rows stand for."""
    shape, r = np.shape(matrix), len(random)
    if shape not in ((n, n), (r, r)) and not (r == 1 and shape in ((), (1,))):
        raise ValueError(
            f"{name} must have shape ({n}, {n}) for all of x, or ({r}, {r}) for x[random], but it has shape {shape}."
        )
    return np.arange(n) if shape == (n, n) else random


def given_pattern(sparsity: Any, random: np.ndarray, is_random: Mask) -> Pattern:
    variables = _variables_of(sparsity, random, len(is_random), "hess_sparsity")
    return placed(read_pattern(sparsity, len(variables), "hess_sparsity"), variables, is_random)[0]


class GivenBlock:
    """H from the user's `hess`. `random` lists the effects in the order of a block's rows."""

    def __init__(self, joint: Joint, hess: UserFunction, random: np.ndarray) -> None:
        self._joint, self._hess, self._random = joint, hess, random
        self._read, self._seen = HessianReader(reads_all=True), Pattern.identity(1)
        self._placed = placed(self._seen, random[:1], joint.is_random)

    def __call__(self, x: Floats) -> SymmetricMatrix:
        result = self._joint.calls.second_order(self._hess, x)
        variables = _variables_of(result, self._random, len(x), "The result of hess")
        if not isinstance(matrix := self._read(result, len(variables)), SymmetricMatrix):
            raise TypeError("For a determinant, hess must return an array or a sparse matrix, not an operator.")
        if matrix.pattern is not self._seen:
            self._seen, self._placed = matrix.pattern, placed(matrix.pattern, variables, self._joint.is_random)
        pattern, sources = self._placed
        return SymmetricMatrix(pattern, np.append(matrix.values, 1.0).take(sources))


def detected_pattern(joint: Joint, probe: Probe, deviations: Floats) -> Pattern:
    """Near the probe's point, with θ as it is there."""
    everything, is_random = np.arange(len(probe.x)), joint.is_random
    try:
        detector = Detector(joint.calls, probe.box, probe.x, np.maximum(deviations, np.abs(probe.x)))
        if guess := detector.guess():
            matrix = estimate(probe, Coloring(placed(guess, everything, is_random)[0], ~is_random))
            if SpotCheck(probe, matrix, seed=0).passed:
                return matrix.without_zeros().pattern
        found = detector.detect()
        return Pattern(found.indptr, found.indices)
    except Undetectable as error:
        r, cause = joint.effects, error.cause
    with memory.advising(f"{cause}. If the block is sparse all the same, give hess_sparsity."):
        memory.require_memory(f"A dense Hessian of {r:,} random effects", _BYTES_PER_DENSE_ENTRY * r * r)
    dense = placed(Pattern.dense(r), everything[is_random], is_random)[0]
    return estimate(probe, Coloring(dense, ~is_random)).without_zeros().pattern
