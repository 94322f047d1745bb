import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import Bounds, rosen, rosen_der
from support import Counter, rosen_pair, solve

from aasn_scipy._calls import calls

CASES = {
    "detection": {"fun": rosen_pair, "x0": np.full(150, 1.3), "jac": True, "linear_solver": "scipy"},
    "colouring": {"fun": rosen, "x0": np.full(30, 1.3), "jac": rosen_der, "hess_sparsity": np.eye(30, k=1)},
    "differences": {"fun": rosen, "x0": np.full(6, 1.3)},
    "limit": {"fun": rosen_pair, "x0": np.full(30, 1.3), "jac": True, "hess_sparsity": np.eye(30, k=1), "maxfun": 17},
}


def fingerprint(case, **options):
    result = solve(bounds=Bounds(0, 2), **CASES[case], **options)
    return result.x.tobytes(), result.fun, result.nit, result.nfev, result.njev, result.status


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("executor", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_map_gives_the_serial_bits(case, executor):
    batches = []
    with executor(2) as pool:

        def workers(task, points):
            batches.append(len(points))
            return pool.map(task, points)

        assert fingerprint(case, workers=workers) == fingerprint(case)
    assert max(batches) > 1


@pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize(
    ("case", "workers"),
    [("colouring", 2), *(pytest.param(case, -1, marks=pytest.mark.slow) for case in CASES if case != "colouring")],
)
def test_own_processes_give_the_serial_bits_and_are_closed(case, workers):
    assert fingerprint(case, workers=workers) == fingerprint(case)
    assert not multiprocessing.active_children()


class Picky(Exception):
    """Plain pickling cannot rebuild this."""

    def __init__(self, name, value):
        super().__init__(f"{name} is {value}")
        self.value, self.lock = value, threading.Lock()


def fails_in_a_worker(x, parent, error, log):
    if os.getpid() != parent:
        with open(log, "a") as file:
            file.write(".")
        if x[3] != x[-1]:
            raise error("mine", 3) if error is Picky else error("mine")
        time.sleep(0.05)
    return x @ x


@pytest.mark.slow
@pytest.mark.parametrize("error", [ZeroDivisionError, StopIteration, Picky])
def test_exception_in_a_worker_keeps_its_type_and_ends_the_batch(error, tmp_path):
    with pytest.raises(error, match="mine") as raised:
        solve(fails_in_a_worker, np.full(250, 0.3), args=(os.getpid(), error, tmp_path / "log"), workers=2)
    assert type(raised.value) is error and (error is not Picky or raised.value.value == 3)
    assert 0 < len((tmp_path / "log").read_text("utf-8")) < 60
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("kind", ["map", "threads"])
def test_stop_iteration_passes_through_the_users_map(kind):
    is_mapping = []

    def fun(x):
        return next(iter([])) if is_mapping else x @ x

    with ThreadPoolExecutor(2) as pool, pytest.raises(StopIteration):
        chosen = map if kind == "map" else pool.map
        solve(fun, np.full(5, 0.3), workers=lambda task, points: is_mapping.append(1) or chosen(task, points))


def test_batches_shrink_to_the_time_that_is_left(monkeypatch):
    fun = Counter(rosen)
    monkeypatch.setattr(calls, "perf_counter", lambda: float(fun.calls))
    assert solve(fun, np.full(200, 0.3), workers=map, maxtime=20).status == 1
    assert 20 <= fun.calls <= 23


def test_unpicklable_function_gets_the_remedy():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="or use threads"):
        solve(lambda x: lock and x @ x, np.ones(3), workers=2)
    with multiprocessing.Pool(1) as pool, pytest.raises(TypeError, match="top level of a module"):
        solve(lambda x: x @ x, np.ones(3), workers=pool.map)


def test_map_that_loses_results():
    with pytest.raises(ValueError, match="workers"):
        solve(rosen, np.zeros(3), workers=lambda task, points: [])
