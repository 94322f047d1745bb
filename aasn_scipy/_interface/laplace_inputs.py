"""The arguments that only `laplace` has, or that it is stricter with."""

from typing import Any

import numpy as np

from aasn_scipy._calls.functions import Evaluation, UserFunction
from aasn_scipy._core.arrays import Mask
from aasn_scipy._core.box import NO_BOUND, Box
from aasn_scipy._interface import inputs, options

_OPTIONS = (
    "disp",
    "maxiter",
    "maxfun",
    "maxtime",
    "gtol",
    "workers",
    "linear_solver",
    "final_hess",
    "warm_start",
)


def read_random(random: Any, box: Box) -> tuple[np.ndarray, Mask]:
    """The effects in the order of `x[random]`, and as a mask."""
    n = box.n
    if not isinstance(random, slice):
        random = np.atleast_1d(random)
        if random.ndim > 1 or (random.size and random.dtype.kind not in "iub"):
            raise TypeError(f"random must be indices, a boolean mask or a slice, not {random!r:.60}.")
        if random.dtype == bool and random.size != n:
            raise ValueError(f"As a mask, random must have {n} entries, like x0, but it has {random.size}.")
        if random.dtype != bool and (outside := random[(random < -n) | (random >= n)]).size:
            raise ValueError(f"random holds the index {outside[0]}, which is out of range for {n} variables.")
        random = random if random.size else slice(0)
    if not (effects := np.arange(n)[random]).size:
        raise ValueError("random is empty. With nothing to integrate out, use minimize(..., method=aasn).")
    counts = np.bincount(effects, minlength=n)
    if counts.max() > 1:
        raise ValueError(f"random must name each effect once, but index {counts.argmax()} is repeated.")
    if (bounded := effects[(box.lower[effects] > -NO_BOUND) | (box.upper[effects] < NO_BOUND)]).size:
        i = bounded[0]
        raise ValueError(
            f"A random effect is integrated over the whole line, but x[{i}] has the finite bounds ({box.lower[i]}, "
            f"{box.upper[i]}). Give it (None, None), and transform it inside fun if it must keep a sign."
        )
    return effects, counts > 0


def read_functions(fun: Any, jac: Any, args: tuple[Any, ...]) -> tuple[Evaluation, Evaluation | None]:
    if not (jac is True or callable(jac)):
        raise TypeError(
            f"laplace needs the gradient: jac must be a function, or True if fun returns it too, not {jac!r:.60}. One "
            "from differences is too coarse for a determinant; automatic differentiation serves."
        )
    return inputs.read_functions(fun, jac, args)


def read_hess(hess: Any, args: tuple[Any, ...]) -> UserFunction | None:
    if hess is not None and not callable(hess):
        raise TypeError(f"hess must be a function that returns the Hessian, not {type(hess).__name__}.")
    return None if hess is None else UserFunction(hess, args)


def read_options(given: dict[str, Any] | None, n: int) -> options.Options:
    return options.read_options(dict(given or {}), n, _OPTIONS)
