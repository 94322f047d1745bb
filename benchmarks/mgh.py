"""`least_squares` against SciPy's on Moré, Garbow and Hillstrom's problems, from 1, 10 and 100 times their starts.

Neither gets a Jacobian, and every call of the residuals counts. A success is false if a polish with the exact Jacobian
lowers the cost by more than a millionth without leaving the neighbourhood.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from aasn_scipy import least_squares
from benchmarks.mgh_problems import PROBLEMS
from benchmarks.problems import Vector

Residuals = Callable[[Vector], Vector]
_ZERO = 1e-10  # a cost; SciPy's default test stops above zero


class Run(NamedTuple):
    verdict: str  # solved, false or failed
    cost: float
    calls: int


def _can_be_lowered(residuals: Residuals, res: Any) -> bool:
    reach = np.maximum(np.abs(res.x), 1e-3) / 10
    polished = scipy.optimize.least_squares(
        residuals, res.x, "cs", (res.x - reach, res.x + reach), x_scale="jac", ftol=1e-15, xtol=1e-15, gtol=None
    )
    last_digits = np.square(1e-12 * np.abs(polished.jac) @ np.abs(res.x)).sum()
    return bool(res.cost - polished.cost > 1e-6 * res.cost + max(last_digits, _ZERO**1.5))


def run(solver: Callable[..., Any], residuals: Residuals, start: Vector) -> Run:
    calls = 0

    def counted(x: Vector) -> Vector:
        nonlocal calls
        calls += 1
        return residuals(x)

    with warnings.catch_warnings(action="ignore"):
        try:
            res = solver(counted, start)
        except ValueError:  # as when the start overflows
            return Run("failed", np.inf, calls)
        verdict = "failed" if not res.success else "false" if _can_be_lowered(residuals, res) else "solved"
    return Run(verdict, res.cost, calls)


def cases(words: list[str], seed: int | None) -> Iterator[tuple[str, Residuals, Vector]]:
    """A seed moves each entry of each start by about a tenth."""
    for name, problem in PROBLEMS.items():
        for factor in (1, 10, 100) if not words or any(word in name for word in words) else ():
            start = np.array(problem.start, float)
            start = factor * start if start.any() or factor == 1 else start + factor  # as in the paper's own tests
            if seed is not None:
                start *= np.random.default_rng([seed, factor]).lognormal(0, 0.1, len(start))
            yield f"{name} x{factor}", problem.residuals, start


def share_a_minimum(ours: Run, theirs: Run) -> bool:
    have_ended = ours.verdict == "solved" and theirs.verdict != "failed"
    return have_ended and bool(abs(ours.cost - theirs.cost) <= 1e-5 * ours.cost + _ZERO)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run the problems whose names contain one of these")
    parser.add_argument("--seed", type=int, help="move the starts at random")
    args = parser.parse_args()
    ratios, verdicts = [], (Counter[str](), Counter[str]())
    print(f"{'':32}{'aasn: verdict, cost, calls':>28}{'SciPy':>28}")
    for name, residuals, start in cases(args.words, args.seed):
        runs = [run(solver, residuals, start) for solver in (least_squares, scipy.optimize.least_squares)]
        for count, each in zip(verdicts, runs, strict=True):
            count[each.verdict] += 1
        ratios += [runs[0].calls / runs[1].calls] * share_a_minimum(*runs)
        print(f"{name:32}" + "".join(f"{each.verdict:>9}{each.cost:12.4e}{each.calls:7}" for each in runs))
    print(f"aasn: {dict(verdicts[0])}; SciPy: {dict(verdicts[1])}")
    mean = np.exp(np.log(ratios).mean())
    print(f"calls over SciPy's, where both reach one minimum ({len(ratios)}): {mean:.2f}, at most {max(ratios):.1f}")


if __name__ == "__main__":
    main()
