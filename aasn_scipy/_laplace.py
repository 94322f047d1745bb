"""`laplace`: a joint likelihood in, an `OptimizeResult` out."""

import math
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from aasn_scipy._calls.calls import Calls
from aasn_scipy._calls.functions import SolverScope
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.outcome import Stop
from aasn_scipy._inference.fields import InverseHessian
from aasn_scipy._interface import inputs, laplace_inputs
from aasn_scipy._interface.callbacks import Callback
from aasn_scipy._interface.progress import Progress
from aasn_scipy._interface.result import NO_FINAL_HESS, build_result
from aasn_scipy._linalg import memory
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._marginal import patterns
from aasn_scipy._marginal.block import RandomBlock
from aasn_scipy._marginal.final import FinalPrecision, OuterRefitter
from aasn_scipy._marginal.fit import OuterFit
from aasn_scipy._marginal.joint import Joint
from aasn_scipy._marginal.likelihood import Likelihood
from aasn_scipy._marginal.modes import Modes
from aasn_scipy._marginal.start import first_mode
from aasn_scipy._model.hints import Hints
from aasn_scipy._newton.iteration import Iteration
from aasn_scipy._qp.solver import QPSolver


def laplace(
    fun: Callable[..., Any],
    x0: ArrayLike,
    random: ArrayLike | slice,
    *,
    args: Any = (),
    jac: Any,
    hess: Callable[..., Any] | None = None,
    hess_sparsity: Any = None,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Maximise a marginal likelihood, with the random effects integrated out by the Laplace approximation.

    Parameters
    ----------
    fun : callable
        The joint negative log-likelihood of all of x, ``fun(x, *args)``, with the density of the random effects.
    x0 : array_like, shape (n,)
        The start, for the outer parameters and the random effects alike.
    random : array_like of int or bool, or slice
        The variables to integrate out, as NumPy would index x. Naming the fixed effects too gives REML.
    args : tuple, optional
        Passed on to `fun`, `jac` and `hess`.
    jac : callable or True
        The gradient in all of x, in double precision. True if `fun` returns the pair (value, gradient).
    hess : callable, optional
        The Hessian of `fun`, in all of x or in ``x[random]``, as an array or a sparse matrix.
    hess_sparsity : sparse or dense matrix, optional
        Where that Hessian can be non-zero. With neither, the pattern is detected.
    bounds : Bounds or sequence of pairs, optional
        As in `scipy.optimize.minimize`. Those of the random effects must be infinite.
    callback : callable, optional
        As in `scipy.optimize.minimize`, after each step of the outer parameters.
    options : dict, optional
        ``disp``, ``maxiter``, ``maxfun``, ``maxtime``, ``gtol``, ``workers``, ``linear_solver``, ``final_hess`` and
        ``warm_start``, as for `aasn`.

    Returns
    -------
    OptimizeResult
        With the fields of `aasn`. ``x`` holds the estimates and the effects' modes, and ``fun`` the marginal negative
        log-likelihood. `standard_errors` and `covariance` cover all of x, and `profile_intervals` the outer parameters.

    Raises
    ------
    ValueError
        If at the start the random effects have no minimum or a singular Hessian, or the gradient is too coarse.
    MemoryError
        If the Hessian or its factor is too large. The message gives the size.

    Examples
    --------
    Five measurements with a known error of 1, of effects that scatter about a mean with an unknown log sd:

    >>> import numpy as np
    >>> from aasn_scipy import laplace, standard_errors
    >>> y = np.array([-3.0, -1.0, 0.0, 2.0, 7.0])
    >>> def joint(x):
    ...     z, r = (x[2:] - x[0]) * np.exp(-x[1]), x[2:] - y
    ...     pull = z * np.exp(-x[1])
    ...     return (z @ z + r @ r) / 2 + 5 * x[1], np.r_[-pull.sum(), 5 - z @ z, pull + r]
    >>> res = laplace(joint, np.zeros(7), slice(2, None), jac=True)
    >>> res.x[:2].round(2).tolist(), standard_errors(res)[:2].round(2).tolist()
    ([1.0, 1.18], [1.52, 0.35])
    """
    x, args = inputs.read_point(x0, "x0"), inputs.read_args(args)
    box = inputs.read_bounds(bounds, len(x))
    effects, is_random = laplace_inputs.read_random(random, box)
    chosen, notify = laplace_inputs.read_options(options, len(x)), None if callback is None else Callback(callback)
    pattern = None if hess_sparsity is None else patterns.given_pattern(hess_sparsity, effects, is_random)
    second_order = laplace_inputs.read_hess(hess, args)
    backend = Backend(chosen.linear_solver, known=chosen.hints.analysis)
    limits: dict[str, Any] = {"maxfun": chosen.maxfun, "maxtime": chosen.maxtime, "workers": chosen.workers}
    calls = Calls(*laplace_inputs.read_functions(fun, jac, args), box, **limits)
    joint, solver = Joint(calls, box, is_random), QPSolver(backend, calls.check_time)
    outer_box = Box(box.lower[joint.outer], box.upper[joint.outer])
    progress = Progress(chosen.disp, outer_box, calls, solver)

    def in_all_of_x(fit: OuterFit, gradient: Floats) -> Point:
        mode, whole = fit.likelihood.anchor, np.zeros(len(x))
        whole[joint.outer] = gradient
        return Point(mode.point.x, mode.value, whole)

    def on_iterate(nit: int, point: Point, iteration: Iteration | None) -> None:
        progress.iterate(nit, point, iteration)
        if notify and fit and nit:
            notify(in_all_of_x(fit, point.gradient), nit)

    fit, point = None, Point(box.clip(x), math.nan, np.full(len(x), np.nan))
    with closing(calls), SolverScope(), memory.advising("Integrate out fewer effects, or ones that are less coupled."):
        given = None if second_order is None else patterns.GivenBlock(joint, second_order, effects)
        block = RandomBlock(joint, given, pattern, progress.route)
        block.start_from(chosen.hints)
        modes = Modes(joint, block, solver)
        try:
            first = first_mode(joint, block, modes, point.x, chosen.settings, chosen.hints)
        except Stop as stop:
            outcome, point.x = stop.outcome, calls.lowest(Point(point.x, math.inf, point.gradient)).x
        else:
            likelihood = Likelihood(joint, block, modes, first)
            fit = OuterFit(likelihood, outer_box, chosen.settings, QPSolver(backend, calls.check_time), on_iterate)
            outcome = fit.run()
            point = in_all_of_x(fit, fit.gradient)
        progress.summary(outcome.message)
        inverse = _inverse(fit, box.interior(point.x), backend, chosen.final_hess)
        inverse.hints = block.hints()._replace(analysis=solver.analysis()) if chosen.final_hess else Hints()
        return build_result(outcome, point, fit.nit if fit else 0, box, calls, solver, backend, inverse)


def _inverse(fit: OuterFit | None, free: np.ndarray, backend: Backend, final_hess: bool) -> InverseHessian:
    if not (fit and final_hess):
        refusal = "There is no Hessian, since the run ended before it had found the random effects' modes."
        return InverseHessian(free, backend.choice, None, refusal if final_hess else NO_FINAL_HESS)
    free[fit.likelihood.joint.outer[list(fit.held)]] = False
    return InverseHessian(free, backend.choice, FinalPrecision(fit), refitter=OuterRefitter(fit))
