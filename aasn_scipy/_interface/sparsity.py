"""The sparse Hessian tools, for use apart from the solver."""

from collections.abc import Callable
from typing import Any

import scipy.sparse as sp
from numpy.typing import ArrayLike

from aasn_scipy._calls.calls import Calls
from aasn_scipy._calls.functions import SolverScope
from aasn_scipy._interface.inputs import read_args, read_bounds, read_gradient, read_point
from aasn_scipy._model.given import read_pattern
from aasn_scipy._precision.precision import relative_step
from aasn_scipy._precision.sizes import conventional_size
from aasn_scipy._sparsity.coloring import Coloring
from aasn_scipy._sparsity.detection import Detector
from aasn_scipy._sparsity.estimate import estimate
from aasn_scipy._sparsity.group_testing import Undetectable
from aasn_scipy._sparsity.probes import GradientProbe


class SparseHessian:
    """A sparse Hessian from a few gradient calls. It can serve as ``hess=`` for other solvers too.

    Parameters
    ----------
    jac : callable
        The gradient, ``jac(x, *args)``.
    sparsity : sparse or dense matrix, shape (n, n)
        Where the Hessian can be non-zero. One triangle is enough, and the diagonal is implied.
    bounds : Bounds or sequence of pairs, optional
        `jac` is never called outside them. Rows and columns of fixed variables are zero.

    Attributes
    ----------
    n_colors : int
        An estimate takes ``n_colors + 1`` calls of `jac`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import rosen_der, rosen_hess
    >>> from aasn_scipy import SparseHessian
    >>> hessian = SparseHessian(rosen_der, np.eye(50, k=1, dtype=bool))
    >>> hessian.n_colors
    3
    >>> np.allclose(hessian(np.ones(50)).toarray(), rosen_hess(np.ones(50)))
    True
    """

    def __init__(self, jac: Callable[..., Any], sparsity: Any, bounds: Any = None) -> None:
        read_gradient(jac, ())
        pattern = read_pattern(sparsity, None, "sparsity")
        self._jac = jac
        with SolverScope():
            self._box = read_bounds(bounds, pattern.n)
        self._coloring = Coloring(pattern, self._box.fixed)
        self.n_colors: int = self._coloring.count

    def __call__(self, x: ArrayLike, *args: Any) -> sp.csr_array:
        """The symmetric estimate at `x`, which is clipped to the bounds."""
        box, point = self._box, read_point(x, "x")
        if len(point) != box.n:
            raise ValueError(f"x must have shape ({box.n},) to match sparsity, but it has shape {point.shape}.")
        calls = Calls(None, read_gradient(self._jac, args), box)
        with SolverScope():
            point = box.clip(point)
            gradient = calls.gradient(point)
            steps = relative_step(calls.gradient_epsilon) * conventional_size(box, point)
            return estimate(
                GradientProbe(calls, box, point, gradient, steps, calls.gradient_epsilon), self._coloring
            ).to_scipy()


def detect_sparsity(jac: Callable[..., Any], x0: ArrayLike, bounds: Any = None, args: Any = ()) -> sp.csr_array:
    """Find where the Hessian is non-zero, from gradient calls near `x0`.

    Parameters
    ----------
    jac : callable
        The gradient, ``jac(x, *args)``. It must give the same bits for the same `x`.
    x0 : array_like, shape (n,)
        Couplings that only switch on far from this point are not found.
    bounds : Bounds or sequence of pairs, optional
        `jac` is never called outside them. Rows and columns of fixed variables are empty.
    args : tuple, optional

    Returns
    -------
    scipy.sparse.csr_array of bool, shape (n, n)
        The symmetric pattern.

    Raises
    ------
    ValueError
        If the Hessian is dense, or the gradient is not repeatable or not finite.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import rosen_der
    >>> from aasn_scipy import detect_sparsity
    >>> detect_sparsity(rosen_der, np.zeros(1000)).nnz
    2998
    """
    x = read_point(x0, "x0")
    gradient = read_gradient(jac, read_args(args))
    with SolverScope():
        box = read_bounds(bounds, len(x))
        x = box.clip(x)
        try:
            return Detector(Calls(None, gradient, box), box, x, conventional_size(box, x)).detect()
        except Undetectable as error:
            raise ValueError(str(error)) from None
