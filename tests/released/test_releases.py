"""The promise to users: programs written for a release, and results stored by it, keep working."""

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
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess

from aasn_scipy import aasn, covariance, standard_errors

HERE = Path(__file__).parent
RELEASES = ["0.1.0", "0.2.0"]
EXAMPLE_SIZES = {"deblur.py": 48, "hierarchical.py": 1000, "smooth_rate.py": 25, "least_squares.py": 200}
MARKS = {
    "differential_evolution": needs_a_polisher,
    "Processes and threads": pytest.mark.slow,
    **dict.fromkeys(["statsmodels", "scikit-learn", "JAX", "Dask", "Variance components"], pytest.mark.heavy),
}


def sections(is_wanted):
    """Of all manuals. One that a later manual repeats runs once."""
    first_seen = {}
    for release in RELEASES:
        for section in (HERE / f"manual_{release}.md").read_text("utf-8").split("\n## ")[1:]:
            first_seen.setdefault(tuple(section.strip().split("\n", 1)), release)
    return [
        pytest.param(name, text, id=f"{release}-{name}", marks=MARKS.get(name, ()))
        for (name, text), release in first_seen.items()
        if is_wanted(name)
    ]


@pytest.mark.compiled
@pytest.mark.parametrize(("name", "text"), sections(lambda name: name not in (*EXAMPLE_SIZES, "Docstrings")))
def test_pages(name, text):
    names = run_code(text)
    if name == "statsmodels":
        assert names["fit"].mle_retvals["converged"]
    elif name == "scikit-learn":
        assert np.isfinite(names["process"].log_marginal_likelihood_value_)
    elif name in ("basinhopping", "dual_annealing", "differential_evolution"):
        assert_allclose(names["res"].x, [0.5, 0.25], rtol=1e-7)
    else:
        assert names["res"].success


@pytest.mark.parametrize(("name", "text"), sections("Docstrings".__eq__))
def test_docstrings(name, text):
    failed, attempted = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert failed == 0 and attempted > 25


@pytest.mark.heavy
@pytest.mark.parametrize(("script", "text"), sections(EXAMPLE_SIZES.__contains__))
def test_examples(script, text, tmp_path):
    (tmp_path / script).write_text(re.search(r"```python\n(.*)```", text, re.DOTALL)[1], "utf-8")
    subprocess.run([sys.executable, script, "--size", str(EXAMPLE_SIZES[script])], cwd=tmp_path, check=True)
    assert (tmp_path / script).with_suffix(".png").stat().st_size > 10_000


def stored(format, kind):
    """Stored on NumPy 1, by 0.1.0 in format 1 and by 0.2.0 in format 2. Never regenerate these."""
    if format == 1:
        return pickle.loads((HERE / "result_format_1.pickle").read_bytes())
    return pickle.loads((HERE / "results_format_2.pickle").read_bytes())[kind]


@pytest.mark.parametrize("format", [1, 2])
def test_stored_result_of_minimize(format):
    result = stored(format, "minimize")  # Rosenbrock's function in three variables, with x[2] ≤ 0.5
    exact = rosen_hess(result.x)
    assert_allclose(result.hess.toarray(), exact, atol=1e-5)
    assert_allclose(standard_errors(result), np.r_[np.diag(np.linalg.inv(exact[:2, :2])) ** 0.5, np.nan], rtol=1e-6)
    assert minimize(rosen, result.x, jac=rosen_der, method=aasn, options={"warm_start": result}).fun < 1e-15


def test_stored_results_of_least_squares():
    line = stored(2, "least_squares")
    slopes, wanted = np.polyfit(np.arange(6), [0.9, 3.2, 4.9, 7.3, 8.8, 11.1], 1, cov=True)
    assert_allclose(line.x, slopes[::-1], rtol=1e-6)
    assert_allclose(covariance(line), wanted[::-1, ::-1], rtol=1e-5)
    with_a_dense_row = stored(2, "dense row")  # JᵀJ is 4 I plus a matrix of ones, in 1,200 variables
    assert_allclose(standard_errors(with_a_dense_row, absolute_sigma=True) ** 2, (1 - 1 / 1204) / 4)


def test_stored_result_without_a_hessian():
    result = stored(2, "no Hessian")
    assert_allclose(result.x, 1, rtol=1e-4)
    with pytest.raises(ValueError, match="final_hess=False"):
        standard_errors(result)
