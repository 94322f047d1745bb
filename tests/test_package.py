import ast
import re
import subprocess
import sys
from functools import cache

import pytest
import scipy.sparse as sp
from pages import ROOT

import aasn_scipy

LAYERS = [
    "_core",
    "_linalg",
    "_calls",
    "_precision",
    "_qp",
    "_sparsity",
    "_model",
    "_squares",
    "_verdict",
    "_newton",
    "_inference",
    "_marginal",
    "_interface",
    "_laplace",
    "_least_squares",
    "_method",
    "__init__",
]
SOURCES = sorted((ROOT / "aasn_scipy").rglob("*.py"))


def test_imports_go_one_way():
    for source in SOURCES:
        own = LAYERS.index(source.relative_to(ROOT / "aasn_scipy").parts[0].removesuffix(".py"))
        assert all(
            LAYERS.index(part) <= own for part in re.findall(r"from aasn_scipy\.(\w+)", source.read_text("utf-8"))
        ), source


@cache
def private_names_of_scipy():
    """Its classes that no public module offers, and the hidden fields of the classes that we extend."""
    modules = {name: module for name, module in sys.modules.items() if name.startswith("scipy.")}
    public = {name for title, module in modules.items() if "._" not in title for name in vars(module)}
    classes = {
        name
        for title, module in modules.items()
        for name, found in vars(module).items()
        if title.startswith(("scipy.optimize._", "scipy.sparse._")) and getattr(found, "__module__", "") == title
        if isinstance(found, type) and not name.istitle()  # a plain word is no evidence
    }
    fields = {name for name in dir(sp.csr_array((1, 1))) if re.match("_[a-z]", name)}
    return (classes - public) | fields


def private_uses(source):
    """By import, or by a name in a string, as in a test of `type(x).__name__` or a key of `vars(x)`."""
    strings = {node.value for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant)}
    return re.findall(r"\bscipy(?:\.\w+)*(?:\.| import )_\w*", source) + sorted(strings & private_names_of_scipy())


@pytest.mark.parametrize(
    "source",
    ["from scipy.optimize._optimize import x", "type(fun).__name__ == 'MemoizeJac'", "vars(matrix)['_shape']"],
)
def test_private_use_of_scipy_is_noticed(source):
    assert private_uses(source)


def test_nothing_private_of_scipy():
    assert SOURCES and not [
        (source.name, uses) for source in SOURCES if (uses := private_uses(source.read_text("utf-8")))
    ]


@pytest.mark.slow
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


def test_version_is_the_changelogs_latest():
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1] == aasn_scipy.__version__
