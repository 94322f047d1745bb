"""The Hessian at the final point, worked out anew and only when it is asked for.

The solver's last estimate may be old, updated, or good to a few digits only. Here two one-sided estimates, with steps
h and 2h, are extrapolated to second order, and the result is then tested along its soft modes.
"""

import math

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._inference.deferred import Deferred
from aasn_scipy._inference.snapshot import Snapshot, Unavailable
from aasn_scipy._inference.soft_modes import SoftModes
from aasn_scipy._linalg.curvature import Curvature, positive_stiffness
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._model.hessians import Hessians
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import NEARBY, SMALL_PROBLEM
from aasn_scipy._sparsity.coloring import Coloring
from aasn_scipy._sparsity.estimate import extrapolate, fine_relative_step
from aasn_scipy._sparsity.estimator import LARGEST_DENSE, Estimator
from aasn_scipy._sparsity.probes import Probe, ProductProbe, difference_probe
from aasn_scipy._sparsity.products import Products, estimate_stiffness

_AGREEMENT = 3e-3  # between the two estimates; the extrapolation's error is about its square
_OTHER_STEPS = (1 / 30, 1e-3, 30)  # tried for the variables whose estimates disagree
_LARGEST_DRIFT = 1e-5  # scaled; beyond this an unfinished solve is no longer mistaken for a singular Hessian
_ROUNDINGS = 1e4  # by which a repeated call may differ, as when the BLAS's threads have changed


