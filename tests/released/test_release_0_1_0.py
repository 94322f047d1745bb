"""The promise to users: programs written for 0.1.0, and results stored by it, keep working."""

import doctest
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pages import needs_a_polisher, run_code
from scipy.optimize import rosen_hess

from aasn_scipy import standard_errors

HERE = Path(__file__).parent
SECTIONS = dict(section.split("\n", 1) for section in (HERE / "manual_0.1.0.md").read_text("utf-8").split("\n## ")[1:])
EXAMPLE_SIZES = {"deblur.py": 48, "hierarchical.py": 1000, "smooth_rate.py": 25, "least_squares.py": 200}
MARKS = {
    "differential_evolution": needs_a_polisher,
    "Processes and threads": pytest.mark.slow,
    **dict.fromkeys(["statsmodels", "scikit-learn", "JAX", "Dask"], pytest.mark.heavy),
}
PAGES = [name for name in SECTIONS if name not in (*EXAMPLE_SIZES, "Docstrings")]


@pytest.mark.compiled
@pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS.get(name, ())) for name in PAGES])
def test_pages(name):
    names = run_code(SECTIONS[name])
    if name == "statsmodels":
        assert names["fit"].mle_retvals["converged"]
    elif name == "scikit-learn":
        assert np.isfinite(names["process"].log_marginal_likelihood_value_)
    elif name in ("basinhopping", "dual_annealing", "differential_evolution"):
        assert_allclose(names["res"].x, [0.5, 0.25], rtol=1e-7)
    else:
        assert names["res"].success


def test_docstrings():
    examples = doctest.DocTestParser().get_doctest(SECTIONS["Docstrings"], {}, "0.1.0", None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert failed == 0 and attempted > 25


@pytest.mark.heavy
@pytest.mark.parametrize("script", EXAMPLE_SIZES)
def test_examples(script, tmp_path):
    (tmp_path / script).write_text(re.search(r"```python\n(.*)```", SECTIONS[script], re.DOTALL)[1])
    subprocess.run([sys.executable, script, "--size", str(EXAMPLE_SIZES[script])], cwd=tmp_path, check=True)
    assert (tmp_path / script).with_suffix(".png").stat().st_size > 10_000


def test_result_stored_in_format_1_opens():
    # Rosenbrock's function in three variables with x[2] ≤ 0.5, stored by 0.1.0 on NumPy 1. Never regenerate it.
    result = pickle.loads((HERE / "result_format_1.pickle").read_bytes())
    exact = rosen_hess(result.x)
    assert_allclose(result.hess.toarray(), exact, atol=1e-5)
    assert_allclose(standard_errors(result), np.r_[np.diag(np.linalg.inv(exact[:2, :2])) ** 0.5, np.nan], rtol=1e-6)
