"""The BFGS update, which bridges the iterations between two costly dense estimates."""

import math

from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._problem.box import Point


def bfgs_update(matrix: SymmetricMatrix, old: Point, new: Point) -> SymmetricMatrix | None:
    """For a dense pattern. None unless both the function and the matrix curve upwards along the step."""
    move, change = new.x - old.x, new.gradient - old.gradient
    product = matrix.dot(move)
    seen, modelled = dot(move, change), dot(move, product)
    if not (seen > 0 and modelled > 0):
        return None
    change, product = change / math.sqrt(seen), product / math.sqrt(modelled)
    values = matrix.values + (change[:, None] * change - product[:, None] * product).ravel()
    return SymmetricMatrix(matrix.pattern, values).finite()
