"""Rates of false successes, failures and wrong errors: python -m benchmarks.disguises [--seeds A B] [WORD ...]

The solver sees each fit of `disguised_fits.py` in odd units, origins or precisions, by each of four routes. Its answer
is then judged in the natural parameters, by what L-BFGS-B still gains from there:

  false     a success that leaves more than 0.01 of log-likelihood
  failed    no success, or more than 20,000 calls
  silent    standard errors that are off by more than 5%, without a warning
  flagged   standard errors that are refused, or come with a warning
  calls     the geometric mean of the calls of `fun`, over SciPy's on the same fit without any disguise

A WORD names a family, a route or a disguise to keep.
"""

import argparse
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize

import aasn_scipy
from benchmarks.disguised_fits import FAMILIES, Fit
from benchmarks.problems import Vector

ROUTES = ("gradient", "values", "jacobian", "residuals")
FAULTS = ("false", "failed", "silent", "flagged")
_MOST_CALLS = 20_000


@dataclass
class Disguise:
    """z = (x - origin) / unit, after which the first entry takes up `leaning` times each of the others."""

    unit: Any = 1.0
    origin: Any = 0.0
    leaning: Any = 0.0
    start: Vector | None = None  # as x
    factor: float = 1.0
    constant: float = 0.0
    is_single: bool = False
    noise: float = 0.0
    outside: float | None = None  # the value away from the start and the answer
    lower: Any = -np.inf  # of z

    def natural(self, x: Vector) -> Vector:
        z = (x - self.origin) / self.unit
        z[0] += np.sum(self.leaning * z)
        return z

    def disguised(self, z: Vector) -> Vector:
        return self.origin + self.unit * np.r_[z[0] - np.sum(self.leaning * z), z[1:]]

    def derivative(self, by_z: Vector) -> Vector:
        return (by_z + by_z[..., :1] * self.leaning) / self.unit


def _decades(random: Generator, low: float, high: float, count: int | None = None) -> Any:
    return 10 ** random.uniform(low, high, count)


def _from_constant(level: float) -> Callable[[Generator, Fit, Vector], Disguise | None]:
    return lambda r, fit, z: (
        Disguise(_decades(r, -16, 16, len(z)), start=np.full(len(z), level)) if fit.is_convex else None
    )


DISGUISES: dict[str, Callable[[Generator, Fit, Vector], Disguise | None]] = {  # of a generator, a fit and its answer
    "none": lambda r, fit, z: Disguise(),
    "units": lambda r, fit, z: Disguise(_decades(r, -20, 20, len(z))),
    "from_zeros": _from_constant(0.0),
    "from_ones": _from_constant(1.0),
    "origins": lambda r, fit, z: Disguise(origin=_decades(r, 1, 9, len(z)) * r.integers(2, size=len(z))),
    "uncentred": lambda r, fit, z: Disguise(leaning=np.r_[0, _decades(r, 1, 3.5, 2), np.zeros(len(z) - 3)]),
    "factor": lambda r, fit, z: Disguise(factor=_decades(r, -25, 25)),
    "constant": lambda r, fit, z: None if fit.residuals else Disguise(constant=_decades(r, 3, 9)),
    "single": lambda r, fit, z: Disguise(is_single=True),
    "noise": lambda r, fit, z: Disguise(noise=_decades(r, -10, -5)),
    "domain": lambda r, fit, z: Disguise(outside=r.choice([np.nan, np.inf, 1e12])),
    "bounds": lambda r, fit, z: Disguise(lower=z + np.where(r.random(len(z)) < 0.3, 0.03, -4)),
    "restart": lambda r, fit, z: Disguise(start=z),
}


class Run(NamedTuple):
    family: str
    route: str
    disguise: str
    seed: int
    fault: str  # or ""
    calls: float  # over SciPy's; NaN if there were too many


class _OutOfCalls(Exception):
    pass


def polished(fit: Fit, z: Vector, lower: Any = -np.inf) -> optimize.OptimizeResult:
    bounds, options = optimize.Bounds(lower, np.inf), {"ftol": 1e-15, "gtol": 1e-9}
    return optimize.minimize(fit.value, z, jac=fit.gradient, bounds=bounds, method="L-BFGS-B", options=options)


