"""A pytest plugin for SciPy's own tests of `least_squares`, which then import ours."""

import scipy.optimize

import aasn_scipy

scipy.optimize.least_squares = aasn_scipy.least_squares
