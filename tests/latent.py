"""Models with random effects that several test files share."""

import numpy as np
from scipy.optimize import Bounds
from scipy.special import expit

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
