"""A search direction, with what the quadratic model says of it."""

from enum import Enum

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.path import Path

WELL_PREDICTED = 1e-3  # a relative miss of the gradient's change; such a Hessian gains three digits a step
MODEST = 0.3  # of the scales; after a longer step, corrections cannot stand in for a new matrix


class Layer(Enum):
    """What a step is computed from. The values are what `disp` prints."""

    DIAGONAL = "diagonal"  # corrections on top of the learnt diagonal
    CORRECTED = "corrected"  # corrections on top of the last matrix
    NEWTON = "Newton"  # the QP of a matrix
    PRODUCTS = "products"  # the QP of Hessian-vector products

    def __init__(self, name: str) -> None:
        self.is_quasi_newton = name in ("diagonal", "corrected")


class Step:
    def __init__(
        self,
        direction: Floats,
        target: Floats,
        slope: float,
        curvature: float,
        solved: bool,
        product: Floats | None = None,
        path: Path | None = None,
    ) -> None:
        self.direction, self.target = direction, target  # d, and x + d
        self.slope, self.curvature = slope, curvature  # gᵀd, and dᵀB d
        self.solved = solved  # whether d minimises the model, so that its length says how near the solution is
        self.product = product  # B d, which a quasi-Newton step does not have
        self.path = path

    @classmethod
    def of(cls, box: Box, point: Point, direction: Floats, product: Floats, solved: bool) -> "Step":
        slope, curvature = dot(point.gradient, direction), dot(direction, product)
        return cls(direction, box.land(point.x, direction), slope, curvature, solved, product)

    @classmethod
    def towards(cls, point: Point, target: Floats) -> "Step":
        """Without a model: the target is taken for the least point on the way."""
        slope = dot(point.gradient, direction := target - point.x)
        return cls(direction, target, slope, -slope, solved=False)

    @property
    def is_newton(self) -> bool:
        return self.product is not None

    @property
    def gain(self) -> float:
        return -(self.slope + self.curvature / 2)

    def expected(self, length: float) -> float:
        """The change that Armijo's rule asks a share of: the slope's, and that of negative curvature."""
        return length * self.slope + length * length * min(self.curvature, 0.0) / 2


class Move:
    """An accepted step."""

    def __init__(self, point: Point, length: float, met_abyss: bool = False) -> None:
        self.point, self.length = point, length
        self.met_abyss = met_abyss  # whether f was -inf at a longer trial
