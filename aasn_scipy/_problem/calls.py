"""Every call of the user's objective and gradient passes here, to be counted and kept within the limits."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from time import perf_counter
from typing import Any

import numpy as np

from aasn_scipy._arrays import EPSILON, SINGLE_EPSILON, Floats
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.functions import Evaluation, UserFunction
from aasn_scipy._problem.outcome import limit_reached
from aasn_scipy._problem.workers import MapLike, ProcessMap, open_workers, run_batch

_BATCH_ENTRIES = 2**23  # 64 MiB of points wait for the workers at a time
_BATCH_RANGE = (8, 256)  # points: enough to share out, and few enough to notice the time limit


class Calls:
    """`fun` and `jac` are one object if one call gives both. Either may be None if it is never asked for."""

    def __init__(
        self,
        fun: Evaluation | None,
        jac: Evaluation | None,
        *,
        maxfun: float = math.inf,
        maxtime: float = math.inf,
        workers: int | MapLike = 1,
    ) -> None:
        self.fun, self.jac = fun, jac
        self.nfev = self.njev = self.nhev = 0
        self.seconds: dict[str, float] = defaultdict(float)
        self.gradient_epsilon = EPSILON
        self._best: Point | None = None  # of the points where one call gave both value and gradient
        self.started = perf_counter()
        self._maxfun, self._maxtime = maxfun, maxtime
        self._shared_task = jac or fun  # the function that is differenced
        assert self._shared_task is not None
        self._workers = open_workers(workers, self._shared_task)

    def close(self) -> None:
        """End the run: later calls, made for the result's Hessian, are serial and have no limits."""
        if isinstance(self._workers, ProcessMap):
            self._workers.close()
        self._workers, self._maxfun, self._maxtime, self._best = None, math.inf, math.inf, None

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
        used = self.nfev if task.gives_value else self.njev
        if used >= self._maxfun:
            raise limit_reached("maxfun", self._maxfun, f"{used} evaluations")
        if used and self._maxtime < math.inf:
            self.check_time()
        return self._maxfun - used

    def one(self, task: Evaluation | None, x: Floats) -> tuple[float, Any]:
        assert task is not None
        self._calls_left(task)
        start = perf_counter()
        value, gradient = task(x)
        self.seconds["objective and gradient"] += perf_counter() - start
        return self._record(x, value, gradient)

    def many(self, task: Evaluation | None, points: Iterable[Floats]) -> Iterator[tuple[float, Any]]:
        """Results in order. The points must not depend on earlier results, and all results must be taken."""
        assert task is not None
        if self._workers is None or task is not self._shared_task:
            for x in points:
                yield self.one(task, x)
            return
        waiting = iter(points)
        for first in waiting:
            size = min(max(_BATCH_ENTRIES // len(first), _BATCH_RANGE[0]), _BATCH_RANGE[1], self._calls_left(task))
            batch = [first, *islice(waiting, int(size) - 1)]
            start = perf_counter()
            results = run_batch(self._workers, task, batch)
            self.seconds["objective and gradient"] += perf_counter() - start
            yield from [self._record(x, *result) for x, result in zip(batch, results, strict=True)]

    def gradients(self, points: Iterable[Floats]) -> Iterator[Floats]:
        return (gradient for _, gradient in self.many(self.jac, points))

    def values(self, points: Iterable[Floats]) -> Floats:
        """The points must be fresh arrays, since the user's function may get them uncopied."""
        task = self.fun
        assert task is not None
        if task.gives_gradient or self._workers or min(self._maxfun, self._maxtime) < math.inf:
            return np.array([value for value, _ in self.many(task, points)], float)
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
            if gradient is not None and -math.inf < value < (self._best.value if self._best else math.inf):
                self._best = Point(x, value, gradient)
        return value, gradient
