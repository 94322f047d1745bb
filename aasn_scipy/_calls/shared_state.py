"""L-BFGS-B calls `fun` before every `jac`, so a `jac` may use what `fun` stored. This finds out whether it does."""

import threading
from typing import Any

import numpy as np

from aasn_scipy._calls.functions import Evaluation
from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import Box
from aasn_scipy._core.randomness import generic_weights

# How a `jac` fails that looks its point up, checks it, or has used up what was stored.
MISSING_STATE = (LookupError, AssertionError, AttributeError, RuntimeError, TypeError, ValueError)


class InTurn(Evaluation):
    """`fun`, then `jac`. Threads take turns, and a process receives both in one pickle, with all that they share."""

    def __init__(self, fun: Evaluation, jac: Evaluation) -> None:
        self._fun, self._jac, self._lock = fun, jac, threading.Lock()
        self.gives_value = self.gives_gradient = True

    def __call__(self, x: Floats) -> tuple[Any, Any]:  # type: ignore[override]
        with self._lock:
            return self._fun(x)[0], self._jac(x)[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return InTurn, (self._fun, self._jac)


def elsewhere(box: Box, x: Floats) -> Floats:
    """A point that differs in every variable, and so slightly that no unit matters."""
    return box.offset(x, EPSILON**0.4 * np.where(x == 0, EPSILON**0.2, np.abs(x)) * generic_weights(box.n, seed=13))
