"""An active-set Newton method for large bound-constrained problems: `minimize(..., method=aasn)`."""

from aasn_scipy._core import scikit_sparse  # noqa: F401  # before anything imports scipy.optimize
from aasn_scipy._interface.derivative_check import check_derivatives
from aasn_scipy._interface.sparsity import SparseHessian, detect_sparsity
from aasn_scipy._interface.uncertainty import covariance, log_determinant, profile_intervals, standard_errors
from aasn_scipy._laplace import laplace
from aasn_scipy._least_squares import least_squares
from aasn_scipy._method import aasn

__version__ = "0.3.0"
__all__ = [
    "SparseHessian",
    "aasn",
    "check_derivatives",
    "covariance",
    "detect_sparsity",
    "laplace",
    "least_squares",
    "log_determinant",
    "profile_intervals",
    "standard_errors",
]
