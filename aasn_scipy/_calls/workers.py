"""The option `workers`: where independent calls run."""

import multiprocessing
import pickle
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from aasn_scipy._calls.functions import Task
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.warning import warn

MapLike = Callable[[Task, list[Floats]], Iterable[Any]]


class _Stopped(Exception):
    """Carries a StopIteration out of a map, which would take it for its own end."""


class _Guarded:
    def __init__(self, task: Task) -> None:
        self._task = task

    def __call__(self, x: Floats) -> Any:
        try:
            return self._task(x)
        except StopIteration as error:
            raise _Stopped(error) from error


class Workers:
    """One task, on the user's map or on that many processes of our own."""

    def __init__(self, wanted: int | MapLike, task: Task) -> None:
        self._task = _Guarded(task)
        self.close: Callable[[], None] = lambda: None
        if callable(wanted):
            self._map = wanted
        else:
            from aasn_scipy._calls.processes import ProcessMap  # serial runs need not import loky

            self._map = processes = ProcessMap(wanted, self._task)
            self.close = processes.close

    def run(self, points: list[Floats]) -> list[Any]:
        try:
            results = list(self._map(self._task, points))
        except _Stopped as stopped:
            raise stopped.args[0] from None
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            if "pickle" in str(error).lower() or "local object" in str(error):
                raise TypeError(
                    f"`workers` must send the function and its `args` to other processes, but they do not pickle "
                    f"({error}). Define the function at the top level of a module, or give `workers` as a number."
                ) from error
            raise
        np.seterr(**np.geterr())  # old NumPy ignores these settings once another thread has set the defaults
        if len(results) != len(points):
            raise ValueError(
                f"`workers` must behave like map, but it gave {len(results)} results for {len(points)} points."
            )
        return results


def usable_workers(wanted: int | MapLike) -> int | MapLike:
    """The user's map, or the number of processes that can be had."""
    if wanted == -1:
        from loky import cpu_count  # heeds the affinity and a container's quota

        wanted = cpu_count()
    if not callable(wanted) and wanted > 1 and multiprocessing.current_process().daemon:
        warn("This is a worker of another pool, which may start no processes, so `workers` is ignored.")
        return 1
    return wanted
