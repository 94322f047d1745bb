"""A robot's map from its odometry and the places that it recognises, fitted from the residuals alone.

The data are simulated. SciPy's `least_squares` is given the Jacobian's pattern; ours finds it.
"""

import argparse
from time import perf_counter

import numpy as np
import scipy.optimize
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from aasn_scipy import least_squares, standard_errors

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=1500, help="poses")
poses = parser.parse_args().size

# Places are complex numbers. Each link measures the way and the turn from one pose to another.
random, NOISE = np.random.default_rng(3), 0.02
true_heading = np.pi / 2 * np.cumsum(random.choice([-1, 0, 1], poses, p=[0.2, 0.6, 0.2]))
true_place = np.cumsum(np.exp(1j * true_heading))
revisits = KDTree(true_place.view(float).reshape(-1, 2)).query_pairs(0.1, output_type="ndarray")
here, there = np.r_[np.c_[: poses - 1, 1:poses], revisits].T


def links(place: np.ndarray, heading: np.ndarray) -> np.ndarray:
    way = (place[there] - place[here]) * np.exp(-1j * heading[here])
    return np.array([way.real, way.imag, heading[there] - heading[here]])


def residuals(x: np.ndarray) -> np.ndarray:
    misses = links(x[:poses] + 1j * x[poses : 2 * poses], x[2 * poses :]) - measured
    return np.r_[misses.ravel(), x[::poses]]  # the first pose defines the origin


measured = links(true_place, true_heading) + NOISE * random.normal(size=(3, len(here)))
forward, sideways, turns = measured[:, : poses - 1]
believed = np.r_[0, np.cumsum(turns)]
odometry = np.r_[0, np.cumsum((forward + 1j * sideways) * np.exp(1j * believed[:-1]))]
x0 = np.r_[odometry.real, odometry.imag, believed]

start = perf_counter()
result = least_squares(residuals, x0)
ours = perf_counter() - start
start = perf_counter()
peer = scipy.optimize.least_squares(residuals, x0, jac_sparsity=result.jac != 0, x_scale="jac", max_nfev=100)
theirs = perf_counter() - start

print(f"{len(x0):,} parameters, {len(result.fun):,} residuals")
print(f"aasn_scipy {ours:6.2f} s, cost {result.cost:.8f}\nSciPy      {theirs:6.2f} s, cost {peer.cost:.8f}")
print(f"The last heading is {result.x[-1]:.3f} ± {1.96 * standard_errors(result)[-1]:.3f}")

figure = Figure(figsize=(9, 4.2), layout="constrained")
titles = "Odometry", f"Fitted in {ours:.2f} s (SciPy: {theirs:.1f} s)"
for axes, x, title in zip(figure.subplots(1, 2), (x0, result.x), titles, strict=True):
    east, north = x[:poses], x[poses : 2 * poses]
    axes.plot(east[revisits.T], north[revisits.T], color="tab:red", linewidth=0.5)
    axes.plot(east, north, linewidth=0.8)
    axes.set(title=title, aspect="equal")
figure.suptitle("A red line joins two visits to one place", fontsize=9)
figure.savefig("least_squares.png", dpi=90)
print("Saved least_squares.png")
