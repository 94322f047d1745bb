"""Race aasn against its peers to one accuracy: python -m benchmarks.race [--sizes N ...] [--cutest] [NAME ...]

Writes results/race.json, a performance profile and, for several sizes, a plot of time against size.
"""

import argparse
import dataclasses
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from aasn_scipy._linalg import backends
from benchmarks import cutest, plots
from benchmarks.measure import Run, measure
from benchmarks.problems import PROBLEMS, Problem
from benchmarks.solvers import OURS, PEERS, RIVALS, Solver, is_installed
from benchmarks.timing import environment

Table = dict[str, dict[str, Run]]


def run_set(
    title: str, builders: dict[str, Callable[[], Problem]], solvers: dict[str, Solver], accuracy: float, limit: float
) -> Table:
    print(f"\n{title}: seconds; ! unsolved, * in a worse local minimum\n{'':22}" + "".join(f"{n:>10}" for n in solvers))
    table = {}
    for name, build in builders.items():
        problem = build()
        row = table[name] = measure(solvers, problem, problem.tolerance(accuracy), limit)
        print(
            f"{name:22}"
            + "".join(f"{run.seconds:9.3f}{'*' if run.higher else ' ' if run.solved else '!'}" for run in row.values()),
            flush=True,
        )
    print(
        f"{f'solved of {len(table)}':22}"
        + "".join(f"{sum(row[n].solved for row in table.values()):9} " for n in solvers)
    )
    for ours in (name for name in solvers if name in OURS):
        if ratios := speed_ups(table, ours):
            worst = min(ratios, key=ratios.__getitem__)
            print(
                f"{ours} over the fastest of {', '.join(r for r in RIVALS[ours] if r in solvers)}, on {len(ratios)} "
                f"problems: geometric mean {np.exp(np.log(list(ratios.values())).mean()):.1f}x, "
                f"worst {ratios[worst]:.2f}x ({worst})"
            )
    return table


def speed_ups(table: Table, ours: str) -> dict[str, float]:
    """On each problem that we and a rival both solved."""
    ratios = {}
    for name, row in table.items():
        times = [run.seconds for solver, run in row.items() if solver in RIVALS[ours] and run.solved]
        if times and row[ours].solved:
            ratios[name] = min(times) / row[ours].seconds
    return ratios


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only the problems whose names contain one of these")
    parser.add_argument("--sizes", nargs="*", type=int, default=[10_000])
    parser.add_argument("--cutest", action="store_true", help="add 22 large CUTEst problems")
    parser.add_argument("--solvers", default=",".join(OURS | PEERS))
    parser.add_argument("--accuracy", type=float, default=1e-6, help="as a share of the starting residual")
    parser.add_argument("--limit", type=float, default=3, help="seconds a run at 10,000 variables, growing as n^0.75")
    parser.add_argument("--without-cholmod", action="store_true", help="as if CHOLMOD were not installed")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that everything runs")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.sizes, arguments.limit = [100, 400], 1
    if unknown := set(arguments.solvers.split(",")) - set(OURS | PEERS):
        parser.error(f"unknown solvers {sorted(unknown)}; choose from {', '.join(OURS | PEERS)}")
    return arguments


def main() -> None:
    arguments = read_arguments()
    if arguments.without_cholmod:
        backends.CHOLMOD = None
    print(environment() + ("" if backends.CHOLMOD else "; CHOLMOD is not used"))
    asked = arguments.solvers.split(",")
    solvers = {name: (OURS | PEERS)[name] for name in asked if is_installed(name)}
    if skipped := [name for name in asked if name not in solvers]:
        print(f"Skipped, since not installed: {', '.join(skipped)}")
    sets: dict[str, dict[str, Callable[[], Problem]]] = {
        str(size): {name: partial(build, size) for name, build in PROBLEMS.items()} for size in arguments.sizes
    }
    if arguments.cutest:
        sets["CUTEst"] = {name: partial(cutest.load, name, *sizes) for name, sizes in cutest.LARGE.items()}
    arguments.output.mkdir(parents=True, exist_ok=True)
    tables = {}
    for title, builders in sets.items():
        chosen = {
            name: build for name, build in builders.items() if any(part in name for part in arguments.names or [""])
        }
        limit = arguments.limit * (max(1, int(title) / 10_000) ** 0.75 if title.isdigit() else 1)
        tables[title] = run_set(title, chosen, solvers, arguments.accuracy, limit)
        (arguments.output / "race.json").write_text(
            json.dumps(
                {"environment": environment(), "accuracy": arguments.accuracy, "sets": tables},
                default=dataclasses.asdict,
                indent=1,
            )
        )
    plots.performance_profile(
        [row for table in tables.values() for row in table.values()], arguments.output / "profile.png"
    )
    if len(arguments.sizes) > 1:
        plots.time_against_size({size: tables[str(size)] for size in arguments.sizes}, arguments.output / "scaling.png")
    if not all(row[name].solved for table in tables.values() for row in table.values() for name in row if name in OURS):
        raise SystemExit("aasn left a problem unsolved.")


if __name__ == "__main__":
    main()
