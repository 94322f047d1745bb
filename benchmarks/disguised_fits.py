"""Well-posed fits in natural parameters z of order 1, for `disguises.py`. Each is drawn anew from a generator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.special import log_ndtr

from benchmarks.problems import Vector


@dataclass
class Fit:
    """A negative log-likelihood. A curve also has `residuals`, of unit variance."""

    value: Callable[[Vector], float]
    gradient: Callable[[Vector], Vector]
    start: Vector
    is_convex: bool = False
    residuals: Callable[[Vector], Vector] | None = None
    jacobian: Callable[[Vector], Vector] | None = None


def _curve(random: Generator, model: Callable, truth: list[float], scatter: float, is_convex: bool = False) -> Fit:
    answer = truth * random.uniform(0.85, 1.2, len(truth))
    seen = model(answer) + scatter * random.normal(size=len(model(answer)))

    def residuals(z: Vector) -> Vector:
        return (model(z) - seen) / scatter

    def jacobian(z: Vector) -> Vector:
        return np.column_stack([residuals(z + 1e-40j * unit).imag / 1e-40 for unit in np.eye(len(z))])

    start = answer * random.uniform(0.75, 1.3, len(truth))
    return Fit(
        lambda z: float(np.square(residuals(z)).sum() / 2),
        lambda z: residuals(z) @ jacobian(z),
        start,
        is_convex,
        residuals,
        jacobian,
    )


def _regression(design: Vector, loss: Callable, slope: Callable, start: Vector, ridge: float = 0.0) -> Fit:
    return Fit(
        lambda z: float(loss(design @ z).sum() + ridge * (z @ z) / 2),
        lambda z: design.T @ slope(design @ z) + ridge * z,
        start,
        is_convex=True,
    )


def _covariates(random: Generator, rows: int) -> Vector:
    """An intercept, and two to six covariates that follow one another as an autoregression."""
    shocks = random.normal(size=(rows, random.integers(2, 7)))
    return np.column_stack((np.ones(rows), shocks + 0.6 * np.roll(shocks, 1, axis=1)))


def seasons(random: Generator) -> Fit:
    """A trend and two harmonics."""
    t = np.linspace(-1, 1, 60)
    design = np.column_stack([t**0, t, *(wave(k * 7 * t) for k in (1, 2) for wave in (np.sin, np.cos))])
    return _curve(random, lambda z: design @ z, [1, -0.7, 1.5, 0.6, -0.8, 0.5], 0.5, is_convex=True)


def dose_response(random: Generator) -> Fit:
    """The four-parameter logistic curve, against the log of the dose."""
    dose = np.repeat(np.linspace(-3, 5, 12), 4)
    return _curve(random, lambda z: z[0] + z[1] / (1 + np.exp(z[2] * (z[3] - dose))), [0.6, 3, 1.4, 1], 0.15)


def ringing(random: Generator) -> Fit:
    """A damped oscillation."""
    t = np.linspace(0, 4, 70)
    return _curve(random, lambda z: z[0] * np.exp(-z[1] * t) * np.cos(z[2] * t + z[3]), [3, 0.6, 2, 0.7], 0.15)


def probit(random: Generator) -> Fit:
    design = _covariates(random, 250)
    k: int = design.shape[1]
    signs = np.sign(design @ random.normal(0, 0.35, k) + random.normal(size=250))

    def slope(score: Vector) -> Vector:
        """The inverse Mills ratio, by its asymptote where the exact form cancels."""
        u = signs * score
        near = np.maximum(u, -1e3)
        return -signs * np.where(u < -1e3, -u, np.exp(-near * near / 2 - log_ndtr(near)) / np.sqrt(2 * np.pi))

    return _regression(design, lambda score: -log_ndtr(signs * score), slope, random.normal(0, 0.2, k))


def spread(random: Generator) -> Fit:
    """A normal regression whose log standard deviation follows the first covariate."""
    design = _covariates(random, 150)
    k = design.shape[1]
    seen = design @ random.normal(size=k) + np.exp(0.3 * design[:, 1]) * random.normal(size=150)

    def parts(z: Vector) -> tuple[Vector, Vector]:
        logs = design[:, :2] @ z[k:]
        return logs, (design @ z[:k] - seen) * np.exp(-logs)

    def gradient(z: Vector) -> Vector:
        logs, scores = parts(z)
        return np.r_[(scores * np.exp(-logs)) @ design, (1 - scores**2) @ design[:, :2]]

    start = np.r_[random.normal(0, 0.3, k), 0.5, 0.1]
    return Fit(lambda z: float((parts(z)[0] + parts(z)[1] ** 2 / 2).sum()), gradient, start)


def crossed(random: Generator) -> Fit:
    """A log-cosh regression with effects for 350 raters and 200 items: too many for a dense estimate to be cheap."""
    rows = 4000
    effects = [sp.identity(count, format="csr")[random.integers(count, size=rows)] for count in (350, 200)]
    design = sp.hstack([_covariates(random, rows), *effects], format="csr")
    seen = design @ random.normal(0, 0.7, design.shape[1]) + random.laplace(size=rows)
    start = random.normal(0, 0.2, int(design.shape[1]))
    return _regression(design, lambda m: np.logaddexp(m - seen, seen - m), lambda m: np.tanh(m - seen), start, 2.0)


FAMILIES = {family.__name__: family for family in (seasons, dose_response, ringing, probit, spread, crossed)}
