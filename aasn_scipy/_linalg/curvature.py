"""The second-order part of the quadratic model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._linalg.matrix import SymmetricMatrix

_LINEAR_REACH = 1e8  # sizes; a variable without curvature is scaled as if its Newton step were this long


@dataclass
class Curvature:
    """H as a product, and as a matrix where there is one. `stiffness` is a positive stand-in for its diagonal."""

    dot: Callable[[Floats], Floats]
    stiffness: Floats
    matrix: SymmetricMatrix | None = None
    product_budget: int = 0  # without a matrix: the products that one step may spend

    @classmethod
    def of(cls, matrix: SymmetricMatrix, gradient: Floats, size: Floats) -> "Curvature":
        return cls(matrix.dot, positive_stiffness(matrix.stiffness(size), gradient, size), matrix)

    def plus_diagonal(self, extra: Floats) -> "Curvature":
        if self.matrix:
            matrix = self.matrix.plus_diagonal(extra)
            return Curvature(matrix.dot, self.stiffness + extra, matrix)
        return Curvature(lambda v: self.dot(v) + extra * v, self.stiffness + extra, None, self.product_budget)

    def magnitude(self, vector: Floats) -> Floats:
        """|H| |vector|, or a guess at it."""
        return self.matrix.magnitude(vector) if self.matrix else self.stiffness * np.abs(vector)


def positive_stiffness(stiffness: Floats, gradient: Floats, size: Floats) -> Floats:
    stiffness = np.maximum(stiffness, np.abs(gradient) / (_LINEAR_REACH * size))
    if np.count_nonzero(stiffness > 1e-290) < len(size):
        # Nothing is known of these variables, so give them a negligible share of the objective's scale.
        energy = float((stiffness * size * size).max()) or 1.0
        stiffness = np.where(stiffness > 1e-290, stiffness, np.maximum(1e-30 * energy / size / size, 1e-290))
    return stiffness
