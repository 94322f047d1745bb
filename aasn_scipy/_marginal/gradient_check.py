"""Whether the gradient in θ is f's. The first solve has checked that in the random effects."""

import numpy as np

from aasn_scipy._core.box import Box
from aasn_scipy._core.outcome import Status, Stop
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._marginal.likelihood import Likelihood
from aasn_scipy._precision.precision import CLEAR

_LENGTH = 0.1  # of the frame's units
_SLIP = 0.01  # an error of a slope in those units; it moves an estimate by at least as many standard errors


def require_right_gradient(likelihood: Likelihood, box: Box) -> None:
    """By Simpson's rule along a generic mixture of the tangents."""
    joint, mode, frame = likelihood.joint, likelihood.anchor, likelihood.frame
    theta, start = likelihood.theta(mode), mode.point
    way = (box.offset(theta, _LENGTH * frame.units * generic_weights(box.n, seed=34)) - theta) @ frame.tangents
    middle, end = (joint.with_gradient(x := joint.box.along(start.x, k, way), joint.calls.value(x)) for k in (0.5, 1))
    if not (middle and end):
        return
    claimed = float((start.gradient + 4 * middle.gradient + end.gradient) @ (end.x - start.x)) / 6
    if abs((change := end.value - start.value) - claimed) > max(_SLIP * _LENGTH, CLEAR * np.spacing(abs(end.value))):
        raise Stop(
            Status.WRONG_GRADIENT,
            "The gradient disagrees with the objective: along a short step in the outer parameters it predicts a "
            f"change of {claimed:.3g}, but the objective changes by {change:.3g}. Run check_derivatives.",
        )
