"""A smooth, non-negative map of a rate, fitted to counts, with its uncertainty.

The counts are of bright sources in cells of the Hubble eXtreme Deep Field (NASA, public domain), which ships inside
scikit-image. The sources are found here by a plain peak search, so this is no astronomical catalogue.
"""

import argparse
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.optimize import Bounds, minimize
from skimage import data

from aasn_scipy import aasn, standard_errors

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=100, help="cells along a side")
side = parser.parse_args().size

sky = ndimage.gaussian_filter(data.hubble_deep_field()[:, :872].mean(2), 1.5)
rows, columns = np.nonzero((sky == ndimage.maximum_filter(sky, 7)) & (sky > 100))
counts = np.histogram2d(rows, columns, side, [(0, 872)] * 2)[0].ravel()
AREA, BACKGROUND = (872 / side / 100) ** 2, 0.05  # of a cell, and the rate of false peaks, both per 100 × 100 pixels
bend = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(side - 2, side))
bends = sp.vstack([sp.kron(bend, sp.identity(side)), sp.kron(sp.identity(side), bend)])
prior = sp.csr_array(0.01 / AREA * bends.T @ bends)


def negative_log_posterior(rate: np.ndarray) -> tuple[float, np.ndarray]:
    expected, pull = AREA * (rate + BACKGROUND), prior @ rate
    return (expected - counts * np.log(expected) + rate * pull / 2).sum(), AREA * (1 - counts / expected) + pull


print(f"{len(rows)} sources in {side**2:,} cells; both solvers with their default tests")
for name, method in (("L-BFGS-B", "L-BFGS-B"), ("aasn", aasn)):
    start = perf_counter()
    result = minimize(
        negative_log_posterior,
        np.full(side**2, counts.mean() / AREA),
        jac=True,
        bounds=Bounds(0, np.inf),
        method=method,
    )
    print(f"{name:9}{perf_counter() - start:6.2f} s, {result.nfev} evaluations, objective {result.fun:.6f}", flush=True)
rate, errors = result.x.reshape(side, side), standard_errors(result).reshape(side, side)
print(f"{np.count_nonzero(result.active_mask)} cells have a rate of exactly zero, and so no standard error.")

figure = Figure(figsize=(10, 4), layout="constrained")
whole, cut = figure.subplots(1, 2)
figure.colorbar(whole.imshow(rate, extent=(0, 872, 872, 0), vmin=0), label="sources per 100 × 100 pixels")
whole.plot(columns, rows, ".", color="white", markersize=2)
row, along = side // 2, (np.arange(side) + 0.5) * 872 / side
whole.axhline(along[row], color="red", linewidth=0.8)
whole.set_title("Bright sources, Hubble eXtreme Deep Field (NASA)", fontsize=10)
cut.plot(along, rate[row], label="rate")
cut.fill_between(
    along, np.maximum(rate - 1.96 * errors, 0)[row], (rate + 1.96 * errors)[row], alpha=0.3, label="95% band"
)
cut.set(title="Along the red line", xlabel="pixel", ylim=(0, None))
cut.legend()
figure.savefig("smooth_rate.png", dpi=85)
print("Saved smooth_rate.png")
