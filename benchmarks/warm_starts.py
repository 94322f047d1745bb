"""Calls of a refit with `warm_start`, over those of a refit from the same point without it.

The changes are small: new weights on the observations, as in a bootstrap; a penalty that is a tenth larger; and
fresh noise on the data of a least-squares fit. All data are simulated.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize

from aasn_scipy import aasn, least_squares
from benchmarks.fits import Fit
from benchmarks.graphs import Bearings, Decays, PoseGraph, Squares
from benchmarks.problems import Vector

Solve = Callable[[Vector, Any], tuple[Any, int]]  # from a start and an earlier result, to the result and its calls


def _regression(
    design: Any, counts: Vector, penalty: Any, slope: float, lower: float, change: float, is_bootstrap: bool
) -> Fit:
    """Poisson's, with a quadratic penalty and a linear one."""
    weights = np.random.default_rng(1).lognormal(0, 3 * change * is_bootstrap, len(counts))
    strength, back = 1 + change * (not is_bootstrap), sp.csr_array(design.T)

    def fg(x: Vector) -> tuple[float, Vector]:
        score, pull = design @ x, strength * (penalty @ x)
        mean = np.exp(score)
        value = weights @ (mean - counts * score) + x @ pull / 2 + strength * slope * x.sum()
        return value, back @ (weights * (mean - counts)) + pull + strength * slope

    return Fit(fg, np.zeros(design.shape[1]), lower)


def regressions(n: int, seed: int) -> Iterator[tuple[str, Callable[[float, bool], Fit]]]:
    random, one, side = np.random.default_rng(seed), sp.identity(n, format="csr"), int(n**0.5)

    def members(rows: int) -> Any:
        popularity = random.permutation(1 / (np.arange(n) + 5.0))
        return one[random.choice(n, rows, p=popularity / popularity.sum())]

    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    words: Any = sum(members(2 * n) for _ in range(20)) / 4
    for name, design, penalty, slope, lower in (
        ("crossed effects", members(10 * n) + members(10 * n), 4 * one, 0.0, -np.inf),
        ("smooth map", sp.identity(side**2), 50 * sp.kronsum(line, line), 0.0, -np.inf),
        ("ridge on words", words, one, 0.0, -np.inf),
        ("lasso on words", words, 0.1 * one, 1.0, 0.0),
        ("30 covariates", random.normal(0.1, 0.1, (n, 30)), one[:30, :30], 0.0, -np.inf),
    ):
        counts = random.poisson(np.exp(design @ random.normal(0.1, 0.4, design.shape[1])))
        yield name, partial(_regression, design, counts, penalty, slope, lower)


def _minimise(fit: Fit, x0: Vector, earlier: Any) -> tuple[Any, int]:
    options = {"warm_start": earlier}
    result = minimize(fit.fg, x0, jac=True, bounds=Bounds(fit.lb, fit.ub), method=aasn, options=options)
    return result, result.nfev


def _fit_squares(problem: Squares, noise: Any, x0: Vector, earlier: Any) -> tuple[Any, int]:
    calls: list[None] = []

    def residuals(x: Vector) -> Vector:
        calls.append(None)
        return problem.residuals(x) + noise

    return least_squares(residuals, x0, warm_start=earlier), len(calls)


def compare(name: str, first: Any, again: Solve) -> float:
    runs = []
    for earlier in (None, first):
        start = time.perf_counter()
        runs.append((*again(first.x, earlier), time.perf_counter() - start))
    (cold, cold_calls, cold_seconds), (warm, calls, seconds) = runs
    values = [each.get("cost", each.fun) for each in (warm, cold)]
    print(
        f"{name:26}{len(first.x):7}{calls:6} /{cold_calls:5} = {calls / cold_calls:4.2f}"
        f"{seconds:7.2f} /{cold_seconds:5.2f} s   f differs by {(values[0] - values[1]) / abs(values[1]):8.0e}",
        "" if warm.success else "failed",
    )
    return calls / cold_calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10_000, help="parameters, roughly")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    random, ratios = np.random.default_rng(args.seed), []
    for name, build in regressions(args.size, args.seed):
        first = _minimise(fit := build(0.0, False), fit.x0, None)[0]
        for change, is_bootstrap in (("weights", True), ("penalty", False)):
            ratios.append(compare(f"{name}, {change}", first, partial(_minimise, build(0.1, is_bootstrap))))
    for kind, each in ((PoseGraph, 3), (Bearings, 2), (Decays, 2)):
        problem = kind(args.size // each, args.seed)
        first = _fit_squares(problem, 0.0, problem.x0, None)[0]
        noise = 0.3 * first.fun.std() * random.normal(size=len(first.fun))
        ratios.append(compare(kind.__name__, first, partial(_fit_squares, problem, noise)))
    print(f"calls: {np.exp(np.log(ratios).mean()):.2f}, at most {max(ratios):.2f}")


if __name__ == "__main__":
    main()
