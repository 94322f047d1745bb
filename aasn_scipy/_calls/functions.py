"""The user's functions with their arguments bound, and their results checked and copied."""

import operator
from collections.abc import Callable, Iterable
from traceback import walk_tb
from typing import Any

import numpy as np

from aasn_scipy._core.arrays import Floats

Task = Callable[[Floats], Any]

_DOUBLE = np.dtype(np.float64)


class SolverScope(np.errstate):
    """Surrounds the package's own work. Overflow and 0/0 are expected and handled there, so NumPy must not warn."""

    def __init__(self) -> None:
        super().__init__(all="ignore")

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        # Python turns a StopIteration from the user's function into this when it passes one of our generators.
        if kind is RuntimeError and isinstance(error.__cause__, StopIteration):
            *_, (frame, _) = walk_tb(traceback)
            if frame.f_globals["__name__"].startswith("aasn_scipy."):
                raise error.__cause__ from None


class UserFunction:
    """Calls `function` under the caller's NumPy error settings, which the solver's own work turns off.

    Instances are what workers receive, so they pickle whenever the function and its arguments do.
    """

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self._function, self._args = function, args
        self._use_settings(np.geterr())

    def _use_settings(self, settings: Any) -> None:
        self._error_settings = settings
        self._call: Callable[..., Any] = np.errstate(**settings)(operator.call)  # a third of a `with`'s time

    def __getstate__(self) -> dict[str, Any]:
        return {name: field for name, field in vars(self).items() if name != "_call"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._use_settings(self._error_settings)

    def __call__(self, *arrays: Floats) -> Any:
        return self._call(self._function, *[array.copy() for array in arrays], *self._args)


class Evaluation(UserFunction):
    """x -> (value, gradient), with None for the part that the function does not give."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...], *, value: bool, gradient: bool) -> None:
        super().__init__(function, args)
        self.gives_value, self.gives_gradient = value, gradient

    def __call__(self, x: Floats) -> tuple[Any, Any]:  # type: ignore[override]
        result = self._call(self._function, x.copy(), *self._args)
        if not self.gives_gradient:
            return as_value(result), None
        if not self.gives_value:
            return None, as_vector(result, len(x), "jac")
        try:
            value, gradient = result[0], result[1]
        except (TypeError, IndexError, KeyError):
            raise TypeError(
                f"With jac=True, fun must return the pair (value, gradient), but it returned {type(result).__name__}."
            ) from None
        return as_value(value), as_vector(gradient, len(x), "fun (with jac=True)")

    def values(self, points: Iterable[Floats]) -> list[float]:
        """Many calls with little overhead, for a function that gives no gradient. The points are given away."""
        function, args = self._function, self._args
        with np.errstate(**self._error_settings):
            return [as_value(function(x, *args)) for x in points]


def as_real_array(given: Any, what: str) -> np.ndarray:
    """`given` as an array of real numbers, not necessarily a copy."""
    try:
        array = np.asarray(given)
        if array.dtype.kind == "O" and given is not None:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be real numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        found = "None" if given is None else "complex numbers" if array.dtype.kind == "c" else array.dtype
        raise TypeError(f"{what} must be real numbers, not {found}.")
    return array


def as_value(result: Any) -> float:
    if isinstance(result, float):
        return float(result)
    if isinstance(result, tuple) and len(result) == 2:
        raise ValueError(
            "fun must return one number, but it returned a pair. If that is (value, gradient), pass jac=True."
        )
    array = as_real_array(result, "The values of fun")
    if array.size != 1:
        raise ValueError(f"fun must return one number, but it returned shape {array.shape}.")
    return float(array.item())


def as_vector(result: Any, n: int, name: str) -> np.ndarray:
    """A fresh vector of float64, or of float32 if that is how it came: the precision sets the difference steps."""
    if type(result) is np.ndarray and result.dtype is _DOUBLE and result.shape == (n,):
        return result.copy()
    array = as_real_array(result, f"The entries that {name} returns")
    if array.size != n:
        raise ValueError(f"{name} must return a vector of shape ({n},), like x0, but it returned shape {array.shape}.")
    return array.astype(np.float32 if array.dtype == np.float32 else np.float64, order="C").reshape(n)
