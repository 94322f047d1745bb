"""With `jac=True`, `minimize` hands over an object that gives the value, and a method of it that gives the gradient.

The object remembers one point. It is used here only by calling it, so nothing depends on its name or its fields.
"""

import copy
import threading
from traceback import walk_tb
from types import MethodType
from typing import Any

from aasn_scipy._core.arrays import Floats


def is_cached_pair(fun: Any, jac: Any) -> bool:
    return isinstance(jac, MethodType) and jac.__self__ is fun and type(fun).__module__.startswith("scipy.")


class CachedPair:
    """x -> (value, gradient), by one real call. Each thread has its own cache, and a repeated point gets a new one."""

    def __init__(self, unused_cache: Any, gradient_from: Any) -> None:
        self._unused, self._gradient_from, self._local = copy.copy(unused_cache), gradient_from, threading.local()

    def __call__(self, x: Floats, *args: Any) -> tuple[Any, Any]:
        cache, last = vars(self._local).pop("state", (None, None))
        if cache is None or (x[0] == last[0] and x[-1] == last[-1] and (x == last).all()):
            cache = copy.copy(self._unused)
        kept = x.copy()  # the function may overwrite its argument
        try:
            pair = cache(x, *args), self._gradient_from(cache, kept, *args)
        except (TypeError, LookupError) as error:
            *_, (frame, _) = walk_tb(error.__traceback__)
            if frame.f_globals["__name__"] != type(cache).__module__ or "argument" in str(error):
                raise
            raise TypeError(f"With jac=True, fun must return the pair (value, gradient): {error}") from None
        self._local.state = cache, kept
        return pair

    def __reduce__(self) -> tuple[Any, ...]:
        return CachedPair, (self._unused, self._gradient_from)
