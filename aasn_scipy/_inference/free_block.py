"""The inverse of the Hessian's free block: by its Cholesky factor, or by iteration. Neither is ever shifted."""

import numpy as np
from numpy.linalg import LinAlgError

from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Box
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._inference.selected_inversion import inverse_diagonal
from aasn_scipy._inference.snapshot import Snapshot
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._linalg.cholesky import NEGLIGIBLE_CURVATURE, ModifiedCholesky
from aasn_scipy._linalg.curvature import Curvature, positive_stiffness
from aasn_scipy._linalg.gram import WithDenseRows
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._qp.iteration import ModelIteration
from aasn_scipy._qp.problem import BoxQP, Candidate

_INVERSE_ITERATIONS = 3  # a null direction stands far enough apart for these to find it
_ROUNDING = 100 * EPSILON  # a scaled eigenvalue below this leaves the inverse fewer than two digits
_ROUNDINGS_IN_A_COLUMN = 1e4  # the same for a singular value, with room for the errors of the user's Jacobian
_PARAMETERS_NAMED = 8  # keeps the message readable
_ITERATION_TOLERANCE = 1e-9  # below the error of the products
_PRODUCT_DOUBT = 1e-6  # scaled; a smaller curvature could be the error of the differences
_MOST_SWEEPS = 20_000  # far more than a curvature of _PRODUCT_DOUBT should need


class NotDefinite(LinAlgError):
    direction: Floats  # scaled, so that its entries can be compared whatever their units
    is_singular: bool


def _not_definite(direction: Floats, members: np.ndarray, curvature: float, doubt: float) -> LinAlgError:
    share = np.abs(direction)
    leading = np.argsort(-share, kind="stable")[:_PARAMETERS_NAMED]
    involved = np.count_nonzero(share >= 0.2 * share.max())
    names = ", ".join(map(str, members[leading[:involved]]))
    more = f" and {involved - _PARAMETERS_NAMED} more" if involved > _PARAMETERS_NAMED else ""
    is_singular = not curvature < -max(doubt, NEGLIGIBLE_CURVATURE)
    if not is_singular:
        fault, remedy = f"indefinite: its scaled curvature in one direction is {curvature:.2g}", "This is no minimum."
    elif doubt < 0.01:
        fault = f"singular: its scaled curvature in one direction is no more than its own error of {doubt:.1g}"
        remedy = "The data do not determine them: fix one, add a penalty, or give undetermined='nan'."
    else:
        fault = "singular, or too irregular to estimate: differences at two lengths disagree"
        remedy = "Check that the objective is smooth and strictly convex here."
    error = NotDefinite(f"The Hessian's free block is {fault}. Parameters most involved: {names}{more}. {remedy}")
    error.direction, error.is_singular = direction, is_singular
    return error


class FactoredBlock:
    """Raises LinAlgError unless the block, which must not be empty, is positive definite beyond doubt."""

    def __init__(self, snapshot: Snapshot, free: Mask, backend: Backend) -> None:
        self.members = np.flatnonzero(free).astype(np.int32)
        pattern, source = snapshot.matrix.pattern.block(self.members)
        block = SymmetricMatrix(pattern, snapshot.matrix.values[source]).without_zeros()
        self._pattern, self._block = block.pattern, block
        ones = np.ones(self._pattern.n)
        diagonal = block.diagonal()
        self._stiffness = diagonal if diagonal.min() > 0 else positive_stiffness(block.stiffness(ones), 0 * ones, ones)
        if isinstance(snapshot.matrix, WithDenseRows):
            block = self._block = WithDenseRows(block.pattern, block.values, snapshot.matrix.rows[:, self.members])
            self._stiffness = block.stiffness(ones) + 1e-300
        self._cholesky = ModifiedCholesky(self._pattern, backend)
        self._cholesky.factorize(block, self._stiffness, ones > 0)
        self._require_definite(block, snapshot.doubt[self.members])

    def _require_definite(self, block: SymmetricMatrix, doubt: Floats) -> None:
        modification, root = self._cholesky.modification, np.sqrt(self._stiffness)
        if isinstance(block, WithDenseRows) and modification is not None:
            # Only the dense rows determine some direction. The sparse part's slight shift is then one more error.
            doubt, modification = doubt + 1e3 * modification / self._stiffness, None
        pull = self._stiffness if modification is None else modification
        weakest = generic_weights(len(root), seed=6)
        for _ in range(_INVERSE_ITERATIONS if modification is None else 10 * _INVERSE_ITERATIONS):
            weakest = root * self._cholesky.solve(pull * weakest / root)
            weakest /= np.sqrt(dot(weakest, weakest))
        curvature = dot(weakest / root, block.dot(weakest / root))
        threshold = _ROUNDING + dot(doubt * weakest, weakest)
        if modification is not None or not curvature > threshold:
            raise _not_definite(weakest, self.members, curvature, threshold)

    def solve(self, right_side: Floats) -> Floats:
        out = np.zeros(len(right_side))
        out[self.members] = self._cholesky.solve(right_side[self.members])
        return out

    def variances(self) -> Floats:
        assert self._cholesky.factor is not None
        variances = inverse_diagonal(self._pattern, self._cholesky.factor) / self._stiffness
        if isinstance(self._block, WithDenseRows):
            images, capacitance = self._block.woodbury(self._cholesky.solve_sparse_part)
            variances -= (images * np.linalg.solve(capacitance, images)).sum(0)
        return variances

    def log_determinant(self) -> float:
        assert self._cholesky.factor is not None
        total = self._cholesky.factor.log_determinant() + np.log(self._stiffness).sum()
        if isinstance(self._block, WithDenseRows):
            total += np.linalg.slogdet(self._block.woodbury(self._cholesky.solve_sparse_part)[1])[1]
        return float(total)


