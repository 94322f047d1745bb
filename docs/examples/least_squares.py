"""A large bounded nonlinear least-squares fit, with the Gauss-Newton matrix as `hess`.

Each of many samples decays from its own non-negative amplitude at its own bounded rate, above a shared background.
The data are simulated.
"""

import argparse
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.optimize import Bounds, least_squares, minimize

from aasn_scipy import aasn, standard_errors

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=10_000, help="samples")
samples = parser.parse_args().size

TIMES, NOISE = np.linspace(0, 4, 16), 0.03
random = np.random.default_rng(0)
truth = np.r_[random.uniform(0.5, 3, samples), random.uniform(0.3, 2, samples), 0.2]
bounds = Bounds(
    np.r_[np.zeros(samples), np.full(samples, 0.3), 0], np.r_[np.full(samples, np.inf), np.full(samples, 2), 1]
)
x0 = np.r_[np.ones(2 * samples), 0.0]
owner = np.repeat(np.arange(samples), len(TIMES))
columns = np.c_[owner, samples + owner, np.full(len(owner), 2 * samples)].ravel()


def model(x: np.ndarray) -> np.ndarray:
    return (x[:samples, None] * np.exp(-x[samples:-1, None] * TIMES) + x[-1]).ravel()


observed = model(truth) + NOISE * random.normal(size=len(owner))


def jacobian(x: np.ndarray) -> Any:
    decay = np.exp(-x[samples:-1, None] * TIMES)
    entries = np.stack([decay, -x[:samples, None] * TIMES * decay, np.ones_like(decay)], -1).ravel()
    return sp.csr_array((entries, columns, np.arange(0, len(entries) + 1, 3)), shape=(len(owner), len(x)))


def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
    residual = model(x) - observed
    return (residual**2).sum() / 2, jacobian(x).T @ residual


def gauss_newton(x: np.ndarray) -> Any:
    matrix = jacobian(x)
    return matrix.T @ matrix


print(f"{len(x0):,} parameters, {len(observed):,} observations; every solver with its default test")
for name, fit in (
    ("least_squares", lambda: least_squares(lambda x: model(x) - observed, x0, jacobian, bounds, x_scale="jac")),
    ("L-BFGS-B", lambda: minimize(cost, x0, jac=True, bounds=bounds, method="L-BFGS-B")),
    ("aasn", lambda: minimize(cost, x0, jac=True, hess=gauss_newton, bounds=bounds, method=aasn)),
):
    start = perf_counter()
    result = fit()
    print(
        f"{name:14}{perf_counter() - start:6.2f} s, {result.nfev:4} evaluations, cost {cost(result.x)[0]:.8f}",
        flush=True,
    )

free = result.active_mask == 0
sigma = np.sqrt(2 * result.fun / (len(observed) - np.count_nonzero(free)))  # the cost is no likelihood until rescaled
errors = sigma * standard_errors(result)
print(
    f"Noise {sigma:.4f} (truth {NOISE}), background {result.x[-1]:.5f} ± {1.96 * errors[-1]:.5f} (truth {truth[-1]}), "
    f"{np.count_nonzero(~free)} parameters on a bound"
)

figure = Figure(figsize=(9, 3.6), layout="constrained")
curves, scores = figure.subplots(1, 2)
curves.plot(TIMES, observed.reshape(samples, -1)[:4].T, ".")
curves.set_prop_cycle(None)
curves.plot(TIMES, model(result.x).reshape(samples, -1)[:4].T)
curves.set(title=f"4 of {samples:,} simulated samples, fitted", xlabel="time")
scores.hist(((result.x - truth) / errors)[free], 60, range=(-4, 4), density=True, label="all free parameters")
grid = np.linspace(-4, 4, 200)
scores.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), label="standard normal")
scores.set(title="Error over standard error", ylim=(0, 0.55))
scores.legend()
figure.savefig("least_squares.png", dpi=90)
print("Saved least_squares.png")
