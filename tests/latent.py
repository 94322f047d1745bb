"""Models with random effects that several test files share."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds
from scipy.special import expit
from scipy.stats import multivariate_normal

from aasn_scipy import laplace
from benchmarks.mixed_models import LOG_2PI, Mixed, indicators


def simulated(family, levels=(20, 8), sds=(0.8, 0.6), seed=0):
    """Two crossed factors. x is the intercept, a slope, their log sds, and then any of the residuals."""
    random = np.random.default_rng(seed)
    design, factors = np.c_[np.ones(300), random.normal(size=300)], [random.integers(k, size=300) for k in levels]
    eta = design @ [0.3, 0.5] + sum(sd * random.normal(size=max(levels))[f] for sd, f in zip(sds, factors, strict=True))
    responses = {
        "normal": eta + random.normal(size=300),
        "poisson": random.poisson(np.exp(eta)),
        "binomial": random.random(300) < expit(eta),
    }
    return Mixed(family, 1.0 * responses[family], design, [indicators(factor) for factor in factors])


def fit(model, **keywords):
    with np.errstate(divide="ignore", invalid="ignore"):
        return laplace(model.fg, model.start(), model.random, jac=True, bounds=Bounds(model.lower, np.inf), **keywords)


def local_level(length):
    """A random walk from zero, seen with noise. x is the log sds of both, and then the levels."""
    random = np.random.default_rng(0)
    y = np.cumsum(0.3 * random.normal(size=length)) + random.normal(size=length)

    def fg(x):
        shocks, misses = np.diff(x[2:], prepend=0) * np.exp(-x[0]), (x[2:] - y) * np.exp(-x[1])
        squares = np.array([shocks @ shocks, misses @ misses])
        pulls = misses * np.exp(-x[1]) - np.diff(shocks, append=0) * np.exp(-x[0])
        return squares.sum() / 2 + length * (x[0] + x[1] + LOG_2PI), np.r_[length - squares, pulls]

    return fg, y


def local_trend(seed, length=80):
    """A level with a slope, in three log sds; and the likelihood of its second differences, which has no effects."""
    random = np.random.default_rng(seed)
    _, moves, errors = random.normal(size=(3, length))
    y = 1000 + np.cumsum(5 * moves) + 20 * errors
    step, same = np.diff(np.eye(length), axis=0), np.eye(length)
    parts = [np.c_[same, 0 * same], np.c_[step, -same[:-1]], np.c_[0 * step, step]]
    rows, sizes = sp.csr_array(np.vstack(parts)), [len(part) for part in parts]
    targets, sds = np.r_[y, np.zeros(2 * length - 2)], np.repeat([0, 1, 2], sizes)

    def fg(x):
        weights = np.exp(-x[sds])
        z = weights * (rows @ x[3:] - targets)
        return z @ z / 2 + x[sds].sum(), np.r_[np.bincount(sds, 1 - z * z), (weights * z) @ rows]

    def marginal(log_sds):
        sources = [step[1:, 1:] @ step, step[1:, 1:], same[2:, 2:]]
        spread = sum(np.exp(2 * s) * source @ source.T for s, source in zip(log_sds, sources, strict=True))
        return -multivariate_normal.logpdf(np.diff(y, 2), cov=spread)

    return fg, marginal
