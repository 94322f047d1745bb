"""The starting point, the bounds and the functions, checked. `minimize` passes them to a custom method raw."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, HessianUpdateStrategy

from aasn_scipy._calls.cached_pair import CachedPair, is_cached_pair
from aasn_scipy._calls.functions import Evaluation, UserFunction, as_real_array
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box
from aasn_scipy._core.warning import warn
from aasn_scipy._model.given import read_pattern
from aasn_scipy._model.second_order import SecondOrder

DIFFERENCE_SCHEMES = ("2-point", "3-point", "cs")


def read_point(given: Any, name: str) -> Floats:
    x = np.array(as_real_array(given, f"The entries of {name}"), dtype=float, ndmin=1)
    if x.ndim != 1 or not x.size:
        raise ValueError(f"{name} must be a vector and not empty, but it has shape {x.shape}.")
    if not np.isfinite(x).all():
        i = np.flatnonzero(~np.isfinite(x))[0]
        raise ValueError(f"{name} must be finite, but {name}[{i}] is {x[i]}.")
    return x


def read_args(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def read_bounds(bounds: Any, n: int) -> Box:
    if bounds is None:
        return Box(np.full(n, -np.inf), np.full(n, np.inf))
    return read_box(*((bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else _split_pairs(bounds, n)), n)


def read_box(lower: Any, upper: Any, n: int) -> Box:
    lower, upper = _read_side(lower, -np.inf, n), _read_side(upper, np.inf, n)
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not valid.all():
        i = np.flatnonzero(~valid)[0]
        fault = (
            "contain NaN (use None or inf for no bound)"
            if np.isnan([lower[i], upper[i]]).any()
            else "are crossed"
            if lower[i] > upper[i]
            else "leave no finite value"
        )
        raise ValueError(f"The bounds of variable {i} {fault}: lower {lower[i]}, upper {upper[i]}.")
    return Box(lower, upper)


def _split_pairs(pairs: Any, n: int) -> tuple[Any, Any]:
    if isinstance(pairs, np.ndarray) and pairs.ndim == 2 and pairs.shape[1] == 2:
        return np.asarray(pairs)[:, 0], np.asarray(pairs)[:, 1]
    try:
        pairs = list(pairs)
    except TypeError:
        raise TypeError(
            f"bounds must be a Bounds or a sequence of (lower, upper) pairs, not {type(pairs).__name__}."
        ) from None
    if not pairs:  # as in L-BFGS-B
        return None, None
    try:
        return [lower for lower, _ in pairs], [upper for _, upper in pairs]
    except (TypeError, ValueError):
        i = next(i for i, pair in enumerate(pairs) if not hasattr(pair, "__len__") or len(pair) != 2)
        raise ValueError(
            f"bounds must hold a (lower, upper) pair for each of the {n} variables, but bounds[{i}] is "
            f"{pairs[i]!r:.60}."
        ) from None


def _read_side(given: Any, absent: float, n: int) -> Floats:
    if given is None or (isinstance(given, np.ndarray) and given.dtype == object):
        given = [None] if given is None else given.ravel().tolist()
    if isinstance(given, list):
        given = [absent if bound is None else bound for bound in given]
        try:
            given = np.array(given)
        except ValueError:  # numbers mixed with one-element arrays, which L-BFGS-B takes
            given = np.concatenate([np.ravel(bound) for bound in given])
    side = as_real_array(given, "The entries of bounds")
    if side.size not in (1, n):
        raise ValueError(
            f"bounds must have one entry or one for each of the {n} variables, but has shape {side.shape}."
        )
    out = np.empty(n)
    out[:] = side.ravel()
    return out


def read_functions(fun: Any, jac: Any, args: tuple[Any, ...]) -> tuple[Evaluation, Evaluation | None]:
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {type(fun).__name__}.")
    if is_cached_pair(fun, jac):
        fun, jac = CachedPair(fun, jac.__func__), True
    if jac is True:
        both = Evaluation(fun, args, value=True, gradient=True)
        return both, both
    value = Evaluation(fun, args, value=True, gradient=False)
    if jac is None or jac is False or (isinstance(jac, str) and jac in DIFFERENCE_SCHEMES):
        return value, None
    return value, read_gradient(jac, args)


def read_gradient(jac: Any, args: tuple[Any, ...]) -> Evaluation:
    if not callable(jac):
        raise TypeError(f"jac must be a function that returns the gradient, not {jac!r:.60}.")
    return Evaluation(jac, args, value=False, gradient=True)


def read_second_order(
    hess: Any, hessp: Callable[..., Any] | None, sparsity: Any, args: tuple[Any, ...], n: int
) -> SecondOrder:
    if isinstance(hess, HessianUpdateStrategy):
        warn(f"aasn estimates the Hessian itself, so hess={type(hess).__name__}() is not needed and is ignored.")
        hess = None
    elif isinstance(hess, str) and hess in DIFFERENCE_SCHEMES:
        hess = None
    if hess is not None and not callable(hess):
        raise TypeError(
            f"hess must be a function that returns the Hessian, or one of {DIFFERENCE_SCHEMES}, "
            f"not {type(hess).__name__}."
        )
    if hessp is not None and not callable(hessp):
        raise TypeError(f"hessp must be callable, not {type(hessp).__name__}.")
    return SecondOrder(
        None if hess is None else UserFunction(hess, args),
        None if hessp is None else UserFunction(hessp, args),
        None if sparsity is None else read_pattern(sparsity, n, "hess_sparsity"),
    )


def refuse_constraints(constraints: Any) -> None:
    if constraints is not None and not (isinstance(constraints, list | tuple | dict) and not constraints):
        raise ValueError("aasn handles bounds only, and will not drop `constraints`. Use 'trust-constr' or 'SLSQP'.")