def solve(fit: Fit, answer: Vector, route: str, disguise: Disguise, by_scipy: bool = False) -> tuple[Any, int]:
    """The result, and its calls of `fun`."""
    calls, middle, reach = 0, (fit.start + answer) / 2, np.abs(fit.start - answer) / 2 + 0.5

    def seen(function: Any, x: Vector, outside: float | None) -> Any:
        z = disguise.natural(x)
        result = function(z.astype(np.float32).astype(float) if disguise.is_single else z)
        if disguise.noise:
            result = result + np.random.default_rng(zlib.crc32(x.tobytes())).normal(0, disguise.noise, np.shape(result))
        is_inside = disguise.outside is None or (np.abs(z - middle) < reach).all()
        return result if is_inside else np.full(np.shape(result), outside)

    is_squares = route in ("jacobian", "residuals")
    factor = disguise.factor ** (0.5 if is_squares else 1)

    def fun(x: Vector) -> Any:
        nonlocal calls
        if (calls := calls + 1) > _MOST_CALLS:
            raise _OutOfCalls
        return factor * seen(fit.residuals if is_squares else fit.value, x, disguise.outside) + disguise.constant

    def jac(x: Vector) -> Vector:
        return factor * disguise.derivative(seen(fit.jacobian if is_squares else fit.gradient, x, 0.0))

    x0 = disguise.disguised(np.maximum(fit.start, disguise.lower + 0.1)) if disguise.start is None else disguise.start
    if is_squares:
        solver = optimize.least_squares if by_scipy else aasn_scipy.least_squares
        result = solver(fun, x0, jac if route == "jacobian" else "2-point", (disguise.lower, np.inf))
    else:
        method, bounds = "L-BFGS-B" if by_scipy else aasn_scipy.aasn, optimize.Bounds(disguise.lower, np.inf)
        result = optimize.minimize(fun, x0, jac=jac if route == "gradient" else None, bounds=bounds, method=method)
    return result, calls


def _fault_of_errors(fit: Fit, route: str, disguise: Disguise, result: Any) -> str:
    z, free = disguise.natural(result.x), result.active_mask == 0
    options: dict[str, Any] = {}
    if fit.jacobian and route in ("jacobian", "residuals"):
        hessian, options = fit.jacobian(z).T @ fit.jacobian(z), {"absolute_sigma": True}
    else:
        steps = 1e-5 * np.eye(len(z))
        hessian = np.array([fit.gradient(z + step) - fit.gradient(z - step) for step in steps]) / 2e-5
    to_x = np.array([Disguise(disguise.unit, 0.0, disguise.leaning).disguised(axis) for axis in np.eye(len(z))])
    to_x = to_x[np.ix_(free, free)]
    variances = (to_x * np.linalg.solve(hessian[np.ix_(free, free)], to_x)).sum(0) / disguise.factor
    with warnings.catch_warnings():
        warnings.simplefilter("error", optimize.OptimizeWarning)
        try:
            errors = aasn_scipy.standard_errors(result, **options)[free]
        except (optimize.OptimizeWarning, np.linalg.LinAlgError, ValueError):
            return "flagged"
    return "" if np.allclose(errors, np.sqrt(variances), rtol=0.05, atol=0) else "silent"


def judge(fit: Fit, answer: Vector, route: str, disguise: Disguise) -> tuple[str, float]:
    """The fault if there is one, and the calls."""
    try:
        result, calls = solve(fit, answer, route, disguise)
    except _OutOfCalls:
        return "failed", np.nan
    if not result.success:
        return "failed", calls
    z = disguise.natural(result.x)
    if not fit.value(z) - polished(fit, z, disguise.lower).fun <= 0.01:
        return "false", calls
    return _fault_of_errors(fit, route, disguise, result), calls


def cases(seeds: Iterable[int], words: Iterable[str] = ()) -> Iterator[tuple[str, str, int, Fit, Vector, dict]]:
    """Each family, route and seed, with the fit, its answer, and the disguises that apply to it by name."""
    families, routes, names = (
        [name for name in known if name in words] or known for known in (FAMILIES, ROUTES, DISGUISES)
    )
    for seed, family in product(seeds, families):
        fit = FAMILIES[family](np.random.default_rng([seed, *family.encode()]))
        answer = polished(fit, fit.start).x
        drawn = {name: DISGUISES[name](np.random.default_rng([seed, *name.encode()]), fit, answer) for name in names}
        for route in routes:
            if route == "gradient" or (len(answer) < 100 if route == "values" else fit.residuals):
                yield family, route, seed, fit, answer, {name: each for name, each in drawn.items() if each}


def runs(seeds: Iterable[int], words: Iterable[str] = ()) -> list[Run]:
    found = []
    with warnings.catch_warnings(action="ignore"):
        for family, route, seed, fit, answer, disguises in cases(seeds, words):
            usual = solve(fit, answer, route, Disguise(), by_scipy=True)[1]
            for name, disguise in disguises.items():
                fault, calls = judge(fit, answer, route, disguise)
                found.append(Run(family, route, name, seed, fault, calls / usual))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 10), help="the first, and one more than the last")
    arguments = parser.parse_args()
    found = runs(range(*arguments.seeds), arguments.words)
    for run in found:
        if run.fault:
            print(f"{run.fault}: {run.family} {run.route} {run.disguise}, seed {run.seed}")
    print(f"{'':12}" + "".join(f"{title:>9}" for title in ("runs", *FAULTS, "calls")))
    for name in [*DISGUISES, "all"]:
        if chosen := [run for run in found if name in (run.disguise, "all")]:
            faults, calls = (
                Counter(run.fault for run in chosen),
                np.exp(np.nanmean(np.log([run.calls for run in chosen]))),
            )
            print(f"{name:12}{len(chosen):9}" + "".join(f"{faults[fault]:9}" for fault in FAULTS) + f"{calls:9.2f}")


if __name__ == "__main__":
    main()
