"""How a run ends, for any reason but a limit or a callback: the one way to a success, and the table of failures."""

import math

from aasn_scipy._core.box import Point
from aasn_scipy._core.outcome import Ground, Outcome, Status, Stop
from aasn_scipy._core.settings import Settings
from aasn_scipy._model.step import Step
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR
from aasn_scipy._verdict.escape import EscapeWatch
from aasn_scipy._verdict.gradient_check import Mismatch, mismatch_along, mismatch_at_solution
from aasn_scipy._verdict.stopping import Claim


def success(objective: Objective, escape: EscapeWatch, gtol: float | None, point: Point, claim: Claim) -> Outcome:
    """Unless no minimiser exists, or the gradient is not f's."""
    escape.check(point, not claim.is_users)
    _require_right_gradient(objective, point, mismatch_at_solution(objective, point))
    evidence, optimality = claim.evidence, objective.box.optimality(point.x, point.gradient)
    if gtol is not None and optimality > gtol and not claim.is_users:
        evidence += f" The projected gradient stays at {optimality:.2g}, above gtol = {gtol:g}."
    return Outcome(Status.CONVERGED, f"Converged: {evidence}", claim.ground)


def is_a_cliff(objective: Objective, point: Point, obstacle: float) -> bool:
    """Whether f changed at a trial by far more than any error of the model explains."""
    return not abs(obstacle) <= max(CLEAR * objective.tolerance(point.value), objective.precision.magnitude / 100)


def diagnose(
    objective: Objective,
    escape: EscapeWatch,
    settings: Settings,
    point: Point,
    step: Step,
    obstacle: float,
    creep: float | None,
) -> Claim:
    """For a measured step that cannot be taken. `obstacle` is what its search last met. Failures are raised."""
    optimality, noise = objective.box.optimality(point.x, point.gradient), objective.precision.noise(point.value)
    escape.check(point)
    if obstacle == -math.inf:
        raise escape.abyss(point)
    if not abs(obstacle) < math.inf:
        raise Stop(
            Status.NOT_FINITE,
            "The objective or its gradient is not finite at every trial step, with the projected gradient still "
            f"at {optimality:.2g}. Tighten the bounds to where both are finite.",
        )
    if is_a_cliff(objective, point, obstacle):
        raise Stop(
            Status.NO_PROGRESS,
            "No further progress: the objective is still falling where it stops being smooth and jumps, as at the "
            "edge of its domain. Give that edge as bounds, change variables to remove it, or start further inside.",
        )
    mismatch = mismatch_along(objective, point, step.direction, ignored=0)
    _require_right_gradient(objective, point, mismatch)
    if mismatch and step.gain <= 10 * mismatch.slope_error:
        return Claim(
            f"as far as the gradient allows. It is slightly inexact, as from an inner solver, and promises "
            f"{step.gain:.2g} more than the objective gives. Tighten that solver's tolerance for more digits.",
            Ground.DECREASE,
            is_users=False,
        )
    if creep is not None:
        raise Stop(
            Status.NO_PROGRESS,
            f"No further progress: the run creeps. Its later steps gained only {creep:.2g}, and the "
            f"projected gradient is {optimality:.2g}. Some parameters are hardly determined: fix, bound or "
            "penalise them. To go on all the same, start again from this point.",
        )
    raise Stop(
        Status.NO_PROGRESS,
        f"No further progress: the measured curvature promises a decrease of {step.gain:.2g}, above the objective's "
        f"noise of {noise:.2g}, but no step within maxls = {settings.maxls} achieves it. The projected gradient is "
        f"{optimality:.2g}. Check that the objective is smooth here, and run check_derivatives.",
    )


def _require_right_gradient(objective: Objective, point: Point, mismatch: Mismatch | None) -> None:
    if mismatch and not mismatch.is_slight:
        raise Stop(
            Status.WRONG_GRADIENT,
            f"The gradient disagrees with the objective: along a short step it predicts a change of "
            f"{mismatch.claimed:.3g}, but the objective changes by {mismatch.change:.3g}, and rounding explains "
            f"{objective.precision.noise(point.value):.1g}. Run check_derivatives.",
        )
