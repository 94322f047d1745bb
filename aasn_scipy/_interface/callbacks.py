"""SciPy's two styles of callback."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from aasn_scipy._core.box import Point
from aasn_scipy._core.outcome import Status, Stop


def _parameter_names(function: Callable[..., Any]) -> set[str]:
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # annotations are evaluated only now, and may name what was never imported
        import annotationlib

        options["annotation_format"] = annotationlib.Format.FORWARDREF
    try:
        return set(inspect.signature(function, **options).parameters)
    except (TypeError, ValueError):  # some built-in functions have no signature
        return set()


class Callback:
    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"callback must be callable, not {type(function).__name__}.")
        self._function = function
        self._error_settings: Any = np.geterr()
        self._takes_result = _parameter_names(function) == {"intermediate_result"}

    def __call__(self, point: Point, nit: int, **fields: Any) -> None:
        """`fields` replace the value and the gradient in the intermediate result."""
        try:
            with np.errstate(**self._error_settings):
                if self._takes_result:
                    fields = fields or {"fun": point.value, "jac": point.gradient.copy()}
                    self._function(intermediate_result=OptimizeResult(x=point.x.copy(), nit=nit, **fields))
                else:
                    self._function(point.x.copy())
        except StopIteration:
            raise Stop(Status.CALLBACK, f"`callback` raised `StopIteration` after {nit} iterations.") from None