class RootedBlock:
    """The same from the singular values of a root, for a condition number up to the square of a factor's."""

    def __init__(self, root: Floats, doubt: Floats, free: Mask) -> None:
        self.members = np.flatnonzero(free).astype(np.int32)
        norms = np.linalg.norm(root[:, free], axis=0) + 1e-300
        _, singular, right = np.linalg.svd(root[:, free] / norms, full_matrices=False)
        threshold = (_ROUNDINGS_IN_A_COLUMN * EPSILON) ** 2 + dot(doubt[free] * right[-1], right[-1].copy())
        if not singular[-1] ** 2 > threshold:
            raise _not_definite(right[-1], self.members, singular[-1] ** 2, threshold)
        self._inverse_root = right / singular[:, None] / norms
        self._log_determinant = 2 * float(np.log(singular * norms).sum())

    def solve(self, right_side: Floats) -> Floats:
        out = np.zeros(len(right_side))
        out[self.members] = self._inverse_root @ right_side[self.members] @ self._inverse_root
        return out

    def variances(self) -> Floats:
        return np.asarray(np.square(self._inverse_root).sum(0))

    def log_determinant(self) -> float:
        return self._log_determinant


Block = FactoredBlock | RootedBlock


def inverted(snapshot: Snapshot, free: Mask, backend: Backend) -> Block:
    if snapshot.root is None:
        return FactoredBlock(snapshot, free, backend)
    return RootedBlock(snapshot.root, snapshot.doubt, free)


def solve_by_iteration(curvature: Curvature, free: Mask, right_side: Floats) -> Floats:
    """Conjugate gradients, as the QP whose only bounds hold the other variables at zero."""
    qp = BoxQP(curvature, -right_side * free, Box(np.where(free, -np.inf, 0.0), np.where(free, np.inf, 0.0)))
    origin = Candidate(np.zeros(len(free)), qp.gradient, 0.0)
    qp.target = _ITERATION_TOLERANCE * qp.residual(origin.step, origin.gradient)
    iteration = ModelIteration(qp, origin, check_time=lambda: None)
    while not iteration.is_over and iteration.sweeps < _MOST_SWEEPS:
        iteration.run(50)
        solution = iteration.result()
        scaled = solution.step * np.sqrt(curvature.stiffness)
        rayleigh = dot(solution.step, solution.gradient - qp.gradient) / (dot(scaled, scaled) or np.nan)
        if not iteration.solved and iteration.is_over or rayleigh < _PRODUCT_DOUBT:
            raise _not_definite(
                scaled if scaled.any() else qp.gradient,
                np.arange(len(free)),
                0.0 if np.isnan(rayleigh) else min(rayleigh, _PRODUCT_DOUBT),
                _PRODUCT_DOUBT,
            )
    if not iteration.solved:
        raise LinAlgError(f"The Hessian's free block is too ill-conditioned to invert in {_MOST_SWEEPS:,} iterations.")
    return iteration.result().step
