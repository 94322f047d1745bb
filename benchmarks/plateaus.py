"""How often a fit ends in a success on a plateau: python -m benchmarks.plateaus [--seeds FIRST END]

Sigmoids share a midpoint and a steepness, and their heights start up to 100 times too low. The first steps then often
throw the steepness so far that each curve is a step, and f is level to rounding.
"""

import argparse
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from aasn_scipy import aasn
from benchmarks.fits import shared_sigmoid


def succeeds_on_a_plateau(curves: int, seed: int, method: Any = aasn) -> bool:
    """Whether the run is a success that fits worse than the true parameters do."""
    random = np.random.default_rng(seed)
    doses = np.linspace(-3, 3, random.integers(8, 25))
    heights = random.lognormal(0, 1, curves) * 10 ** random.uniform(0, 2)
    seen = 0.2 + np.outer(heights, expit(1.7 * (doses - 0.4))) + random.normal(0, 0.05, (curves, len(doses)))
    fg = shared_sigmoid(doses, seen)
    start = np.r_[np.full(2 * curves, 0.5), random.uniform(0.3, 1.5, 2)]
    result = minimize(fg, start, jac=True, bounds=Bounds(0, np.inf), method=method, options={"maxfun": 1500})
    return bool(result.success and result.fun > fg(np.r_[np.full(curves, 0.2), heights, 0.4, 1.7])[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 200))
    seeds = range(*parser.parse_args().seeds)
    for curves in (1, 10, 300):
        ours, theirs = (sum(succeeds_on_a_plateau(curves, s, method) for s in seeds) for method in (aasn, "L-BFGS-B"))
        print(f"{2 * curves + 2:4} parameters, {len(seeds)} fits: aasn {ours}, L-BFGS-B {theirs}")


if __name__ == "__main__":
    main()
