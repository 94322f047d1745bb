"""Find the wrong entries of a gradient or Hessian by bisection, from slopes along groups of variables."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from aasn_scipy._calls.calls import Calls
from aasn_scipy._calls.functions import SolverScope, UserFunction, as_real_array
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Point
from aasn_scipy._core.outcome import Stop
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._interface.inputs import read_args, read_bounds, read_functions, read_point
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._model.given import HessianReader
from aasn_scipy._precision.objective import Objective

_MOST_REPORTED = 20  # more are usually one mistake repeated
_MOST_GROUPS = 2000  # bounds the search where noise makes every group look suspicious
_SLOPE = np.array([48, -36, 16, -3]) / 12  # one-sided, of fourth order, from the changes at 1 to 4 steps
_FOURTH_DIFFERENCE = np.array([-4, 6, -4, 1])  # four times the error of the third-order rule
_NOISE_MARGIN = 100  # the rule multiplies rounding errors by about 6
_STEP_OVER_CUBE_ROOT = 4  # a rule of fourth order can afford a long step

Finding = tuple[int, int, float, float]  # row, column, given, estimated


class _Comparison:
    """A function of x, with values in m dimensions, against the claimed product of its derivative with a move."""

    def __init__(
        self,
        objective: Objective,
        x: Floats,
        function: Callable[[Floats], Any],
        base: Any,
        claimed: Callable[[Floats], Any],
        epsilon: float,
        noise: Any,
    ) -> None:
        self._box, self._x, self._function, self._base, self._claimed = objective.box, x, function, base, claimed
        self._epsilon, self._noise = max(epsilon, objective.precision.gradient_epsilon), noise
        self._rows = ~self._box.fixed if np.ndim(base) else True
        usual, ceiling = objective.precision.size, objective.precision.ceiling
        # A small entry among large ones is probably not a small unit, and a longer step shows more.
        size = np.clip(0.1 * np.minimum(ceiling, np.mean(usual)), usual, 100 * usual)
        lengths = min(_STEP_OVER_CUBE_ROOT * epsilon ** (1 / 3), 0.01) * size * np.abs(generic_weights(len(x), seed=7))
        self._steps = (self._box.offset(x, 4 * lengths * np.sign(generic_weights(len(x), seed=8))) - x) / 4
        self.groups_left = _MOST_GROUPS

    def wrong_entries(self, columns: np.ndarray) -> Iterator[Finding]:
        if not columns.size or self.groups_left <= 0:
            return
        self.groups_left -= 1
        move = np.zeros(len(self._x))
        move[columns] = self._steps[columns]
        changes = np.array([self._function(self._box.along(self._x, k, move)) - self._base for k in range(1, 5)])
        measured, claimed = np.atleast_1d(_SLOPE @ changes), np.ravel(self._claimed(move))
        # The last terms allow for the rounding of x itself, and for that of the claimed derivative.
        allowed = (
            2 * np.abs(_FOURTH_DIFFERENCE @ changes)
            + _NOISE_MARGIN * self._noise
            + _NOISE_MARGIN * self._epsilon * (np.abs(changes[-1]) + np.abs(claimed))
        )
        if len(columns) == 1:
            allowed += max(1e-6, 1e4 * self._epsilon) * np.abs(measured)
        wrong = np.flatnonzero(~(np.abs(measured - claimed) <= allowed) & self._rows)
        if len(columns) > 1:
            for half in np.array_split(columns, 2) if wrong.size else ():
                yield from self.wrong_entries(half)
        else:
            column, step = int(columns[0]), move[columns[0]]
            yield from (
                (int(row), column, claimed[row] / step, measured[row] / step)
                for row in wrong
                if np.isfinite(measured[row])
            )


def check_derivatives(
    fun: Callable[..., Any],
    x: ArrayLike,
    jac: Any,
    hess: Callable[..., Any] | None = None,
    bounds: Any = None,
    args: Any = (),
) -> OptimizeResult:
    """Name the entries of a gradient or Hessian that disagree with differences.

    Right derivatives take about 20 calls, and each wrong entry about 8 log₂ n more.

    Parameters
    ----------
    fun, jac, hess, bounds, args
        As in `scipy.optimize.minimize`; `jac` may be True. Nothing is called outside the bounds.
    x : array_like, shape (n,)
        Where to check. Errors hide at special points such as zero, so choose a generic one.

    Returns
    -------
    OptimizeResult
        ``success`` is true if nothing disagrees, and ``message`` lists what does. ``jac_errors`` holds tuples
        ``(i, given, estimated)`` and ``hess_errors`` tuples ``(i, j, given, estimated)``, at most 20 each.
        ``nfev`` and ``njev`` count the calls.

    Examples
    --------
    >>> import numpy as np
    >>> from aasn_scipy import check_derivatives
    >>> def slip(x):
    ...     gradient = 2 * x
    ...     gradient[7] = x[7]
    ...     return gradient
    >>> print(check_derivatives(lambda x: x @ x, np.ones(1000), slip).message)
    jac[7] is 1, but differences give 2.
    """
    point = Point(read_point(x, "x"), np.nan, np.empty(0))
    value, gradient = read_functions(fun, jac, read_args(args))
    if gradient is None or not (hess is None or callable(hess)):
        raise TypeError("jac must be callable or True, and hess callable or None: otherwise there is nothing to check.")
    hessian = None if hess is None else UserFunction(hess, read_args(args))
    with SolverScope():
        box = read_bounds(bounds, len(point.x))
        point.x, calls = box.clip(point.x), Calls(value, gradient, box)
        objective = Objective(calls, box, point.x)
        try:
            objective.start(point)
        except Stop as stop:
            raise ValueError(str(stop).replace("the starting point", "x").split(" Start")[0]) from None
        movable = np.flatnonzero(~box.fixed)
        jac_errors = [found[1:] for found in _first(_compare_gradient(objective, point), movable)]
        hess_errors = _first(_compare_hessian(objective, point, hessian), movable) if hessian else []
    lines = [f"jac[{i}] is {given:.6g}, but differences give {estimated:.6g}." for i, given, estimated in jac_errors]
    lines += [
        f"hess[{i}, {j}] is {given:.6g}, but differences give {estimated:.6g}."
        for i, j, given, estimated in hess_errors
    ]
    if _MOST_REPORTED in (len(jac_errors), len(hess_errors)):
        lines.append(f"The search stops at {_MOST_REPORTED} entries; there may be more.")
    return OptimizeResult(
        success=not lines,
        message="\n".join(lines) or "No entry disagrees with differences.",
        jac_errors=jac_errors,
        hess_errors=hess_errors,
        nfev=calls.nfev,
        njev=calls.njev,
    )


def _first(comparison: _Comparison, columns: np.ndarray) -> list[Finding]:
    found = islice(comparison.wrong_entries(columns), _MOST_REPORTED)
    return [(row, column, float(given), float(estimated)) for row, column, given, estimated in found]


def _compare_gradient(objective: Objective, point: Point) -> _Comparison:
    x, precision = point.x, objective.precision
    precision.measure_noise(point, precision.size * objective.box.interior(x))
    noise = precision.value_error(point.value)
    return _Comparison(
        objective, x, objective.value, point.value, point.gradient.dot, precision.gradient_epsilon, noise
    )


def _compare_hessian(objective: Objective, point: Point, hess: UserFunction) -> _Comparison:
    calls, n = objective.calls, len(point.x)
    given = hess(point.x)
    checked = HessianReader()(given, n)
    if not hasattr(given, "dot") or isinstance(given, np.ndarray | np.generic):
        given = as_real_array(given, "The entries that hess returns").reshape(n, n)
    size = objective.precision.size
    terms = checked.magnitude(size) if isinstance(checked, SymmetricMatrix) else np.abs(checked @ size)
    return _Comparison(
        objective,
        point.x,
        calls.gradient,
        point.gradient,
        lambda move: given @ move,
        objective.precision.gradient_epsilon,
        objective.precision.gradient_epsilon * (np.abs(point.gradient) + terms),
    )
