"""The arguments of `least_squares` that `aasn` does not have, checked."""

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from aasn_scipy._calls.functions import as_real_array
from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import Box
from aasn_scipy._core.settings import Settings
from aasn_scipy._interface import inputs, options

OWN_TEST = 1e-8  # SciPy's default, which wrappers such as lmfit pass on. It says nothing of what the user wants


def read_start(x0: Any) -> Floats:
    if np.iscomplexobj(x0):
        raise ValueError("x0 must be real, not complex.")
    return inputs.read_point(x0, "x0")


def read_sides(bounds: Any, n: int) -> Box:
    if not isinstance(bounds, Bounds) and (not hasattr(bounds, "__len__") or len(bounds) != 2):
        raise ValueError(f"bounds must be a Bounds or the pair (lower, upper), not {bounds!r:.60}.")
    if isinstance(bounds, Bounds):
        return inputs.read_box(bounds.lb, bounds.ub, n)
    if shapes := [np.shape(side) for side in bounds if np.shape(side) not in ((), (n,))]:
        raise ValueError(f"Each side of bounds must be one number or have shape ({n},), not {shapes[0]}.")
    return inputs.read_box(bounds[0], bounds[1], n)


def read_settings(ftol: Any, xtol: Any, gtol: Any, n: int) -> Settings:
    tolerances = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    given = {name: value for name, value in tolerances.items() if not np.array_equal(value, OWN_TEST)}
    settings = options.read_options(given | {"maxiter": math.inf}, n).settings
    if len(given) == 3 and not any((value or 0) >= EPSILON for value in given.values()):
        raise ValueError(f"At least one of ftol, xtol and gtol must be above the machine epsilon, {EPSILON:.2g}.")
    return settings._replace(is_least_squares=True)


def check_choices(fun: Any, jac: Any, x_scale: Any, verbose: Any, n: int) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {type(fun).__name__}.")
    if not (callable(jac) or (isinstance(jac, str) and jac in inputs.DIFFERENCE_SCHEMES)):
        raise ValueError(f"jac must be a function or one of {inputs.DIFFERENCE_SCHEMES}, not {jac!r:.60}.")
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r:.60}.")
    if x_scale is not None and not (isinstance(x_scale, str) and x_scale == "jac"):
        scale = np.asarray(x_scale)
        if scale.dtype.kind not in "fiu" or scale.size not in (1, n) or not ((scale > 0) & (scale < np.inf)).all():
            raise ValueError(f"x_scale must be 'jac', one positive number or {n} of them, not {x_scale!r:.60}.")


def read_step(diff_step: Any, n: int) -> Floats | None:
    return None if diff_step is None else options.read_lengths({"diff_step": diff_step}, "diff_step", n)


def read_limit(max_nfev: Any, n: int) -> float:
    if max_nfev is None:
        return 5000 + 100 * n
    if (limit := as_real_array(max_nfev, "The values of max_nfev")).size != 1 or not limit.item() >= 1:
        raise ValueError(f"max_nfev must be None or a positive integer, not {max_nfev!r:.60}.")
    return float(limit.item())
