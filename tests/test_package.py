import re
import subprocess
import sys

from pages import ROOT

LAYERS = [
    "_arrays",
    "_uncompiled",
    "_warnings",
    "_linalg",
    "_problem",
    "_qp",
    "_sparsity",
    "_model",
    "_squares",
    "_verdict",
    "_newton",
    "_inference",
    "_interface",
    "_least_squares",
    "_method",
    "__init__",
]
SOURCES = sorted((ROOT / "aasn_scipy").rglob("*.py"))


def test_imports_go_one_way():
    for source in SOURCES:
        own = LAYERS.index(source.relative_to(ROOT / "aasn_scipy").parts[0].removesuffix(".py"))
        assert all(LAYERS.index(part) <= own for part in re.findall(r"from aasn_scipy\.(\w+)", source.read_text())), (
            source
        )


def test_no_private_module_of_scipy():
    assert SOURCES and not [
        source for source in SOURCES if re.search(r"\bscipy(\.\w+)*(\.| import )_", source.read_text())
    ]


def test_runs_uncompiled_and_without_cython(tmp_path):
    for source in SOURCES:
        copy = tmp_path / source.relative_to(ROOT)
        copy.parent.mkdir(exist_ok=True, parents=True)
        copy.write_bytes(source.read_bytes())
    script = """
import sys
sys.modules["cython"] = None
import numpy as np
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
from aasn_scipy import aasn, detect_sparsity, standard_errors
from aasn_scipy._qp import iteration_kernels
assert iteration_kernels.__file__.endswith(".py")
for solver in ("auto", "scipy"):
    res = minimize(rosen, np.full(120, 1.1), jac=rosen_der, method=aasn, options={"linear_solver": solver})
    assert res.success and np.allclose(standard_errors(res) ** 2, np.diag(np.linalg.inv(rosen_hess(np.ones(120)))))
assert detect_sparsity(rosen_der, res.x).nnz == 358
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0
