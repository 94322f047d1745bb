"""A least-squares problem as the solver sees it: the cost, and its gradient Jᵀρ'r."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._calls.functions import Evaluation, UserFunction
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.outcome import limit_reached
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.gram import Gram
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.second_order import SecondOrder
from aasn_scipy._precision.axes import Axes
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import ROUNDINGS, SETTLED
from aasn_scipy._precision.reading import Reading, ValueReading
from aasn_scipy._sparsity.probes import Probe, ProductProbe
from aasn_scipy._squares.differences import JacobianDifferences
from aasn_scipy._squares.functions import read_jacobian, read_sparsity, require_length
from aasn_scipy._squares.loss import Loss
from aasn_scipy._squares.weak_directions import with_weak_directions

_LAST_DIGITS = 1e-12  # of the cost: such a step is about 1e-5 standard errors long


@dataclass
class Fit:
    """What is known at a point."""

    x: Floats
    residuals: Floats
    cost: float
    jacobian: Any = None
    is_checked: bool = False  # whether the Jacobian's difference steps were found from the response
    weak_error: float | None = None  # of its least singular values, if those were measured apart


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
        gram: Gram | None = None,
    ) -> None:
        cost = Evaluation(lambda x: self._fit_at(x).cost, (), value=True, gradient=False)
        gradient = Evaluation(self._gradient_at, (), value=False, gradient=True)
        super().__init__(Calls(cost, gradient, box, jac_is_pure=True), box, x, None, relative_step)
        self.residual_calls, self.loss, self._max_nfev = residuals, loss, max_nfev
        self.nfev = self.njev = 0
        self._may_be_plain = False  # each gradient would be a Jacobian
        self.gram = gram or Gram()
        self._latest: Fit | None = None
        self._lowest: Fit | None = None  # a search may go back to it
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
    def jacobian_error(self) -> float:
        """Relative to its columns."""
        return self.estimates.error if self.estimates else 0.0

    def weak_error(self, fit: Fit) -> float:
        """Of the least singular values of the Jacobian, when its columns are scaled to unit length."""
        return self.jacobian_error if fit.weak_error is None else fit.weak_error

    def tolerance(self, value: float) -> float:
        """A cost holds no constant, so its own size is the measure."""
        return max(self.precision.noise(value), SETTLED * value)

    def is_negligible(self, point: Point, gain: float, slope_error: Callable[[], float]) -> bool:
        if gain <= max(max(_LAST_DIGITS, self.jacobian_error**2) * point.value, self.precision.measured_noise):
            return True
        return gain <= self.tolerance(point.value) and gain <= slope_error() / ROUNDINGS

    def slope_error(self, point: Point, curvature: Curvature, direction: Floats) -> float:
        change = math.sqrt(dot(direction * curvature.stiffness, direction))
        own = self.jacobian_error * math.sqrt(2 * point.value) * change
        return own + super().slope_error(point, curvature, direction)

    def within(self, x: Floats, box: Box) -> "Squares":
        """The same problem from another start and within another box, with the structures found so far."""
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
            gram=self.gram,
        )

    def _new_reading(self, point: Point, axes: Axes) -> Reading:
        """Of the cost itself, where each gradient would take a Jacobian by differences."""
        if self.has_users_gradient:
            return super()._new_reading(point, axes)
        cost = Evaluation(self.cost_at, (), value=True, gradient=False)
        return ValueReading(Calls(cost, None, self.box), self.box, self.precision, point, axes)

    def cost_at(self, x: Floats) -> float:
        """For a difference, which `nfev` leaves out."""
        return self.loss.cost(self.residual_calls.gradient(x))

    def residuals_at(self, x: Floats) -> Floats:
        return self._fit_at(x).residuals

    def _fit_at(self, x: Floats) -> Fit:
        for fit in (self._latest, self._lowest, *self._kept):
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
        if not self._lowest or self._latest.cost <= self._lowest.cost:
            self._lowest = self._latest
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
            if np.isfinite(fit.residuals[i]):
                raise ValueError(
                    f"The cost overflows at the start, where residual {i} is {fit.residuals[i]:.3g}. Start nearer to "
                    "the solution, or scale the residuals down."
                )
            raise ValueError(f"The residuals must be finite at the start, but residual {i} is {fit.residuals[i]}.")
        self._kept, point.value = [fit, fit], fit.cost
        self.precision.start(point)
        if (start := self.point(point.x, fit.cost)) is None:
            raise ValueError("The Jacobian must be finite at the start. Start elsewhere, or tighten the bounds.")
        point.gradient = start.gradient
        self._learn_terms(fit)

    def trial(self, x: Floats, value: float) -> Point | None:
        """With the current point's Jacobian."""
        gradient = self.tamed(x, self._kept[0].jacobian.T @ self.loss.slopes(self.residuals_at(x)))
        return None if gradient is None else Point(x, value, gradient)

    def completed(self, trial: Point) -> Point | None:
        return self.point(trial.x, trial.value)

    def lowest(self, last: Point) -> Point:
        """A limit may fall in the middle of a search, after a lower point than `last` was seen."""
        fit = self._lowest
        return (self.point(fit.x, fit.cost) if fit and fit.cost < last.value else None) or last

    def move_to(self, point: Point) -> None:
        super().move_to(point)
        self._learn_terms(fit := self.linearised(point.x))
        self._kept = [fit, fit if fit.cost <= self._kept[1].cost else self._kept[1]]

    def _learn_terms(self, fit: Fit) -> None:
        model = np.linalg.norm(fit.jacobian @ np.abs(fit.x)) / math.sqrt(len(fit.residuals))  # a guess at its size
        self.precision.learn_terms(float(model) * math.sqrt(2 * fit.cost))

    def sharpened(self, point: Point, is_thorough: bool = False) -> Point | None:
        """A complete pattern and measured steps. Failing those, and unless it is for a verdict, central differences."""
        fit, estimates = self.linearised(point.x), self.estimates
        if estimates is None:
            return None
        better = fit.jacobian
        if not fit.is_checked:
            better, fit.is_checked = estimates.checked(fit.x, fit.residuals, better, is_thorough), is_thorough
            if is_thorough and self.is_small and estimates.error and isinstance(better, np.ndarray):
                better, fit.weak_error = with_weak_directions(
                    self.residual_calls, self.box, fit.x, self.precision.extent, better, estimates.error
                )
        if better is fit.jacobian and not is_thorough and estimates.sharpen():
            better = estimates(fit.x, fit.residuals)
        if better is fit.jacobian or not np.isfinite(better.sum()):
            return None
        fit.jacobian, self.njev = better, self.njev + 1
        self._learn_terms(fit)
        return self.point(point.x, point.value)


class JacobianProducts(SecondOrder):
    """JᵀW J where the Jacobian is an operator, which leaves the choice of steps to the general policy."""

    def __init__(self, squares: Squares) -> None:
        super().__init__()
        self._squares = squares

    @property
    def gives_products(self) -> bool:
        return True

    def at(self, objective: Objective, point: Point) -> Probe:
        fit = self._squares.linearised(point.x)
        jacobian, weights = fit.jacobian, self._squares.loss.weights(fit.residuals)
        return ProductProbe(
            lambda vector: np.asarray(jacobian.T @ (weights * (jacobian @ vector)), float),
            objective.box,
            point.x,
            objective.precision.size,
        )
