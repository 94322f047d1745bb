"""A pytest plugin for other packages' suites: every call of L-BFGS-B goes to aasn, with the caller's own options."""

from scipy.optimize import _lbfgsb_py, _minimize

from aasn_scipy import aasn

_ABSENT = getattr(_lbfgsb_py, "_NoValue", None)
solves = 0


def _rerouted(fun, x0, args=(), jac=None, bounds=None, callback=None, **options):
    global solves
    solves += 1
    options = {name: value for name, value in options.items() if value is not _ABSENT}
    # `minimize` has already wrapped the callback for its own methods.
    relay = callback and (lambda intermediate_result: callback(intermediate_result))
    return aasn(fun, x0, args=args, jac=jac, bounds=bounds, callback=relay, **options)


_lbfgsb_py._minimize_lbfgsb = _minimize._minimize_lbfgsb = _rerouted


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"{solves} solves were rerouted")
