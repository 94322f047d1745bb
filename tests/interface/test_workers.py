import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import Bounds, rosen, rosen_der
from support import rosen_pair, rosen_pair_near, solve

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


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("workers", [2, -1])
def test_own_processes_give_the_serial_bits_and_are_closed(case, workers):
    assert fingerprint(case, workers=workers) == fingerprint(case)
    assert not multiprocessing.active_children()


def test_exception_in_a_worker_reaches_the_caller():
    with pytest.raises(ArithmeticError, match="moved"):
        solve(rosen_pair_near, np.full(5, 0.3), jac=True, args=(np.full(5, 0.3),), workers=2)
    assert not multiprocessing.active_children()


def test_unpicklable_function_gets_the_remedy():
    with pytest.raises(TypeError, match="top level of a module"):
        solve(lambda x: x @ x, np.ones(3), workers=2)
    with multiprocessing.Pool(1) as pool, pytest.raises(TypeError, match="top level of a module"):
        solve(lambda x: x @ x, np.ones(3), workers=pool.map)


def test_map_that_loses_results():
    with pytest.raises(ValueError, match="workers"):
        solve(rosen, np.zeros(3), workers=lambda task, points: [])
