"""What the user gave of the Hessian."""

from collections.abc import Callable
from typing import Any

from aasn_scipy._calls.functions import UserFunction, as_vector
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Point
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._model.given import HessianReader
from aasn_scipy._precision.objective import Objective
from aasn_scipy._sparsity.probes import Probe, ProductProbe, difference_probe


class SecondOrder:
    def __init__(
        self,
        hess: UserFunction | None = None,
        hessp: UserFunction | None = None,
        pattern: Pattern | None = None,
        reads_all: bool = False,
    ) -> None:
        self.hess, self.hessp, self.pattern = hess, hessp, pattern
        self._read = HessianReader(reads_all)
        self._unread: tuple[Point, Any] | None = None

    @property
    def gives_matrices(self) -> bool:
        """Unless `hess` turns out to give an operator."""
        return self.hess is not None

    @property
    def gives_products(self) -> bool:
        return self.hessp is not None

    def for_factors(self) -> "SecondOrder":
        """The same, but with a matrix even from an array so large that a solve only multiplies by it."""
        return SecondOrder(self.hess, self.hessp, self.pattern, reads_all=True)

    def how_to_give_a_matrix(self) -> str:
        if self.hess:
            return "Let `hess` return an array or a sparse matrix."
        return "Give `hess`." if self.pattern else "Give `hess` or `hess_sparsity`."

    def glance(self, objective: Objective, point: Point) -> Any:
        """What `hess` returns, which `at` then reads without another call."""
        assert self.hess is not None
        self._unread = point, objective.calls.second_order(self.hess, point.x)
        return self._unread[1]

    def forget(self) -> None:
        self._unread = None

    def at(self, objective: Objective, point: Point) -> SymmetricMatrix | Probe:
        """The user's matrix if there is one, and otherwise the best probe."""
        hess, hessp, calls, n = self.hess, self.hessp, objective.calls, len(point.x)
        multiply: Callable[[Floats], Any]
        if hess:
            result = self._unread[1] if self._unread and self._unread[0] is point else self.glance(objective, point)
            found, self._unread = self._read(result, n), None
            if isinstance(found, SymmetricMatrix):
                return found.finite()
            multiply, name = (lambda vector: found @ vector.copy()), "The operator from hess"
        elif hessp:
            multiply, name = (lambda vector: calls.second_order(hessp, point.x, vector)), "hessp"
        else:
            return difference_probe(objective, point)
        return ProductProbe(
            lambda vector: as_vector(multiply(vector), n, name).astype(float, copy=False),
            objective.box,
            point.x,
            objective.precision.size,
        )
