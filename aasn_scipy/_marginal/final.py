"""What a result does later: the joint precision of all estimates, and the solves of a profile."""

import math

import numpy as np
import scipy.sparse as sp

from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.outcome import Outcome, Status
from aasn_scipy._inference.deferred import Deferred
from aasn_scipy._inference.snapshot import NOTABLE_SPREAD, Snapshot, Unavailable
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._marginal import hessian, variances
from aasn_scipy._marginal.fit import OuterFit
from aasn_scipy._marginal.shape import Shape
from aasn_scipy._precision.precision import CLEAR

_SCATTER = NOTABLE_SPREAD / 3  # of a curvature from draws
_FLAT = CLEAR * EPSILON  # a curvature in the frame's units
_FEWEST_DRAWS = 5  # for a measure of their scatter


class FinalPrecision(Deferred):
    """The matrix whose inverse has V = (d²L/dθ²)⁻¹ for θ, and S + J V Jᵀ for u, with J = dû/dθ.

    It is H for u, -H J between u and θ, and d²L/dθ² + JᵀH J for θ. So it is as sparse as H but for the rows of θ.
    """

    def __init__(self, fit: OuterFit) -> None:
        super().__init__(fit.likelihood.joint.calls)
        self._likelihood, self._mode, self._box = fit.likelihood, fit.likelihood.anchor, fit.open_box

    def snapshot(self) -> Snapshot:
        likelihood, mode, joint = self._likelihood, self._mode, self._likelihood.joint
        if not abs(joint.calls.value(mode.point.x) - mode.point.value) <= CLEAR * mode.error:
            raise Unavailable(
                "The objective at res.x is no longer what it was, so its data has changed since the fit. Ask for the "
                "errors before changing the data, or fit again."
            )
        likelihood.anchor, free = mode, self._box.interior(likelihood.theta(mode))
        doubt, block = np.zeros(joint.box.n), mode.conditional.estimate.matrix
        if not free.any():
            return Snapshot(block, doubt)
        shape = likelihood.shape(mode, self._box, is_renewed=True)  # along the tangents of this very point
        matrix, spread = self._outer_hessian(shape, free)
        moves = np.where(joint.is_random, shape.frame.tangents[free], 0.0)
        pulls = np.array([block.dot(move) for move in moves])
        rows, members = -pulls, joint.outer[free]
        rows[:, members] = (matrix[np.ix_(free, free)] + moves @ pulls.T) / 2
        doubt[members] = _FLAT / shape.frame.units[free] ** 2 / (np.abs(2 * rows[:, members].diagonal()) + 1e-300)
        places = sp.csr_array((np.ones(len(members)), (members, np.arange(len(members)))), (len(doubt), len(members)))
        border = places @ sp.csr_array(rows)
        return Snapshot(_with_border(block, border, joint.outer), doubt, spread)

    def _outer_hessian(self, shape: Shape, free: Mask) -> hessian.OuterHessian:
        drawn = hessian.from_draws(self._likelihood, shape, free, _SCATTER, _FEWEST_DRAWS)
        if drawn and (error := hessian.miss_of(self._likelihood, shape, free, drawn.matrix)) <= NOTABLE_SPREAD:
            return drawn._replace(error=max(drawn.error, error))
        found = hessian.from_gradients(self._likelihood, shape, free)
        if not np.isfinite(found.matrix).all():
            raise Unavailable("There is no Hessian, since the random effects have no regular mode just beside res.x.")
        return hessian.vetted(self._likelihood, shape, free, found)

    def spread_within(self, snapshot: Snapshot, members: Mask) -> float:
        return snapshot.spread

    def products(self) -> Curvature:
        raise AssertionError("There is always a matrix.")


def _with_border(block: SymmetricMatrix, border: sp.csr_array, outer: np.ndarray) -> SymmetricMatrix:
    inner = block.to_scipy()
    inner.data[block.pattern.diagonal[outer]] = 0.0
    whole = sp.csr_array(inner + border + border.T + sp.identity(block.pattern.n) * 1e-300)
    whole.sum_duplicates()
    return SymmetricMatrix(Pattern(whole.indptr, whole.indices), whole.data)


class OuterRefitter:
    """Takes and gives points in all of x, as a profile does."""

    def __init__(self, fit: OuterFit) -> None:
        self._fit, self._best, self.box = fit, fit.likelihood.anchor, fit.likelihood.joint.box
        self._settings = fit.settings._replace(gtol=None, xtol=None, ftol=None, maxiter=math.inf)

    def value(self, x: Floats) -> float:
        mode = self._best
        return mode.value + self._fit.likelihood.joint.calls.value(x) - mode.point.value

    def __call__(self, x: Floats, box: Box) -> tuple[Outcome, Point]:
        fit, likelihood, outer = self._fit, self._fit.likelihood, self._fit.likelihood.joint.outer
        if (effects := np.flatnonzero(box.fixed & likelihood.joint.is_random)).size:
            raise ValueError(f"Only outer parameters have a profile, and x[{effects[0]}] is a random effect.")
        likelihood.anchor, theta = self._best, x[outer]
        is_pinned = box.fixed[outer] & ~fit.box.fixed
        for index in np.flatnonzero(is_pinned).tolist():
            theta[index] = self._short_of_zero(index, theta[index])
        if not (mode := likelihood.at(theta)):
            return Outcome(Status.NOT_FINITE, "The random effects have no regular mode."), Point(x, math.inf, x)
        likelihood.anchor = mode
        within = Box(np.where(is_pinned, theta, fit.box.lower), np.where(is_pinned, theta, fit.box.upper))
        outcome = OuterFit(likelihood, within, self._settings, fit.solver).run()
        return outcome, Point(box.clip(likelihood.anchor.point.x), likelihood.anchor.value, np.zeros(len(x)))

    def _short_of_zero(self, index: int, wanted: float) -> float:
        """Beyond the point where a variance has vanished, L stays as it is there."""
        fit, likelihood = self._fit, self._fit.likelihood
        here = likelihood.theta(self._best)[index]
        variance = fit.held.get(index) or variances.variance_of(likelihood.shape(self._best, fit.open_box), index)
        if not variance or (wanted - here) / variance.stride <= 0:
            return wanted
        if index not in fit.held:
            variances.run_down(likelihood, variance, wanted, may_rise=True)
        return float(likelihood.theta(likelihood.anchor)[index])
