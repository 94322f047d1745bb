"""Generalised linear mixed models as joint likelihoods, and their Laplace approximation by dense linear algebra."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.special import expit, gammaln

from benchmarks.problems import Vector

LOG_2PI = np.log(2 * np.pi)


class Scale(NamedTuple):
    """A way to write a variance as a parameter."""

    log_sd: Callable[[Any], Any]
    slope: Callable[[Any], Any]  # of that
    of_sd: Callable[[Any], Any]
    lower: float


SCALES = {
    "log sd": Scale(lambda s: s, np.ones_like, np.log, -np.inf),
    "sd": Scale(np.log, np.reciprocal, lambda sd: sd, 0.0),
    "variance": Scale(lambda v: np.log(v) / 2, lambda v: 0.5 / v, np.square, 0.0),
    "log precision": Scale(lambda t: -t / 2, lambda t: np.full_like(t, -0.5), lambda sd: -2 * np.log(sd), -np.inf),
}


def indicators(levels: Any) -> Any:
    codes = np.unique(levels, return_inverse=True)[1]
    return sp.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


@dataclass
class Mixed:
    """x holds the fixed effects, a scale for each term, that of a normal family's residuals, and the random effects.

    A term's effects have the precision `structure` / sd², or I / sd². `trials` are those of a binomial family.
    """

    family: str
    response: Vector
    fixed: Any
    terms: Sequence[Any]
    structures: Sequence[Any] = ()
    scale: Scale = SCALES["log sd"]
    trials: Any = 1.0

    def __post_init__(self) -> None:
        self._sizes = np.array([term.shape[1] for term in self.terms])
        blocks = [sp.csc_array(block) for block in self.structures or map(sp.identity, self._sizes)]
        self._design, self._structure = sp.csr_array(sp.hstack(self.terms)), sp.csr_array(sp.block_diag(blocks))
        self._transposed, self._term = self._design.T.tocsr(), np.repeat(np.arange(len(blocks)), self._sizes)
        self.slopes = self.fixed.shape[1]
        self.outer = self.slopes + len(blocks) + (self.family == "normal")
        self.n, self.random = self.outer + self._sizes.sum(), slice(self.outer, None)
        log_determinant = sum(np.log(np.abs(splu(block).U.diagonal())).sum() for block in blocks)
        y, m = self.response, self.trials
        self._constant = (self._sizes.sum() * LOG_2PI - log_determinant) / 2
        if self.family == "normal":
            self._constant += len(y) * LOG_2PI / 2
        else:
            self._constant += gammaln(y + 1).sum()
            self._constant += (gammaln(m - y + 1) - gammaln(m + 1)).sum() if self.family == "binomial" else 0.0

    @property
    def lower(self) -> Vector:
        lower = np.full(self.n, -np.inf)
        lower[self.slopes : self.outer] = self.scale.lower
        return lower

    def start(self, sd: float = 1.0) -> Vector:
        x = np.zeros(self.n)
        x[self.slopes : self.outer] = self.scale.of_sd(sd)
        return x

    def _data_term(self, x: Vector, log_sds: Vector) -> tuple[float, Vector, Callable[[], Vector], list[float]]:
        """Its value, its slopes and curvatures in the predictor, and its slope in the residuals' log sd."""
        eta, y = self.fixed @ x[: self.slopes] + self._design @ x[self.random], self.response
        if self.family == "poisson":
            mean = np.exp(eta)
            return mean.sum() - y @ eta, mean - y, lambda: mean, []
        if self.family == "binomial":
            mean = self.trials * expit(eta)
            return (self.trials * np.logaddexp(0, eta)).sum() - y @ eta, mean - y, lambda: mean * expit(-eta), []
        weight = np.exp(-2 * log_sds[-1])
        squares = (slopes := weight * (eta - y)) @ (eta - y)
        return squares / 2 + len(y) * log_sds[-1], slopes, lambda: np.full(len(y), weight), [len(y) - squares]

    def fg(self, x: Vector) -> tuple[float, Vector]:
        scales, effects = x[self.slopes : self.outer], x[self.random]
        log_sds = self.scale.log_sd(scales)
        value, slopes, _, residual = self._data_term(x, log_sds)
        pulls = np.exp(-2 * log_sds)[self._term] * (self._structure @ effects)
        squares = np.bincount(self._term, effects * pulls)
        value += squares.sum() / 2 + self._sizes @ log_sds[: len(squares)] + self._constant
        in_scales = np.concatenate((self._sizes - squares, residual)) * self.scale.slope(scales)
        return value, np.concatenate((slopes @ self.fixed, in_scales, self._transposed @ slopes + pulls))

    def hess(self, x: Vector) -> Any:
        """In the random effects."""
        log_sds = self.scale.log_sd(x[self.slopes : self.outer])
        curvatures, precisions = self._data_term(x, log_sds)[2](), np.exp(-2 * log_sds)[self._term]
        return self._transposed @ sp.diags(curvatures) @ self._design + sp.diags(precisions) @ self._structure


def dense_laplace(fg: Callable, hess: Callable, x: Vector, random: Any) -> tuple[float, Vector]:
    """L for the outer parameters of x, and x with the modes. `hess` gives the random block."""
    x = x.copy()
    for _ in range(100):
        (value, gradient), matrix = fg(x), sp.csr_array(hess(x)).toarray()
        step = np.linalg.solve(matrix, gradient[random])
        if not (decrement := step @ gradient[random]) > 1e-22:
            break
        trial = x.copy()
        for length in 0.5 ** np.arange(40):
            trial[random] = x[random] - length * step
            if decrement < 1e-8 or fg(trial)[0] < value:
                break
        x = trial
    return value + (np.linalg.slogdet(matrix)[1] - len(matrix) * LOG_2PI) / 2, x
