"""A search direction, with what the quadratic model says of it."""

from dataclasses import dataclass

from aasn_scipy._arrays import Floats
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._problem.box import Box, Point


class Step:
    def __init__(self, box: Box, point: Point, direction: Floats, product: Floats, solved: bool) -> None:
        self.direction = direction  # d
        self.product = product  # H d
        self.solved = solved  # whether d solves the QP (3.3), so that its length says how near the solution is
        self.target = box.land(point.x, direction)
        self.slope = dot(point.gradient, direction)
        self.curvature = dot(direction, product)
        self.gain = -(self.slope + self.curvature / 2)

    def expected(self, length: float) -> float:
        """The change that Armijo's rule asks a share of: the slope's, and that of negative curvature."""
        return length * self.slope + length * length * min(self.curvature, 0.0) / 2


@dataclass(slots=True)
class Move:
    """An accepted step."""

    point: Point
    length: float
