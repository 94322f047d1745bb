"""Every call of the user's objective and gradient passes here, to be counted and kept within the limits."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from time import perf_counter
from typing import Any

import numpy as np

from aasn_scipy._calls.functions import Evaluation, UserFunction
from aasn_scipy._calls.shared_state import MISSING_STATE, InTurn, elsewhere
from aasn_scipy._calls.workers import MapLike, Workers, usable_workers
from aasn_scipy._core.arrays import BATCH_ENTRIES, EPSILON, SINGLE_EPSILON, Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.outcome import limit_reached

_BATCH_RANGE = (8, 256)  # points: enough to share out


class Calls:
    """`fun` and `jac` are one object if one call gives both. Either may be None if it is never asked for."""

    def __init__(
        self,
        fun: Evaluation | None,
        jac: Evaluation | None,
        box: Box,
        *,
        maxfun: float = math.inf,
        maxtime: float = math.inf,
        workers: int | MapLike = 1,
        jac_is_pure: bool = False,
    ) -> None:
        self.fun, self.jac, self._box = fun, jac, box
        self.nfev = self.njev = self.nhev = 0
        self.seconds: dict[str, float] = defaultdict(float)
        self.gradient_epsilon = EPSILON  # of the type that gradients come in
        self._best: Point | None = None  # of the points where one call gave both value and gradient
        self.started = perf_counter()
        self._maxfun, self._maxtime = self._limits = maxfun, maxtime
        self._last: tuple[Floats | None, Floats | None] = (None, None)  # the last value's point, and its gradient
        self._first: tuple[Floats, Floats] | None = None  # the same for the first gradient, while `jac` is in doubt
        self._tests_left = 2 if fun and jac and fun is not jac and not jac_is_pure else 0
        self._has_moved = False
        self._wanted_workers = usable_workers(workers)
        self._workers: Workers | None = None
        task = jac or fun
        assert task is not None
        self._use_for_differences(task)

    def _use_for_differences(self, task: Evaluation) -> None:
        """The task that runs on the workers, and at points where `fun` has not been called."""
        if self._workers:
            self._workers.close()
        self._differenced = task
        self._workers = None if self._wanted_workers == 1 else Workers(self._wanted_workers, task)

    def close(self) -> None:
        """End the run: later calls, made for the result's Hessian, are serial and have no limits."""
        self._wanted_workers, self._maxfun, self._maxtime = 1, math.inf, math.inf
        self._use_for_differences(self._differenced)
        self._best, self._last = None, (None, None)

    @contextmanager
    def limited_again(self) -> Iterator[None]:
        """After the run, allow as many calls and seconds as it had."""
        self._maxfun, self._maxtime = max(self.nfev, self.njev) + self._limits[0], self._limits[1]
        self.started = perf_counter()
        try:
            yield
        finally:
            self._maxfun = self._maxtime = math.inf

    def lowest(self, last: Point) -> Point:
        """A limit may fall in the middle of a search or an estimate, after a lower point than `last` was seen."""
        best = self._best
        return best if best and best.value < last.value and np.isfinite(best.gradient).all() else last

    def check_time(self) -> None:
        if (elapsed := perf_counter() - self.started) > self._maxtime:
            raise limit_reached("maxtime", self._maxtime, f"{elapsed:.3g} seconds")

    @property
    def left(self) -> float:
        """Calls of the function that has been called most."""
        return self._maxfun - max(self.nfev, self.njev)

    def _calls_left(self, task: Evaluation) -> float:
        used = max(self.nfev * task.gives_value, self.njev * task.gives_gradient)
        if used >= self._maxfun:
            raise limit_reached("maxfun", self._maxfun, f"{used} evaluations")
        if used and self._maxtime < math.inf:
            self.check_time()
        return self._maxfun - used

    def value(self, x: Floats) -> float:
        value, gradient = self._one(self.fun, x)
        self._last = (x, gradient)
        return value

    def gradient(self, x: Floats) -> Floats:
        where, gradient = self._last
        if where is not x and self._best and self._best.x is x:  # a search has gone back to it; it has a gradient
            gradient = self._best.gradient
        elif where is not x:
            gradient = self._one(self._gradient_task(), x)[1]
        elif gradient is None:
            gradient = self._one(self.jac, x)[1]
        if self._tests_left and not self._first:
            self._first = (x, gradient)
        return gradient

    def _gradient_task(self) -> Evaluation:
        """`jac` alone, unless it needs `fun` first: then it gives another first gradient after `fun` has moved on.

        A stored mask changes only over a real step, so a test made at the start is repeated after one.
        """
        if not (self._tests_left and self._first and self.fun and self.jac):
            return self._differenced
        (x, gradient), has_moved = self._first, self._has_moved
        if has_moved or self._tests_left == 2:
            self._tests_left = 0 if has_moved else 1
            if self._last[0] is None or self._last[0] is x:
                self.value(elsewhere(self._box, x))
            try:
                again = self._one(self.jac, x)[1]
                is_pure = (again == gradient).all() or np.allclose(again, gradient, 4 * EPSILON, 0, equal_nan=True)
            except MISSING_STATE:
                is_pure = False
            if not is_pure:
                self._tests_left = 0
                self._use_for_differences(InTurn(self.fun, self.jac))
        return self._differenced

    def note_a_step(self) -> None:
        self._has_moved = True

    def _one(self, task: Evaluation | None, x: Floats) -> tuple[float, Any]:
        assert task is not None
        self._calls_left(task)
        start = perf_counter()
        value, gradient = task(x)
        self.seconds["objective and gradient"] += perf_counter() - start
        return self._record(x, value, gradient)

    def _many(self, task: Evaluation, points: Iterable[Floats]) -> Iterator[tuple[float, Any]]:
        """Results in order. The points must not depend on earlier results, and all results must be taken."""
        if self._workers is None or task is not self._differenced:
            for x in points:
                yield self._one(task, x)
            return
        waiting = iter(points)
        for first in waiting:
            batch = [first, *islice(waiting, self._batch_size(task) - 1)]
            start = perf_counter()
            results = self._workers.run(batch)
            self.seconds["objective and gradient"] += perf_counter() - start
            yield from [self._record(x, value, gradient) for x, (value, gradient) in zip(batch, results, strict=True)]

    def _batch_size(self, task: Evaluation) -> int:
        """Within the calls that are left, and within the time even if the workers are no faster than so far."""
        seconds_a_call = self.seconds["objective and gradient"] / max(self.nfev, self.njev, 1)
        in_time = (self._maxtime - (perf_counter() - self.started)) / max(seconds_a_call, 1e-9)
        roomy = min(max(BATCH_ENTRIES // self._box.n, _BATCH_RANGE[0]), _BATCH_RANGE[1])
        return int(min(roomy, self._calls_left(task), max(in_time, 2)))

    def gradients(self, points: Iterable[Floats]) -> Iterator[Floats]:
        return (gradient for _, gradient in self._many(self._gradient_task(), points))

    def values(self, points: Iterable[Floats]) -> Floats:
        """The points must be fresh arrays, since the user's function may get them uncopied."""
        task, self._last = self.fun, (None, None)
        assert task is not None
        if task.gives_gradient or self._workers or min(self._maxfun, self._maxtime) < math.inf:
            return np.array([value for value, _ in self._many(task, points)], float)
        start = perf_counter()
        values = task.values(points)
        self.seconds["objective and gradient"] += perf_counter() - start
        self.nfev += len(values)
        return np.array(values, float)

    def second_order(self, function: UserFunction, *arrays: Floats) -> Any:
        """Call `hess` or `hessp`."""
        self.check_time()
        self.nhev += 1
        start = perf_counter()
        result = function(*arrays)
        self.seconds["hess"] += perf_counter() - start
        return result

    def _record(self, x: Floats, value: Any, gradient: Any) -> tuple[float, Any]:
        if gradient is not None:
            self.njev += 1
            if gradient.itemsize == 4:
                self.gradient_epsilon = max(self.gradient_epsilon, SINGLE_EPSILON)
                gradient = gradient.astype(np.float64)
        if value is not None:
            self.nfev += 1
            self._last = (None, None)
            if gradient is not None and -math.inf < value < (self._best.value if self._best else math.inf):
                self._best = Point(x, value, gradient)
        return value, gradient
