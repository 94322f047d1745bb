"""Race aasn against L-BFGS-B on model fits: python -m benchmarks.fit_race [--quick] [NAME ...]

aasn runs with its default options, from the gradient alone and with the Hessian's pattern. L-BFGS-B runs once by
default, and once with its tests turned off. A gap is f - f* over the smaller of |f*| and the whole decrease, where f*
is the lowest value of any run. "The answer" is a gap of 1e-8 above the higher of the two runs' last values.
"""

import argparse
import warnings
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from aasn_scipy import aasn
from benchmarks.fits import FITS, Fit
from benchmarks.problems import Vector
from benchmarks.timing import environment

_TIRELESS = {"ftol": 1e-14, "gtol": 0, "maxiter": 10**7, "maxfun": 10**7}
_REPEATED_BELOW = 1.5  # seconds


@dataclass
class Trace:
    seconds: Vector  # at the end of each call
    values: Vector
    total: float
    success: bool

    def reaching(self, level: float) -> Vector:
        """Seconds and calls."""
        call = int(np.argmax(self.values <= level))
        return np.array([self.seconds[call], call + 1])


def trace(fit: Fit, method: Any, options: dict[str, Any], limit: float) -> Trace:
    log: list[tuple[float, float]] = []

    def logged(x: Vector) -> tuple[float, Vector]:
        value, gradient = fit.fg(x)
        log.append((perf_counter() - start, value))
        if log[-1][0] > limit:
            raise TimeoutError
        return value, gradient

    bounds = Bounds(fit.lb, fit.ub) if np.isfinite(np.r_[fit.lb, fit.ub]).any() else None
    start = perf_counter()
    try:
        success = minimize(logged, fit.x0, jac=True, bounds=bounds, method=method, options=options).success
    except TimeoutError:
        success = False
    total = perf_counter() - start
    seconds, values = np.transpose(log)
    return Trace(seconds, np.fmin.accumulate(values), total, success)


def race(fit: Fit, limit: float) -> dict[str, Trace]:
    """Short runs take turns three times, and the fastest of each counts."""
    entrants: dict[str, tuple[Any, dict[str, Any]]] = {
        "default": ("L-BFGS-B", {}),
        "tireless": ("L-BFGS-B", _TIRELESS),
        "alone": (aasn, {}),
    }
    if fit.pattern is not None:
        entrants["pattern"] = (aasn, {"hess_sparsity": fit.pattern})
    run = partial(trace, fit, limit=limit)
    traces = {name: run(*entrant) for name, entrant in entrants.items()}
    for name in 2 * [name for name in traces if traces[name].total < _REPEATED_BELOW]:
        traces[name] = min(traces[name], run(*entrants[name]), key=lambda found: found.total)
    return traces


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only the fits whose names contain one of these")
    parser.add_argument("--limit", type=float, default=15, help="seconds a run")
    parser.add_argument("--quick", action="store_true", help="little data, to see that everything runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(environment())
    print(f"{'':35}{'aasn: s, calls, gap':>22}{'L-BFGS-B by default':>22}   speed-up: answer, in calls, whole run")
    speed_ups, unsolved = defaultdict(list), []
    for name in (name for name in FITS if any(part in name for part in arguments.names or [""])):
        fit = FITS[name](0.02 if arguments.quick else 1.0)
        traces = race(fit, arguments.limit)
        default, tireless = traces["default"], traces["tireless"]
        least = min(found.values[-1] for found in traces.values())
        scale = min(default.values[0] - least, abs(least))
        for given in (given for given in ("alone", "pattern") if given in traces):
            ours = traces[given]
            level = max(ours.values[-1], tireless.values[-1]) + 1e-8 * scale
            speed_ups[given].append([*tireless.reaching(level) / ours.reaching(level), default.total / ours.total])
            if not (ours.success and ours.values[-1] - least <= (0.05 if fit.has_many_minima else 1e-7) * scale):
                unsolved.append(f"{name} ({given})")
            cells = (f"{t.total:8.2f}{len(t.values):6}{(t.values[-1] - least) / scale:8.0e}" for t in (ours, default))
            ratios = (f"{ratio:10.2f}" for ratio in speed_ups[given][-1])
            print(f"{name:18}{len(fit.x0):7}  {given:8}", *cells, " " * 9, *ratios, sep="", flush=True)
    for given, rows in speed_ups.items():
        summary = zip(("answer", "calls", "whole"), np.exp(np.log(rows).mean(0)), np.min(rows, 0), strict=True)
        print(f"{given}:", "; ".join(f"{what} {mean:.1f}x, worst {worst:.2f}x" for what, mean, worst in summary))
    if unsolved:
        raise SystemExit(f"aasn left unsolved: {', '.join(unsolved)}.")


if __name__ == "__main__":
    main()
