"""A changing rate behind simulated counts: a random walk whose step size is estimated, drawn with its band."""

import argparse
from time import perf_counter

import numpy as np
from matplotlib.figure import Figure

from aasn_scipy import laplace, profile_intervals, standard_errors

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=1000, help="days")
days = parser.parse_args().size

TRUE_SD = 0.05
random = np.random.default_rng(0)
true_path = 1.5 + np.cumsum(random.normal(0, TRUE_SD, days))
counts = random.poisson(np.exp(true_path))


def joint(x: np.ndarray) -> tuple[float, np.ndarray]:
    log_sd, path = x[0], x[1:]
    steps, rates = np.diff(path) * np.exp(-log_sd), np.exp(path)
    value = (rates - counts * path).sum() + steps @ steps / 2 + len(steps) * log_sd
    pulls = -np.diff(steps, prepend=0, append=0) * np.exp(-log_sd)
    return value, np.r_[len(steps) - steps @ steps, rates - counts + pulls]


start = perf_counter()
result = laplace(joint, np.zeros(1 + days), slice(1, None), jac=True)
path, errors = result.x[1:], standard_errors(result)[1:]
[(low, high)] = np.exp(profile_intervals(result, [0]))
print(f"{days:,} days in {perf_counter() - start:.2f} s, success {result.success}")
print(f"The walk's sd is {np.exp(result.x[0]):.3f} (95%: {low:.3f} to {high:.3f}); the truth is {TRUE_SD}.")
print(f"The band covers the true path on {np.mean(np.abs(path - true_path) <= 1.96 * errors):.0%} of the days.")

figure = Figure(figsize=(8, 3.6), layout="constrained")
axes = figure.subplots()
axes.plot(counts, ".", color="grey", markersize=2, label="counts")
axes.fill_between(range(days), np.exp(path - 1.96 * errors), np.exp(path + 1.96 * errors), alpha=0.3, label="95% band")
axes.plot(np.exp(path), label="estimated rate")
axes.plot(np.exp(true_path), color="black", linewidth=0.7, label="true rate")
axes.set(xlabel="day", ylabel="events a day")
axes.legend(ncols=2)
figure.savefig("latent_path.png", dpi=90)
print("Saved latent_path.png")
