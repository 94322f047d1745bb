"""One timed run of one solver, in a process of its own, so that a crash or a limit costs only that run."""

import dataclasses
import multiprocessing
import os
import warnings
from multiprocessing.connection import Connection
from time import perf_counter

import numpy as np

from benchmarks.problems import Problem, Vector, obstacle
from benchmarks.solvers import PEERS, Solver

_REPEATED_BELOW = 1.5  # seconds; a shorter run is made three times and the fastest counts


@dataclasses.dataclass
class Run:
    seconds: float
    solved: bool = False
    value: float | None = None
    gradients: int = 0
    higher: bool = False  # ended in a worse local minimum than another solver


def _child(name: str, solver: Solver, problem: Problem, gtol: float, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    solver(obstacle(100), 1e-6)  # pays for imports and first calls
    calls, checking = 0, 0.0

    def watched(x: Vector) -> tuple[float, Vector]:
        # Each peer stops by a norm of its own, so its clock stops at the first point that is good enough.
        nonlocal calls, checking
        calls += 1
        value, gradient = problem.fg(x)
        if name in PEERS:
            evaluated = perf_counter()
            if problem.residual(x, gradient) <= gtol:
                pipe.send(Run(evaluated - start - checking, True, float(value), calls))
                os._exit(0)
            checking += perf_counter() - evaluated
        return value, gradient

    pipe.send(None)
    start = perf_counter()
    x = solver(dataclasses.replace(problem, fg=watched), gtol)
    elapsed = perf_counter() - start - checking
    value, gradient = problem.fg(x)
    feasible = name in PEERS or bool(np.all((problem.lb <= x) & (x <= problem.ub)))
    pipe.send(Run(elapsed, feasible and problem.residual(x, gradient) <= gtol, float(value), calls))


def _once(name: str, solver: Solver, problem: Problem, gtol: float, limit: float) -> Run:
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=_child, args=(name, solver, problem, gtol, sender))
    process.start()
    sender.close()
    try:
        receiver.recv()
        return receiver.recv() if receiver.poll(limit) else Run(limit)
    except EOFError:
        return Run(limit)
    finally:
        process.kill()
        process.join()


def measure(solvers: dict[str, Solver], problem: Problem, gtol: float, limit: float) -> dict[str, Run]:
    runs = {name: _once(name, solver, problem, gtol, limit) for name, solver in solvers.items()}
    for name in 2 * [name for name, run in runs.items() if run.seconds < min(limit, _REPEATED_BELOW)]:
        runs[name] = min(runs[name], _once(name, solvers[name], problem, gtol, limit), key=lambda run: run.seconds)
    values = [run.value for run in runs.values() if run.solved and run.value is not None]
    for name, run in runs.items():
        if values and run.value is not None:
            # A peer that stalls on rounding, with a solved run's value to nine digits, has solved the problem.
            run.solved |= name in PEERS and run.value <= max(values) + 1e-9 * abs(max(values))
            run.higher = run.solved and run.value > min(values) + 1e-5 * max(1, abs(min(values)))
    return runs
