"""What a run leaves for a later one on a similar problem. None of it is trusted: steps and checks correct it all."""

from typing import Any, NamedTuple

from aasn_scipy._core.arrays import Floats
from aasn_scipy._linalg.cholmod import CholmodFactor
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._sparsity.coloring import Coloring


class Hints(NamedTuple):
    """They hold no function and no factor, and no run changes them."""

    diagonal: Floats | None = None
    matrix: SymmetricMatrix | None = None  # of a small problem, or one that takes many calls
    coloring: Coloring | None = None
    steps_without_a_matrix: float = 0.0  # of a run that ended without one
    value: float = 0.0  # at the end
    decrease: float = 0.0
    analysis: CholmodFactor | None = None
    jacobian_pattern: Any = None
