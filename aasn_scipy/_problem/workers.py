"""The option `workers`: where independent calls run."""

import os
import pickle
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from aasn_scipy._arrays import Floats

Task = Callable[[Floats], Any]
MapLike = Callable[[Task, list[Floats]], Iterable[Any]]

_task_of_this_process: Task  # set only inside the processes that ProcessMap starts


class ProcessMap:
    """A map over our own processes, which start at the first call and receive the task, data and all, once."""

    def __init__(self, count: int, task: Task) -> None:
        try:
            self._pickled_task = pickle.dumps(task)
        except Exception as error:
            raise TypeError(_unpicklable(error)) from error
        self._count = count
        self._pool: ProcessPoolExecutor | None = None

    def __call__(self, task: Task, points: list[Floats]) -> Iterable[Any]:
        if self._pool is None:
            self._pool = ProcessPoolExecutor(self._count, initializer=_receive, initargs=(self._pickled_task,))
        # A few chunks a process balance the load without a message for every cheap call.
        return self._pool.map(_run, points, chunksize=max(1, len(points) // (4 * self._count)))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


def _receive(pickled_task: bytes) -> None:
    global _task_of_this_process
    _task_of_this_process = pickle.loads(pickled_task)


def _run(x: Floats) -> Any:
    return _task_of_this_process(x)


def _unpicklable(error: Exception) -> str:
    return (
        f"`workers` must send the function and its `args` to other processes, but they do not pickle ({error}). "
        "Define the function at the top level of a module and pass its data through `args`, or use threads: "
        "workers=ThreadPoolExecutor().map."
    )


def open_workers(workers: int | MapLike, task: Task) -> MapLike | None:
    """The map that runs `task`, or None for plain calls."""
    if callable(workers):
        return workers
    count = workers
    if workers == -1:
        count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ProcessMap(count, task) if count > 1 else None


def run_batch(workers: MapLike, task: Task, points: list[Floats]) -> list[Any]:
    try:
        results = list(workers(task, points))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        if "pickle" in str(error).lower() or "local object" in str(error):
            raise TypeError(_unpicklable(error)) from error
        raise
    if len(results) != len(points):
        raise ValueError(
            f"`workers` must behave like map, but it gave {len(results)} results for {len(points)} points."
        )
    return results
