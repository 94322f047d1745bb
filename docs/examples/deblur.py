"""Restore a blurred, noisy photograph, with every pixel kept in [0, 1].

The photograph is scikit-image's "camera", by Lav Varshney (CC0). The blur and the noise are simulated.
"""

import argparse
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.optimize import Bounds, minimize
from skimage import data, transform

from aasn_scipy import aasn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256, help="pixels along a side")
side = parser.parse_args().size

SMOOTHING, EDGE, NOISE, STREAK = 1e-3, 0.03, 0.01, 7
truth = transform.resize(data.camera() / 255, (side, side))
streak = sp.diags([1.0] * STREAK, range(-(STREAK // 2), STREAK // 2 + 1), shape=(side, side))
blur = sp.kron(sp.identity(side), sp.diags(1 / np.ravel(streak.sum(1))) @ streak, "csr")  # a camera that moved sideways
observed = blur @ truth.ravel() + NOISE * np.random.default_rng(0).normal(size=side**2)
step = sp.diags([-1.0, 1.0], [0, 1], shape=(side - 1, side))
slopes = sp.vstack([sp.kron(step, sp.identity(side)), sp.kron(sp.identity(side), step)], "csr")


def misfit(image: np.ndarray) -> tuple[float, np.ndarray]:
    """Least squares, and a smoothed total variation that removes noise but keeps edges."""
    residual, slope = blur @ image - observed, slopes @ image
    length = np.sqrt(slope**2 + EDGE**2)
    return (residual**2).sum() / 2 + SMOOTHING * length.sum(), blur.T @ residual + SMOOTHING * (
        slopes.T @ (slope / length)
    )


print(f"{side**2:,} pixels\n{'':10}{'seconds':>9}{'evaluations':>13}{'optimality':>12}{'objective':>16}")
for name, method, options in (("L-BFGS-B", "L-BFGS-B", {"ftol": 0}), ("aasn", aasn, {})):
    start = perf_counter()
    result = minimize(
        misfit, observed.clip(0, 1), jac=True, bounds=Bounds(0, 1), method=method, options={"gtol": 1e-8} | options
    )
    optimality = np.abs((result.x - result.jac).clip(0, 1) - result.x).max()
    print(f"{name:10}{perf_counter() - start:9.2f}{result.nfev:13}{optimality:12.1e}{result.fun:16.10f}", flush=True)
print(f"aasn's linear solver: {result.linear_solver}")

figure = Figure(figsize=(9, 4.9), layout="constrained")
for axes, title, image in zip(
    figure.subplots(1, 2), ("Blurred and noisy", "Restored"), (observed, result.x), strict=True
):
    axes.imshow(image.reshape(side, side), cmap="gray", vmin=0, vmax=1)
    axes.set_title(f"{title}: error {np.sqrt(np.mean((image - truth.ravel()) ** 2)):.3f} rms")
    axes.axis("off")
figure.supxlabel("Photograph: Lav Varshney (CC0), from scikit-image", fontsize=8)
figure.savefig("deblur.png", dpi=80)
print("Saved deblur.png")
