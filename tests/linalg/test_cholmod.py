"""What is particular to CHOLMOD and its two bindings."""

import ctypes
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import internal, laplacian

from aasn_scipy._linalg.backends import Backend
from aasn_scipy._linalg.matrix import Pattern


def run(script, folder, **environment):
    command, environment = [sys.executable, "-c", script], os.environ | environment
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=60)


@pytest.mark.sksparse
def test_openmp_is_off_while_cholmod_factorises_and_then_as_found():
    from aasn_scipy._linalg import cholmod_sksparse

    library, seen = ctypes.CDLL(cholmod_sksparse.cholmod.__file__), []

    def settings():
        return library.omp_get_max_active_levels(), library.omp_get_max_threads()

    class Watched:
        def __init__(self, inner):
            self.inner = inner

        def __getattr__(self, name):
            if name in ("factorize", "cholesky_inplace"):
                seen.append(settings())
                if len(seen) == 3:
                    raise KeyboardInterrupt
            return getattr(self.inner, name)

    def factorise_three_times():
        library.omp_set_num_threads(3)  # for this thread alone
        matrix, before = internal(laplacian(10)), settings()
        factor = cholmod_sksparse.ScikitSparseFactor(matrix.pattern)
        factor._factor = Watched(factor._factor)
        assert factor.factorize(matrix.values) and not factor.factorize(-matrix.values)
        with pytest.raises(KeyboardInterrupt):
            factor.factorize(matrix.values)
        assert seen == [(0, 1)] * 3 and settings() == before

    with ThreadPoolExecutor(1) as pool:
        pool.submit(factorise_three_times).result()


@pytest.mark.slow
@pytest.mark.cholmod
def test_plate_on_two_threads_returns(tmp_path):
    """CI runs this again with a BLAS that is built on OpenMP."""
    script = """
import numpy as np, scipy.sparse as sp
from scipy.optimize import minimize
from aasn_scipy import aasn, standard_errors
line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(100, 100))
plate = sp.kronsum(line, line) @ sp.kronsum(line, line)
res = minimize(lambda x: (x @ (plate @ x / 2 - 1), plate @ x - 1), np.zeros(10_000), jac=True, hess=lambda x: plate,
               method=aasn, options={"linear_solver": "cholmod"})
print(res.success, standard_errors(res).min() > 0)
"""
    assert run(script, tmp_path, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2").stdout == "True True\n"


@pytest.mark.sksparse
def test_every_factorisation_starts_from_the_supernodes():
    from aasn_scipy._linalg import cholmod_sksparse

    matrix = internal(laplacian(12, 3))
    factor = cholmod_sksparse.ScikitSparseFactor(matrix.pattern)
    for multiple in (1, 2, 3):
        assert factor.factorize(multiple * matrix.values)
        assert_allclose(multiple * matrix.dot(factor.solve(np.ones(12**3))), 1)
        assert not cholmod_sksparse._IS_0_5 or factor._factor.is_super or factor._analysis.is_super


@pytest.mark.slow
@pytest.mark.sksparse
def test_large_factor_gets_a_better_order():
    cube = sp.csr_array(laplacian(26, 3).sorted_indices())
    factor = Backend("cholmod").analyse(Pattern(cube.indptr, cube.indices))
    by_minimum_degree = factor.entries
    for _ in range(3):
        assert factor.factorize(cube.data)
        assert_allclose(cube @ factor.solve(np.ones(26**3)), 1)
    assert factor.entries < 0.8 * by_minimum_degree


@pytest.mark.cvxopt
def test_cvxopt_options_are_neither_heeded_nor_changed_in_any_thread(monkeypatch):
    from cvxopt import cholmod

    from aasn_scipy._linalg.cholmod_cvxopt import CvxoptFactor

    users = {"supernodal": 0, "dbound": 100.0, "no such option": 1}
    monkeypatch.setattr(cholmod, "options", kept := dict(users))
    matrix = internal(laplacian(9, 3))

    def factorise(_):
        factor = CvxoptFactor(matrix.pattern)
        assert not factor.factorize(-matrix.values) and factor.factorize(matrix.values)
        assert_allclose(matrix.dot(factor.solve(np.ones(9**3))), 1)

    with ThreadPoolExecutor(3) as pool:
        jobs = [pool.submit(factorise, index) for index in range(20)]
        while not jobs[-1].done():
            assert cholmod.options is kept
    assert not any(job.result() for job in jobs) and cholmod.options is kept and kept == users


@pytest.mark.cvxopt
@pytest.mark.parametrize("error", [MemoryError(), ValueError("factorization failed")])
def test_failed_allocation_in_cvxopt_is_a_refusal(monkeypatch, error):
    from aasn_scipy._linalg import cholmod_cvxopt

    def fail(*_):
        raise error

    monkeypatch.setattr(cholmod_cvxopt.cholmod, "numeric", fail)
    matrix = internal(laplacian(10))
    with pytest.raises(MemoryError, match="entries .* CHOLMOD could not allocate"):
        cholmod_cvxopt.CvxoptFactor(matrix.pattern).factorize(matrix.values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("broken", "printed", "advice"),
    [
        (["sksparse", "cvxopt"], "scipy\n", "dtype size changed')). Build it again"),
        pytest.param(["sksparse"], "cholmod\ncholmod\n", "", marks=pytest.mark.cvxopt),
        pytest.param(["cvxopt"], "cholmod\ncholmod\n", "", marks=pytest.mark.sksparse),
    ],
)
def test_binding_that_fails_to_import_counts_as_absent(tmp_path, broken, printed, advice):
    for name in broken:
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise ValueError('numpy.dtype size changed')")
    script = """
from aasn_scipy import aasn
from scipy.optimize import minimize
for name in ("auto", "cholmod"):
    print(minimize(lambda x: x @ x, [1.0], method=aasn, options={"linear_solver": name}).linear_solver)
"""
    finished = run(script, tmp_path)
    assert finished.stdout == printed and advice in finished.stderr


@pytest.mark.sksparse
@pytest.mark.cvxopt
def test_scikit_sparse_is_preferred():
    assert type(Backend("cholmod").analyse(Pattern.identity(3))).__name__ == "ScikitSparseFactor"