class FinalHessian(Deferred):
    """Holds on to the user's functions, but to none of the solver's matrices."""

    def __init__(self, objective: Objective, source: Hessians, point: Point) -> None:
        super().__init__(objective.calls)
        self._objective, self._point = objective, point
        self._given = source.given.for_factors()
        self._pattern = source.estimator.pattern if source.estimator else source.given.pattern
        self._pattern_is_users = not source.estimator or source.estimator.pattern_is_users
        self._stiffness: Floats | None = None

    def snapshot(self) -> Snapshot | str:
        """The matrix, or the reason why there are only products."""
        self._require_same_problem()
        found = self._given.at(self._objective, self._point)
        if isinstance(found, SymmetricMatrix):
            return Snapshot(found, self._drift_of_given(found))
        if not isinstance(found, ProductProbe):
            self._calibrate()
            found = difference_probe(self._objective, self._point)
        n = self._objective.box.n
        pattern = Pattern.dense(n) if n <= SMALL_PROBLEM else self._pattern
        estimator = Estimator(self._objective, pattern, pattern_is_users=self._pattern_is_users)
        matrix = estimator.obtain(self._point, found)
        if matrix is None or estimator.coloring is None:
            return (
                f"{estimator.obstacle}. A dense Hessian is estimated for at most {LARGEST_DENSE:,} variables, and "
                f"there are {n:,}. {self._given.how_to_give_a_matrix()} As it is, only hess_inv and covariance work, "
                "by iteration, and only before the result is pickled."
            )
        if isinstance(found, ProductProbe):
            return Snapshot(matrix, np.zeros(n))
        curvature = Curvature.of(matrix, self._point.gradient, self._objective.precision.size)
        objective, point = self._objective, self._point
        objective.precision.learn_curvature(point, curvature)
        snapshot, drift = self._extrapolate(estimator.coloring, curvature.stiffness)
        kept = ~self._vanishes(curvature.stiffness, drift)
        drift = np.fmin(drift, _LARGEST_DRIFT)
        snapshot = Snapshot(_among(snapshot.matrix, kept), snapshot.doubt + drift)
        return SoftModes(objective, point, snapshot, objective.box.interior(point.x) & kept).vetted(drift)

    def _vanishes(self, stiffness: Floats, drift: Floats) -> Mask:
        """As at a quartic's minimum, a curvature may vanish over the negligible step that is left."""
        gradient = self._point.gradient
        return (drift >= 1) & ~(gradient / stiffness * gradient > EPSILON * self._objective.precision.decrease)

    def _calibrate(self) -> None:
        """The noise and the steps. A run measures them only as far as its own verdict needs."""
        objective, point, precision = self._objective, self._point, self._objective.precision
        if objective.differences:
            objective.measure_noise(point, precision.scale * ~objective.box.fixed)
            objective.sharpened(point, is_thorough=True)
            return
        objective.measure_gradient_noise(point)
        if objective.is_small:
            objective.survey(point)
        else:
            objective.measure_stiffness(point, precision.known_curvatures(precision.magnitude / precision.size**2))

    def spread_within(self, snapshot: Snapshot, members: Mask) -> float:
        self._require_same_problem()
        return SoftModes(self._objective, self._point, snapshot, members).spread()

    def products(self) -> Curvature:
        self._require_same_problem()
        probe = self._given.at(self._objective, self._point)
        assert isinstance(probe, Probe)
        products, size = Products(probe), self._objective.precision.size
        if self._stiffness is None:
            self._stiffness = estimate_stiffness(products, size, self._objective.box.fixed)
        return Curvature(products, positive_stiffness(self._stiffness, np.zeros(len(size)), size))

    def _require_same_problem(self) -> None:
        objective, point = self._objective, self._point
        if not (math.isfinite(point.value) and np.isfinite(point.gradient).all()):
            raise Unavailable("There is no Hessian, since the run ended without a finite value and gradient.")
        value = objective.value(point.x)
        gradient = (
            point.gradient if objective.differences else objective.tamed(point.x, objective.gradient(point.x, value))
        )
        if gradient is not None and value == point.value and np.array_equal(gradient, point.gradient):
            return
        if gradient is None or not self._differs_by_rounding(value, gradient):
            raise Unavailable(
                "The objective or its gradient at res.x is no longer what the result holds, so its data "
                "has changed since the solve. Ask for the Hessian before changing the data, or solve again."
            )

    def _differs_by_rounding(self, value: float, gradient: Floats) -> bool:
        """Rounding is measured by what a change in the last digits of x does."""
        objective, point = self._objective, self._point
        if objective.differences:
            return abs(value - point.value) <= 100 * objective.precision.value_error(value)
        relative = min(_ROUNDINGS * objective.precision.gradient_epsilon, 1e-5)
        size = objective.precision.size
        nearby = objective.box.offset(point.x, relative * size * generic_weights(len(size), seed=5))
        wobble = np.abs(objective.gradient(nearby, math.nan) - gradient) + relative * np.abs(gradient)
        allowed = float(np.nanmax(wobble * size * ~objective.box.fixed))
        return bool(
            np.max(np.abs(gradient - point.gradient) * size) <= allowed
            and abs(value - point.value) <= relative * abs(value) + allowed
        )

    def _drift_of_given(self, matrix: SymmetricMatrix) -> Floats:
        """A Hessian that is singular at the exact solution is not quite so here. See what the last step would do."""
        box, point = self._objective.box, self._point
        stiffness = positive_stiffness(np.abs(matrix.diagonal()), point.gradient, self._objective.precision.size)
        nearer = Point(
            box.along(point.x, -1.0, point.gradient / stiffness * box.interior(point.x)), math.nan, point.gradient
        )
        other = self._given.at(self._objective, nearer)
        if not isinstance(other, SymmetricMatrix) or other.pattern is not matrix.pattern:
            return np.zeros(box.n)
        change = SymmetricMatrix(matrix.pattern, other.values - matrix.values)
        return np.minimum(10 * self._scaled_row_sums(change, stiffness), _LARGEST_DRIFT)

    def _scaled_row_sums(self, matrix: SymmetricMatrix, stiffness: Floats) -> Floats:
        scale = self._objective.box.interior(self._point.x) / np.sqrt(stiffness)
        return scale * matrix.magnitude(scale)

    def _extrapolate(self, coloring: Coloring, stiffness: Floats) -> tuple[Snapshot, Floats]:
        """The estimate, and how much each scaled row may yet change on the way to the exact solution."""
        objective, point = self._objective, self._point
        precision = objective.precision
        if objective.differences:
            relative = (precision.value_error(point.value) / (precision.magnitude or math.inf)) ** 0.25
        else:
            terms = math.sqrt(stiffness * point.x @ point.x / (precision.magnitude or math.inf))  # that cancel
            relative = fine_relative_step(max(precision.gradient_epsilon, EPSILON * terms))
        relative = max(relative, fine_relative_step(EPSILON))
        first = np.maximum(relative * precision.reach(stiffness), EPSILON / NEARBY * np.abs(point.x))
        steps = first
        matrix, disagreement = self._two_estimates(coloring, steps, stiffness)
        if (disagreement > _AGREEMENT).any():
            for factor in _OTHER_STEPS:
                if (poor := disagreement > _AGREEMENT).any():
                    trial = np.where(poor, factor * first, steps)
                    now = self._two_estimates(coloring, trial, stiffness)[1]
                    steps, disagreement = np.where(now < disagreement, trial, steps), np.minimum(now, disagreement)
            matrix, disagreement = self._two_estimates(coloring, steps, stiffness)
        last_step = np.abs(point.gradient) / stiffness
        drift = 10 * disagreement * last_step / steps
        return Snapshot(matrix, np.minimum(3 * disagreement, 3 * disagreement**2 + 10 * relative**2)), drift

    def _two_estimates(self, coloring: Coloring, lengths: Floats, stiffness: Floats) -> tuple[SymmetricMatrix, Floats]:
        matrix, difference = extrapolate(self._objective, self._point, coloring, lengths)
        disagreement = np.nan_to_num(self._scaled_row_sums(difference, stiffness), nan=np.inf)
        has_drowned = (matrix.diagonal() == 0) & (self._objective.precision.measured > 0)  # and so the two agree
        return matrix, np.maximum(disagreement, has_drowned)


def _among(matrix: SymmetricMatrix, kept: Mask) -> SymmetricMatrix:
    """With zeros in all other rows and columns."""
    pattern = matrix.pattern
    return SymmetricMatrix(pattern, matrix.values * (kept[pattern.indices] & np.repeat(kept, np.diff(pattern.indptr))))
