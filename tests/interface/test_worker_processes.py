"""Scripts that use `workers` as a number, each in a process group of its own."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

PRELUDE = """
import functools, multiprocessing, os, signal, threading, time, warnings
import numpy as np
from scipy.optimize import minimize, rosen
from aasn_scipy import aasn

def note_process():
    open(f"{os.getpid()}.pid", "w").close()

def fit(fun, n=3, workers=2):
    return minimize(fun, np.full(n, 0.5), method=aasn, options={"workers": workers, "final_hess": False})

def compare(fun):
    with warnings.catch_warnings(record=True) as caught:
        shared = fit(fun)
    print(shared.x.tobytes() == fit(fun, workers=1).x.tobytes(), *(warning.message for warning in caught))
"""
SLOW = """
def slow(x):
    if multiprocessing.parent_process():
        os.write(1, f"{os.getpid()}\\n".encode())
        time.sleep(0.1)
    return rosen(x)
signal.signal(signal.SIGINT, signal.default_int_handler)
fit(slow, 300)
"""


@contextmanager
def running(folder, body, **environment):
    (folder / "script.py").write_text(PRELUDE + textwrap.dedent(body))
    command, environment = [sys.executable, "-u", "script.py"], os.environ | environment
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, text=True, start_new_session=True, env=environment
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def printed(folder, body, **environment):
    with running(folder, body, **environment) as process:
        assert process.wait(120) == 0
        return process.stdout.readline().strip()


def ran_on_workers(folder):
    return len(list(folder.glob("*.pid"))) > 1


def test_unguarded_script_with_globals_and_a_cache(tmp_path):
    body = """
    centre = np.random.default_rng().random(3)
    @functools.cache
    def weight(k):
        return weight(k - 1) + 1 if k else 1
    def fun(x):
        note_process()
        return weight(3) * rosen(x - centre)
    compare(fun)
    """
    assert printed(tmp_path, body) == "True" and ran_on_workers(tmp_path)


@pytest.mark.parametrize(
    ("source", "setting"),
    [
        ("centre = 0\ndef fun(x): return rosen(x - centre)", "model.centre = 0.3"),
        ("import threading\nlock = threading.Lock()\ndef fun(x):\n    with lock: return rosen(x)", ""),
    ],
    ids=["data set by the program", "a lock"],
)
def test_function_in_the_users_own_module(tmp_path, source, setting):
    (tmp_path / "model.py").write_text(f"from scipy.optimize import rosen\n{source}")
    body = f"import model\n{setting}\ndef fun(x): return note_process() or model.fun(x)\ncompare(fun)"
    assert printed(tmp_path, body) == "True" and ran_on_workers(tmp_path)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("lock = threading.Lock()\ndef fun(x):\n    with lock: return rosen(x)", "does not pickle"),
        ("np.set_printoptions(3)\ndef fun(x): return rosen(x) + np.get_printoptions()['precision']", "other results"),
    ],
    ids=["a lock in the script", "a library's setting"],
)
def test_function_that_only_this_process_can_run(tmp_path, body, reason):
    line = printed(tmp_path, f"{body}\ncompare(fun)")
    assert line.startswith("True The function runs in this process alone") and reason in line


def test_inside_another_pool(tmp_path):
    body = """
    if __name__ == "__main__":
        with multiprocessing.Pool(1) as pool:
            pool.apply(compare, (rosen,))
    """
    assert printed(tmp_path, body).startswith("True This is a worker of another pool")


@pytest.mark.sksparse
def test_objective_that_uses_openmp(tmp_path):
    body = """
    import scipy.sparse as sp
    from sksparse import cholmod
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(15, 15))
    grid, factor = sp.kronsum(sp.kronsum(line, line), line).tocsc(), getattr(cholmod, "cho_factor", cholmod.cholesky)
    def fun(t):
        note_process()
        return 3 * np.exp(t[0]) - factor(np.exp(t[0]) * grid).logdet() / 15**3
    print(round(np.exp(-fit(fun, 1).x[0]), 3))
    """
    assert printed(tmp_path, body, OMP_NUM_THREADS="2", OMP_THREAD_LIMIT="4", OMP_WAIT_POLICY="passive") == "3.0"
    assert ran_on_workers(tmp_path)


@pytest.mark.parametrize(("setting", "expected"), [("64", "3"), ("2", "2")])
def test_each_worker_gets_its_share_of_the_threads(tmp_path, setting, expected):
    body = """
    import loky
    loky.cpu_count = lambda: 7
    def fun(x):
        if multiprocessing.parent_process():
            open(os.environ["OPENBLAS_NUM_THREADS"] + ".threads", "w").close()
        return rosen(x)
    compare(fun)
    """
    assert printed(tmp_path, body, OPENBLAS_NUM_THREADS=setting) == "True"
    assert [path.stem for path in tmp_path.glob("*.threads")] == [expected]


def test_all_cores_means_those_of_the_quota(tmp_path):
    body = "print(fit(lambda x: note_process() or rosen(x), workers=-1).success)"
    assert printed(tmp_path, body, LOKY_MAX_CPU_COUNT="1") == "True" and not ran_on_workers(tmp_path)


@pytest.mark.parametrize("error", [1e-15, 1e-7])
def test_detection_where_the_bits_depend_on_the_threads(tmp_path, error):
    body = f"""
    from aasn_scipy import least_squares
    def residuals(x):
        note_process()
        return np.r_[x - 1, np.diff(x**2)] * (1 + {error} * (os.environ["OPENBLAS_NUM_THREADS"] == "999"))
    warnings.simplefilter("error")
    res = least_squares(residuals, np.full(300, 0.5), workers=2)
    print(res.success, res.jac.nnz)
    """
    assert printed(tmp_path, body, OPENBLAS_NUM_THREADS="999") == "True 898" and ran_on_workers(tmp_path)


def test_ctrl_c_begins_few_more_calls(tmp_path):
    with running(tmp_path, SLOW) as process:
        assert all(process.stdout.readline() for _ in range(6))
        os.killpg(process.pid, signal.SIGINT)
        assert len(process.stdout.readlines()) < 30  # of the 300 in a gradient
        assert process.wait() == -signal.SIGINT


def test_workers_end_with_a_parent_that_is_killed(tmp_path):
    def is_alive(pid):
        with suppress(FileNotFoundError, ProcessLookupError):
            return Path(f"/proc/{pid}/stat").read_text("utf-8").rpartition(")")[2].split()[0] != "Z"
        return False

    with running(tmp_path, SLOW) as process:
        worker, deadline = int(process.stdout.readline()), time.monotonic() + 60
        assert is_alive(worker)
        process.kill()
        while is_alive(worker) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not is_alive(worker)
