"""The experiment of Sun, He, Wang and Zhou (2011), §6: python -m benchmarks.paper [--degenerate SHARE]

Prints the like of their Tables 1 and 2 for both variants, and draws results/convergence.png.
"""

import argparse
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import Bounds, OptimizeResult, minimize

from aasn_scipy import aasn
from aasn_scipy._core.box import Box, Point
from aasn_scipy._model.identification import identify
from benchmarks.known_solutions import TEN, Known, strongly_convex, with_bounds
from benchmarks.problems import Vector

SETTINGS = {"xtol": 1e-5, "maxiter": 1000, "maxls": 25}  # σ = 0.1 is built in
TABLES = {"Table 1": ("log", "sqrt"), "Table 2": ("gradient", "multiplier")}


def _run(known: Known, method: Any, **options: Any) -> tuple[OptimizeResult, list[Vector]]:
    problem, iterates = known.problem, [known.problem.x0]
    result = minimize(
        lambda x: problem.fg(x)[0],
        problem.x0,
        jac=lambda x: problem.fg(x)[1],
        method=method,
        bounds=Bounds(problem.lb, problem.ub),
        callback=lambda x: iterates.append(x.copy()),
        options=options,
    )
    return result, iterates


def _exact_from(known: Known, iterates: list[Vector], rule: str, band: float) -> str:
    """The iteration from which the rule's L and U are the bounds active at the solution."""
    problem, box = known.problem, Box(known.problem.lb, known.problem.ub)
    first_value, first = problem.fg(problem.x0)[0], "-"
    for k in reversed(range(len(iterates))):
        point = Point(iterates[k], *problem.fg(iterates[k]))
        with np.errstate(all="ignore"):
            free = identify(box, point, rule, band, first_value - point.value).free
        if not np.array_equal(free, known.active == 0):
            break
        first = str(k)
    return first


def print_tables(cases: dict[str, Known], band: float) -> None:
    for variant in ("paper", "refined"):
        for title, rules in TABLES.items():
            print(f"\n{title}, variant={variant!r}\n{'':25}" + "".join(f"| {rule:45}" for rule in rules))
            print(f"{'problem':18}{'n':>6} " + f"| {'CPU':>6}{'IF/IT':>11}{'FF':>10}{'distance':>10}{'exact':>7} " * 2)
            for name, known in cases.items():
                cells = ""
                for rule in rules:
                    start = perf_counter()
                    result, iterates = _run(
                        known,
                        aasn,
                        variant=variant,
                        identification=rule,
                        band=band,
                        hess_sparsity=known.problem.pattern,
                        **SETTINGS,
                    )
                    cells += (
                        f"| {perf_counter() - start:6.2f}{f'{result.nfev}/{result.nit}':>11}{result.fun:10.1e}"
                        f"{np.linalg.norm(result.x - known.solution):10.1e}"
                        f"{_exact_from(known, iterates, rule, band):>7}{' ' if result.success else '!'}"
                    )
                print(f"{name:18}{len(known.solution):6} {cells}", flush=True)


def plot_convergence(n: int, band: float, path: Path) -> None:
    known = strongly_convex(n)
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.subplots()
    ours = {"hess_sparsity": known.problem.pattern, "band": band}
    for label, method, options in (
        ("aasn, refined", aasn, ours),
        ("aasn, paper", aasn, ours | {"variant": "paper"}),
        ("L-BFGS-B", "L-BFGS-B", {"ftol": 0}),
    ):
        iterates = _run(known, method, gtol=1e-13, maxiter=50, **options)[1]
        axes.semilogy([max(np.abs(x - known.solution).max(), 1e-16) for x in iterates], marker=".", label=label)
    axes.set(xlabel="iteration", ylabel="largest error in x", title=f"n = {n:,}, half of the active bounds degenerate")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--degenerate", type=float, default=0.5, help="share of the active bounds with a zero multiplier"
    )
    parser.add_argument("--band", type=float, default=1e-3, help="the paper's ς, for which it gives no value")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that everything runs")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    shrink = 50 if arguments.quick else 1
    print(
        "IF/IT: values of f and iterations. FF: final value, 0 at the solution. distance: to the solution, in the "
        "2-norm.\nexact: the iteration from which L and U are right. !: not converged."
    )
    print_tables(
        {name: with_bounds(build(n // shrink), arguments.degenerate, power) for name, (build, n, power) in TEN.items()},
        arguments.band,
    )
    arguments.output.mkdir(parents=True, exist_ok=True)
    plot_convergence(10_000 // shrink, arguments.band, arguments.output / "convergence.png")


if __name__ == "__main__":
    main()
