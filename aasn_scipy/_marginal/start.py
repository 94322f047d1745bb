"""The first mode. The user's start may be anywhere, so the general solver leads the way, and names what is wrong."""

import math

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import Point
from aasn_scipy._core.outcome import Outcome, Status, Stop
from aasn_scipy._core.settings import Settings
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._marginal.block import RandomBlock
from aasn_scipy._marginal.joint import Joint
from aasn_scipy._marginal.modes import Mode, Modes
from aasn_scipy._model.hessians import Hessians
from aasn_scipy._model.hints import Hints
from aasn_scipy._model.policy import Policy
from aasn_scipy._model.second_order import SecondOrder
from aasn_scipy._newton.loop import Newton
from aasn_scipy._precision.objective import Objective
from aasn_scipy._qp.solver import QPSolver

_ROUGHLY = 1e-4  # ftol
_COARSE = 1e-8  # standard deviations of noise in the gradient; single precision leaves about ten times as much
_USELESS = 0.01  # an error of L
_NAMED = 8


def first_mode(joint: Joint, block: RandomBlock, modes: Modes, x: Floats, settings: Settings, hints: Hints) -> Mode:
    """Raises ValueError if there is none."""
    settings = settings._replace(gtol=None, xtol=None, maxiter=math.inf)
    for ftol in (_ROUGHLY, None):
        outcome, point, stiffness = _solve(joint, x, settings._replace(ftol=ftol), hints)
        _require_a_minimum(joint, outcome)
        block.guess_diagonal(stiffness)
        block.inflation, x = np.ones(len(x)), point.x
        mode = modes.find(start, None) if (start := joint.with_gradient(x, point.value)) else None
        if mode and mode.conditional.estimate.spacing.noise <= _COARSE and mode.error < _USELESS:
            return mode
    raise _explanation(joint, block, modes, x)


def _solve(joint: Joint, x: Floats, settings: Settings, hints: Hints) -> tuple[Outcome, Point, Floats]:
    objective, start = Objective(joint.calls, joint.holding_outer(x), x), Point(x, math.nan, np.empty(0))
    objective.start(start)
    solver = QPSolver(Backend("auto", is_quiet=True), joint.calls.check_time)
    hints = Hints(hints.diagonal, steps_without_a_matrix=100)  # the pattern is sought afterwards
    policy = Policy(objective, Hessians(objective, SecondOrder()), solver, settings, start, hints)
    run = Newton(objective, policy, solver, settings, start)
    return run.run(), run.best, policy.curvature.stiffness


def _require_a_minimum(joint: Joint, outcome: Outcome) -> None:
    if joint.calls.gradient_epsilon > EPSILON:
        raise _too_coarse("it comes in single precision")
    if outcome.status == Status.UNBOUNDED:
        raise ValueError(
            f"With the outer parameters at x0, fun has no minimum in the random effects. {outcome.message}"
        )
    if outcome.status in (Status.LIMIT, Status.WRONG_GRADIENT):
        raise Stop(outcome.status, outcome.message)


def _explanation(joint: Joint, block: RandomBlock, modes: Modes, x: Floats) -> ValueError:
    block.inflation = np.ones(len(x))
    if not (conditional := modes.conditional(x)):
        return ValueError(
            "With the outer parameters at x0, the Hessian in the random effects is singular or not finite at their "
            "mode: it changes with the length of the differences."
        )
    if not (noise := conditional.estimate.spacing.noise) <= _COARSE and conditional.is_definite:
        return _too_coarse(f"its noise is like that of moving an effect by {noise:.1g} of its standard deviation")
    weakest = conditional.draw(0)
    for _ in range(3):
        weakest = conditional.solve(conditional.stiffness * weakest / np.abs(weakest).max())
    shares = np.abs(weakest) * np.sqrt(conditional.stiffness)
    involved = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares >= shares.max() / 5)]
    more = f" and {len(involved) - _NAMED} more" if len(involved) > _NAMED else ""
    return ValueError(
        "With the outer parameters at x0, the Hessian in the random effects is singular at their mode, so the integral "
        f"has no Laplace approximation. Most involved: {', '.join(f'x[{i}]' for i in involved[:_NAMED])}{more}. Give "
        "them a proper prior, or take one of them out of `random`."
    )


def _too_coarse(evidence: str) -> ValueError:
    return ValueError(
        f"The gradient is too coarse for a determinant: {evidence}. laplace needs a smooth one in double precision. "
        "In JAX, set jax_enable_x64; tighten the tolerance of an inner solver; and centre data that lie far from zero."
    )
