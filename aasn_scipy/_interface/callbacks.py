"""SciPy's two styles of callback."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from aasn_scipy._problem.box import Point
from aasn_scipy._problem.outcome import Status, Stop


class Callback:
    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"callback must be callable, not {type(function).__name__}.")
        self._function = function
        self._error_settings: Any = np.geterr()
        try:
            self._takes_result = set(inspect.signature(function).parameters) == {"intermediate_result"}
        except (TypeError, ValueError):  # some built-in functions have no signature
            self._takes_result = False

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
