import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pages import needs_a_polisher, run_recipe
from scipy.optimize import Bounds, curve_fit, nnls
from support import solve

from aasn_scipy import standard_errors


@pytest.mark.parametrize(
    "heading", ["basinhopping", "dual_annealing", pytest.param("differential_evolution", marks=needs_a_polisher)]
)
def test_global_optimisers(heading):
    assert_allclose(run_recipe(heading)["res"].x, [0.5, 0.25], rtol=1e-7)


def test_bootstraps_and_paths():
    names = run_recipe("Bootstraps and paths")
    assert names["fit"].success and len(set(names["intercepts"])) == 10


@pytest.mark.slow
def test_processes_and_threads():
    names = run_recipe("Processes and threads")
    assert_allclose(names["res"].x, 1)
    assert_array_equal(names["res"].x, names["same"].x)


@pytest.mark.heavy
def test_statsmodels():
    names = run_recipe("statsmodels")
    assert_allclose(names["fit"].params, names["model"].fit(disp=False).params, rtol=1e-7)
    assert names["fit"].mle_retvals["converged"] and np.asarray(names["bounded_fit"].params)[1] == 2


@pytest.mark.heavy
@pytest.mark.parametrize(("family", "data_set"), [("Logit", "spector"), ("Logit", "fair"), ("Poisson", "randhie")])
def test_standard_errors_match_statsmodels(family, data_set, linear_solver):
    import statsmodels.api as sm

    data = getattr(sm.datasets, data_set).load()
    response = np.asarray(data.endog, float)
    model = getattr(sm, family)(
        1.0 * (response > 0) if family == "Logit" else response, sm.add_constant(np.asarray(data.exog, float))
    )
    theirs = model.fit(disp=False)
    ours = solve(
        lambda b: -model.loglike(b),
        np.zeros(len(theirs.params)),
        jac=lambda b: -model.score(b),
        linear_solver=linear_solver,
    )
    assert_allclose(ours.x, theirs.params, rtol=1e-6)
    assert_allclose(standard_errors(ours), theirs.bse, rtol=1e-6)


@pytest.mark.heavy
def test_scikit_learn():
    names = run_recipe("scikit-learn")
    ours = names["process"]
    theirs = names["GaussianProcessRegressor"](ours.kernel).fit(names["X"], names["y"])
    assert ours.log_marginal_likelihood_value_ >= theirs.log_marginal_likelihood_value_ - 1e-9
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, rtol=1e-3)


@pytest.mark.heavy
def test_jax():
    result = run_recipe("JAX")["res"]
    assert result.success and type(result.jac) is np.ndarray
    assert_allclose(result.x, 1, rtol=1e-4)


@pytest.mark.heavy
def test_dask_sends_the_data_once_and_gives_the_serial_bits(monkeypatch):
    from dask.distributed import Client

    counts = {"scatter": 0, "map": 0}
    for method in counts:

        def counted(client, *args, method=method, original=getattr(Client, method), **keywords):  # noqa: B008
            counts[method] += 1
            return original(client, *args, **keywords)

        monkeypatch.setattr(Client, method, counted)
    # Small batches, so that the data has several of them to serve.
    monkeypatch.setattr("aasn_scipy._calls.calls._BATCH_RANGE", (8, 8))
    names = run_recipe("Dask")
    assert counts["scatter"] == 1 < counts["map"]
    assert_allclose(names["res"].x, nnls(names["design"], names["data"])[0], atol=1e-9)
    serial = solve(names["misfit"], np.ones(40), Bounds(0, np.inf), True, args=(names["design"], names["data"]))
    assert_array_equal(names["res"].x, serial.x)


def test_curve_fit():
    names = run_recipe("curve_fit")
    popt, pcov = curve_fit(names["model"], names["t"], names["y"], [1, 1], names["sigma"], True, bounds=(0, np.inf))
    assert_allclose(names["popt"], popt, rtol=1e-6)
    assert_allclose(names["pcov"], pcov, rtol=1e-5)


@pytest.mark.heavy
def test_lmfit():
    names = run_recipe("lmfit")
    ours, theirs = names["fit"], names["minimizer"].leastsq(names["start"])
    assert ours.params.valuesdict() == pytest.approx(theirs.params.valuesdict(), rel=1e-5)


@pytest.mark.heavy
def test_iminuit():
    names = run_recipe("iminuit")
    minuit = names["minuit"].minos()
    assert minuit.valid
    assert_allclose([names["res"].x, names["errors"]], [minuit.values, minuit.errors], rtol=1e-3)
    ends = [[error.lower, error.upper] for error in minuit.merrors.values()]
    assert_allclose(names["intervals"] - names["res"].x[:, None], ends, rtol=3e-3)


@pytest.mark.heavy
def test_pyhf():
    names = run_recipe("pyhf")
    fits, problem = names["pyhf"].infer.mle, (names["data"], names["model"])
    assert names["lowest"] == pytest.approx(fits.fit(*problem, return_fitted_val=True)[1], abs=1e-5)
    assert names["without"] == pytest.approx(fits.fixed_poi_fit(0, *problem, return_fitted_val=True)[1], abs=1e-5)
