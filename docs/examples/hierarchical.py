"""A Poisson regression with one non-negative effect for each of many groups and a few shared coefficients.

The data are simulated, so that the intervals can be checked against the truth.
"""

import argparse
from time import perf_counter

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import Bounds, minimize

from aasn_scipy import aasn, standard_errors

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=100_000, help="groups")
groups = parser.parse_args().size

PER_GROUP, PRIOR_MEAN, PRIOR_SD = 10, 0.5, 0.4
random = np.random.default_rng(0)
true_effects = np.maximum(random.normal(PRIOR_MEAN, PRIOR_SD, groups), 0)
true_shared = np.array([0.5, -0.03, 0.002])
covariates = random.normal(size=(len(true_shared), groups * PER_GROUP)) * [[1], [10], [100]]  # in their own units
counts = random.poisson(np.exp(np.repeat(true_effects, PER_GROUP) + true_shared @ covariates))


def negative_log_posterior(parameters: np.ndarray) -> tuple[float, np.ndarray]:
    effects, shared = parameters[:groups], parameters[groups:]
    log_rate = np.repeat(effects, PER_GROUP) + shared @ covariates
    rate, pull = np.exp(np.minimum(log_rate, 300)), (effects - PRIOR_MEAN) / PRIOR_SD  # no overflow at wild trial steps
    value, excess = (rate - counts * log_rate).sum() + (pull**2).sum() / 2, rate - counts
    return value, np.r_[excess.reshape(groups, -1).sum(1) + pull / PRIOR_SD, covariates @ excess]


bounds = Bounds(np.r_[np.zeros(groups), np.full(len(true_shared), -np.inf)], np.inf)
print(f"{groups:,} groups; both solvers with their default tests and at most 200 evaluations")
for name, method in (("L-BFGS-B", "L-BFGS-B"), ("aasn", aasn)):
    start = perf_counter()
    result = minimize(
        negative_log_posterior,
        np.zeros(len(bounds.lb)),
        jac=True,
        bounds=bounds,
        method=method,
        options={"maxfun": 200},
    )
    print(
        f"{name:9}{perf_counter() - start:6.1f} s, {result.nfev} evaluations, objective {result.fun:.4f}, "
        f"success {result.success}",
        flush=True,
    )

start = perf_counter()
errors = standard_errors(result)
print(f"All standard errors: {perf_counter() - start:.1f} s")
for estimate, error, truth in zip(result.x[groups:], errors[groups:], true_shared, strict=True):
    print(f"  shared coefficient {estimate:9.5f} ± {1.96 * error:.5f}, truth {truth}")
free = result.active_mask[:groups] == 0
covered = np.abs(result.x[:groups] - true_effects) <= 1.96 * errors[:groups]
print(f"{np.count_nonzero(~free):,} effects are at zero. The others' intervals cover {covered[free].mean():.1%}.")

shown = np.argsort(result.x[:groups])[np.linspace(0, groups - 1, 60).astype(int)]
figure = Figure(figsize=(8, 3.8), layout="constrained")
axes = figure.subplots()
axes.errorbar(range(len(shown)), result.x[shown], 1.96 * errors[shown], fmt=".", label="estimate and 95% interval")
axes.plot(true_effects[shown], "x", color="black", markersize=4, label="truth")
axes.axhline(0, color="grey", linewidth=0.8)
axes.set(xlabel=f"60 of {groups:,} simulated groups, by estimate", ylabel="effect on the log-rate")
axes.legend(loc="upper left")
figure.savefig("hierarchical.png", dpi=90)
print("Saved hierarchical.png")
