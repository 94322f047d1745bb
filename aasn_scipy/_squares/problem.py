"""A least-squares problem as the solver sees it: the cost, its gradient Jᵀρ'r, and JᵀW J as its matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from aasn_scipy._calls.calls import Calls
from aasn_scipy._calls.functions import Evaluation, UserFunction
from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.outcome import limit_reached
from aasn_scipy._linalg.gram import Gram, WithRoot
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._model.second_order import SecondOrder
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import SMALL_PROBLEM
from aasn_scipy._sparsity.probes import Probe, ProductProbe
from aasn_scipy._squares.differences import JacobianDifferences
from aasn_scipy._squares.functions import read_jacobian, read_sparsity, require_length
from aasn_scipy._squares.loss import Loss
from aasn_scipy._squares.residual_curvature import ResidualCurvature


@dataclass
class Fit:
    """What is known at a point."""

    x: Floats
    residuals: Floats
    cost: float
    jacobian: Any = None


class Squares(Objective):
    """`jac` is the user's function, or the name of a difference scheme. `nfev` leaves differences out, as in SciPy."""

    def __init__(
        self,
        residuals: Calls,
        jac: UserFunction | str,
        loss: Loss,
        box: Box,
        x: Floats,
        *,
        pattern: Any,
        relative_step: Floats | None,
        max_nfev: float,
        report: Callable[[str], None],
    ) -> None:
        cost = Evaluation(lambda x: self._fit_at(x).cost, (), value=True, gradient=False)
        gradient = Evaluation(self._gradient_at, (), value=False, gradient=True)
        super().__init__(Calls(cost, gradient, box, jac_is_pure=True), box, x, None, relative_step)
        self.residual_calls, self.loss, self._max_nfev = residuals, loss, max_nfev
        self.nfev = self.njev = 0
        self._latest: Fit | None = None
        self._kept: list[Fit] = []  # the current point and the lowest one, then the last with a Jacobian
        if pattern is not None:
            pattern = read_sparsity(pattern, (len(self._fit_at(x).residuals), box.n))
        self._jac = jac if isinstance(jac, UserFunction) else None
        self.estimates = (
            JacobianDifferences(residuals, box, self.precision, jac, pattern, report) if isinstance(jac, str) else None
        )

    @property
    def has_users_gradient(self) -> bool:
        return self.estimates is None

    @property
    def resolvable_share(self) -> float:
        if self.estimates is None or self.estimates.scheme == "cs":
            return 0.0
        return self.residual_calls.gradient_epsilon ** (0.75 if self.estimates.scheme == "2-point" else 0.9)

    def within(self, x: Floats, box: Box) -> "Squares":
        return Squares(
            self.residual_calls,
            self._jac or (self.estimates.scheme if self.estimates else ""),
            self.loss,
            box,
            x,
            pattern=self.estimates and self.estimates.pattern,
            relative_step=self.precision.relative,
            max_nfev=math.inf,
            report=lambda description: None,
        )

    def _fit_at(self, x: Floats) -> Fit:
        for fit in (self._latest, *self._kept):
            if fit and np.array_equal(fit.x, x):
                return fit
        if self.nfev >= self._max_nfev:
            raise limit_reached("max_nfev", self._max_nfev, f"{self.nfev} evaluations")
        self.nfev += 1
        residuals = self.residual_calls.gradient(x)
        if self._latest:
            require_length(residuals, len(self._latest.residuals))
        with np.errstate(all="ignore"):
            self._latest = Fit(x, residuals, self.loss.cost(residuals))
        return self._latest

    def linearised(self, x: Floats) -> Fit:
        fit = self._fit_at(x)
        if fit.jacobian is None:
            self.njev += 1
            if self.estimates:
                with np.errstate(all="ignore"):
                    fit.jacobian = self.estimates(x, fit.residuals)
            elif self._jac:
                if fit is not self._latest:  # `jac` may use what `fun` stored
                    self.residual_calls.gradient(x)
                fit.jacobian = read_jacobian(self._jac(x), (len(fit.residuals), len(x)), "The result of jac")
            self._kept[2:] = [fit]
        return fit

    def _gradient_at(self, x: Floats) -> Floats:
        fit = self.linearised(x)
        with np.errstate(all="ignore"):
            return fit.jacobian.T @ self.loss.slopes(fit.residuals)

    def start(self, point: Point) -> None:
        fit = self._fit_at(point.x)
        if not math.isfinite(fit.cost):
            i = int(np.argmax(np.nan_to_num(np.abs(fit.residuals), nan=np.inf, posinf=np.inf)))
            raise ValueError(f"The residuals must be finite at the start, but residual {i} is {fit.residuals[i]}.")
        self._kept, point.value = [fit, fit], fit.cost
        self.precision.start_with_epsilon(point, self.residual_calls.gradient_epsilon)
        if (start := self.point(point.x, fit.cost)) is None:
            raise ValueError("The Jacobian must be finite at the start. Start elsewhere, or tighten the bounds.")
        point.gradient = start.gradient

    def move_to(self, point: Point) -> None:
        super().move_to(point)
        fit = self.linearised(point.x)
        model = np.linalg.norm(fit.jacobian @ np.abs(fit.x)) / math.sqrt(len(fit.residuals))  # a guess at its size
        self.precision.learn_terms(float(model) * math.sqrt(2 * fit.cost))
        self._kept = [fit, fit if fit.cost <= self._kept[1].cost else self._kept[1]]

    def refine(self, point: Point, has_failed: bool) -> Point | None:
        """A complete pattern before any success, and central differences after a failed step."""
        fit, estimates = self.linearised(point.x), self.estimates
        if estimates is None:
            return None
        if not (estimates.repair(fit.x, fit.residuals, fit.jacobian) or (has_failed and estimates.sharpen())):
            return None
        fit.jacobian = None
        return self.point(point.x, point.value)


class GaussNewton(SecondOrder):
    is_gauss_newton = True

    def __init__(self, squares: Squares, gram: Gram | None = None) -> None:
        super().__init__()
        self._squares, self._gram = squares, gram or Gram()
        self._rest: ResidualCurvature | None = None

    def within(self, x: Floats, box: Box) -> tuple[Objective, SecondOrder]:
        """The same problem from another start and within another box, with the structures found so far."""
        squares = self._squares.within(x, box)
        return squares, GaussNewton(squares, self._gram)

    @property
    def gives_matrices(self) -> bool:
        return True

    @property
    def relative_error(self) -> float:
        return (EPSILON**0.5 if self._squares.estimates else EPSILON**0.75) ** 2

    def at(self, objective: Objective, point: Point) -> SymmetricMatrix | Probe:
        fit = self._squares.linearised(point.x)
        jacobian, weights = fit.jacobian, self._squares.loss.weights(fit.residuals)
        if isinstance(jacobian, LinearOperator):
            return ProductProbe(
                lambda vector: np.asarray(jacobian.T @ (weights * (jacobian @ vector)), float),
                objective.box,
                point.x,
                objective.precision.size,
            )
        matrix = self._gram(jacobian, weights).finite()
        if isinstance(matrix, WithRoot) and len(point.x) <= SMALL_PROBLEM:
            self._rest = self._rest or ResidualCurvature(len(point.x))
            return self._rest.added_to(matrix, fit.x, jacobian, self._squares.loss.slopes(fit.residuals))
        return matrix
