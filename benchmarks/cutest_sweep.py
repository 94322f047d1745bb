"""Every bound-constrained CUTEst problem at its default size: python -m benchmarks.cutest_sweep [NAME ...]

Solved means a projected gradient of at most 1e-6 max(1, its starting value) and at most 1e-5, measured here, or a
value within nine digits of such a run's. All solvers get that tolerance and the same budget of evaluations. aasn also
runs with its default stopping test, where success must not be claimed at a point that another solver can improve.
"""

import argparse
import dataclasses
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult

from benchmarks import cutest
from benchmarks.problems import Problem, Vector
from benchmarks.solvers import run_aasn, run_scipy

BUDGET = 10_000


@dataclasses.dataclass
class Run:
    result: OptimizeResult
    solved: bool
    left_the_box: bool
    false_success: bool = False


def _watch(problem: Problem, solve: Callable[[Problem], OptimizeResult], gtol: float) -> Run:
    outside = False

    def watched(function: Callable, x: Vector) -> object:
        nonlocal outside
        outside |= not np.all((problem.lb <= x) & (x <= problem.ub))
        return function(x)

    result = solve(dataclasses.replace(problem, fg=partial(watched, problem.fg), hess=partial(watched, problem.hess)))
    result.fun, gradient = problem.fg(result.x)
    return Run(result, problem.residual(result.x, gradient) <= gtol, outside)


def _can_be_improved(problem: Problem, result: OptimizeResult) -> bool:
    """Whether L-BFGS-B or TNC, started at the result, lowers it in its first six digits."""
    again = dataclasses.replace(problem, x0=result.x)
    lowest = min(problem.fg(run_scipy(again, method, 0.0, 500).x)[0] for method in ("L-BFGS-B", "TNC"))
    return bool(result.fun - lowest > 1e-6 * abs(result.fun) + 1e-12)


def run_problem(problem: Problem) -> dict[str, Run]:
    gtol = min(1e-5, 1e-6 * max(1, problem.residual(problem.x0, problem.fg(problem.x0)[1])))
    solvers: dict[str, Callable[[Problem], OptimizeResult]] = {
        "alone": partial(run_aasn, given="alone", gtol=gtol, maxfun=BUDGET),
        "hess": partial(run_aasn, given="hess", gtol=gtol, maxfun=BUDGET),
        "default": partial(run_aasn, given="alone", maxfun=BUDGET),
        "L-BFGS-B": partial(run_scipy, method="L-BFGS-B", gtol=gtol, maxfun=BUDGET),
        "TNC": partial(run_scipy, method="TNC", gtol=gtol, maxfun=BUDGET),
    }
    runs = {name: _watch(problem, solve, gtol) for name, solve in solvers.items()}
    values = [run.result.fun for run in runs.values() if run.solved]
    for run in runs.values():
        run.solved |= any(run.result.fun <= value + 1e-9 * abs(value) for value in values)
        run.false_success = bool(run.result.success and not run.solved and _can_be_improved(problem, run.result))
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    names = parser.parse_args().names or cutest.bounded_names()
    warnings.simplefilter("ignore")
    totals: dict[str, Counter[str]] = {}
    print("status/calls, value: aasn alone, with hess, by default, L-BFGS-B, TNC; ! unsolved, F false success")
    for name in names:
        problem = cutest.load(name)
        cells = ""
        for solver, run in run_problem(problem).items():
            totals.setdefault(solver, Counter()).update(
                {"solved": int(run.solved), "false successes": run.false_success, "left the box": run.left_the_box}
            )
            mark = "F" if run.false_success else " " if run.solved else "!"
            cells += f" {mark}{run.result.status}/{run.result.nfev:<5} {run.result.fun:<11.5g}"
        print(f"{name:11}{len(problem.x0):4}{cells}", flush=True)
    for solver, counts in totals.items():
        print(f"{solver:9} of {len(names)}: " + ", ".join(f"{count} {what}" for what, count in counts.items()))


if __name__ == "__main__":
    main()
