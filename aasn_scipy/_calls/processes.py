"""Our own worker processes.

They are fresh interpreters, started by loky, since a fork hangs once OpenMP or another library has started threads.
A fresh one may lack something that the function relies on, so it must first repeat a result of this process.
"""

import os
import pickle
import signal
import threading
import time
from concurrent.futures import FIRST_EXCEPTION, wait
from contextlib import suppress
from typing import Any

import loky
import numpy as np
import psutil

from aasn_scipy._calls.functions import Task
from aasn_scipy._calls.shipping import Unsendable, pickled, survives_pickling
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.warning import warn

# Libraries read these as they load, which in a worker may be long after its start.
_THREAD_SETTINGS = (
    *(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
)
_task_of_this_process: "Task | _Unloadable"  # set only inside the workers


class _Unloadable(Exception):
    """The task could not be unpickled in a worker."""


class ProcessMap:
    """The processes start at the first batch, and receive the task, data and all, once."""

    def __init__(self, count: int, task: Task) -> None:
        self._count, self._is_new, self._obstacle = count, True, ""
        self._pool: loky.ProcessPoolExecutor | None = None
        self._is_busy = False
        # Now, since a first call may fill caches with things that do not pickle.
        self._shipment = self._pickled(task, copies_own_modules=True)
        if self._shipment is None:
            _require_picklable(task)

    def __call__(self, task: Task, points: list[Floats]) -> list[Any]:
        if self._is_new:
            self._is_new = False
            return [self._start(task, points[0]), *self(task, points[1:])]
        return self._run(points) if self._pool else [task(x) for x in points]

    def close(self) -> None:
        """Calls that are under way, as after Ctrl-C or another worker's exception, are not waited for."""
        if pool := self._pool:
            self._pool = None
            pool.shutdown(kill_workers=self._is_busy)

    def _pickled(self, task: Task, copies_own_modules: bool) -> bytes | None:
        try:
            return pickled(task, copies_own_modules)
        except Exception as error:
            self._obstacle = f"it uses something that does not pickle ({error})"
            return None

    def _start(self, task: Task, x: Floats) -> Any:
        """The result at x, which the workers must match: with copies of the user's modules, or else importing them.

        In single precision the number of threads alone can change a result, so the last attempt leaves it as it is.
        """
        expected, copies, self._shipment = task(x), self._shipment, None
        share = _thread_limits(max(1, loky.cpu_count() // self._count))
        if found := (
            self._open(copies, share, task, x, expected)
            or self._open(imports := self._pickled(task, False), share, task, x, expected)
            or self._open((copies or imports) if share else None, {}, task, x, expected)
        ):
            return found
        warn(
            f"The function runs in this process alone, since {self._obstacle}. Pass it all that it needs through "
            "`args`, or use threads: workers=ThreadPoolExecutor().map."
        )
        return expected

    def _open(self, shipment: bytes | None, environment: dict[str, str], task: Task, x: Floats, expected: Any) -> Any:
        """A worker's own result, whose bits the later ones can be compared with; None if the workers will not do."""
        if shipment is None:
            return None
        self._pool = loky.ProcessPoolExecutor(
            self._count, initializer=_settle_in, initargs=(shipment, os.getpid()), env=environment
        )
        try:
            [found] = self._run([x])
            if _agree(found, expected) or not _agree(task(x), expected):  # a noisy one cannot be checked
                return found
            self._obstacle = "it gives other results in a new process, which lacks this one's settings"
        except _Unloadable as error:
            self._obstacle = f"a new process cannot load it ({error})"
        self.close()
        return None

    def _run(self, points: list[Floats]) -> list[Any]:
        assert self._pool is not None
        # A few chunks a process balance the load without a message for every cheap call.
        size, self._is_busy = max(1, len(points) // (4 * self._count)), True
        chunks = [self._pool.submit(_work, points[first : first + size]) for first in range(0, len(points), size)]
        done = wait(chunks, return_when=FIRST_EXCEPTION).done
        results = [result for chunk in chunks if chunk in done for result in chunk.result()]
        self._is_busy = False
        return results


def _thread_limits(share: int) -> dict[str, str]:
    """The settings that must change for a worker to keep within its share of the cores. A lower one stays."""
    general = os.environ.get("OMP_NUM_THREADS", "")  # the libraries fall back on it
    current = {name: os.environ.get(name, general) for name in _THREAD_SETTINGS}
    return {name: str(share) for name, value in current.items() if not (value.isdecimal() and 0 < int(value) <= share)}


def _require_picklable(task: Task) -> None:
    """By name at least. Then a worker may still be able to import what cannot be copied."""
    try:
        pickle.dumps(task)
    except Exception as error:
        if not survives_pickling(task):
            raise TypeError(
                f"`workers` must send the function and its `args` to other processes, but they do not pickle "
                f"({error}). Open files and locks inside the function, or use threads: "
                "workers=ThreadPoolExecutor().map."
            ) from error


def _agree(found: tuple[Any, Any], expected: tuple[Any, Any]) -> bool:
    """Up to the rounding that another number of threads may cause."""
    return all(
        np.allclose(a, b, rtol=0, atol=1e-10 * np.abs(b).max(where=np.isfinite(b), initial=0), equal_nan=True)
        for a, b in zip(found, expected, strict=True)
        if b is not None
    )


def _settle_in(shipment: bytes, parent: int) -> None:
    global _task_of_this_process
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and ends the workers
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    try:
        _task_of_this_process = pickle.loads(shipment)
    except Exception as error:
        _task_of_this_process = _Unloadable(repr(error))


def _exit_with(parent: int) -> None:
    """The worker's own record of its parent would not do: on Windows that never changes."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)


def _work(points: list[Floats]) -> list[Any]:
    if isinstance(_task_of_this_process, _Unloadable):
        raise _task_of_this_process
    try:
        return [_task_of_this_process(x) for x in points]
    except Exception as error:
        if survives_pickling(error):
            raise
        raise Unsendable(error) from error
