"""`aasn`: SciPy's conventions in, an `OptimizeResult` out."""

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from aasn_scipy._calls.calls import Calls
from aasn_scipy._calls.functions import SolverScope
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.outcome import Status, Stop
from aasn_scipy._core.settings import Settings
from aasn_scipy._inference.fields import InverseHessian
from aasn_scipy._inference.final_hessian import FinalHessian
from aasn_scipy._interface import inputs
from aasn_scipy._interface.callbacks import Callback
from aasn_scipy._interface.options import Options, read_options
from aasn_scipy._interface.progress import Progress
from aasn_scipy._interface.refit import Refitter
from aasn_scipy._interface.result import NO_FINAL_HESS, build_result
from aasn_scipy._linalg import memory
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._model.hessians import Hessians
from aasn_scipy._model.hints import Hints
from aasn_scipy._model.second_order import SecondOrder
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._newton import strategies
from aasn_scipy._newton.iteration import Iteration
from aasn_scipy._newton.loop import Newton
from aasn_scipy._precision.objective import Objective
from aasn_scipy._qp.solver import QPSolver


def aasn(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise a smooth function within bounds by an active-set Newton method.

    Pass it to `scipy.optimize.minimize` as ``method=aasn``, in place of ``"L-BFGS-B"``.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, callback
        As in `scipy.optimize.minimize`. No function is called outside the bounds.
    constraints
        Must be empty.
    hess_sparsity : sparse or dense matrix, optional
        Where the Hessian can be non-zero; one triangle is enough. Without it or `hess`, the solver finds the
        pattern itself when that pays.
    gtol, xtol, ftol : float, optional
        Stop on the projected gradient's infinity norm, the search direction's 2-norm, or the relative decrease.
        By default the test is one that does not depend on the units of `fun` or `x`.
    maxiter, maxfun, maxtime, maxls : number, optional
        Limits on iterations, calls of `fun` and of `jac`, seconds, and backtracks in a line search.
    maxcor : int, optional
        The number of quasi-Newton corrections that are kept.
    warm_start : OptimizeResult, optional
        An earlier result of the same size, whose pattern, scales and curvature this run starts from. It is only a
        hint, and the start is still `x0`.
    final_hess : bool, optional
        If false, the result keeps no function, and has no Hessian or standard errors.
    disp : bool, optional
        Print a line an iteration and a summary.
    workers : int or map-like callable, optional
        Where the independent calls of difference schemes run.
    finite_diff_rel_step : float or array_like, optional
        The difference step, relative to each variable's size.
    linear_solver : {"auto", "cholmod", "scipy"}, optional
        A named solver always factorises; ``"auto"`` iterates where that is cheaper.
    variant : {"refined", "paper"}, optional
        The default form of the method, or the published algorithm to the letter.
    identification : {"sqrt", "log", "gradient", "multiplier"}, optional
        The rule for guessing which bounds are active.
    band : float, optional
        That rule's width, the paper's ς.

    Returns
    -------
    OptimizeResult
        L-BFGS-B's fields, and ``nhev``, ``nfact``, ``hess``, ``optimality``, ``active_mask`` and ``linear_solver``.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from aasn_scipy import aasn
    >>> res = minimize(rosen, [-1.2, 1], jac=rosen_der, bounds=[(-2, 0.5), (-2, 2)], method=aasn)
    >>> res.success, res.x.round(6).tolist(), res.active_mask.tolist()
    (True, [0.5, 0.25], [1, 0])
    """
    inputs.refuse_constraints(constraints)
    x, args = inputs.read_point(x0, "x0"), inputs.read_args(args)
    box = inputs.read_bounds(bounds, len(x))
    chosen = read_options(options, len(x))
    second_order = inputs.read_second_order(hess, hessp, chosen.hess_sparsity, args, len(x))
    if chosen.settings.variant == "paper":
        second_order = second_order.for_factors()
    notify = None if callback is None else Callback(callback)
    backend = Backend(chosen.linear_solver, known=chosen.hints.analysis)
    calls = Calls(
        *inputs.read_functions(fun, jac, args),
        box,
        maxfun=chosen.maxfun,
        maxtime=chosen.maxtime,
        workers=chosen.workers,
    )

    def on_iterate(nit: int, point: Point, iteration: Iteration) -> None:
        progress.iterate(nit, point, iteration)
        if notify:
            notify(point, nit)

    with closing(calls), SolverScope(), memory.advising(_way_round_a_matrix(chosen, hess)):
        start = Point(box.clip(x), math.nan, np.full(len(x), np.nan))
        objective = Objective(calls, box, start.x, chosen.step, chosen.relative_step)
        solver = QPSolver(backend, calls.check_time)
        progress = Progress(chosen.disp, box, calls, solver)
        hessians, run, hints = Hessians(objective, second_order, progress.route), None, chosen.hints
        try:
            objective.start(start)
            objective.precision.follow(hints.value, hints.decrease)
            progress.iterate(0, start, None)
            strategy = strategies.for_objective(objective, hessians, solver, chosen.settings, start, hints)
            run = Newton(objective, strategy, solver, chosen.settings, start, on_iterate)
            outcome = run.run()
            hints = strategy.hints()._replace(
                analysis=solver.analysis(),
                value=run.best.value,
                decrease=objective.precision.decrease,
            )
        except Stop as stop:
            outcome = stop.outcome
        progress.summary(outcome.message)
        point, nit = (run.best, run.nit) if run else (start, 0)
        if outcome.status == Status.LIMIT and nit < chosen.settings.maxiter:
            point = calls.lowest(point)
        if chosen.final_hess:
            pose = partial(_pose_again, calls, chosen.step, chosen.relative_step)
            refitter = Refitter(pose, partial(_choose_again, hessians.known(), hints), box, chosen.settings)
            final = FinalHessian(objective, hessians, point)
            inverse = InverseHessian(box.interior(point.x), backend.choice, final, refitter=refitter)
        else:
            inverse = InverseHessian(box.interior(point.x), backend.choice, None, NO_FINAL_HESS)
            hints = hints._replace(matrix=None, coloring=None, analysis=None)
        inverse.hints = hints
        return build_result(outcome, point, nit, box, calls, solver, backend, inverse)


def _way_round_a_matrix(chosen: Options, hess: Any) -> str:
    changes = ["linear_solver='auto'"] * (chosen.linear_solver != "auto")
    changes += ["the default variant"] * (chosen.settings.variant == "paper")
    if changes:
        return f"With {' and '.join(changes)}, the solver iterates instead."
    return "The solver also works from `hessp`, or from the gradient alone." if callable(hess) else ""


def _pose_again(calls: Calls, step: Floats | None, relative_step: Floats | None, x: Floats, box: Box) -> Objective:
    return Objective(Calls(calls.fun, calls.jac, box), box, x, step, relative_step)


def _choose_again(
    given: SecondOrder, hints: Hints, objective: Objective, solver: QPSolver, settings: Settings, start: Point
) -> Strategy:
    return strategies.for_objective(objective, Hessians(objective, given), solver, settings, start, hints)
