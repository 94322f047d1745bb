"""`least_squares`: SciPy's function of that name, on this solver."""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from aasn_scipy._calls.calls import Calls
from aasn_scipy._calls.functions import SolverScope, UserFunction
from aasn_scipy._core.box import Point
from aasn_scipy._core.outcome import Status
from aasn_scipy._interface import squares_inputs
from aasn_scipy._interface.callbacks import Callback
from aasn_scipy._interface.options import read_workers
from aasn_scipy._interface.progress import Progress
from aasn_scipy._interface.refit import Refitter
from aasn_scipy._interface.squares_inputs import OWN_TEST
from aasn_scipy._interface.squares_result import build_result
from aasn_scipy._interface.warm_start import read_hints
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._model.hints import Hints
from aasn_scipy._newton import strategies
from aasn_scipy._newton.iteration import Iteration
from aasn_scipy._newton.loop import Newton
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._squares.functions import Residuals
from aasn_scipy._squares.loss import Loss
from aasn_scipy._squares.problem import Squares


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = OWN_TEST,
    xtol: float | None = OWN_TEST,
    gtol: float | None = OWN_TEST,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    warm_start: OptimizeResult | None = None,
) -> OptimizeResult:
    """Solve a nonlinear least-squares problem within bounds, in place of `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun, x0, jac, bounds, loss, f_scale, diff_step, max_nfev, verbose, args, kwargs, callback, workers
        As in SciPy. A start outside the bounds is clipped, and equal bounds fix a parameter.
    ftol, xtol, gtol : float or None, optional
        As in SciPy, except at the default of 1e-8, which stands for a test that does not depend on units.
    jac_sparsity : sparse or dense matrix, optional
        Without it or a `jac` function, the solver finds the pattern itself when that pays.
    x_scale : array_like or "jac", optional
        Checked, but not needed: the solver finds the scales itself.
    method, tr_solver, tr_options
        Ignored.
    warm_start : OptimizeResult, optional
        An earlier result with as many parameters, whose pattern and analysis this run starts from. It is only a hint,
        and the start is still `x0`.

    Returns
    -------
    OptimizeResult
        SciPy's fields, and ``nit`` and ``hess_inv``. `standard_errors` and `covariance` take it.

    Examples
    --------
    >>> import numpy as np
    >>> from aasn_scipy import least_squares, standard_errors
    >>> t, y = np.arange(4.0), np.array([2.0, 1.1, 0.45, 0.3])
    >>> res = least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, [1, 1], bounds=(0, np.inf))
    >>> res.x.round(2).tolist(), standard_errors(res).round(2).tolist()
    ([2.01, 0.67], [0.07, 0.05])
    """
    x, args = squares_inputs.read_start(x0), tuple(args)
    box = squares_inputs.read_sides(bounds, len(x))
    settings = squares_inputs.read_settings(ftol, xtol, gtol, len(x))
    squares_inputs.check_choices(fun, jac, x_scale, verbose, len(x))
    fun, jac = (partial(given, **kwargs) if kwargs and callable(given) else given for given in (fun, jac))
    notify = None if callback is None else Callback(callback)
    calls = Calls(None, Residuals(fun, args), box, workers=read_workers(1 if workers is None else workers))
    start = Point(box.clip(x), math.nan, np.empty(0))
    hints = read_hints(warm_start, len(x))
    solver = QPSolver(Backend("auto", known=hints.analysis), calls.check_time, prefers_factors=True)
    progress = Progress(verbose == 2, box, calls, solver)
    squares = Squares(
        calls,
        UserFunction(jac, args) if callable(jac) else jac,
        Loss(loss, f_scale),
        box,
        start.x,
        pattern=None if callable(jac) else jac_sparsity,
        relative_step=squares_inputs.read_step(diff_step, len(x)),
        max_nfev=squares_inputs.read_limit(max_nfev, len(x)),
        report=progress.route,
    )

    def on_iterate(nit: int, point: Point, iteration: Iteration) -> None:
        progress.iterate(nit, point, iteration)
        if notify:
            residuals = squares.linearised(point.x).residuals.copy()
            notify(point, nit, fun=residuals, cost=point.value, nfev=squares.nfev)

    with closing(calls), SolverScope():
        if squares.estimates:
            squares.estimates.start_from(hints, len(squares.residuals_at(start.x)))
        squares.start(start)
        progress.iterate(0, start, None)
        strategy = strategies.for_squares(squares, solver, settings, start, progress.route)
        run = Newton(squares, strategy, solver, settings, start, on_iterate)
        outcome = run.run()
        best = squares.lowest(run.best) if outcome.status == Status.LIMIT else run.best
        result = build_result(
            outcome, best, run.nit, squares, Refitter(squares.within, strategies.for_squares, box, settings)
        )
    found = squares.estimates.hints() if squares.estimates else Hints()
    result.hess_inv.hints = found._replace(analysis=solver.analysis())
    if verbose:
        print(f"{result.message}\n{result.nfev} evaluations took the cost from {start.value:.4e} to {result.cost:.4e}.")
    return result
