import gc
import subprocess
import sys
import weakref
from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import internal, laplacian, solve

from aasn_scipy import covariance, standard_errors
from aasn_scipy._linalg import memory, superlu
from aasn_scipy._linalg.superlu import SuperLUFactor

pytestmark = pytest.mark.compiled


@cache
def plate():
    """Iteration is slow on this, so that "auto" factorises if it may."""
    matrix = laplacian(30) @ laplacian(30)
    return matrix, np.linalg.inv(matrix.toarray())


def solve_plate(**options):
    matrix, inverse = plate()
    result = solve(
        lambda x: (x @ (matrix @ x / 2 - 1), matrix @ x - 1), np.zeros(900), None, True, lambda x: matrix, **options
    )
    assert result.success
    assert_allclose(result.x, inverse.sum(1), rtol=1e-5)
    return result


def limit_to(monkeypatch, size):
    monkeypatch.setattr(memory, "memory_limit", lambda: size)


def fail_to_allocate(failed, name, *args):
    failed.add(name)
    raise MemoryError


def test_auto_iterates_only_beyond_the_limit(monkeypatch):
    assert solve_plate().nfact > 0
    limit_to(monkeypatch, 1000)
    assert solve_plate().nfact == 0


@pytest.mark.parametrize(
    "failing",
    [
        ["_linalg.matrix.SymmetricMatrix.by_diagonals"],
        ["_qp.coarsening.build_correction"],
        ["_qp.coarsening.build_correction", "_linalg.symbolic.Elimination.__init__"],
    ],
    ids=["stencil", "correction", "analysis"],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Without CHOLMOD")
def test_auto_does_without_any_aid_that_cannot_be_allocated(monkeypatch, failing):
    failed = set()
    for name in failing:
        monkeypatch.setattr(f"aasn_scipy.{name}", partial(fail_to_allocate, failed, name))
    is_membrane = failing == ["_qp.coarsening.build_correction"]  # a plate goes straight to its factor
    matrix = (laplacian(130) if is_membrane else laplacian(130) @ laplacian(130)) + 1e-4 * sp.identity(130**2)
    answer = np.random.default_rng(0).normal(size=130**2) + 10
    pull = matrix @ answer

    def fg(x):
        return x @ (matrix @ x / 2 - pull), matrix @ x - pull

    result = solve(fg, np.zeros(len(answer)), None, True, lambda x: matrix)
    assert failed == set(failing) and result.success
    assert_allclose(result.x, answer, rtol=1e-5)


def test_named_solver_says_so_if_even_the_analysis_cannot_be_allocated(monkeypatch, named_solver):
    monkeypatch.setattr("aasn_scipy._linalg.symbolic.Elimination.__init__", partial(fail_to_allocate, set(), ""))
    with pytest.raises(MemoryError, match=r"at least [\d,]+ entries, and there is no memory even for its analysis"):
        solve_plate(linear_solver=named_solver)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"linear_solver": "scipy"}, "With linear_solver='auto', the"),
        ({"variant": "paper"}, "With the default variant, the"),
        ({"variant": "paper", "linear_solver": "scipy"}, "With linear_solver='auto' and the default variant, the"),
    ],
)
def test_refusal_names_the_size_and_only_what_is_not_yet_chosen(monkeypatch, options, remedy):
    limit_to(monkeypatch, 1000)
    with pytest.raises(MemoryError, match=rf"[\d,]+ entries and need about .* GiB, but the limit is .* {remedy}"):
        solve_plate(**options)


def test_refused_standard_errors_point_to_what_still_works(monkeypatch):
    result = solve_plate()
    limit_to(monkeypatch, 1000)
    with pytest.raises(MemoryError, match="covariance gives") as refusal:
        standard_errors(result)
    assert "linear_solver" not in str(refusal.value)
    assert_allclose(covariance(result, [0, 400]), plate()[1][np.ix_([0, 400], [0, 400])], rtol=1e-5)


def test_each_use_of_a_factor_has_its_own_price(monkeypatch):
    entries = SuperLUFactor(internal(plate()[0]).pattern).entries
    result = solve_plate(linear_solver="scipy")
    result.hess_inv @ result.x
    limit_to(monkeypatch, 40 * entries)
    with pytest.raises(MemoryError, match="Inverting a factor"):
        standard_errors(result)
    with pytest.raises(MemoryError, match="The Cholesky factor"):
        solve_plate(linear_solver="scipy")


@pytest.mark.parametrize("routine", ["splu", "spilu"])
@pytest.mark.parametrize("error", [RuntimeError("SUPERLU_MALLOC fails"), SystemError("gstrf"), MemoryError()])
def test_failed_allocation_in_superlu_is_no_zero_pivot(monkeypatch, routine, error):
    def fail(*args, **keywords):
        raise error

    monkeypatch.setattr(superlu, routine, fail)
    with pytest.raises(MemoryError, match="SuperLU could not allocate"):
        solve_plate(linear_solver="scipy")


def test_superlu_is_given_no_matrix_that_overflows_it(monkeypatch):
    assert 30 * superlu._MOST_GIVEN < 2**31
    monkeypatch.setattr(superlu, "_MOST_GIVEN", 1000)
    monkeypatch.delattr(superlu, "splu")
    with pytest.raises(MemoryError, match="at most 1,000 entries"):
        solve_plate(linear_solver="scipy")


def test_result_holds_no_superlu_object_for_another_thread_to_leak(monkeypatch):
    made, splu = [], superlu.splu

    class Watched:
        def __init__(self, *args, **keywords):
            self.inner = splu(*args, **keywords)
            made.append(weakref.ref(self))

        def __getattr__(self, name):
            return getattr(self.inner, name)

    monkeypatch.setattr(superlu, "splu", Watched)
    result = solve_plate(linear_solver="scipy")
    assert_allclose(standard_errors(result) ** 2, np.diag(plate()[1]), rtol=1e-7)
    gc.collect()
    assert made and not any(reference() for reference in made)


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "5000", "c/memory.max": "1"}, 5000),
        ("0::/", {"memory.max": "7000\n"}, 7000),
        ("5:cpu:/x\n4:memory:/not/mounted", {"memory/memory.limit_in_bytes": "3000", "x/memory.max": "1"}, 3000),
        ("0::/", {"memory.max": "max"}, np.inf),
    ],
)
def test_container_limit(tmp_path, groups, files, limit):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.container_limit(tmp_path) == limit


def test_container_limit_applies(monkeypatch):
    monkeypatch.setattr(memory, "container_limit", lambda: 2**33)
    monkeypatch.setattr(memory, "_machine", lambda: 2**40)
    assert 2**30 < memory.memory_limit() < 2**32


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "counter"), [("AS", "VmSize"), ("DATA", "VmData")])
def test_process_limit_applies(kind, counter):
    script = f"""
import resource
from aasn_scipy._linalg.memory import memory_limit
used = 1024 * next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("{counter}"))
resource.setrlimit(resource.RLIMIT_{kind}, (used + 2**26,) * 2)
assert 2**24 < memory_limit() <= 2**25
"""
    assert subprocess.run([sys.executable, "-P", "-c", script]).returncode == 0
