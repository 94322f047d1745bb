import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, minimize, rosen, rosen_der

from aasn_scipy import aasn


def corrupt(form, array, position, value):
    matrix = form(np.eye(3))
    getattr(matrix, array)[position] = value
    return matrix


CORRUPT = [
    corrupt(sp.csr_array, "indices", 1, 10**6),
    corrupt(sp.csc_array, "indices", 1, -5),
    corrupt(sp.csr_array, "indptr", 1, 99),
    corrupt(sp.coo_matrix, "row", 0, 10**6),
    corrupt(sp.bsr_array, "indptr", 1, 10**6),
]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x0": []}, ValueError, "x0.*empty"),
        ({"x0": [0, 1j, 0]}, TypeError, "x0.*complex"),
        ({"x0": [0, np.nan, 0]}, ValueError, r"x0\[1\] is nan"),
        ({"x0": ["a", "b", "c"]}, TypeError, "x0"),
        ({"bounds": [(0, 1), (0, 1), (5, 4)]}, ValueError, "bounds of variable 2 are crossed"),
        ({"bounds": Bounds([0, np.nan, 0], 1)}, ValueError, "bounds of variable 1 contain NaN"),
        ({"bounds": [(np.inf, None)] * 3}, ValueError, "bounds of variable 0"),
        ({"bounds": [(0, 1)] * 2}, ValueError, r"bounds.*\(2,\)"),
        ({"bounds": [(0, 1), (0, 1, 2), (0, 1)]}, ValueError, r"bounds\[1\]"),
        ({"bounds": (0, 1)}, ValueError, r"bounds\[0\]"),
        ({"bounds": 3}, TypeError, "bounds"),
        ({"fun": lambda x: x}, ValueError, r"fun.*\(3,\)"),
        ({"fun": lambda x: None}, TypeError, "fun.*None"),
        ({"fun": lambda x: (1.0, x)}, ValueError, "jac=True"),
        ({"jac": True}, TypeError, "jac=True"),
        ({"jac": lambda x: x[:2]}, ValueError, r"jac.*\(2,\)"),
        ({"jac": lambda x: x * 1j}, TypeError, "jac.*complex"),
        ({"hess": np.eye(3)}, TypeError, "hess"),
        ({"hess": lambda x: np.eye(4)}, ValueError, r"hess.*\(4, 4\)"),
        ({"hess": lambda x: sp.eye(3, 4)}, ValueError, r"hess.*\(3, 4\)"),
        ({"hess": lambda x: sp.identity(3, complex)}, TypeError, "hess.*complex"),
        *(({"hess": lambda x, matrix=matrix: matrix}, ValueError, "hess.*corrupt") for matrix in CORRUPT),
        *(({"options": {"hess_sparsity": matrix}}, ValueError, "hess_sparsity.*corrupt") for matrix in CORRUPT),
        ({"hessp": lambda x, v: v[:1]}, ValueError, r"hessp.*\(1,\)"),
        ({"callback": 1}, TypeError, "callback"),
        ({"constraints": {"type": "eq", "fun": sum}}, ValueError, "constraints"),
        ({"constraints": LinearConstraint(np.ones(3), 0, 1)}, ValueError, "constraints"),
        ({"options": {"hess_sparsity": np.eye(2)}}, ValueError, r"hess_sparsity.*\(2, 2\)"),
        ({"options": {"variant": "best"}}, ValueError, "variant.*'refined'"),
        ({"options": {"gtol": -1}}, ValueError, "gtol"),
        ({"options": {"maxiter": np.nan}}, ValueError, "maxiter"),
        ({"options": {"maxfun": "many"}}, TypeError, "maxfun"),
        ({"options": {"eps": 0}}, ValueError, "eps"),
        ({"options": {"workers": 0}}, ValueError, "workers"),
    ],
)
def test_error_names_the_cause(change, error, message):
    with pytest.raises(error, match=message):
        minimize(**{"fun": rosen, "x0": np.zeros(3), "jac": rosen_der, "method": aasn} | change)


@pytest.mark.parametrize("entry", [np.nan, np.inf, 0.0, 1e300, -1e300])
def test_useless_hessian_still_ends_at_the_solution(entry, linear_solver, recwarn):
    result = minimize(
        lambda x: np.cosh(x - 1).sum(),
        np.zeros(3),
        jac=lambda x: np.sinh(x - 1),
        bounds=Bounds(-5, 5),
        hess=lambda x: np.full((3, 3), entry),
        method=aasn,
        options={"linear_solver": linear_solver},
    )
    assert result.success and result.x == pytest.approx(1)
